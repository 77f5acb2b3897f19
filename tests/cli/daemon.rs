//! What a receiver remembers and repairs, and what it runs after a delivery.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::{MIB, Process, Stage, eventually};

const DAEMON: &str = "--daemon --insecure";

fn with_exec(stage: &Stage, args: &str, command: &str) -> Process {
    stage.recv_with("out", args, |receiver| receiver.args(["--exec", command]))
}

#[test]
fn a_daemon_takes_several_transfers_at_once() {
    let stage = Stage::new();
    stage.file("slow", 4 * MIB);
    let mut daemon = stage.recv("out", DAEMON);
    let _slow = stage.send("slow --rate 200k");
    daemon.event("started");
    let quick = ["a", "b"].map(|name| (stage.file(name, MIB), stage.send(name)));
    stage.comes_to_hold("out/a", &quick[0].0);
    stage.comes_to_hold("out/b", &quick[1].0);
    assert_eq!(stage.delivered("out"), ["a", "b"]);
}

#[test]
fn exec_runs_once_a_version_and_a_restarted_daemon_writes_nothing_again() {
    let stage = Stage::new();
    let start = || with_exec(&stage, DAEMON, r#"cat "$ZDF_PATH" >> log"#);
    let publish = || _ = stage.send("a --receivers 1").exits(0);
    let inode = || stage.path("out/a").metadata().unwrap().ino();

    let mut daemon = start();
    stage.write("a", "one ");
    publish();
    publish();
    stage.comes_to_hold("log", "one ");
    let before = inode();
    daemon.stop();

    let daemon = start();
    publish();
    assert!(daemon.events("started").is_empty() && inode() == before);
    stage.write("a", "two");
    publish();
    stage.comes_to_hold("log", "one two");
}

#[test]
fn a_delivery_that_is_deleted_or_damaged_is_fetched_again() {
    let stage = Stage::new();
    let content = stage.file("outbox/a", 50_000);
    stage.write("outbox/tree/inner", "inner");
    let _running = (stage.send("--watch outbox"), stage.recv("out", DAEMON));
    let all_is_well = || {
        stage.comes_to_hold("out/a", &content);
        stage.comes_to_hold("out/tree/inner", "inner");
    };
    all_is_well();
    fs::remove_file(stage.path("out/a")).unwrap();
    stage.write("out/tree/inner", "INNER");
    all_is_well();
    stage.write("out/a", vec![0; content.len()]);
    fs::remove_file(stage.path("out/tree/inner")).unwrap();
    all_is_well();
}

#[test]
fn a_daemon_leaves_a_strangers_file_alone_and_carries_on() {
    let stage = Stage::new();
    stage.write("out/taken", "mine");
    stage.write("outbox/taken", "theirs");
    let (_sender, mut daemon) = (stage.send("--watch outbox"), stage.recv("out", DAEMON));
    daemon.says("--overwrite");
    stage.write("outbox/free", "x");
    stage.comes_to_hold("out/free", "x");
    assert!(stage.holds("out/taken", "mine"));
}

#[test]
fn exec_gets_the_name_as_data_and_a_one_shot_receiver_waits_for_it() {
    let stage = Stage::new();
    let name = "$(touch${IFS}pwned);'x";
    stage.write(name, "content");
    let script = r#"sleep 0.3; echo chatter; echo "$ZDF_NAME $ZDF_HASH $(cat "$ZDF_PATH")" > log"#;
    let mut receiver = with_exec(&stage, "", script);
    let _sender = stage.send(name);
    assert_eq!(receiver.exits(0).says("chatter").events("complete").len(), 1);
    assert!(stage.holds("log", format!("{name} {} content\n", blake3::hash(b"content"))));
    assert!(!stage.path("pwned").exists());
}

#[test]
fn a_stuck_or_failing_exec_does_not_stall_reception() {
    let stage = Stage::new();
    stage.write("stuck", "");
    let script = r#"while [ -e stuck ]; do sleep 0.05; done; echo "$ZDF_NAME" >> log; exit 7"#;
    let daemon = with_exec(&stage, DAEMON, script);
    for name in ["a", "b"] {
        stage.write(name, name);
        stage.send(&format!("{name} --receivers 1")).exits(0);
    }
    fs::remove_file(stage.path("stuck")).unwrap();
    stage.comes_to_hold("log", "a\nb\n");
    eventually("both failures", || daemon.stderr().matches("--exec failed").count() == 2);
}

#[test]
fn an_idle_daemon_gives_its_memory_back() {
    let stage = Stage::new();
    let daemon = stage.recv("out", DAEMON);
    let at_start = daemon.memory("RssAnon");
    for name in ["a", "b"] {
        stage.file(name, 24 * MIB);
        stage.send(&format!("{name} --receivers 1 --rate 800M")).exits(0);
    }
    assert!(daemon.memory("VmHWM") > at_start + 16 * MIB);
    // The buffers for the socket stay, and take 4 MiB.
    eventually("the memory to go", || daemon.memory("RssAnon") < at_start + 6 * MIB);
}
