//! `zdf-send --stream`, into pipes and folders.

use std::fs;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::thread;

use nix::sys::signal::Signal;

use crate::harness::{MIB, Process, Stage, eventually};

/// More than the sender's window and both pipes hold.
const LONG: usize = 32 * MIB;

/// A sender of its standard input, and the other end of that.
fn sender(stage: &Stage, args: &str) -> (Process, PipeWriter) {
    let (reader, writer) = io::pipe().unwrap();
    let mut command = stage.confined(&format!("zdf-send --json --stream - {args}"));
    (Process::spawn(command.stdin(reader)), writer)
}

/// A receiver into standard output that is listening, on a host whose temporary folder is `host`.
fn receiver_with(stage: &Stage, host: &str, args: &str, pipe: Option<PipeWriter>) -> Process {
    fs::create_dir_all(stage.path(host)).unwrap();
    let mut command = stage.confined(&format!("zdf-recv --output - {args}"));
    command.env("TMPDIR", stage.path(host));
    let mut receiver = Process::spawn_with(&mut command, |it| _ = pipe.map(|pipe| it.stdout(pipe)));
    receiver.says("listening");
    receiver
}

fn receiver(stage: &Stage, host: &str, args: &str) -> Process {
    receiver_with(stage, host, args, None)
}

/// The same into a pipe, which the test reads or does not.
fn piped_receiver(stage: &Stage, host: &str) -> (Process, PipeReader) {
    let (reader, writer) = io::pipe().unwrap();
    (receiver_with(stage, host, "", Some(writer)), reader)
}

fn read_all(mut pipe: PipeReader) -> Vec<u8> {
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).unwrap();
    bytes
}

#[track_caller]
fn comes_to_write(receiver: &Process, bytes: &[u8]) {
    eventually("the bytes so far", || receiver.stdout() == bytes);
}

#[test]
fn a_pipe_reaches_a_pipe_a_folder_and_a_file_sealed_and_signed() {
    let stage = Stage::new();
    stage.keygen("shared key").exits(0);
    stage.keygen("signing signer").exits(0);
    let (content, keys) = (stage.file("a", 3 * MIB + 5), "--key key --trust signer.pub");
    stage.write("disk", "");
    let mut pipe = receiver(&stage, "host", &format!("{keys} --simulate-loss 10%"));
    let mut folder = stage.recv("out", keys);
    let mut onto = stage.run(&format!("zdf-recv --onto disk {keys}"));
    let (mut sender, mut input) = sender(&stage, "--name a --receivers 3 --key key --sign signer");
    input.write_all(&content).unwrap();
    drop(input);

    let hash = blake3::hash(&content).to_string();
    assert_eq!(sender.exits(0).event("read")["blake3"], hash);
    assert_eq!(folder.exits(0).event("complete")["blake3"], hash);
    onto.exits(0);
    assert!(pipe.exits(0).stdout() == content);
    assert!(stage.holds("out/a", &content) && stage.holds("disk", &content));
    assert!(stage.spool("out").is_empty());
}

#[test]
fn an_empty_stream_is_a_stream() {
    let stage = Stage::new();
    let mut folder = stage.recv("out", "");
    stage.send("--stream - --receivers 1").exits(0);
    folder.exits(0);
    assert!(stage.holds("out/stream", ""));
}

#[test]
fn each_line_arrives_while_the_input_stays_open_and_no_pause_times_out() {
    let stage = Stage::new();
    let (mut sender, mut input) = sender(&stage, "--receivers 1");
    let mut receiver = receiver(&stage, "host", "--timeout 3s");
    input.write_all(b"one\n").unwrap();
    comes_to_write(&receiver, b"one\n");
    // Its own timeout is the clock.
    stage.recv("out", "--only other --timeout 3500ms").exits(3);
    input.write_all(b"two\n").unwrap();
    comes_to_write(&receiver, b"one\ntwo\n");
    drop(input);
    receiver.exits(0);
    sender.exits(0);
}

