//! Receiving to standard output.

use std::fs::File;
use std::io::Read;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::pipe2;

use crate::harness::{MIB, Process, Stage, eventually};

/// Starts a receiver on a pipe whose writing end has these flags, and returns the other end.
fn receive_into_pipe(stage: &Stage, flags: OFlag) -> (Process, File) {
    let (reader, writer) = pipe2(OFlag::O_CLOEXEC).unwrap();
    fcntl(&writer, FcntlArg::F_SETFL(flags)).unwrap();
    let mut command = stage.confined("zdf-recv --output -");
    command.env("TMPDIR", stage.path(""));
    (Process::spawn_with(&mut command, |it| _ = it.stdout(writer)), reader.into())
}

#[test]
fn a_small_file_leaves_in_one_write() {
    let (stage, content) = (Stage::new(), "a line\nand".repeat(100));
    stage.write("a", &content);
    // With this flag, each read of the pipe returns one write.
    let (mut receiver, mut pipe) = receive_into_pipe(&stage, OFlag::O_DIRECT);
    let _sender = stage.send("a --rate 1M");
    receiver.exits(0);
    let mut buffer = [0; 4096];
    let len = pipe.read(&mut buffer).unwrap();
    assert_eq!(&buffer[..len], content.as_bytes());
}

#[test]
fn a_non_blocking_pipe_that_fills_up_is_waited_for() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB);
    let (mut receiver, mut pipe) = receive_into_pipe(&stage, OFlag::O_NONBLOCK);
    let _sender = stage.send("a");
    eventually("the first bytes", || rustix::io::ioctl_fionread(&pipe).unwrap() > 0);
    let mut copy = Vec::new();
    pipe.read_to_end(&mut copy).unwrap();
    receiver.exits(0);
    assert!(copy == content);
}
