//! Datagrams that no zdf-send would make.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::forge::Node::{File, Folder, Link};
use crate::harness::forge::{self, Offer};
use crate::harness::{MIB, Player, Process, Recording, Stage, eventually, snapshot};

/// Plays an offer until the daemon has delivered or refused it, and returns whether it delivered.
#[track_caller]
fn is_taken(stage: &Stage, daemon: &Process, offer: &Offer) -> bool {
    let verdicts = || ["complete", "refused"].map(|kind| daemon.events(kind).len());
    let before = verdicts();
    Player::new(stage).repeat_until(&offer.datagrams(), || verdicts() != before);
    verdicts()[0] > before[0]
}

/// The other tests here would prove nothing if the forger could not speak the protocol.
#[test]
fn a_second_implementation_can_send_a_file_and_a_tree() {
    let stage = Stage::new();
    let daemon = stage.recv("out", "--daemon --insecure");
    assert!(is_taken(&stage, &daemon, &Offer { mode: 0o6755, ..Offer::file("a", "hello") }));
    let tree = [(0, "t", Folder), (1, "file", File("inside")), (1, "link", Link("file"))];
    assert!(is_taken(&stage, &daemon, &Offer::tree("t", &tree)));
    assert!(stage.holds("out/a", "hello") && stage.holds("out/t/link", "inside"));
    assert_eq!(stage.path("out/a").metadata().unwrap().permissions().mode() & 0o7777, 0o755);
}

/// Bad datagrams come in runs of one length, which one system call can send.
const RUN: usize = 32;

fn run_of_rubbish(genuine: &[Vec<u8>], rng: &mut SmallRng) -> [Vec<u8>; RUN] {
    let model = genuine.choose(rng).unwrap();
    let (damage, len) = (rng.random_range(0..4), rng.random_range(0..model.len()));
    std::array::from_fn(|n| {
        let mut datagram = model.clone();
        match damage {
            0 => datagram[rng.random_range(0..model.len())] ^= 1 << (n % 8),
            1 => {
                datagram.clone_from(genuine.choose(rng).unwrap());
                datagram.truncate(len.min(datagram.len() - 1));
            }
            2 => rng.fill(&mut datagram[..]),
            // Rubbish with a good checksum gets as far as the parsers.
            _ => {
                let mut message = vec![rng.random_range(0..6); 1 + len % 100];
                rng.fill(&mut message[1..]);
                datagram = forge::envelope(rng.random(), &message);
            }
        }
        datagram
    })
}

fn survives_a_million_bad_datagrams(stage: &Stage, key: &str) {
    let content = stage.file("a", 2 * MIB);
    let genuine = Recording::of(stage, &format!("a {key}")).datagrams;
    let mut daemon = stage.recv("out", &format!("--daemon --insecure {key}"));
    let mut rng = SmallRng::seed_from_u64(2);
    // The transfer cannot be complete before nine tenths of the rubbish has gone by.
    let (player, (live, spare)) = (Player::new(stage), genuine.split_at(genuine.len() / 3));
    let runs_each = 1_000_000_usize.div_ceil(RUN * live.len());
    for datagram in live {
        let rubbish = (0..runs_each).flat_map(|_| run_of_rubbish(&genuine, &mut rng));
        player.play(rubbish.chain([datagram.clone()]));
    }
    player.play(spare);
    daemon.event("complete");
    assert!(stage.holds("out/a", content));
    assert_eq!(stage.delivered("out"), ["a"]);
    assert!(daemon.memory("VmHWM") < 256 * MIB);
    assert!(daemon.stop().stderr().lines().count() < 1000);
}

#[test]
fn a_million_bad_datagrams_do_not_harm_a_plain_transfer() {
    survives_a_million_bad_datagrams(&Stage::new(), "");
}

#[test]
fn a_million_bad_datagrams_do_not_harm_a_keyed_transfer() {
    let stage = Stage::new();
    stage.keygen("shared key").exits(0);
    survives_a_million_bad_datagrams(&stage, "--key key");
}

