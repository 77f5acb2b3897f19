//! What a sender sends when nobody asks, and what it says of its hosts.

use std::fs;

use crate::harness::{MIB, Stage};

#[test]
fn a_sender_that_waits_for_a_second_host_does_not_flood_meanwhile() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB);
    let mut first = stage.recv("first", "");
    let mut sender = stage.send("a --receivers 2 --rate 200M --duration 2s");
    first.exits(0);
    assert!(stage.holds("first/a", content));
    let summary = sender.exits(3).event("summary");
    assert!(summary["wire_bytes"].as_u64().unwrap() < 3 * MIB as u64, "{summary}");
}

#[test]
fn a_silent_host_is_served_by_what_is_sent_unasked() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB);
    let mut receiver = stage.recv("out", "--silent --simulate-loss 20%");
    let mut sender = stage.send("a --unasked 2 --idle-rate 10k");
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
    let summary = sender.stop().event("summary");
    assert!(summary["wire_bytes"].as_u64().unwrap() < 5 * MIB as u64, "{summary}");
}

#[test]
fn a_sender_that_hears_no_report_names_the_firewall_and_its_port() {
    let stage = Stage::new();
    stage.file("a", 1000);
    let mut sender = stage.send("a --receivers 1");
    let said = sender.says("no report has come").says("firewall").stderr();
    let port = said.split("UDP port ").nth(1).unwrap().split(' ').next().unwrap();
    let bound = format!(":{:04X} ", port.parse::<u16>().unwrap());
    assert!(fs::read_to_string(sender.proc("net/udp")).unwrap().contains(&bound), "{said}");

    stage.recv("out", "").exits(0);
    assert!(!sender.exits(0).stderr().contains("of 1 host"));
}

#[test]
fn a_host_that_has_stopped_is_not_done_with_new_content() {
    let stage = Stage::new();
    let old = stage.file("outbox/old", 1000);
    let [mut running, mut stopped] = ["a", "b"].map(|out| stage.recv(out, "--daemon --insecure"));
    let mut sender = stage.send("--watch outbox");
    ["a/old", "b/old"].iter().for_each(|copy| stage.comes_to_hold(copy, &old));
    stopped.event("complete");
    stopped.stop();

    stage.file("outbox/new", 1000);
    running.event_where("complete", |event| event["name"] == "new");
    running.stop();
    let summary = sender.stop().event("summary");
    assert!(
        summary["hosts_done"] == 1 && summary["hosts"].as_array().unwrap().len() == 2,
        "{summary}"
    );
}

#[test]
fn a_host_that_vanishes_is_shown_as_silent() {
    let stage = Stage::new();
    stage.file("a", 8 * MIB);
    let mut receiver = stage.recv("out", "");
    let mut sender = stage.send("a --receivers 1 --rate 5M --duration 5s");
    receiver.reaches(0.01);
    receiver.kill();
    sender.exits(3).says("stopped with no host done").says("silent for");
}