#[test]
fn a_stuck_reader_is_left_behind_and_named_while_the_others_go_on() {
    let stage = Stage::new();
    let content = stage.file("a", LONG);
    let (mut stuck, pipe) = piped_receiver(&stage, "stuck");
    let mut other = receiver(&stage, "other", "");
    let mut sender = stage.send("--stream a --receivers 2 --stall 3s --rate 300M");
    sender.exits(1).says("going on without 127.0.0.1").says("it is stuck");
    assert_eq!(sender.event("summary")["hosts_done"], 1);
    assert!(other.exits(0).stdout() == content);
    stuck.exits(1).says("the sender has gone on without it");
    assert!(content.starts_with(&read_all(pipe)));
}

#[test]
fn a_slow_reader_holds_the_input_back_and_loses_nothing() {
    let stage = Stage::new();
    let content = stage.file("a", LONG);
    let (mut receiver, pipe) = piped_receiver(&stage, "host");
    let (mut sender, mut input) = sender(&stage, "--receivers 1 --rate 300M");
    thread::scope(|scope| {
        let (first, rest) = content.split_at(24 * MIB);
        input.write_all(first).unwrap();
        scope.spawn(move || input.write_all(rest).unwrap());
        stage.recv("out", "--only other --timeout 1s").exits(3);
        assert!(sender.events("read").is_empty());
        assert!(read_all(pipe) == content);
    });
    receiver.exits(0);
    sender.exits(0);
}

#[test]
fn a_closed_pipe_ends_its_receiver_and_then_a_sender_that_has_no_other() {
    let stage = Stage::new();
    let (mut receiver, _) = piped_receiver(&stage, "host");
    let (mut sender, mut input) = sender(&stage, "--receivers 1");
    input.write_all(b"more than anyone reads").unwrap();
    receiver.exits(1).says("Broken pipe");
    assert_eq!(sender.exits(1).event("left")["reason"], "it has given up");
}

#[test]
fn a_sender_that_is_killed_or_stopped_never_leaves_a_success() {
    for (signal, code, words) in
        [(Signal::SIGKILL, 3, "may have died"), (Signal::SIGTERM, 1, "stopped before the end")]
    {
        let stage = Stage::new();
        let (mut sender, mut input) = sender(&stage, "--receivers 2");
        let mut pipe = receiver(&stage, "host", "--timeout 3s");
        let mut folder = stage.recv("out", "--timeout 3s");
        input.write_all(b"the start").unwrap();
        comes_to_write(&pipe, b"the start");
        sender.signal(signal);
        assert_eq!(pipe.exits(code).says(words).stdout(), b"the start");
        folder.exits(code);
        assert!(stage.delivered("out").is_empty() && stage.spool("out").is_empty());
    }
}

#[test]
fn a_late_host_is_told_so_or_waits_for_the_next_stream() {
    let stage = Stage::new();
    let mut punctual = receiver(&stage, "punctual", "");
    let (mut first, mut input) = sender(&stage, "--receivers 1");
    // The second line leaves only after the sender has had time to forget the first.
    for (line, so_far) in [("1", "1"), ("2", "12"), ("3", "123")] {
        input.write_all(line.as_bytes()).unwrap();
        comes_to_write(&punctual, so_far.as_bytes());
    }
    assert!(receiver(&stage, "late", "").exits(1).says("too late").stdout().is_empty());
    let mut patient = receiver(&stage, "late", "--next");
    patient.says("waiting for the next stream");
    drop(input);
    first.exits(0);
    punctual.exits(0);
    let content = stage.file("b", 1000);
    stage.send("--stream b --receivers 1").exits(0);
    assert!(patient.exits(0).stdout() == content);
}

