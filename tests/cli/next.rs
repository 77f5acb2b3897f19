//! Which transfer a single run takes, and how runs in a row count.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::forge::Offer;
use crate::harness::{Player, Process, Stage, eventually};

/// A receiver into a pipe, on a host whose temporary folder is `host`.
fn pipe(stage: &Stage, host: &str, args: &str) -> Process {
    fs::create_dir_all(stage.path(host)).unwrap();
    let mut command = stage.confined(&format!("zdf-recv --output - {args}"));
    Process::spawn(command.env("TMPDIR", stage.path(host)))
}

/// Fills an outbox with more entries than one beacon holds, and `out` with the same.
fn outbox_that_is_here(stage: &Stage, entries: usize) {
    for name in (0..entries).map(|number| number.to_string()) {
        stage.write(format!("outbox/{name}"), &name);
        stage.write(format!("out/{name}"), &name);
    }
}

#[test]
fn a_host_that_pipes_twice_counts_once() {
    let stage = Stage::new();
    let content = stage.file("a", 100_000);
    let mut sender = stage.send("a --receivers 2");
    for _ in 0..2 {
        assert!(pipe(&stage, "host", "").exits(0).stdout() == content);
    }
    stage.recv("out", "").exits(0).event("complete");
    assert_eq!(sender.exits(0).event("summary")["hosts"].as_array().unwrap().len(), 2);
}

#[test]
fn two_pipes_at_once_on_one_host_count_apart() {
    let stage = Stage::new();
    stage.file("a", 100_000);
    let mut pipes = [(); 2].map(|()| pipe(&stage, "host", ""));
    pipes.iter_mut().for_each(|pipe| _ = pipe.says("listening"));
    assert_eq!(stage.send("a --receivers 2").exits(0).event("summary")["hosts_done"], 2);
}

#[test]
fn one_folder_under_two_spellings_counts_once() {
    let stage = Stage::new();
    stage.file("a", 100_000);
    let mut sender = stage.send("a --receivers 2");
    stage.recv("out", "").exits(0);
    stage.recv("out/../out/", "").exits(0);
    assert_eq!(sender.signal(Signal::SIGTERM).event("summary")["hosts_done"], 1);
}

#[test]
fn with_next_a_punctual_and_a_late_host_both_get_two_images_in_order() {
    let stage = Stage::new();
    let [a, b] = ["a", "b"].map(|name| stage.file(name, 200_000));
    let mut sender = stage.send("a --receivers 2");
    assert!(pipe(&stage, "punctual", "--next").exits(0).stdout() == a);
    let mut punctual = pipe(&stage, "punctual", "--next");
    punctual.says("passing over a");
    assert!(pipe(&stage, "late", "--next").exits(0).stdout() == a);
    let mut late = pipe(&stage, "late", "--next");
    sender.exits(0);
    stage.send("b --receivers 2").exits(0);
    assert!(punctual.exits(0).stdout() == b && late.exits(0).stdout() == b);
}

#[test]
fn next_follows_a_silent_run_without_it_and_takes_the_same_content_from_a_new_sender() {
    let stage = Stage::new();
    let content = stage.file("a", 50_000);
    let mut first = stage.send("a --rate 5M");
    stage.recv("out", "--silent").exits(0);
    fs::remove_file(stage.path("out/a")).unwrap();
    let mut receiver = stage.recv("out", "--silent --next");
    assert_eq!(receiver.event("passed")["name"], "a");
    first.stop();
    assert!(receiver.events("started").is_empty());
    let _second = stage.send("a --rate 5M");
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn next_tells_a_sender_that_missed_it_that_this_host_is_done() {
    let stage = Stage::new();
    stage.file("a", 50_000);
    let mut sender = stage.send("a --receivers 1 --rate 5M");
    pipe(&stage, "host", "--silent").exits(0);
    let mut receiver = pipe(&stage, "host", "--next");
    sender.exits(0);
    assert!(receiver.stdout().is_empty() && !receiver.has_ended());
}

#[test]
fn next_is_refused_for_a_daemon() {
    Stage::new().run("zdf-recv --daemon --insecure --next").exits(2).says("leave one out");
}

#[test]
fn already_here_does_not_end_a_run_while_the_outbox_has_more() {
    let stage = Stage::new();
    outbox_that_is_here(&stage, 40);
    let content = stage.file("outbox/new", 100_000);
    let mut sender = stage.send("--watch outbox");
    eventually("all entries", || sender.events("sending").len() == 41);
    assert_eq!(stage.recv("out", "").exits(0).event("complete")["name"], "new");
    assert!(stage.holds("out/new", content));
    assert!(stage.recv("out", "").exits(0).events("started").is_empty());
    sender.stop();
}

#[test]
fn already_here_does_not_end_a_run_while_another_sender_has_more() {
    let stage = Stage::new();
    stage.write("out/a", "here");
    let mut receiver = stage.recv("out", "--silent");
    let [first, second] = [(); 2].map(|()| Player::new(&stage));
    first.play([Offer::file("a", "here").announcement()]);
    receiver.event("present");
    second.play(Offer::file("b", "missing").datagrams());
    assert_eq!(receiver.exits(0).event("complete")["name"], "b");
}

#[test]
fn a_name_that_cannot_be_taken_fails_a_run_only_when_nothing_else_is_left() {
    let stage = Stage::new();
    outbox_that_is_here(&stage, 20);
    stage.write("out/7", "mine");
    let content = stage.file("outbox/new", 100_000);
    let sender = stage.send("--watch outbox");
    eventually("all entries", || sender.events("sending").len() == 21);
    stage.recv("out", "").exits(0);
    assert!(stage.holds("out/new", content));
    stage.recv("out", "").exits(1).says("error: ").says("--overwrite");
    assert!(stage.holds("out/7", "mine"));
}

#[test]
fn a_short_timeout_still_lets_a_run_find_that_all_is_here() {
    let stage = Stage::new();
    stage.write("out/a", stage.file("a", 1000));
    let mut sender = stage.send("a --rate 5M");
    sender.event("sending");
    stage.recv("out", "--timeout 800ms").exits(0).event("present");
}
