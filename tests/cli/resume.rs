//! No packet that was heard is wasted: interruptions, damaged spools and several senders.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::{MIB, Player, Process, Recording, Stage, eventually, snapshot};

/// A file of several blocks, which a small MTU makes cheap.
struct Interrupted {
    stage: Stage,
    content: Vec<u8>,
    recording: Recording,
}

impl Interrupted {
    /// Lets a receiver hear 60% of the file, and has `interrupt` end it.
    fn by(recv_args: &str, interrupt: impl FnOnce(&mut Process)) -> Self {
        let stage = Stage::new();
        let content = stage.file("a", 5 * MIB);
        let recording = Recording::of(&stage, "a --mtu 576");
        let mut receiver = stage.recv("out", &format!("--silent {recv_args}"));
        Player::new(&stage).play(recording.part(0.0..0.6));
        receiver.reaches(0.5);
        interrupt(&mut receiver);
        assert!(stage.delivered("out").is_empty() && !stage.spool("out").is_empty());
        Self { stage, content, recording }
    }

    fn by_sigterm() -> Self {
        Self::by("", |receiver| _ = receiver.signal(SIGTERM).exits(1))
    }

    /// Checks that a new receiver finishes on this much more of the file.
    #[track_caller]
    fn finishes_with(&self, more: f64) {
        let mut receiver = self.stage.recv("out", "--silent --timeout 10s");
        Player::new(&self.stage).play(self.recording.part(0.6..0.6 + more));
        receiver.exits(0);
        assert!(self.stage.holds("out/a", &self.content));
        assert!(self.stage.spool("out").is_empty());
    }
}

#[test]
fn a_receiver_killed_at_sixty_percent_needs_at_most_sixty_more() {
    Interrupted::by("", Process::kill).finishes_with(0.6);
}

#[test]
fn a_receiver_that_times_out_exits_3_and_keeps_its_progress() {
    Interrupted::by("--timeout 2s", |receiver| _ = receiver.exits(3)).finishes_with(0.5);
}

#[test]
fn source_packets_that_a_killed_receiver_put_in_place_are_not_sent_again() {
    let stage = Stage::new();
    let content = stage.file("a", 4 * MIB);
    let mut receiver = stage.recv("out", "--simulate-loss 10%");
    let sender = stage.send("a --receivers 1 --rate 8M");
    receiver.reaches(0.5);
    receiver.kill();
    drop(sender);
    let len = |path: &Path| path.metadata().unwrap().len() as usize;
    let spool = stage.spool("out");
    let packets = spool.iter().filter(|path| path.extension().is_some_and(|it| it == "packets"));
    assert!(packets.map(|path| len(path)).sum::<usize>() < MIB, "they lie in `data`");

    let mut receiver = stage.recv("out", "");
    let summary = stage.send("a --receivers 1").exits(0).event("summary");
    receiver.exits(0);
    assert!(stage.holds("out/a", &content));
    assert!(summary["wire_bytes"].as_f64().unwrap() < 0.8 * content.len() as f64, "{summary}");
}

#[test]
fn a_torn_spool_costs_only_the_damaged_part() {
    let interrupted = Interrupted::by_sigterm();
    let spool = interrupted.stage.spool("out").into_iter();
    let packets = spool.filter(|path| path.extension().is_some_and(|it| it == "packets"));
    let torn = packets.map(|path| {
        let file = File::options().write(true).open(path).unwrap();
        let len = file.metadata().unwrap().len();
        file.write_all_at(&[0xaa; 100], len / 10).unwrap();
        file.set_len(len - 1000).unwrap();
    });
    assert!(torn.count() > 1);
    interrupted.finishes_with(0.7);
}

#[test]
fn a_spool_of_rubbish_is_started_afresh() {
    let interrupted = Interrupted::by_sigterm();
    for path in interrupted.stage.spool("out") {
        fs::write(&path, vec![0xaa; path.metadata().unwrap().len() as usize]).unwrap();
    }
    interrupted.finishes_with(1.2);
}

#[test]
fn two_runs_of_a_sender_add_up_in_turn_or_at_once() {
    let stage = Stage::new();
    let content = stage.file("a", 3 * MIB);
    let [first, second] = [(); 2].map(|()| Recording::of(&stage, "a --mtu 576").part(0.0..0.6));
    let [one, other] = [(); 2].map(|()| Player::new(&stage));

    let mut receiver = stage.recv("in-turn", "--silent --timeout 10s");
    one.play(&first);
    other.play(&second);
    receiver.exits(0);

    let mut receiver = stage.recv("at-once", "--silent --timeout 10s");
    for (first, second) in first.chunks(100).zip(second.chunks(100)) {
        one.play(first);
        other.play(second);
    }
    receiver.exits(0);
    assert!(stage.holds("in-turn/a", &content) && stage.holds("at-once/a", &content));
}