#[test]
fn with_next_a_host_does_not_take_one_stream_twice() {
    let stage = Stage::new();
    stage.file("a", 3 * MIB);
    let (_slow, pipe) = piped_receiver(&stage, "slow");
    let mut sender = stage.send("--stream a --receivers 2");
    receiver(&stage, "quick", "--next").exits(0);
    let mut again = receiver(&stage, "quick", "--next");
    again.says("passing over a");
    read_all(pipe);
    sender.exits(0);
    assert!(again.stdout().is_empty() && !again.has_ended());
}

#[test]
fn max_wait_starts_without_the_missing_hosts() {
    let stage = Stage::new();
    let content = stage.file("a", 1000);
    let mut receiver = receiver(&stage, "host", "");
    stage.send("--stream a --receivers 5 --max-wait 300ms").exits(0).says("1 of 5 hosts");
    assert!(receiver.exits(0).stdout() == content);
}

#[test]
fn a_one_way_stream_survives_steady_loss() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB + 100_000);
    let mut receiver = receiver(&stage, "host", "--silent --simulate-loss 10%");
    stage.send("--stream a --redundancy 1.5 --outage 50ms").exits(0);
    assert!(receiver.exits(0).stdout() == content);
}

#[test]
fn a_folder_refuses_a_stream_before_its_start_if_a_stranger_has_the_name() {
    let stage = Stage::new();
    stage.write("out/a", "mine");
    let content = stage.file("a", 1000);
    let mut sender = stage.send("--stream a --receivers 1");
    stage.recv("out", "").exits(1).says("--overwrite");
    assert!(stage.holds("out/a", "mine") && sender.events("begun").is_empty());
    stage.recv("out", "--overwrite").exits(0);
    sender.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn a_daemon_takes_streams_and_transfers_of_one_name_in_turn_and_runs_its_command() {
    let stage = Stage::new();
    stage.write("hook", "cat \"$ZDF_PATH\" >> log");
    let mut daemon =
        stage.recv_with("out", "--daemon --insecure", |it| it.args(["--exec", "sh hook"]));
    let mut log = String::new();
    for (content, args) in [("1", "--stream"), ("2", ""), ("3", "--stream"), ("4", "--stream")] {
        stage.write("a", content);
        stage.send(&format!("a --receivers 1 {args}")).exits(0);
        log += content;
        stage.comes_to_hold("log", &log);
    }
    daemon.stop();
}

#[test]
fn an_unsigned_stream_is_refused_and_its_sender_goes_on_waiting() {
    let stage = Stage::new();
    stage.keygen("signing signer").exits(0);
    stage.file("a", 1000);
    let mut receiver = stage.recv("out", "--trust signer.pub");
    let mut sender = stage.send("--stream a --receivers 1");
    receiver.says("it is not signed");
    assert!(sender.signal(Signal::SIGTERM).exits(1).events("begun").is_empty());
}

#[test]
fn what_cannot_be_a_stream_is_refused_with_the_reason() {
    let stage = Stage::new();
    stage.write("folder/a", "");
    for (args, code, words) in [
        ("--stream folder", 2, "tar c"),
        ("--stream --watch folder", 2, "leave one out"),
        ("--stream folder/a --profile paper", 2, "fast code"),
        ("folder/a --stall 1s", 2, "give --stream"),
        ("--stream missing", 1, "cannot read missing"),
        ("--stream folder/a --duration 200ms", 3, "no host"),
    ] {
        stage.send(args).exits(code).says(words);
    }
}

#[test]
fn a_file_that_is_cut_short_while_it_is_streamed_fails_both_ends() {
    let stage = Stage::new();
    stage.file("a", LONG);
    let (mut receiver, mut pipe) = piped_receiver(&stage, "host");
    let mut sender = stage.send("--stream a --receivers 1 --rate 400M");
    pipe.read_exact(&mut [0]).unwrap();
    stage.write("a", "");
    io::copy(&mut pipe, &mut io::sink()).unwrap();
    sender.exits(1).says("has shrunk");
    receiver.exits(1);
}
