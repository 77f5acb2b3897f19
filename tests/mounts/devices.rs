//! `--onto` and block devices.

use std::fs;

use crate::harness::{MIB, Process, Stage};
use crate::mount::{LoopDevice, Mount};

fn onto(stage: &Stage, device: &LoopDevice, args: &str) -> Process {
    let line = format!("zdf-recv --json --only a --onto {} {args}", device.path().display());
    Process::spawn(stage.confined(&line).env("TMPDIR", stage.path("tmp")))
}

#[test]
fn an_image_goes_onto_a_device_through_loss_with_no_scratch_space() {
    let stage = Stage::new();
    let _tmp = Mount::tmpfs(stage.path("tmp"), 64 << 10);
    let (image, before) = (stage.file("a", 128 * MIB + 100), stage.file("disk", 129 * MIB));
    let device = LoopDevice::on(stage.path("disk"));
    let mut receiver = onto(&stage, &device, "--simulate-loss 5%");
    receiver.event("listening");
    stage.send("a --receivers 1 --rate 400M").exits(0);
    receiver.exits(0);
    assert!(stage.holds("disk", [&image[..], &before[image.len()..]].concat()));
}

#[test]
fn a_device_that_is_too_small_is_left_untouched() {
    let stage = Stage::new();
    stage.file("a", MIB + 1);
    let before = stage.file("disk", MIB);
    let device = LoopDevice::on(stage.path("disk"));
    let _sender = stage.send("a");
    let mut receiver = onto(&stage, &device, "");
    assert!(!receiver.exits(1).says("is too small").stderr().contains("partly written"));
    assert!(fs::read(device.path()).unwrap() == before);
}

#[test]
fn a_mounted_device_and_the_file_under_it_are_left_untouched() {
    let stage = Stage::new();
    stage.file("a", MIB);
    stage.write("disk", vec![0; 8 * MIB]);
    Process::spawn(&mut stage.command("mkfs.ext4", "-q disk")).exits(0);
    let device = LoopDevice::on(stage.path("disk"));
    let _mount = Mount::read_only(&device, stage.path("mounted"));
    let (before, _sender) = (fs::read(stage.path("disk")).unwrap(), stage.send("a"));
    onto(&stage, &device, "").exits(1).says("is mounted or in use");
    stage.run("zdf-recv --only a --onto disk").exits(1).says("is mounted or in use");
    assert!(stage.holds("disk", before));
}

#[test]
fn the_command_of_exec_finds_the_device_free() {
    let stage = Stage::new();
    stage.write("a", vec![0; 8 * MIB]);
    stage.write("disk", vec![0; 8 * MIB]);
    Process::spawn(&mut stage.command("mkfs.ext4", "-q a")).exits(0);
    let device = LoopDevice::on(stage.path("disk"));
    // To repair, e2fsck needs the device to itself.
    let mut command =
        stage.confined(&format!("zdf-recv --only a --onto {}", device.path().display()));
    let mut receiver = Process::spawn(command.args(["--exec", r#"e2fsck -fp "$ZDF_PATH""#]));
    let _sender = stage.send("a --rate 200M");
    receiver.exits(0).says("non-contiguous");
}
