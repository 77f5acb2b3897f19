//! The two daemons over time: do they stay flat, and do they rest?

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::harness::{MIB, Process, Stage, eventually};

const NAMES: usize = 200;
const ROUNDS: usize = 10;
/// Tables and allocators have reached their working size by this round.
const WARM_ROUND: usize = 3;
const IDLE_TIME: Duration = Duration::from_secs(30);

/// What a daemon holds at one moment.
#[derive(Clone, Copy)]
struct Holdings {
    rss: usize,
    open_files: usize,
}

impl Holdings {
    fn of(process: &Process) -> Self {
        // Work in progress opens files too. A leak shows in the least of several looks.
        let look = |_| {
            thread::sleep(Duration::from_millis(20));
            fs::read_dir(process.proc("fd")).unwrap().count()
        };
        let open_files = (0..10).map(look).min().unwrap();
        Self { rss: process.memory("VmRSS"), open_files }
    }

    fn assert_flat_since(self, warm: Self, who: &str) {
        assert!(self.rss <= warm.rss + warm.rss / 10 + MIB, "the {who}'s memory grows");
        assert!(self.open_files <= warm.open_files + 4, "the {who}'s open files grow");
    }
}

/// The time that all of a process's threads, past and present, have spent on a core.
fn cpu_time(process: &Process) -> Duration {
    let stat = fs::read_to_string(process.proc("stat")).unwrap();
    let user_and_system = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    // Linux reports these in hundredths of a second, whatever its own tick.
    Duration::from_millis(10 * user_and_system.map(|it| it.parse::<u64>().unwrap()).sum::<u64>())
}

pub fn daemons_stay_flat_and_rest() {
    let stage = Stage::new();
    fs::create_dir(stage.path("outbox")).unwrap();
    stage.keygen("shared key").exits(0);
    stage.keygen("signing signer").exits(0);
    let mut receiver =
        stage.recv("out", "--daemon --key key --trust signer.pub --simulate-loss 5%");
    let mut sender = stage.send("--watch outbox --key key --sign signer --rate 100M --duration 1h");

    println!("versions  seconds  sender KiB  files  receiver KiB  files  spool KiB");
    let (start, mut samples) = (Instant::now(), Vec::new());
    for round in 1..=ROUNDS {
        let contents: Vec<_> =
            (0..NAMES).map(|n| stage.file(&format!("outbox/{n}"), 500 * n + round)).collect();
        for (n, content) in contents.iter().enumerate() {
            stage.comes_to_hold(&format!("out/{n}"), content);
        }
        let [sending, receiving] = [&sender, &receiver].map(Holdings::of);
        let blocks =
            stage.spool("out").into_iter().filter_map(|it| Some(it.metadata().ok()?.blocks()));
        let spool = 512 * blocks.sum::<u64>() as usize;
        println!(
            "{:8}  {:7.1}  {:10}  {:5}  {:12}  {:5}  {:9}",
            round * NAMES,
            start.elapsed().as_secs_f64(),
            sending.rss >> 10,
            sending.open_files,
            receiving.rss >> 10,
            receiving.open_files,
            spool >> 10,
        );
        samples.push((sending, receiving, spool));
    }

    let before = [&sender, &receiver].map(cpu_time);
    thread::sleep(IDLE_TIME);
    let share = |process, before| (cpu_time(process) - before).div_duration_f64(IDLE_TIME);
    let (sender_share, receiver_share) = (share(&sender, before[0]), share(&receiver, before[1]));
    println!(
        "idle for {IDLE_TIME:?}: the sender uses {:.2}% of a core, and the receiver {:.2}%",
        100.0 * sender_share,
        100.0 * receiver_share,
    );

    let (warm, last) = (samples[WARM_ROUND - 1], samples[ROUNDS - 1]);
    last.0.assert_flat_since(warm.0, "sender");
    last.1.assert_flat_since(warm.1, "receiver");
    assert!(last.2 <= warm.2 + MIB && stage.spool("out").is_empty(), "the spool grows");
    assert_eq!(receiver.events("complete").len(), NAMES * ROUNDS, "one delivery for each version");
    assert!(receiver_share < 0.02, "the receiver does not rest");
    sender.stop();
    receiver.stop();
}

pub fn an_idle_sender_keeps_little_and_reads_little() {
    const KEPT: usize = 32 * MIB;
    let stage = Stage::new();
    stage.file("outbox/a", 60 * MIB);
    let mut receiver = stage.recv("out", "");
    let mut sender = stage.send("--watch outbox --rate 1G");
    receiver.exits(0);
    let peak = sender.memory("VmHWM");
    eventually("the sender to free its memory", || sender.memory("VmRSS") < KEPT);

    let read = || {
        let counters = fs::read_to_string(sender.proc("io")).unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
    };
    let (before, mut most) = (read(), 0);
    for _ in 0..30 {
        thread::sleep(Duration::from_millis(200));
        most = most.max(sender.memory("VmRSS"));
    }
    let read = read() - before;
    println!("MiB at the peak: {}, idle: {}, read in 6 s: {}", peak / MIB, most / MIB, read / MIB);
    assert!(most < KEPT, "the memory comes back");
    // At the default idle rate, a block of 5.5 MiB has its turn for a second and a half.
    assert!((1..=36 * MIB).contains(&read), "a block is read once for each of its turns");
    sender.stop();
}
