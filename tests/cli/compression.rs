//! `--compress`, and zeros.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::{MIB, Stage, snapshot};
use crate::updates::finish;

fn text(len: usize) -> Vec<u8> {
    (0_u32..).flat_map(|line| format!("line {line}\n").into_bytes()).take(len).collect()
}

#[test]
fn text_is_compressed_unless_that_is_turned_off() {
    let stage = Stage::new();
    stage.write("a", text(6 * MIB));
    let [auto, off] = ["auto", "off"].map(|when| {
        let cost =
            finish(&stage, &format!("a --compress {when}"), stage.recv(when, "--simulate-loss 5%"));
        assert!(stage.holds(&format!("{when}/a"), text(6 * MIB)));
        cost.wire
    });
    assert!(auto < 2 * MIB && off > 6 * MIB, "{auto} and {off}");
}

#[test]
fn on_compresses_for_a_silent_host_under_a_key() {
    let stage = Stage::new();
    stage.write("a", text(12 * MIB));
    stage.keygen("shared key").exits(0);
    let mut receiver = stage.recv("out", "--silent --key key --simulate-loss 10%");
    let mut sender = stage.send("a --compress on --redundancy 1.5 --key key");
    assert!(sender.exits(0).event("summary")["wire_bytes"].as_u64().unwrap() < 6 * MIB as u64);
    receiver.exits(0);
    assert!(stage.holds("out/a", text(12 * MIB)));
}

#[test]
fn zeros_neither_travel_nor_take_disk_in_a_file_a_folder_or_a_file_written_in_place() {
    let stage = Stage::new();
    let data = stage.file("d/a", MIB);
    let file = File::options().write(true).open(stage.path("d/a")).unwrap();
    file.write_all_at(&data, 20_000_001).and_then(|()| file.set_len(48 * MIB as u64)).unwrap();
    stage.file("disk", 4 * MIB);

    for (sent, target, copy) in [
        ("d/a", "--output out", "out/a"),
        ("d", "--output out", "out/d/a"),
        ("d/a", "--onto disk", "disk"),
    ] {
        let mut receiver = stage.run(&format!("zdf-recv --json --insecure {target}"));
        receiver.event("listening");
        let cost = finish(&stage, &format!("{sent} --compress off"), receiver);
        assert!(stage.holds(copy, fs::read(stage.path("d/a")).unwrap()), "{copy}");
        let on_disk = fs::metadata(stage.path(copy)).unwrap().blocks() as usize * 512;
        assert!(cost.wire < 3 * MIB && on_disk < 3 * MIB, "{copy}: {} and {on_disk}", cost.wire);
    }
    assert_eq!(snapshot(&stage.path("out/d")), snapshot(&stage.path("d")));
}

#[test]
fn a_stream_is_compressed_too_and_its_zeros_take_no_disk() {
    let (stage, bytes) = (Stage::new(), [text(6 * MIB), vec![0; 10 * MIB]].concat());
    stage.write("a", &bytes);
    let cost = finish(&stage, "--stream a", stage.recv("out", "--simulate-loss 5%"));
    let on_disk = fs::metadata(stage.path("out/a")).unwrap().blocks() as usize * 512;
    assert!(stage.holds("out/a", bytes));
    assert!(cost.wire < 2 * MIB && on_disk < 7 * MIB, "{} and {on_disk}", cost.wire);
}
