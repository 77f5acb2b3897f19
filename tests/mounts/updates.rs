//! Reuse and zeros on other file systems, and on a device.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{MIB, Stage};
use crate::mount::{LoopDevice, Mount};

/// Writes `len` bytes, of which all but the first mebibyte are a hole.
fn sparse(stage: &Stage, path: &str, len: usize) -> Vec<u8> {
    stage.file(path, MIB);
    File::options().write(true).open(stage.path(path)).unwrap().set_len(len as u64).unwrap();
    fs::read(stage.path(path)).unwrap()
}

#[test]
fn a_file_and_a_tree_are_updated_on_every_file_system() {
    let mounts: [fn(&Stage) -> Mount; 4] = [
        |stage| Mount::sshfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::bindfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::overlay(stage.path("lower"), stage.path("out")),
        |stage| Mount::exfat(stage.path("out"), 32 * MIB),
    ];
    for mount in mounts {
        let stage = Stage::new();
        let _mount = mount(&stage);
        for (source, file) in [("a", "a"), ("tree", "tree/sub/b")] {
            // At this MTU a block has 1.75 MiB, so the second and the third are unchanged.
            let send = format!("{source} --mtu 576 --rate 200M");
            stage.file(file, 6 * MIB);
            stage.transfer(&send, "");
            let edited = File::options().write(true).open(stage.path(file)).unwrap();
            for offset in [9, 6 * MIB as u64 - 9] {
                edited.write_all_at(b"new", offset).unwrap();
            }
            let mut receiver = stage.transfer(&send, "");
            assert!(!receiver.stderr().contains("does not hold"), "{}", receiver.stderr());
            let complete = receiver.event("complete");
            assert!(stage.holds(&format!("out/{file}"), fs::read(stage.path(file)).unwrap()));
            assert!(complete["reused_bytes"].as_u64().unwrap() > 2 * MIB as u64, "{complete}");
        }
    }
}

#[test]
fn a_sparse_file_and_a_tree_with_one_fit_a_disk_that_their_length_would_not() {
    let stage = Stage::new();
    let _mount = Mount::tmpfs(stage.path("out"), 8 * MIB);
    for (source, file) in [("a", "a"), ("tree", "tree/b")] {
        let content = sparse(&stage, file, 64 * MIB);
        stage.transfer(source, "");
        assert!(stage.holds(&format!("out/{file}"), content));
    }
}

#[test]
fn zeros_that_will_travel_count_in_the_check_for_free_space() {
    let stage = Stage::new();
    let _mount = Mount::tmpfs(stage.path("out"), 8 * MIB);
    sparse(&stage, "a", 64 * MIB);
    for (send, recv) in [("a", "--silent"), ("a --redundancy 1.2", "")] {
        let (mut receiver, _sender) = (stage.recv("out", recv), stage.send(send));
        receiver.exits(1).says(" free");
    }
}

#[test]
fn zeros_are_written_to_a_device_though_they_do_not_travel() {
    let stage = Stage::new();
    let (image, _) = (sparse(&stage, "a", 16 * MIB), stage.file("disk", 16 * MIB));
    let device = LoopDevice::on(stage.path("disk"));
    let mut receiver =
        stage.run(&format!("zdf-recv --json --only a --onto {}", device.path().display()));
    receiver.event("listening");
    let summary = stage.send("a --receivers 1").exits(0).event("summary");
    receiver.exits(0);
    assert!(stage.holds("disk", image) && summary["wire_bytes"].as_u64().unwrap() < 2 * MIB as u64);
}
