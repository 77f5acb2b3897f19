//! Writing in place with `--onto`. The tests of block devices need root, and are in `tests/mounts`.

use std::fs::{self, File};

use nix::sys::signal::Signal::SIGTERM;

use crate::harness::{MIB, Player, Process, Recording, Stage};

/// Starts a receiver whose temporary folder cannot hold anything.
fn onto(stage: &Stage, args: &str) -> Process {
    let mut command = stage.confined(&format!("zdf-recv --json --onto disk {args}"));
    let mut receiver = Process::spawn(command.env("TMPDIR", "/dev/null"));
    receiver.event("listening");
    receiver
}

#[test]
fn an_image_replaces_the_start_of_a_file_and_the_rest_stays() {
    let stage = Stage::new();
    let (image, before) = (stage.file("a", 6 * MIB + 17), stage.file("disk", 8 * MIB));
    let mut receiver = onto(&stage, "--only a --simulate-loss 5%");
    stage.send("a --receivers 1").exits(0);
    receiver.exits(0);
    assert!(stage.holds("disk", [&image[..], &before[image.len()..]].concat()));
    assert_eq!(stage.delivered(""), ["a", "disk"]);
}

#[test]
fn an_interleaved_one_way_stream_needs_no_scratch_space_and_a_short_file_grows() {
    let stage = Stage::new();
    let image = stage.file("a", 24 * MIB);
    stage.write("disk", "");
    let recording = Recording::of(&stage, "a");
    let mut receiver = onto(&stage, "--insecure --silent --timeout 10s");
    Player::new(&stage).play(recording.part(0.0..1.3));
    receiver.exits(0);
    assert!(stage.holds("disk", image));
}

#[test]
fn a_run_that_fails_says_that_the_device_is_partly_written() {
    let stage = Stage::new();
    stage.file("a", 5 * MIB);
    stage.write("disk", "");
    let mut receiver = onto(&stage, "--insecure --silent");
    Player::new(&stage).play(Recording::of(&stage, "a").part(0.0..0.5));
    receiver.event("started");
    receiver.signal(SIGTERM).exits(1).says("disk is partly written");
}

#[test]
fn a_second_image_never_follows_one_that_has_begun() {
    let stage = Stage::new();
    stage.file("a", MIB);
    let other = stage.file("b", MIB);
    stage.write("disk", "");
    let mut receiver = onto(&stage, "--insecure --silent --timeout 4s");
    Player::new(&stage).play(Recording::of(&stage, "a").part(0.0..0.5));
    receiver.event("started");
    let _sender = stage.send("b");
    receiver.exits(3).says("disk has begun to take a");
    assert!(!stage.holds("disk", other));
}

#[test]
fn a_folder_is_refused_and_nothing_is_written() {
    let stage = Stage::new();
    stage.write("tree/a", "a");
    stage.write("disk", "before");
    let mut receiver = onto(&stage, "--insecure");
    let _sender = stage.send("tree");
    receiver.event("refused");
    assert!(!receiver.signal(SIGTERM).exits(1).stderr().contains("partly written"));
    assert!(stage.holds("disk", "before"));
}

#[test]
fn what_cannot_be_written_in_place_is_refused_at_the_start() {
    let stage = Stage::new();
    let run = |args: &str| stage.run(&format!("zdf-recv --onto {args}"));
    run("disk --insecure").exits(1).says("cannot open disk");
    run("/dev/null --insecure").exits(1).says("neither a block device nor a file");
    stage.write("disk", "before");
    run("disk").exits(2).says("--only");
    run("disk --insecure --daemon").exits(2).says("one transfer only");
    run("disk --insecure --output out").exits(2).says("leave one out");

    let other_user = File::open(stage.path("disk")).unwrap();
    other_user.lock().unwrap();
    run("disk --insecure").exits(1).says("in use");
    assert_eq!(fs::read(stage.path("disk")).unwrap(), b"before");
}
