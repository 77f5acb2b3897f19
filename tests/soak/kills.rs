//! SIGKILL for either end, at any stage of a transfer, over and over.
//!
//! `ZDF_KILLS` sets how often, and `ZDF_SEED` the random choices.

use std::collections::BTreeMap;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::{MIB, Process, Stage, eventually, snapshot};

/// About as long as a start, a transfer and a delivery take together.
const TRANSFER_MICROS: u64 = 120_000;
/// About as long as a delivery takes.
const DELIVERY_MICROS: u64 = 4_000;
/// How long a kill waits for the stage that it is aimed at.
const AIM_PATIENCE: Duration = Duration::from_millis(500);

type Snapshot = BTreeMap<PathBuf, String>;

/// One name on a group of its own. The lanes run side by side.
struct Lane {
    is_tree: bool,
    is_daemon: bool,
    rng: SmallRng,
    /// Every version so far.
    versions: Vec<Snapshot>,
    /// The version that was last seen under the name.
    delivered: Option<usize>,
    sender: Option<Process>,
    receiver: Option<Process>,
    tally: BTreeMap<&'static str, usize>,
    stage: Stage,
}

pub fn no_kill_leaves_a_wrong_or_partial_copy() {
    let setting = |name, default| env::var(name).map_or(default, |it| it.parse::<u64>().unwrap());
    let (kills, seed) = (setting("ZDF_KILLS", 1000), setting("ZDF_SEED", 1));
    let lanes = [0, 1, 2, 3].map(|number| {
        let (seed, kills) = (4 * seed + number, (kills + number) / 4);
        thread::spawn(move || Lane::new(number & 1 == 1, number & 2 == 2, seed).run(kills))
    });
    let mut total = BTreeMap::new();
    for (what, count) in lanes.map(|lane| lane.join()).into_iter().flat_map(Result::unwrap) {
        *total.entry(what).or_insert(0) += count;
    }
    println!("\n{kills} kills with seed {seed}");
    total.iter().for_each(|(what, count)| println!("{count:6} {what}"));
    for stage in ["with a spool", "while delivering", "just after the rename", "seen whole"] {
        assert!(total.keys().any(|what| what.ends_with(stage)), "nothing was ever {stage}");
    }
}

impl Lane {
    fn new(is_tree: bool, is_daemon: bool, seed: u64) -> Self {
        let (rng, stage) = (SmallRng::seed_from_u64(seed), Stage::new());
        let (versions, delivered, sender, receiver, tally) = Default::default();
        Self { is_tree, is_daemon, rng, versions, delivered, sender, receiver, tally, stage }
    }

