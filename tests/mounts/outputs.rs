//! Receiving onto other file systems.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::harness::{MIB, Player, Process, Recording, Stage, eventually, snapshot};
use crate::mount::Mount;

#[test]
fn a_file_and_a_tree_arrive_on_every_file_system() {
    let mounts: [fn(&Stage) -> Mount; 5] = [
        |stage| Mount::tmpfs(stage.path("out"), 8 * MIB),
        |stage| Mount::sshfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::bindfs(stage.path("server"), stage.path("out"), ""),
        |stage| Mount::overlay(stage.path("lower"), stage.path("out")),
        |stage| Mount::exfat(stage.path("out"), 8 * MIB),
    ];
    for mount in mounts {
        let stage = Stage::new();
        let _mount = mount(&stage);
        for (source, file) in [("a", "a"), ("tree", "tree/sub/b")] {
            let content = stage.file(file, 300_000);
            stage.transfer(source, "");
            assert!(stage.holds(&format!("out/{file}"), content));
        }
    }
}

/// The names in `.zdf` of work in progress.
fn leftovers(stage: &Stage, folder: &str) -> Vec<String> {
    ["spool", "staging"].map(|part| stage.delivered(&format!("{folder}/.zdf/{part}"))).concat()
}

#[test]
fn a_file_that_passes_the_check_for_room_fits_where_there_are_no_holes() {
    let stage = Stage::new();
    let content = stage.file("a", 12 * MIB);
    let _mount = Mount::exfat(stage.path("out"), 18 * MIB);
    let recording = Recording::of(&stage, "a --mtu 576");
    // Every block is nearly whole, and on the disk as packets, before any can be decoded.
    let mut receiver = stage.recv("out", "--silent");
    let (player, start) = (Player::new(&stage), recording.part(0.0..2.4));
    player.play(start.iter().step_by(3));
    player.repeat_until(&start.into_iter().rev().collect::<Vec<_>>(), || receiver.has_ended());
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn blocks_that_came_early_survive_a_kill_where_there_are_no_holes() {
    let stage = Stage::new();
    let content = stage.file("a", 5 * MIB);
    let _mount = Mount::exfat(stage.path("out"), 10 * MIB);
    let mut datagrams = Recording::of(&stage, "a --mtu 576").part(0.0..2.4);
    let announcement = datagrams.remove(0);
    // The block's number follows the envelope, the kind and the transfer.
    let (first, later): (Vec<_>, Vec<_>) = datagrams.iter().partition(|it| it[16] == 0);
    let mut receiver = stage.recv("out", "--silent");
    Player::new(&stage).play([&announcement].into_iter().chain(later));
    eventually("both later blocks", || {
        let files = stage.spool("out");
        let count = |kind| files.iter().filter(|it| it.extension() == Some(kind)).count();
        count("block".as_ref()) == 2 && count("packets".as_ref()) == 0
    });
    receiver.signal(nix::sys::signal::SIGTERM).exits(1);

    let mut receiver = stage.recv("out", "--silent --timeout 10s");
    Player::new(&stage).play([&announcement].into_iter().chain(first));
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn a_tree_whose_entries_cannot_fit_is_turned_down_before_it_fills_the_disk() {
    let stage = Stage::new();
    let _mount = Mount::tmpfs(stage.path("out"), MIB);
    (0..400).for_each(|n| stage.write(format!("files/{n}"), "x"));
    let sender = stage.send("files");
    stage.recv("out", "").exits(1).says("not enough free space");
    drop(sender);

    // Folders and empty files take no blocks here.
    (0..400).for_each(|n| stage.write(format!("folders/{n}/empty"), ""));
    stage.transfer("folders", "");
    assert_eq!(snapshot(&stage.path("out/folders")), snapshot(&stage.path("folders")));
}

#[test]
fn a_tree_with_more_entries_than_there_are_inodes_is_turned_down() {
    let stage = Stage::new();
    let _mount = Mount::tmpfs(stage.path("out"), MIB);
    let mut remount = Command::new("mount");
    Process::spawn(remount.args(["-o", "remount,nr_inodes=100"]).arg(stage.path("out"))).exits(0);
    (0..200).for_each(|n| stage.write(format!("tree/{n}"), ""));
    let _sender = stage.send("tree");
    stage.recv("out", "").exits(1).says("not enough free inodes");
}

#[test]
fn a_tree_in_a_lower_layer_is_replaced() {
    let stage = Stage::new();
    stage.write("app/sub/old", "old");
    stage.transfer("app", "");
    fs::rename(stage.path("out"), stage.path("image")).unwrap();
    let _mount = Mount::overlay(stage.path("image"), stage.path("out"));
    fs::rename(stage.path("app/sub/old"), stage.path("app/sub/new")).unwrap();
    stage.transfer("app", "");
    assert_eq!(snapshot(&stage.path("out/app")), snapshot(&stage.path("app")));
    assert!(leftovers(&stage, "out").is_empty());
}

#[test]
fn no_spool_is_left_where_an_open_file_cannot_be_removed() {
    for mount in [Mount::bindfs, Mount::sshfs] {
        let stage = Stage::new();
        let _mount = mount(stage.path("server"), stage.path("out"), "");
        for (source, file) in [("a", "a"), ("tree", "tree/b")] {
            stage.file(file, 50_000);
            assert!(!stage.transfer(source, "").stderr().contains("cannot"));
            assert_eq!(leftovers(&stage, "server"), [""; 0]);
        }
    }
}

#[test]
fn a_replaced_tree_that_is_still_being_read_stops_nothing_and_goes_later() {
    let stage = Stage::new();
    let _mount = Mount::bindfs(stage.path("server"), stage.path("out"), "");
    let publish = |text| {
        stage.write("app/tool", text);
        assert!(!stage.transfer("app", "").stderr().contains("cannot"));
        assert!(stage.holds("out/app/tool", text));
    };
    publish("one");
    let running = File::open(stage.path("out/app/tool")).unwrap();
    publish("two");
    publish("one");
    drop(running);
    publish("three");
    assert_eq!(leftovers(&stage, "server"), [""; 0]);
}

#[test]
fn an_edit_is_noticed_where_the_change_time_does_not_show_it() {
    for (source, file) in [("a", "a"), ("tree", "tree/a")] {
        let stage = Stage::new();
        let _mount = Mount::bindfs(stage.path("server"), stage.path("out"), "--ctime-from-mtime");
        stage.write(file, "sent");
        stage.transfer(source, "");
        stage.transfer(source, "").event("present");
        let copy = format!("out/{file}");
        let time = stage.path(&copy).metadata().unwrap().modified().unwrap();
        stage.write(&copy, "mine");
        let times = FileTimes::new().set_accessed(time).set_modified(time);
        File::open(stage.path(&copy)).unwrap().set_times(times).unwrap();

        // It is neither taken for what was sent, nor replaced as if nobody had touched it.
        for version in ["sent", "next"] {
            stage.write(file, version);
            let _sender = stage.send(source);
            stage.recv("out", "").exits(1).says("--overwrite");
            assert!(stage.holds(&copy, "mine"));
        }
    }
}

#[test]
fn new_inode_numbers_are_no_edit() {
    let stage = Stage::new();
    let mount = || Mount::sshfs(stage.path("server"), stage.path("out"), "");
    for (version, event) in [("one", "complete"), ("one", "present"), ("two", "complete")] {
        // sshfs numbers the inodes in the order in which they are looked up.
        let _mount = mount();
        if !stage.holds("tree/sub/a", version) {
            stage.write("tree/sub/a", version);
        }
        stage.transfer("tree", "").event(event);
        assert!(stage.holds("server/tree/sub/a", version));
    }
}

#[test]
fn a_link_on_an_sftp_server_is_made_without_touching_its_target() {
    let stage = Stage::new();
    let _mount = Mount::sshfs(stage.path("server"), stage.path("out"), "");
    stage.write("outside", "safe");
    stage.write("tree/plain", "x");
    symlink(stage.path("outside"), stage.path("tree/far")).unwrap();
    symlink("nowhere", stage.path("tree/dangling")).unwrap();
    let before = snapshot(&stage.path("outside"));
    stage.transfer("tree", "");
    assert_eq!(stage.delivered("server/tree"), ["dangling", "far", "plain"]);
    assert_eq!(snapshot(&stage.path("outside")), before);
}
