//! Putting older content back, and senders that lag behind.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Process, Stage, eventually};

const DAEMON: &str = "--daemon --insecure";

/// Starts a sender that keeps its records in the folder `state`.
fn send(stage: &Stage, state: &str, args: &str) -> Process {
    let mut command = stage.confined(&format!("zdf-send --json {args}"));
    Process::spawn(command.env("XDG_STATE_HOME", stage.path(state)))
}

/// Runs a sender until the daemon has what it sends, which must not be refused.
#[track_caller]
fn publish(stage: &Stage, daemon: &Process, state: &str, args: &str) {
    let mut sender = send(stage, state, &format!("--receivers 1 {args}"));
    eventually("an answer", || sender.has_ended() || !daemon.events("refused").is_empty());
    assert!(daemon.events("refused").is_empty());
    sender.exits(0);
}

/// Writes a file whose change time is later than that of any before it, however coarse the clock.
fn write_later(stage: &Stage, path: &str, content: &str) {
    stage.write("clock", "x");
    let time = |path| stage.path(path).metadata().unwrap().modified().unwrap();
    eventually("the clock to tick", || {
        stage.write(path, content);
        time(path) > time("clock")
    });
}

fn releases() -> Stage {
    let stage = Stage::new();
    write_later(&stage, "one/dist/app", "one");
    write_later(&stage, "two/dist/app", "two");
    stage
}

fn point(stage: &Stage, link: &str, target: &str) {
    write_later(stage, "tick", "x");
    symlink(target, stage.path("new-link")).unwrap();
    fs::rename(stage.path("new-link"), stage.path(link)).unwrap();
}

#[test]
fn a_repointed_link_puts_older_content_back_even_for_a_sender_with_no_records() {
    for (link, suffix, path, copy) in [
        ("app", "/dist/app", "app", "out/app"),
        ("dist", "/dist", "dist", "out/dist/app"),
        ("current", "", "current/dist/app", "out/app"),
        ("current", "", "alias/app", "out/app"),
        ("current", "", "current/dist other", "out/dist/app"),
    ] {
        let stage = releases();
        stage.write("other", "x");
        symlink("current/dist", stage.path("alias")).unwrap();
        let daemon = stage.recv("out", DAEMON);
        for (run, release) in ["one", "two", "one"].into_iter().enumerate() {
            point(&stage, link, &format!("{release}{suffix}"));
            publish(&stage, &daemon, &format!("state-{run}"), path);
            assert!(stage.holds(copy, release), "{path}");
        }
    }
}

#[test]
fn a_link_on_the_way_to_the_working_folder_counts_too() {
    let stage = releases();
    let _daemon = stage.recv("out", DAEMON);
    for release in ["two", "one"] {
        point(&stage, "current", release);
        let set_up = "export XDG_STATE_HOME=$PWD/state && cd current/dist && export PWD";
        let _sender = stage.run_after(set_up, "zdf-send app");
        stage.comes_to_hold("out/app", release);
    }
}

#[test]
fn a_swapped_parent_folder_puts_older_content_back() {
    let stage = releases();
    let daemon = stage.recv("out", DAEMON);
    for release in ["two", "one", "two", "one"] {
        fs::rename(stage.path(release), stage.path("live")).unwrap();
        // This wipes out the trace that the rename left on the folder.
        stage.write("live/deployed", "");
        fs::remove_file(stage.path("live/deployed")).unwrap();
        publish(&stage, &daemon, "state", "live/dist/app");
        assert!(stage.holds("out/app", release));
        fs::rename(stage.path("live"), stage.path(release)).unwrap();
    }
}

#[test]
fn a_watched_folder_that_is_repointed_puts_older_content_back() {
    let stage = releases();
    point(&stage, "outbox", "two/dist");
    let _running = (send(&stage, "state", "--watch outbox"), stage.recv("out", DAEMON));
    stage.comes_to_hold("out/app", "two");
    point(&stage, "outbox", "one/dist");
    stage.comes_to_hold("out/app", "one");
}

#[test]
fn excluding_the_newest_file_and_taking_it_in_again_are_new_versions() {
    let stage = Stage::new();
    stage.write("tree/old", "x");
    stage.write("tree/new", "x");
    write_later(&stage, "tree/new", "y");
    let daemon = stage.recv("out", DAEMON);
    for flags in ["", "--exclude new", "", "--exclude new"] {
        publish(&stage, &daemon, "state", &format!("tree {flags}"));
        assert_eq!(stage.path("out/tree/new").exists(), flags.is_empty());
    }
}

#[test]
fn a_sender_of_older_content_overrides_nothing_when_it_runs_on_or_restarts() {
    let stage = releases();
    let mut daemon = stage.recv("out", DAEMON);
    point(&stage, "lagging", "one");
    let mut lagging = send(&stage, "state", "--watch lagging/dist");
    stage.comes_to_hold("out/app", "one");
    write_later(&stage, "two/dist/app", "two");
    let _ahead = send(&stage, "state", "two/dist/app");
    stage.comes_to_hold("out/app", "two");
    daemon.event("refused");
    lagging.stop();
    daemon.stop();

    // New entries in the folders on the way say nothing of the content.
    write_later(&stage, "one/unrelated", "x");
    let _lagging = send(&stage, "state", "--watch lagging/dist");
    let mut daemon = stage.recv("out", DAEMON);
    daemon.event("refused");
    assert!(stage.holds("out/app", "two") && daemon.events("started").is_empty());
}

#[test]
fn a_sender_that_cannot_keep_records_says_so_and_sends() {
    let stage = Stage::new();
    for path in ["tree/a", "tree/b", "not-a-folder"] {
        stage.write(path, "x");
    }
    let mut sender = send(&stage, "not-a-folder", "tree --exclude b");
    sender.says("cannot record versions").says("XDG_STATE_HOME");
    stage.recv("out", "").exits(0);
}
