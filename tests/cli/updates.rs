//! A host takes what it can from its own files, and only the rest is sent.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::time::{Duration, SystemTime};

use crate::harness::{MIB, Process, Stage, snapshot};

/// What a transfer took, in bytes.
pub struct Cost {
    pub wire: usize,
    pub reused: usize,
}

/// Sends to a receiver that is listening, and checks that both ends agree on what was reused.
#[track_caller]
pub fn finish(stage: &Stage, send_args: &str, mut receiver: Process) -> Cost {
    // What an idle sender sends depends on how busy the machine is.
    let mut sender = stage.send(&format!("--receivers 1 --idle-rate 10k {send_args}"));
    let summary = sender.exits(0).event("summary");
    let reused = receiver.exits(0).event("complete")["reused_bytes"].as_u64().unwrap();
    assert_eq!(summary["hosts"][0]["reused_bytes"], reused);
    if reused > 0 {
        sender.says("; it reused ");
        receiver.says(" reused, ");
    }
    Cost { wire: summary["wire_bytes"].as_u64().unwrap() as usize, reused: reused as usize }
}

#[track_caller]
fn update(stage: &Stage, send_args: &str, recv_args: &str) -> Cost {
    finish(stage, send_args, stage.recv("out", recv_args))
}

fn onto(stage: &Stage, args: &str) -> Process {
    let mut receiver = stage.run(&format!("zdf-recv --json --insecure --onto disk {args}"));
    receiver.event("listening");
    receiver
}

#[test]
fn an_insertion_into_a_file_costs_a_small_part_of_it() {
    let stage = Stage::new();
    let old = stage.file("a", 12 * MIB);
    assert_eq!(update(&stage, "a --rate 400M", "").reused, 0);
    let new = [&old[..MIB], b"inserted", &old[MIB..]].concat();
    stage.write("a", &new);
    let cost = update(&stage, "a", "--simulate-loss 5%");
    assert!(stage.holds("out/a", new));
    assert!(cost.wire < 12 * MIB / 50 && cost.reused > 12 * MIB - 30_000, "{}", cost.wire);
}

#[test]
fn unchanged_touched_and_moved_files_are_neither_sent_nor_written_again() {
    let stage = Stage::new();
    for name in ["same", "touched", "moved", "edited", "chmodded", "gone"] {
        stage.file(&format!("d/sub/{name}"), 3 * MIB);
    }
    update(&stage, "d --rate 400M", "");
    let inode = |path: &str| fs::metadata(stage.path("out/d").join(path)).unwrap().ino();
    let before = ["sub/same", "sub/touched", "sub/moved"].map(inode);

    let open = |path| File::options().write(true).open(stage.path(path)).unwrap();
    open("d/sub/touched").set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1000)).unwrap();
    open("d/sub/edited").write_all_at(b"edit", 2 * MIB as u64).unwrap();
    open("d/sub/chmodded").set_permissions(PermissionsExt::from_mode(0o700)).unwrap();
    fs::rename(stage.path("d/sub/moved"), stage.path("d/elsewhere")).unwrap();
    fs::remove_file(stage.path("d/sub/gone")).unwrap();
    let cost = update(&stage, "d", "");

    assert_eq!(snapshot(&stage.path("out/d")), snapshot(&stage.path("d")));
    assert!(cost.wire < 15 * MIB / 50, "{}", cost.wire);
    assert_eq!(["sub/same", "sub/touched", "elsewhere"].map(inode), before);
    assert_eq!(fs::metadata(stage.path("out/d/sub/same")).unwrap().nlink(), 1);
}

