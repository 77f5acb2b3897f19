//! A watched folder, kept current on daemons.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr::null_mut;
use std::thread;
use std::time::{Duration, SystemTime};

use nix::libc::{self, MAP_SHARED, PROT_READ, PROT_WRITE};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use crate::harness::{MIB, Process, Stage, eventually, snapshot};

fn watch(stage: &Stage) -> Process {
    fs::create_dir_all(stage.path("outbox")).unwrap();
    stage.send("--watch outbox")
}

fn daemon(stage: &Stage, output: &str) -> Process {
    stage.recv(output, "--daemon --insecure --simulate-loss 5%")
}

#[test]
fn a_dropped_file_and_its_next_version_reach_every_host_even_a_late_one() {
    let stage = Stage::new();
    stage.write("outbox/before", "there from the start");
    let _running = (watch(&stage), daemon(&stage, "one"), daemon(&stage, "two"));
    let mut content = Vec::new();
    for len in [MIB, MIB + 1] {
        content = stage.file("outbox/a", len);
        stage.comes_to_hold("one/a", &content);
        stage.comes_to_hold("two/a", &content);
    }
    let _late = daemon(&stage, "late");
    stage.comes_to_hold("late/a", &content);
    stage.comes_to_hold("late/before", "there from the start");
}

#[test]
fn a_file_is_not_sent_while_its_writer_pauses_for_ten_seconds() {
    let stage = Stage::new();
    let half_written = |path: &str| {
        stage.write(path, "");
        let mut file = File::options().append(true).open(stage.path(path)).unwrap();
        file.write_all(b"first half, ").unwrap();
        file
    };
    let early = half_written("outbox/early");
    let (sender, daemon) = (watch(&stage), daemon(&stage, "out"));
    stage.write("outbox/whole", "x");
    stage.comes_to_hold("out/whole", "x");
    let writers = [early, half_written("outbox/late"), half_written("outbox/tree/inner")];

    thread::sleep(Duration::from_secs(10));
    assert_eq!(sender.events("sending").len(), 1);
    writers.into_iter().for_each(|mut file| file.write_all(b"second half").unwrap());
    for path in ["out/early", "out/late", "out/tree/inner"] {
        stage.comes_to_hold(path, "first half, second half");
    }
    eventually("four deliveries in all", || daemon.events("complete").len() == 4);
}

#[test]
fn a_new_version_of_a_folder_replaces_the_old_one_whole() {
    let stage = Stage::new();
    stage.write("outbox/site/old/page", "old");
    let _running = (watch(&stage), daemon(&stage, "out"));
    stage.comes_to_hold("out/site/old/page", "old");
    fs::remove_dir_all(stage.path("outbox/site/old")).unwrap();
    stage.write("outbox/site/new", "new");
    stage.comes_to_hold("out/site/new", "new");
    assert_eq!(snapshot(&stage.path("out/site")), snapshot(&stage.path("outbox/site")));
}

#[test]
fn removed_and_temporary_entries_are_off_the_air_and_nothing_is_deleted() {
    let stage = Stage::new();
    for name in ["gone", ".hidden", "notes~", "notes.swp"] {
        stage.write(format!("outbox/{name}"), name);
    }
    let _running = (watch(&stage), daemon(&stage, "early"));
    stage.comes_to_hold("early/gone", "gone");
    fs::remove_file(stage.path("outbox/gone")).unwrap();
    stage.write("outbox/first", "1");
    stage.comes_to_hold("early/first", "1");

    let _late = daemon(&stage, "late");
    stage.comes_to_hold("late/first", "1");
    stage.write("outbox/second", "2");
    stage.comes_to_hold("late/second", "2");
    stage.comes_to_hold("early/second", "2");
    assert_eq!(stage.delivered("late"), ["first", "second"]);
    assert_eq!(stage.delivered("early"), ["first", "gone", "second"]);
}

#[test]
fn a_large_file_does_not_starve_a_small_one() {
    let stage = Stage::new();
    stage.file("outbox/large", 20 * MIB);
    let mut daemon = daemon(&stage, "out");
    let _sender = stage.send("--watch outbox --rate 5M");
    daemon.event("started");
    stage.comes_to_hold("out/small", stage.file("outbox/small", 50_000));
    assert_eq!(stage.delivered("out"), ["small"]);
}

#[test]
fn settled_content_keeps_circulating_for_silent_hosts() {
    let stage = Stage::new();
    let content = stage.file("outbox/a", 100_000);
    let _running = (watch(&stage), daemon(&stage, "loud"));
    stage.comes_to_hold("loud/a", &content);
    let _silent = stage.recv("silent", "--daemon --insecure --silent");
    stage.comes_to_hold("silent/a", &content);
}

#[test]
fn entries_with_the_same_content_each_arrive() {
    let stage = Stage::new();
    let content = stage.file("outbox/a", 50_000);
    stage.write("outbox/b", &content);
    let _running = (watch(&stage), daemon(&stage, "out"));
    stage.comes_to_hold("out/a", &content);
    stage.comes_to_hold("out/b", &content);
    fs::rename(stage.path("outbox/a"), stage.path("outbox/c")).unwrap();
    stage.comes_to_hold("out/c", &content);
}