#[test]
fn forged_packets_with_good_checksums_delay_a_transfer_but_never_corrupt_it() {
    let stage = Stage::new();
    let content = stage.file("a", MIB);
    let mut poisoned = Recording::of(&stage, "a").part(0.0..1.2);
    // Several, because a decoder may happen to need none of any one packet.
    for datagram in poisoned[1..].iter_mut().step_by(100) {
        *datagram = forge::tampered(datagram);
    }
    let mut receiver = stage.recv("out", "");
    Player::new(&stage).play(poisoned);
    receiver.says("hash");
    assert!(stage.delivered("out").is_empty());
    stage.send("a --receivers 1").exits(0);
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn hostile_names_are_refused_and_touch_nothing() {
    let stage = Stage::new();
    stage.write("outside/victim", "safe");
    let before = snapshot(&stage.path("outside"));
    let absolute = stage.path("outside/victim").display().to_string();
    let mut daemon = stage.recv("out", "--daemon --insecure --overwrite");

    let long = "n".repeat(256);
    let names = ["../outside/victim", &absolute, "..", ".", "", "a/b", "a\0b", &long];
    for name in names.into_iter().chain([".zdf", ".profile"]) {
        assert!(!is_taken(&stage, &daemon, &Offer::file(name, "evil")), "{name:?}");
    }
    let (evil, way_out) = (File("evil"), Link("../outside"));
    let trees: [&[_]; 8] = [
        &[(0, "..", Folder), (1, "outside", Folder), (2, "victim", evil)],
        &[(0, "t", Folder), (1, "../../outside/victim", evil)],
        &[(0, &absolute, evil)],
        &[(0, "t", way_out), (1, "victim", evil)],
        &[(0, "t", way_out), (0, "t", Folder), (1, "victim", evil)],
        &[(0, "t", Link("../outside/victim")), (0, "t", evil)],
        &[(0, ".zdf", way_out), (0, "t", evil)],
        &[(0, ".ssh", Folder), (1, "authorized_keys", evil)],
    ];
    for (number, tree) in trees.into_iter().enumerate() {
        assert!(!is_taken(&stage, &daemon, &Offer::tree(&format!("t{number}"), tree)), "{tree:?}");
    }
    daemon.stop();
    assert_eq!(snapshot(&stage.path("outside")), before);
    assert!(stage.delivered("out").is_empty());
    assert_eq!(stage.delivered(""), ["out", "outside"]);
}

#[test]
fn links_whether_sent_or_already_there_are_replaced_and_never_followed() {
    let stage = Stage::new();
    stage.write("outside/victim", "safe");
    fs::create_dir(stage.path("out")).unwrap();
    symlink("../outside/victim", stage.path("out/file")).unwrap();
    symlink("../outside", stage.path("out/planted")).unwrap();
    let before = snapshot(&stage.path("outside"));
    let daemon = stage.recv("out", "--daemon --insecure --overwrite");

    let folder = |name| Offer::tree(name, &[(0, name, Folder), (1, "victim", File("evil"))]);
    for offer in [
        Offer::file("file", "evil"),
        folder("planted"),
        Offer::tree("sent", &[(0, "sent", Link("../outside"))]),
        Offer { version: 2, ..folder("sent") },
    ] {
        assert!(is_taken(&stage, &daemon, &offer));
        assert_eq!(snapshot(&stage.path("outside")), before);
    }
    assert!(
        ["file", "planted/victim", "sent/victim"]
            .iter()
            .all(|path| stage.holds(&format!("out/{path}"), "evil"))
    );
}

#[test]
fn a_link_in_place_of_the_receivers_own_folder_leads_nowhere() {
    let stage = Stage::new();
    stage.write("outside/victim", "safe");
    fs::create_dir(stage.path("out")).unwrap();
    symlink("../outside", stage.path("out/.zdf")).unwrap();
    let before = snapshot(&stage.path("outside"));
    stage.run("zdf-recv --output out").exits(1).says(".zdf");
    assert_eq!(snapshot(&stage.path("outside")), before);
}

#[test]
fn an_exabyte_and_a_flood_of_announcements_do_not_stop_a_real_transfer() {
    let stage = Stage::new();
    let content = stage.file("real", 2 * MIB);
    let line = "zdf-recv --json --daemon --insecure --output out";
    let mut daemon = stage.run_after("ulimit -d 524288", line);
    daemon.event("listening");
    assert!(!is_taken(&stage, &daemon, &Offer { size: 1 << 60, ..Offer::file("huge", "") }));

    let flood = |numbers: std::ops::Range<u64>| {
        Player::new(&stage).play(numbers.map(|n| {
            let size = [1, 1 << 20, 1 << 28, 1 << 60][n as usize % 4];
            Offer { size, ..Offer::file(format!("decoy{n}"), n.to_le_bytes()) }.announcement()
        }));
    };
    flood(0..100_000);
    // The flood goes on for as long as the real transfer does.
    let (_sender, mut next) = (stage.send("real"), 100_000);
    eventually("the real transfer", || {
        flood(next..next + 500);
        next += 500;
        stage.holds("out/real", &content)
    });
    assert!(stage.spool("out").len() < 1000);
    assert!(daemon.stop().stderr().lines().count() < 10_000);
}

#[test]
fn max_size_refuses_a_larger_transfer_and_waits_for_a_smaller_one() {
    let stage = Stage::new();
    stage.file("large", 100_001);
    stage.file("small", 100_000);
    let mut receiver = stage.recv("out", "--max-size 100000");
    let _large = stage.send("large --rate 5M");
    assert_eq!(receiver.says("--max-size").event("refused")["name"], "large");
    let _small = stage.send("small");
    receiver.exits(0);
    assert_eq!(stage.delivered("out"), ["small"]);
}

#[test]
fn a_later_version_of_the_protocol_is_named() {
    let stage = Stage::new();
    let mut receiver = stage.recv("out", "");
    let mut datagram = Offer::file("a", "x").announcement();
    datagram[2] = 9;
    Player::new(&stage).play([&datagram; 20]);
    receiver.says("format 9");
}

#[test]
fn forged_packets_cannot_take_many_times_the_declared_size_on_disk() {
    let (stage, blocks) = (Stage::new(), 4);
    let offer = Offer { size: (blocks * MIB) as u64, ..Offer::file("a", "") };
    let [announcement, model] = offer.datagrams().try_into().unwrap();
    // The kind and the transfer, then a block, 255 edges that no decoder takes, and a payload.
    let packet = |n: usize| {
        let place = [(n % blocks) as u8, 0, 0];
        forge::envelope(n as u32 + 1, &[&model[7..16], &place, &[0xff; 511], &[0; 1120]].concat())
    };
    let mut daemon = stage.recv("out", "--daemon --insecure --silent");
    let (player, mut peak) = (Player::new(&stage), 0);
    player.play([announcement, packet(0)]);
    daemon.event("started");
    for start in (1..6000 * blocks).step_by(200) {
        player.play((start..start + 200).map(packet));
        let files = stage.spool("out").into_iter().filter_map(|path| path.metadata().ok());
        peak = peak.max(files.map(|found| 512 * found.blocks() as usize).sum());
    }
    assert!((blocks * MIB..3 * blocks * MIB).contains(&peak), "{peak} bytes");
    daemon.says("far more room");
}

#[test]
fn without_keys_max_size_counts_what_tiny_entries_take_on_disk() {
    let stage = Stage::new();
    (0..6000).for_each(|n| fs::create_dir_all(stage.path(format!("tree/{n}"))).unwrap());
    let mut receiver = stage.recv("out", "--max-size 1M");
    let _sender = stage.send("tree");
    assert_eq!(receiver.says("--max-size").event("refused")["name"], "tree");
    assert!(stage.delivered("out").is_empty());
}
