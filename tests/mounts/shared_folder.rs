//! Two hosts with one output folder. Each has a view of it, and its locks end at that view.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use crate::harness::{MIB, Player, Recording, Stage, eventually, snapshot};
use crate::mount::Mount;

const HOSTS: [&str; 2] = ["one", "two"];

fn views(stage: &Stage) -> [Mount; 2] {
    HOSTS.map(|host| Mount::bindfs(stage.path("shared"), stage.path(host), ""))
}

#[test]
fn two_hosts_that_take_one_transfer_both_succeed_with_a_whole_copy() {
    for (source, hosts) in [("tree", HOSTS), ("file", HOSTS), ("tree", ["one", "shared"])] {
        let stage = Stage::new();
        (0..200).for_each(|n| _ = stage.file(&format!("tree/{n}"), 3000));
        stage.file("file", 4 * MIB);
        let _views = views(&stage);
        let receivers = hosts.map(|host| stage.recv(host, ""));
        let _sender = stage.send(&format!("{source} --mtu 576"));
        for mut receiver in receivers {
            receiver.exits(0);
            assert_eq!(snapshot(&stage.path("shared").join(source)), snapshot(&stage.path(source)));
        }
        assert!(stage.spool("shared").is_empty());
    }
}

#[test]
fn a_spool_in_use_on_another_host_is_neither_expired_nor_outdated() {
    let stage = Stage::new();
    let content = stage.file("a", MIB);
    let _views = views(&stage);
    let recording = Recording::of(&stage, "a");
    let mut receiver = stage.recv("one", "--silent --timeout 20s");
    Player::new(&stage).play(recording.part(0.0..0.6));
    receiver.reaches(0.5);
    let data = stage.spool("shared").into_iter().find(|path| path.ends_with("data")).unwrap();
    let last_month = SystemTime::now() - Duration::from_secs(30 * 24 * 3600);
    File::open(data.parent().unwrap()).unwrap().set_modified(last_month).unwrap();

    // The other host is on a group of its own, and gets a later version of the name.
    let other = Stage::new();
    other.write("a", "later");
    let mut second = other.recv(stage.path("two").to_str().unwrap(), "");
    let _sender = other.send("a --rate 1M");
    second.exits(0);
    assert!(data.exists());

    std::fs::remove_file(stage.path("one/a")).unwrap();
    Player::new(&stage).play(recording.part(0.6..1.3));
    receiver.exits(0);
    assert!(stage.holds("shared/a", content));
}

#[test]
fn another_host_goes_on_where_a_killed_one_stopped() {
    let stage = Stage::new();
    let content = stage.file("a", 5 * MIB);
    let _views = views(&stage);
    let recording = Recording::of(&stage, "a --mtu 576");
    let mut receiver = stage.recv("one", "--silent");
    Player::new(&stage).play(recording.part(0.0..0.6));
    eventually("what was heard to be on the disk", || {
        let files = stage.spool("shared").into_iter().filter_map(|path| path.metadata().ok());
        files.map(|found| 512 * found.blocks() as usize).sum::<usize>() > content.len() * 6 / 10
    });
    receiver.kill();
    let mut receiver = stage.recv("two", "--silent --timeout 10s");
    Player::new(&stage).play(recording.part(0.6..1.3));
    receiver.exits(0);
    assert!(stage.holds("shared/a", content));
}

#[test]
fn blocks_that_another_host_damages_are_collected_again() {
    let overwrite = |file: File| file.write_all_at(&vec![0xaa; 5 * MIB], 0).unwrap();
    let truncate = |file: File| file.set_len(0).unwrap();
    for damage in [overwrite, truncate] {
        let stage = Stage::new();
        let content = stage.file("a", 5 * MIB);
        let _views = views(&stage);
        let mut receiver = stage.recv("one", "");
        let mut sender = stage.send("a --mtu 576 --rate 30M");
        let find = |name| stage.spool("shared").into_iter().find(|path| path.ends_with(name));
        eventually("a block", || find("proofs").is_some_and(|it| it.metadata().unwrap().len() > 0));
        sender.signal(SIGSTOP);
        damage(File::options().write(true).open(find("data").unwrap()).unwrap());
        sender.signal(SIGCONT);
        receiver.exits(0);
        assert!(stage.holds("shared/a", content));
    }
}