    fn run(mut self, kills: u64) -> BTreeMap<&'static str, usize> {
        self.make_version();
        let mut done = 0;
        while done < kills {
            self.start_both();
            done += u64::from(match self.rng.random_ratio(1, 3) {
                true => self.kill_sender(),
                false => self.kill_receiver(),
            });
        }
        let (last, out) = (self.versions.len() - 1, self.stage.path("out/it"));
        self.start_both();
        eventually("a true copy of the last version", || {
            self.collect_receiver();
            self.start_both();
            // An entry may go while it is being read, so the receiver is the one to say when.
            self.delivered == Some(last) || self.has_reported_the_last()
        });
        assert_eq!(snapshot(&out), self.versions[last]);
        assert_eq!(self.stage.delivered("out"), ["it"]);
        self.tally
    }

    fn has_reported_the_last(&mut self) -> bool {
        let hash = self.sender.as_mut().unwrap().event("sending")["blake3"].clone();
        let receiver = self.receiver.as_ref().unwrap();
        let mut events = ["complete", "present"].into_iter().flat_map(|it| receiver.events(it));
        events.any(|event| event["blake3"] == hash)
    }

    /// Writes a new version beside the others. A tree gains, loses and changes entries.
    fn make_version(&mut self) {
        let number = self.versions.len();
        let root = format!("v{number}/it");
        if self.is_tree {
            for n in 0..40 {
                if n == 0 || self.rng.random_ratio(3, 4) {
                    self.stage
                        .file(&format!("{root}/{}/{n}", n % 5), self.rng.random_range(0..30_000));
                }
            }
            symlink(number.to_string(), self.stage.path(&root).join("link")).unwrap();
        } else {
            // The larger size has several blocks.
            let most = if self.rng.random_ratio(1, 5) { 3 * MIB } else { MIB / 2 };
            self.stage.file(&root, self.rng.random_range(most * 3 / 4..most));
        }
        self.versions.push(snapshot(&self.stage.path(root)));
        if let Some(previous) = number.checked_sub(1) {
            fs::remove_dir_all(self.stage.path(format!("v{previous}"))).unwrap();
        }
    }

    fn start_both(&mut self) {
        let (stage, last) = (&self.stage, self.versions.len() - 1);
        let mode = if self.is_daemon { "--daemon --insecure" } else { "" };
        self.receiver.get_or_insert_with(|| {
            stage.run(&format!("zdf-recv --json --output out --simulate-loss 3% {mode}"))
        });
        let sender = self
            .sender
            .get_or_insert_with(|| stage.send(&format!("v{last}/it --rate 100M --mtu 576")));
        assert!(!sender.has_ended(), "a sender ended by itself");
    }

    fn kill_sender(&mut self) -> bool {
        self.pause(TRANSFER_MICROS);
        self.start_both();
        self.sender = None;
        self.count("senders killed");
        self.collect_receiver();
        // Some versions are replaced halfway, and the others once they have arrived.
        if self.delivered == Some(self.versions.len() - 1) || self.rng.random_ratio(1, 4) {
            self.make_version();
        }
        true
    }

    /// Says whether the receiver was still there to be killed.
    fn kill_receiver(&mut self) -> bool {
        if self.delivered == Some(self.versions.len() - 1) {
            self.sender.take().unwrap().signal(nix::sys::signal::SIGTERM);
            self.make_version();
            self.start_both();
        }
        let out = self.stage.path("out/it");
        let before = inode(&out);
        match self.rng.random_range(0..4) {
            0 => self.aim(|lane| lane.is_delivering() || inode(&out) != before, DELIVERY_MICROS),
            1 => self.aim(|_| inode(&out) != before, DELIVERY_MICROS / 8),
            _ => self.pause(TRANSFER_MICROS),
        }
        self.collect_receiver();
        let Some(mut receiver) = self.receiver.take() else { return false };
        receiver.kill();
        assert!(receiver.events("failed").is_empty(), "what a kill left made a delivery fail");
        let unfinished = receiver.events("complete").is_empty();
        self.count(match () {
            () if unfinished && inode(&out) != before => "receivers killed just after the rename",
            () if unfinished && self.is_delivering() => "receivers killed while delivering",
            () if unfinished && !self.stage.spool("out").is_empty() => {
                "receivers killed with a spool"
            }
            () => "receivers killed at other times",
        });
        self.check();
        true
    }

    /// A single run ends by itself, and whatever a kill has left must not make it fail.
    fn collect_receiver(&mut self) {
        if let Some(mut receiver) = self.receiver.take_if(Process::has_ended) {
            assert!(!self.is_daemon, "a daemon ended by itself");
            receiver.exits(0);
            self.check();
            assert!(self.delivered.is_some(), "a run exited 0 with nothing delivered");
        }
    }

    /// With no receiver running, the name holds one whole version, and no older one than before.
    fn check(&mut self) {
        let found = snapshot(&self.stage.path("out/it"));
        let version = self.versions.iter().position(|version| *version == found);
        assert!(version.is_some() || found.is_empty(), "this was never sent: {found:#?}");
        assert!(version >= self.delivered, "{version:?} took the place of {:?}", self.delivered);
        assert!(self.stage.delivered("out").iter().all(|name| name == "it"));
        if version > std::mem::replace(&mut self.delivered, version) {
            self.count("versions seen whole");
        }
    }

    /// Whether the spool has data and no packets, as it does from the last block to the rename.
    fn is_delivering(&self) -> bool {
        let spool = self.stage.spool("out");
        spool.iter().any(|it| it.ends_with("data") && it.metadata().is_ok_and(|it| it.blocks() > 0))
            && spool.iter().all(|it| it.extension().is_none_or(|it| it != "packets"))
    }

    fn aim(&mut self, reached: impl Fn(&Self) -> bool, then_micros: u64) {
        let start = Instant::now();
        while !reached(self) && start.elapsed() < AIM_PATIENCE {
            thread::sleep(Duration::from_micros(300));
        }
        self.pause(then_micros);
    }

    fn pause(&mut self, most_micros: u64) {
        thread::sleep(Duration::from_micros(self.rng.random_range(0..most_micros)));
    }

    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }
}

fn inode(path: &Path) -> Option<u64> {
    path.symlink_metadata().ok().map(|found| found.ino())
}
