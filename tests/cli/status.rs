//! Who has what: `/status.json` and `zdf status`.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::harness::{Extras, MIB, Process, SERVE, Served, Stage, binary};

fn behind(status: &Value) -> Vec<&Value> {
    status["hosts"].as_array().unwrap().iter().map(|host| &host["behind"]).collect()
}

fn text(process: &Process) -> String {
    String::from_utf8(process.stdout()).unwrap()
}

#[test]
fn a_stopped_daemon_is_behind_on_a_new_file_until_it_is_back() {
    let (stage, nothing) = (Stage::new(), json!([]));
    stage.write("outbox/old", "x");
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let served = Served::by(&mut sender);
    let [_running, mut stopped] = ["a", "b"].map(|out| stage.recv(out, "--daemon --insecure"));
    served.shows("two current hosts", |it| behind(it) == [&nothing, &nothing]);
    assert!(text(served.command(&stage, "").exits(0)).ends_with("2 of 2 hosts current\n"));

    stopped.stop();
    stage.file("outbox/new.iso", MIB);
    let status = served.shows("one behind", |it| behind(it) == [&json!(["new.iso"]), &nothing]);
    let host = &status["hosts"][0];
    assert!(host["name"].is_string() && host["last_heard"].is_f64() && host["loss"].is_f64());
    assert_eq!((&host["address"], &status["current"]), (&json!("127.0.0.1"), &json!(false)));
    let table = text(served.command(&stage, "").exits(1));
    assert!(table.contains("  new.iso\n") && table.contains("\n1 of 2 hosts behind"), "{table}");
    let printed: Value =
        serde_json::from_str(&text(served.command(&stage, "--json").exits(1))).unwrap();
    assert_eq!(behind(&printed), behind(&status));

    let _back = stage.recv("b", "--daemon --insecure");
    served.shows("all current", |it| it["current"] == true && behind(it).len() == 2);
    served.command(&stage, "").exits(0);
}

#[test]
fn a_daemon_tells_of_a_sender_that_dies_in_mid_transfer_and_recovers_with_the_next() {
    let stage = Stage::new();
    stage.file("outbox/big", 2 * MIB);
    let mut daemon = stage.recv("out", &format!("--daemon --insecure --silent {SERVE}"));
    let (served, mut sender) = (Served::by(&mut daemon), stage.send("--watch outbox --rate 500k"));
    daemon.event("started");
    sender.kill();
    assert!(daemon.event("silence")["seconds"].as_f64().unwrap() >= 5.0);
    assert_eq!(daemon.event("stalled")["name"], "big");
    served.shows("both", |it| it["silence"] == true && it["stalled"][0]["name"] == "big");
    assert!(text(served.command(&stage, "").exits(1)).contains("big       stalled"));
    let metrics = served.ask("GET /metrics");
    assert!(metrics.contains("zdf_recv_silence 1\n") && metrics.contains("_transfers_stalled 1\n"));

    let _sender = stage.send("--watch outbox");
    daemon.event("complete");
    served.shows("a recovery", |it| it["current"] == true);
}

#[test]
fn a_daemon_that_cannot_take_a_file_is_not_current_and_one_that_does_not_want_it_is() {
    let stage = Stage::new();
    stage.write("outbox/a", "new");
    stage.write("blocked/a", "someone else's");
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let mut blocked = stage.recv("blocked", &format!("--daemon --insecure {SERVE}"));
    let _choosy = stage.recv("choosy", "--daemon --insecure --only b");
    Served::by(&mut sender).shows("one behind", |it| behind(it) == [&json!(["a"]), &json!([])]);
    let status = Served::by(&mut blocked).shows("it", |it| it["waiting"][0]["name"] == "a");
    assert_eq!(status["current"], false);
}

#[test]
fn a_sender_is_not_current_while_an_entry_is_still_being_written() {
    let stage = Stage::new();
    stage.write("outbox/old", "x");
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let (served, _daemon) = (Served::by(&mut sender), stage.recv("out", "--daemon --insecure"));
    served.shows("a current host", |it| it["current"] == true && behind(it).len() == 1);
    let writer = std::fs::File::create(stage.path("outbox/new")).unwrap();
    served.shows("an entry to come", |it| it["preparing"] == 1 && it["current"] == false);
    drop(writer);
    served.shows("its arrival", |it| it["current"] == true);
    assert!(stage.holds("out/new", ""));
}

#[test]
fn a_sender_is_in_trouble_while_its_folder_cannot_be_read() {
    let stage = Stage::new();
    stage.write("outbox/a", "x");
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let served = Served::by(&mut sender);
    served.shows("its entry", |it| it["transfers"][0]["name"] == "a");
    std::fs::rename(stage.path("outbox"), stage.path("away")).unwrap();
    served.shows("trouble", |it| it["trouble"] == true && it["preparing"] == 0);
    assert!(text(served.command(&stage, "").exits(1)).contains("folder cannot be read"));
    std::fs::rename(stage.path("away"), stage.path("outbox")).unwrap();
    served.shows("a recovery", |it| it["current"] == true && it["transfers"][0]["name"] == "a");
}

#[test]
fn ten_thousand_hosts_that_lack_many_files_make_a_bounded_document() {
    let stage = Stage::new();
    (0..40).for_each(|number| stage.write(format!("outbox/file{number}"), "x"));
    let mut sender = stage.send(&format!("--watch outbox {SERVE}"));
    let served = Served::by(&mut sender);
    served.shows("all files", |it| it["transfers"].as_array().unwrap().len() == 40);
    Extras::join(&stage).crowd(served, 0, 10_000);
    let status = served.shows("all hosts", |it| behind(it).len() == 10_000);
    assert_eq!(status["hosts"][0]["behind_count"], 40);
    assert!(served.ask("GET /status.json").len() < 4 * MIB);
}

#[test]
fn the_status_is_read_only_and_its_command_says_why_it_got_none() {
    let stage = Stage::new();
    let mut daemon = stage.recv("out", &format!("--daemon --insecure {SERVE}"));
    let served = Served::by(&mut daemon);
    assert!(served.ask("GET /").contains("Content-Security-Policy: default-src 'none'"));
    assert!(served.ask("POST /status.json").starts_with("HTTP/1.1 405 "));
    daemon.stop();
    served.command(&stage, "").exits(1).says("nothing answers at");

    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut command = Served(other.local_addr().unwrap()).command(&stage, "");
    drop(other.accept());
    command.exits(1).says("does not answer as zdf does");
    Process::spawn(&mut stage.command(binary("zdf"), "status nonsense")).exits(2);
}
