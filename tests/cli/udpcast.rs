//! `zdf udp-sender` and `zdf udp-receiver`.

use std::fs::File;
use std::io::Read;
use std::ops::Deref;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use nix::sys::signal::Signal;

use crate::harness::{MIB, Process, Stage, binary, eventually};

/// A stage with a portbase of its own, which lies below the ports of the other tests' groups.
struct Site {
    stage: Stage,
    portbase: u16,
}

impl Deref for Site {
    type Target = Stage;

    fn deref(&self) -> &Stage {
        &self.stage
    }
}

impl Site {
    fn new() -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let slot = (std::process::id() % 120) as u16 * 16 + NEXT.fetch_add(1, Ordering::Relaxed);
        Self { stage: Stage::new(), portbase: 6100 + 2 * slot }
    }

    /// Confined to loopback. Later flags replace these.
    fn udpcast(&self, name: &str, args: &str) -> Command {
        let (port, group) = (self.portbase, self.group.ip());
        let own = if name == "udp-sender" { format!("-m {group} -r 100m") } else { String::new() };
        let line = format!("{name} --nokbd -i 127.0.0.1 --ttl 0 --portbase {port} {own} {args}");
        let mut command = self.command(binary("zdf"), &line);
        command.env("TMPDIR", self.path(""));
        command
    }

    fn sender(&self, args: &str) -> Process {
        Process::spawn(&mut self.udpcast("udp-sender", args))
    }

    fn receiver(&self, args: &str) -> Process {
        let mut receiver = Process::spawn(&mut self.udpcast("udp-receiver", args));
        receiver.says("asking for a sender");
        receiver
    }
}

#[test]
fn either_end_may_start_first_and_other_portbases_stay_apart() {
    let (one, two) = (Site::new(), Site::new());
    let (first, second) = (one.file("a", MIB), two.file("b", MIB));
    let mut early_receiver = one.receiver("");
    // Even on the same group.
    let mut early_sender = two.sender(&format!("-m {} -C 1 --file b", one.group.ip()));
    early_sender.says("streaming");
    assert!(two.receiver("").exits(0).stdout() == second);
    early_sender.exits(0);
    one.sender("--min-receivers 1 --file a").exits(0);
    assert!(early_receiver.exits(0).stdout() == first);
}

#[test]
fn a_fast_host_waits_for_the_next_run_while_a_slow_one_finishes() {
    let site = Site::new();
    // More than a pipe holds, and little enough for the sender to keep all of it.
    let (first, second) = (site.file("a", 2 * MIB), site.file("b", 1000));
    let (mut held, slow_end) = std::io::pipe().unwrap();
    let mut slow = Process::spawn_with(&mut site.udpcast("udp-receiver", ""), |command| {
        command.stdout(slow_end);
    });
    let mut senders = vec![site.sender("--min-receivers 2 --file a")];
    assert!(site.receiver("").exits(0).stdout() == first);

    let mut fast = site.receiver("");
    senders.push(site.sender("--min-receivers 2 --file b"));
    senders[1].says("an earlier sender");
    let mut taken = Vec::new();
    held.read_to_end(&mut taken).unwrap();
    assert!(taken == first);
    slow.exits(0);
    assert!(site.receiver("").exits(0).stdout() == second);
    assert!(fast.exits(0).stdout() == second);
    for sender in &mut senders {
        sender.exits(0);
    }
}

#[test]
fn a_receiver_outlasts_a_sender_that_is_stopped_before_it_begins() {
    let site = Site::new();
    let content = site.file("a", 1000);
    let mut receiver = site.receiver("");
    let mut sender = site.sender("--min-receivers 2 --file a");
    receiver.says("found a sender");
    sender.says("streaming").signal(Signal::SIGTERM).exits(1);
    site.sender("--min-receivers 1 --mcast-data-address 239.254.0.99 --file a").exits(0);
    assert!(receiver.exits(0).stdout() == content);
}

#[test]
fn a_missing_host_is_no_failure_once_the_longest_wait_is_over() {
    let site = Site::new();
    site.write("empty", "");
    site.write("copy", "an older file");
    let mut receiver = site.receiver("--file copy");
    site.sender("--min-receivers 2 --max-wait 1 --file empty").exits(0);
    receiver.exits(0);
    assert!(site.holds("copy", ""));
}

#[test]
fn each_end_can_pass_the_data_through_a_command() {
    let site = Site::new();
    let content = site.file("a", 3 * MIB);
    let mut receiver = site.udpcast("udp-receiver", "--file copy --sync --rcvbuf 64m");
    let mut receiver = Process::spawn(receiver.args(["--pipe", "gzip -dc"]));
    let mut sender = site.udpcast("udp-sender", "--min-wait 1 --blocksize 1000");
    sender.args(["--pipe", "gzip  -1"]).stdin(File::open(site.path("a")).unwrap());
    Process::spawn(&mut sender).exits(0);
    receiver.exits(0);
    assert!(site.holds("copy", &content));
}

#[test]
fn a_command_that_fails_at_its_end_fails_the_transfer() {
    let site = Site::new();
    site.file("a", 1000);
    site.write("fails", "cat; exit 7");
    let with_script =
        |name, args| Process::spawn(site.udpcast(name, args).args(["--pipe", "sh fails"]));
    let mut receiver = with_script("udp-receiver", "");
    site.sender("-C 1 --file a").exits(0);
    receiver.exits(1).says("exit status: 7");

    let mut receiver = site.receiver("");
    site.write("fails", "cat; until [ -e go ]; do sleep 0.01; done; exit 7");
    let mut sender = with_script("udp-sender", "-C 1 --file a");
    eventually("the data", || receiver.stdout().len() == 1000);
    site.write("go", "");
    sender.exits(1).says("exit status: 7");
    receiver.exits(1);
}

#[test]
fn waiting_can_have_a_limit() {
    let (one, two) = (Site::new(), Site::new());
    let mut sender = one.sender("--start-timeout 1");
    two.receiver("--start-timeout 1").exits(3).says("did not begin");
    sender.exits(3).says("did not begin");
}

#[test]
fn mistakes_are_reported_before_any_waiting() {
    let site = Site::new();
    site.sender("--async").exits(2).says("--async cannot be honoured");
    site.sender("--file absent").exits(1).says("absent");
    site.sender("--pipe absent").exits(1).says("cannot run absent");
    let mut receiver = site.udpcast("udp-receiver", "--file absent/copy");
    Process::spawn(&mut receiver).exits(1).says("absent/copy");
}