#[test]
fn a_refused_update_leaves_the_old_version_and_a_snapshot_of_it_as_they_were() {
    let stage = Stage::new();
    stage.file("d/a", MIB);
    stage.file("d/b", MIB);
    update(&stage, "d", "");
    fs::hard_link(stage.path("out/d/b"), stage.path("snapshot")).unwrap();
    stage.write("out/d/local", "mine");
    let before = [stage.path("out/d"), stage.path("snapshot")].map(|path| snapshot(&path));
    for path in ["d/a", "d/b"] {
        File::open(stage.path(path)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }

    let mut receiver = stage.recv("out", "");
    let sender = stage.send("d --receivers 1");
    receiver.exits(1);
    drop(sender);
    assert_eq!(snapshot(&stage.path("out/d")), before[0]);

    update(&stage, "d", "--overwrite");
    assert_eq!(snapshot(&stage.path("out/d")), snapshot(&stage.path("d")));
    assert_eq!(snapshot(&stage.path("snapshot")), before[1]);
}

#[test]
fn a_merge_shares_no_inode_with_a_file_of_the_folders_owner() {
    let stage = Stage::new();
    stage.write("out/d/mine", stage.file("d/a", MIB));
    for path in ["d/a", "out/d/mine"] {
        File::open(stage.path(path)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    assert!(update(&stage, "d", "--overwrite").reused > 0);
    for path in ["out/d/a", "out/d/mine"] {
        assert_eq!(fs::metadata(stage.path(path)).unwrap().nlink(), 1);
    }
}

#[test]
fn the_fingerprint_that_an_update_records_still_holds_afterwards() {
    let stage = Stage::new();
    let recorded = || {
        let record = fs::read_dir(stage.path("out/.zdf/records")).unwrap().flatten();
        let bytes = record.map(|it| fs::read(it.path()).unwrap()).find(|it| it.starts_with(b"{"));
        let line = bytes.as_ref().unwrap().split(|&byte| byte == b'\n').next().unwrap();
        serde_json::from_slice::<serde_json::Value>(line).unwrap()["entry"]["fingerprint"]
            .to_string()
    };
    for name in ["d/a", "d/b"] {
        stage.file(name, MIB);
        update(&stage, "d", "");
    }
    let first = recorded();
    stage.transfer("d", "");
    assert!(first.len() > 64 && recorded() == first, "{first}");
}

#[test]
fn a_tree_that_its_receiver_cannot_read_is_updated() {
    // Only root can send such a tree.
    if !nix::unistd::geteuid().is_root() {
        return;
    }
    let bound_by_permissions =
        r#"exec setpriv --inh-caps=-all --bounding-set=-dac_override,-dac_read_search "$0" "$@""#;
    let stage = Stage::new();
    stage.file("d/same", MIB);
    stage.write("d/sub/secret", "secret");
    for (round, path, mode) in
        [(1, "d/sub/secret", 0o200), (2, "d/sub/secret", 0o600), (3, "d/sub", 0o300)]
    {
        stage.write("d/round", round.to_string());
        fs::set_permissions(stage.path(path), PermissionsExt::from_mode(mode)).unwrap();
        let mut receiver = stage.run_after(bound_by_permissions, "zdf-recv --json --output out");
        receiver.event("listening");
        finish(&stage, "d", receiver);
        assert_eq!(snapshot(&stage.path("out/d")), snapshot(&stage.path("d")));
    }
}

#[test]
fn reuse_reads_files_and_folders_changes_nothing_and_follows_no_link_inside() {
    let stage = Stage::new();
    let parts =
        ["one", "store/deep/two", "outside/three", "outside/four"].map(|it| stage.file(it, MIB));
    symlink("../outside/three", stage.path("store/link")).unwrap();
    symlink("../outside", stage.path("store/folder")).unwrap();
    stage.write("a", parts.concat());
    let before = snapshot(&stage.path("store"));

    let cost = update(&stage, "a", "--reuse one --reuse store");
    assert!(stage.holds("out/a", parts.concat()));
    assert!((2 * MIB - 60_000..=2 * MIB).contains(&cost.reused), "{}", cost.reused);
    assert!(cost.wire < 5 * MIB / 2);
    assert_eq!(snapshot(&stage.path("store")), before);
}

#[test]
fn a_link_under_the_name_is_replaced_and_not_read() {
    let stage = Stage::new();
    let bytes = stage.file("secret", MIB);
    stage.write("a", [&bytes[..], b"more"].concat());
    fs::create_dir(stage.path("out")).unwrap();
    symlink("../secret", stage.path("out/a")).unwrap();
    assert_eq!(update(&stage, "a", "--overwrite").reused, 0);
}

#[test]
fn a_path_to_reuse_that_is_not_there_is_named_at_the_start() {
    Stage::new().run("zdf-recv --output out --reuse nowhere").exits(1).says("cannot reuse nowhere");
}

#[test]
fn an_image_that_has_moved_either_way_is_mended_in_place() {
    let stage = Stage::new();
    let old = stage.file("disk", 16 * MIB);
    let longer = [&stage.file("head", MIB)[..], &old].concat();
    for (image, most) in [(&longer[..], 3 * MIB / 2), (&old[MIB..], MIB / 4)] {
        stage.write("a", image);
        let cost = finish(&stage, "a", onto(&stage, ""));
        assert!(fs::read(stage.path("disk")).unwrap().starts_with(image));
        assert!(cost.wire < most, "{}", cost.wire);
    }
}

#[test]
fn a_killed_onto_goes_on_from_what_it_had_written() {
    let stage = Stage::new();
    let image = stage.file("a", 30 * MIB);
    stage.write("disk", "");
    let (mut receiver, sender) = (onto(&stage, ""), stage.send("a --receivers 1 --rate 80M"));
    receiver.reaches(0.5);
    receiver.kill();
    drop(sender);
    let cost = finish(&stage, "a --rate 400M", onto(&stage, ""));
    assert!(stage.holds("disk", image));
    assert!(cost.reused > 9 * MIB, "{}", cost.reused);
}

#[test]
fn an_old_version_that_changes_while_it_is_reused_costs_only_time() {
    let stage = Stage::new();
    (0..4).for_each(|number| drop(stage.file(&format!("d/{number}"), 4 * MIB)));
    update(&stage, "d --rate 400M", "");
    stage.file("d/new", MIB);

    // The new file takes so long that the others are found whole before it is there.
    let mut receiver = stage.recv("out", "--overwrite");
    let mut sender = stage.send("d --receivers 1 --rate 3M");
    receiver.reaches(0.9);
    sender.signal(nix::sys::signal::SIGSTOP);
    File::options()
        .write(true)
        .open(stage.path("out/d/0"))
        .unwrap()
        .write_all_at(b"edit", 99)
        .unwrap();
    sender.signal(nix::sys::signal::SIGCONT);
    receiver.exits(0);
    assert_eq!(snapshot(&stage.path("out/d")), snapshot(&stage.path("d")));
}