/// How many folders a sender has inotify watches on.
pub fn watches(sender: &Process) -> usize {
    let descriptors = fs::read_dir(sender.proc("fdinfo")).unwrap().flatten();
    let details = descriptors.filter_map(|it| fs::read_to_string(it.path()).ok());
    details.map(|text| text.matches("inotify wd:").count()).sum()
}

#[test]
fn more_folders_than_the_event_queue_holds_are_watched_once() {
    const FOLDERS: usize = 17_000;
    let stage = Stage::new();
    for number in 0..FOLDERS {
        fs::create_dir_all(stage.path(format!("outbox/tree/{number}"))).unwrap();
    }
    let mut sender = watch(&stage);
    sender.event("sending");
    // Each new subscription lists every folder. The first periodic scan is seconds away.
    let listings = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&listings, stage.path("outbox/tree/0"), WatchFlags::OPEN).unwrap();
    for marker in ["a", "b", "c", "d"] {
        stage.write(format!("outbox/{marker}"), marker);
        sender.event_where("sending", |event| event["name"] == marker);
    }
    assert_eq!(rustix::io::read(&listings, &mut [0; 64]), Err(Errno::AGAIN), "it was listed again");
    assert_eq!(watches(&sender), FOLDERS + 2);
}

/// A shared mapping of the start of a file whose descriptor is closed.
struct Mapping(*mut u8, usize);

#[allow(unsafe_code, reason = "the standard library cannot map a file")]
impl Mapping {
    fn of(path: &Path, len: usize) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        assert!(len as u64 <= file.metadata().unwrap().len());
        let mode = PROT_READ | PROT_WRITE;
        // SAFETY: the kernel picks the address, so no memory in use is replaced.
        let start = unsafe { libc::mmap(null_mut(), len, mode, MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self(start.cast(), len)
    }

    fn fill(&self, byte: u8) {
        // SAFETY: the range is mapped for writing, and no test shortens the file.
        unsafe { self.0.write_bytes(byte, self.1) }
    }
}

#[allow(unsafe_code, reason = "the standard library cannot map a file")]
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing refers to it.
        unsafe { libc::munmap(self.0.cast(), self.1) };
    }
}

#[test]
fn a_file_is_not_sent_while_it_is_mapped_for_writing() {
    let stage = Stage::new();
    stage.file("outbox/a", 100_000);
    let mapping = Mapping::of(&stage.path("outbox/a"), 100_000);
    mapping.fill(1);
    let (sender, _daemon) = (watch(&stage), daemon(&stage, "out"));
    for marker in ["first", "second"] {
        stage.write(format!("outbox/{marker}"), marker);
        stage.comes_to_hold(&format!("out/{marker}"), marker);
    }
    assert_eq!(sender.events("sending").len(), 2);
    mapping.fill(2);
    drop(mapping);
    stage.comes_to_hold("out/a", [2; 100_000]);
}

#[test]
fn a_write_through_a_mapping_stops_a_sender_though_no_time_changes() {
    let stage = Stage::new();
    // It is too large to stay in the sender's memory.
    File::create(stage.path("a")).unwrap().set_len(96 << 20).unwrap();
    let mapping = Mapping::of(&stage.path("a"), 4096);
    // Only the first write to a page sets the times.
    mapping.fill(1);
    let mut sender = stage.send("a --rate 2G");
    sender.event("sending");
    mapping.fill(2);
    sender.exits(1).says("changed");
}

#[test]
#[allow(unsafe_code, reason = "the standard library has no leases")]
fn a_leased_file_is_sent_as_its_holder_leaves_it() {
    const F_SETSIG: i32 = 10;
    for (args, copy) in [("tree/a", "out/a"), ("tree", "out/tree/a"), ("--watch tree", "out/a")] {
        let stage = Stage::new();
        stage.write("tree/a", "stored");
        let _receiver = stage.recv("out", "");
        let holder = File::open(stage.path("tree/a")).unwrap();
        // SAFETY: the descriptor is open, and these commands take a number.
        let fcntl =
            |command, value: i32| unsafe { libc::fcntl(holder.as_raw_fd(), command, value) };
        // The usual notice of a break, SIGIO, would end this process.
        assert_eq!(fcntl(F_SETSIG, libc::SIGURG), 0);
        eventually("the lease", || fcntl(libc::F_SETLEASE, libc::F_WRLCK) == 0);
        let mut sender = stage.send(args);
        eventually("the break", || fcntl(libc::F_GETLEASE, 0) != libc::F_WRLCK);
        holder.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        assert_eq!(fcntl(libc::F_SETLEASE, libc::F_UNLCK), 0);
        sender.event("sending");
        stage.comes_to_hold(copy, "stored");
        assert_eq!(
            stage.path(copy).metadata().unwrap().modified().unwrap(),
            SystemTime::UNIX_EPOCH
        );
        assert!(!sender.stderr().contains("cannot read"));
    }
}
