//! Beyond a one-way link: `--journal`, and the queue of `--sent`.

use std::fs;
use std::net::UdpSocket;

use serde_json::Value;

use crate::harness::{MIB, Player, Process, SERVE, Served, Stage, binary, eventually};

const RUN: &str = "--redundancy 1.3 --journal j";
const DAEMON: &str = "--daemon --silent --trust signer.pub";

fn signed_stage() -> Stage {
    let stage = Stage::new();
    stage.keygen("signing signer").exits(0);
    stage
}

fn run(stage: &Stage, name: &str) {
    stage.send(&format!("{RUN} --sign signer --rate 20M {name}")).exits(0);
}

/// A run of which only so many datagrams get through.
fn cut_run(stage: &Stage, name: &str, datagrams: usize) {
    let tap = UdpSocket::bind("127.0.0.1:0").unwrap();
    tap.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let line =
        format!("{RUN} --sign signer --rate 20M --group {} {name}", tap.local_addr().unwrap());
    let mut sender = Process::spawn(&mut stage.command(binary("zdf-send"), &line));
    let receive = |_| {
        let mut buffer = [0; 1500];
        let len = tap.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    };
    Player::new(stage).play((0..datagrams).map(receive).collect::<Vec<_>>());
    sender.exits(0);
}

fn names(list: &[Value]) -> Vec<&str> {
    list.iter().map(|it| it["name"].as_str().unwrap()).collect()
}

fn missed(status: &Value) -> Vec<&str> {
    names(status["missed"].as_array().unwrap())
}

#[test]
fn a_silent_daemon_names_exactly_what_it_missed_until_that_arrives() {
    let stage = signed_stage();
    let [_, two, ..] = ["one", "two", "three", "four"].map(|name| stage.file(name, 2 * MIB));
    let mut daemon = stage.recv("out", &format!("{DAEMON} {SERVE}"));
    let served = Served::by(&mut daemon);
    run(&stage, "one");
    cut_run(&stage, "two", 0);
    cut_run(&stage, "three", 500);
    run(&stage, "four");

    served.shows("two misses", |it| missed(it) == ["two", "three"]);
    let (whole, part) =
        (daemon.event("missed"), daemon.event_where("missed", |it| it["name"] == "three"));
    assert_eq!((&whole["name"], &whole["bytes"]), (&"two".into(), &(2 * MIB).into()));
    assert_eq!(whole["blake3"], blake3::hash(&two).to_string());
    assert!(whole["share"] == 0.0 && (0.2..0.4).contains(&part["share"].as_f64().unwrap()));
    daemon.says("missed two");
    assert!(served.ask("GET /metrics").contains("zdf_recv_transfers_missed 2\n"));
    served.command(&stage, "").exits(1);

    run(&stage, "two");
    run(&stage, "three");
    served.shows("no misses", |it| it["current"] == true);
    assert_eq!(names(&daemon.stop().events("missed")), ["two", "three"]);
}

#[test]
fn misses_outlast_restarts_and_a_delivery_that_was_moved_away_is_none() {
    let stage = signed_stage();
    ["one", "two", "three", "four"].into_iter().for_each(|name| stage.write(name, name));
    let mut daemon = stage.recv("out", DAEMON);
    cut_run(&stage, "one", 0);
    // It is killed before it can list its own transfer.
    let mut killed = stage.send("--journal j --sign signer two");
    daemon.event("complete");
    killed.kill();
    assert_eq!(daemon.event("missed")["name"], "one");
    daemon.stop();
    fs::remove_file(stage.path("out/two")).unwrap();
    run(&stage, "three");

    let mut daemon = stage.recv("out", &format!("{DAEMON} {SERVE}"));
    let served = Served::by(&mut daemon);
    served.shows("the old miss", |it| missed(it) == ["one"] && it["silence"] == true);
    Player::new(&stage).play([b"not a sender's"]);
    eventually("a rejection", || served.ask("GET /metrics").contains("reason=\"foreign\"} 1\n"));
    assert!(served.ask("GET /metrics").contains("zdf_recv_silence 1\n"));
    run(&stage, "four");
    served.shows("both misses", |it| missed(it) == ["one", "three"] && it["silence"] == false);
    assert_eq!(names(&daemon.stop().events("missed")), ["three"]);
}

#[test]
fn a_journal_is_never_another_file_nor_shared_by_two_running_senders() {
    let stage = Stage::new();
    stage.write("a", "not a journal");
    stage.send("--journal a a").exits(1).says("not a zdf journal");
    assert!(stage.holds("a", "not a journal"));
    let mut first = stage.send("--journal j a");
    first.event("sending");
    stage.send("--journal j a").exits(1).says("another sender is using it");
    stage.send("--watch . --journal j2").exits(2).says("watched folder");
}

#[test]
fn a_queue_sends_more_files_than_a_daemon_collects_at_once_and_moves_each_away() {
    let stage = Stage::new();
    let files: Vec<_> = (0..50).map(|n| (n, stage.file(&format!("outbox/{n}"), 30_000))).collect();
    stage.write("outbox/tree/leaf", "leaf");
    stage.write("sent/0", "an earlier one");
    let mut daemon = stage.recv("out", "--daemon --insecure --silent");
    let mut sender = stage.send("--watch outbox --sent sent --journal j --rate 10M --unasked 1.5");
    eventually("an empty outbox", || stage.delivered("outbox").is_empty());
    for (n, content) in &files {
        stage.comes_to_hold(&format!("out/{n}"), content);
        assert!(
            stage.holds(&if *n == 0 { "sent/0.1".into() } else { format!("sent/{n}") }, content)
        );
    }
    stage.comes_to_hold("out/tree/leaf", "leaf");
    assert!(stage.holds("sent/tree/leaf", "leaf") && stage.holds("sent/0", "an earlier one"));
    sender.event_where("sent", |it| it["name"] == "0");
    assert_eq!(daemon.stop().events("missed"), [] as [Value; 0]);

    stage.write("outbox/late", "while the daemon is down");
    sender.event_where("sent", |it| it["name"] == "late");
    let mut daemon = stage.recv("out", "--daemon --insecure --silent");
    assert_eq!(daemon.event("missed")["name"], "late");
}

#[test]
fn a_queue_needs_a_watch_a_fixed_rate_something_to_spend_whole_entries_and_a_folder_outside() {
    let stage = Stage::new();
    stage.write("outbox/a", "a");
    stage.send("outbox --sent sent").exits(2).says("--watch");
    stage.send("--watch outbox --sent sent --rate auto").exits(2).says("--rate");
    stage.send("--watch outbox --sent sent --unasked 0").exits(2).says("--unasked");
    stage.send("--watch outbox --sent sent --skip-unreadable").exits(2).says("--skip-unreadable");
    stage.send("--watch outbox --sent outbox/sent").exits(1).says("within the watched folder");
    assert_eq!(stage.delivered("outbox"), ["a"]);
}