#[test]
fn an_outage_costs_only_what_was_missed() {
    let stage = Stage::new();
    let content = stage.file("a", 5 * MIB);
    let recording = Recording::of(&stage, "a --mtu 576");
    let mut receiver = stage.recv("out", "--silent --timeout 10s");
    Player::new(&stage).play([recording.part(0.2..0.7), recording.part(1.3..2.0)].concat());
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn different_transfers_on_one_group_never_mix() {
    let stage = Stage::new();
    let contents = ["a.iso", "b.txt"].map(|name| (name, stage.file(name, MIB)));
    let mut receivers = [("iso", "--only *.iso"), ("txt", "--only *.txt"), ("any", "")]
        .map(|(output, args)| stage.recv(output, args));
    let _senders = ["a.iso", "b.txt"].map(|name| stage.send(name));
    receivers.iter_mut().for_each(|receiver| _ = receiver.exits(0));
    assert_eq!([stage.delivered("iso"), stage.delivered("txt")], [["a.iso"], ["b.txt"]]);
    assert_eq!(stage.delivered("any").len(), 1);
    for output in ["iso", "txt", "any"] {
        assert!(contents.iter().any(|(name, it)| stage.holds(&format!("{output}/{name}"), it)));
    }
}

#[test]
fn a_receiver_whose_transfer_falls_silent_takes_up_another() {
    let stage = Stage::new();
    stage.file("abandoned", 4 * MIB);
    let content = stage.file("live", MIB);
    let mut receiver = stage.recv("out", "");
    let mut first = stage.send("abandoned --rate 500k");
    receiver.event("started");
    first.kill();
    let _second = stage.send("live --rate 20M");
    receiver.exits(0);
    assert_eq!(stage.delivered("out"), ["live"]);
    assert!(stage.holds("out/live", content));
}

#[test]
fn two_receivers_on_one_folder_do_not_corrupt_each_other() {
    let stage = Stage::new();
    let content = stage.file("a", 3 * MIB);
    let mut first = stage.recv("out", "--simulate-loss 10%");
    let mut second = stage.run("zdf-recv --output out --simulate-loss 10%");
    let _sender = stage.send("a --mtu 576");
    first.exits(0);
    second.exits(0);
    assert_eq!(stage.delivered("out"), ["a"]);
    assert!(stage.holds("out/a", content));
}

#[test]
fn a_hundred_crashes_never_show_a_partial_result_and_never_stop_a_restart() {
    let stage = Stage::new();
    stage.file("file", 2 * MIB);
    (0..20).for_each(|n| _ = stage.file(&format!("tree/{}/{n}", n % 3), 1000 * n));
    let sources = [("file", "file --mtu 576"), ("tree", "tree")]
        .map(|(name, args)| (name, snapshot(&stage.path(name)), Recording::of(&stage, args)));
    let (player, mut rng) = (Player::new(&stage), SmallRng::seed_from_u64(1));

    for (round, (name, original, recording)) in sources.iter().cycle().take(100).enumerate() {
        // Past 1.0 the receiver is decoding, writing or renaming, and the delay picks the moment.
        let heard = rng.random_range(0.0..1.0_f64).max(1.15 * f64::from(rng.random_range(0..2)));
        let delay = Duration::from_micros(rng.random_range(0..150_u64).pow(2));
        let mut receiver = stage.recv("out", "--silent");
        player.play(recording.part(0.0..heard));
        thread::sleep(delay);
        receiver.kill();

        let copy = || snapshot(&stage.path("out").join(name));
        assert!(copy().is_empty() || copy() == *original, "round {round}: {:#?}", copy());
        assert!(stage.delivered("out").iter().all(|found| found == name), "round {round}");

        let mut receiver = stage.recv("out", "--silent");
        player.repeat_until(&recording.part(1.15..2.4), || receiver.has_ended());
        receiver.exits(0);
        assert_eq!(copy(), *original, "round {round}");
        fs::remove_dir_all(stage.path("out")).unwrap();
    }
}

/// Lets `damage` at the spool's `data` once it holds a verified block. Returns the receiver and
/// its sender.
fn damaged_midway(stage: &Stage, source: &str, damage: fn(&Path)) -> (Process, Process) {
    let receiver = stage.recv("out", "");
    let mut sender = stage.send(&format!("{source} --mtu 576 --rate 30M"));
    let find = |name| stage.spool("out").into_iter().find(|path| path.ends_with(name));
    eventually("a block", || find("proofs").is_some_and(|it| it.metadata().unwrap().len() > 0));
    sender.signal(SIGSTOP);
    damage(&find("data").unwrap());
    sender.signal(SIGCONT);
    (receiver, sender)
}

#[test]
fn blocks_that_are_damaged_after_they_were_verified_are_collected_again() {
    let damages: [fn(&Path); 3] = [
        |data| fs::write(data, "").unwrap(),
        |data| fs::write(data, vec![0xaa; data.metadata().unwrap().len() as usize]).unwrap(),
        |data| fs::remove_file(data).and_then(|()| fs::write(data, "another")).unwrap(),
    ];
    thread::scope(|scope| {
        for (source, file) in [("a", "a"), ("tree", "tree/a")] {
            for damage in damages {
                scope.spawn(move || {
                    let stage = Stage::new();
                    let content = stage.file(file, 4 * MIB);
                    let (mut receiver, _sender) = damaged_midway(&stage, source, damage);
                    receiver.exits(0);
                    assert!(stage.holds(&format!("out/{file}"), content));
                });
            }
        }
    });
}

#[test]
fn a_spool_that_is_removed_while_in_use_is_named_and_nothing_is_delivered() {
    let stage = Stage::new();
    stage.file("a", 6 * MIB);
    let remove = |data: &Path| {
        let spool = data.parent().unwrap();
        eventually("its removal", || fs::remove_dir_all(spool).is_ok());
    };
    let (mut receiver, _sender) = damaged_midway(&stage, "a", remove);
    receiver.exits(1).says("was removed");
    assert!(stage.delivered("out").is_empty());
}
