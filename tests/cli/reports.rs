//! Knowing who has it, and why nothing arrives.

use crate::harness::{MIB, Stage};

#[test]
fn the_sender_stops_when_enough_hosts_have_it_and_lists_them() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB);
    let losses = ["0", "0.05", "0.3"];
    let receivers = losses.map(|loss| stage.recv(loss, &format!("--simulate-loss {loss}")));
    let summary = stage.send("a --receivers 3").exits(0).event("summary");
    // A host reports a copy only once it is in place.
    assert!(losses.iter().all(|output| stage.holds(&format!("{output}/a"), &content)));
    receivers.into_iter().for_each(|mut receiver| _ = receiver.exits(0));

    let hosts = summary["hosts"].as_array().unwrap();
    assert!(summary["hosts_done"] == 3 && hosts.len() == 3, "{summary}");
    for host in hosts {
        assert!(host["done"] == true && host["progress"] == 1.0, "{host}");
        assert!(host["address"].as_str().unwrap().starts_with("127.0.0.1"), "{host}");
        assert!(!host["name"].as_str().unwrap().is_empty());
    }
    assert!(hosts.iter().any(|host| host["loss"].as_f64().unwrap() > 0.15), "{summary}");
}

#[test]
fn a_missing_or_silent_host_ends_the_sender_with_exit_3_and_the_count() {
    let stage = Stage::new();
    stage.file("a", 100_000);
    let receivers = [stage.recv("loud", ""), stage.recv("silent", "--silent")];
    let mut sender = stage.send("a --receivers 2 --duration 3s --rate 10M");
    assert_eq!(sender.exits(3).says("1 of 2").event("summary")["hosts_done"], 1);
    receivers.into_iter().for_each(|mut receiver| _ = receiver.exits(0));
}

#[test]
fn one_host_counts_once_however_often_it_runs() {
    let stage = Stage::new();
    stage.file("a", 100_000);
    let mut sender = stage.send("a --receivers 2 --rate 10M");
    stage.recv("first", "").exits(0).event("complete");
    stage.recv("first", "").exits(0).event("present");
    assert!(!sender.has_ended());
    stage.recv("second", "").exits(0);
    assert_eq!(sender.exits(0).event("summary")["hosts"].as_array().unwrap().len(), 2);
}

#[test]
fn a_dead_host_holds_nobody_up() {
    let stage = Stage::new();
    let content = stage.file("a", 4 * MIB);
    let mut doomed = stage.recv("doomed", "--simulate-loss 90%");
    let mut healthy = stage.recv("out", "");
    let mut sender = stage.send("a --mtu 576 --rate 30M --receivers 1");
    doomed.event("started");
    doomed.kill();
    healthy.exits(0);
    assert!(stage.holds("out/a", content));
    let summary = sender.exits(0).event("summary");
    assert!(summary["wire_bytes"].as_u64().unwrap() < 3 * 4 * MIB as u64, "{summary}");
}

#[test]
fn a_receiver_that_hears_nothing_says_where_it_listens_and_what_to_check() {
    let stage = Stage::new();
    let mut receiver = stage.recv("out", "");
    receiver.says(&stage.group.to_string()).says("is zdf-send running");
    assert!(!receiver.has_ended());
}

#[test]
fn a_receiver_that_hears_nothing_exits_3_at_its_timeout() {
    Stage::new().recv("out", "--timeout 200ms").exits(3);
}

#[test]
fn listen_shows_what_is_on_the_air_and_is_not_a_host() {
    let stage = Stage::new();
    stage.file("a", MIB);
    let mut sender = stage.send("a --rate 10M");
    let mut listener = stage.run("zdf listen --json");
    let transfer = listener.event("transfer");
    assert!(transfer["name"] == "a" && transfer["bytes"] == MIB, "{transfer}");
    let heard = listener.event_where("sender", |event| event["rate"].as_f64().unwrap() > 1e6);
    assert!(heard["rate"].as_f64().unwrap() < 2e7 && heard["loss"].is_number(), "{heard}");
    assert_eq!(heard["address"], transfer["sender"]);
    listener.stop();
    assert_eq!(sender.stop().event("summary")["hosts"], serde_json::json!([]));
    assert_eq!(std::fs::read_dir(stage.path("")).unwrap().count(), 1);
}

#[test]
fn listen_says_what_to_check_when_nothing_is_on_the_air() {
    let stage = Stage::new();
    stage
        .run("zdf listen --duration 500ms")
        .says(&stage.group.to_string())
        .says("is zdf-send running");
}

#[test]
fn an_empty_outbox_is_named_once_and_is_no_silence() {
    let stage = Stage::new();
    std::fs::create_dir(stage.path("outbox")).unwrap();
    let _sender = stage.send("--watch outbox");
    let mut listener = stage.run("zdf listen --duration 5s");
    let mut receiver = stage.recv("out", "--timeout 5s");
    let said = receiver.exits(3).stderr();
    let shown = String::from_utf8(listener.exits(0).stdout()).unwrap() + &listener.stderr();
    for text in [said, shown] {
        assert_eq!(text.matches("has nothing to send").count(), 1, "{text}");
        assert!(!text.contains("arrive") && !text.contains("lost"), "{text}");
    }
    assert_eq!(receiver.events("idle").len(), 1);
}
