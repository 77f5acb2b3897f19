//! Sending from other file systems.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use crate::harness::{MIB, Process, Stage, eventually};
use crate::mount::Mount;

const DAEMON: &str = "--daemon --insecure";
/// The kernel forgets a name at once, and sshfs numbers an inode anew each time it is looked up.
const FORGETFUL: &str = "-o dir_cache=no,entry_timeout=0,attr_timeout=0";

fn send(stage: &Stage, args: &str) -> Process {
    let mut command = stage.confined(&format!("zdf-send --json {args}"));
    Process::spawn(command.env("XDG_STATE_HOME", stage.path("state")))
}

fn set_time(stage: &Stage, path: &str, seconds: u64) {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_600_000_000 + seconds);
    let times = fs::FileTimes::new().set_accessed(time).set_modified(time);
    File::open(stage.path(path)).unwrap().set_times(times).unwrap();
}

/// Puts a file in place as `rsync -t` does.
fn restore(stage: &Stage, path: &str, content: impl AsRef<[u8]>, seconds: u64) {
    let (folder, _) = path.split_once('/').unwrap();
    let temporary = format!("{folder}/.new");
    stage.write(&temporary, content);
    set_time(stage, &temporary, seconds);
    fs::rename(stage.path(temporary), stage.path(path)).unwrap();
}

fn without_change_times() -> [fn(&Stage) -> Mount; 3] {
    [
        |stage| Mount::sshfs(stage.path("server"), stage.path("mount"), ""),
        |stage| Mount::bindfs(stage.path("server"), stage.path("mount"), "--ctime-from-mtime"),
        |stage| Mount::exfat(stage.path("mount"), 16 * MIB),
    ]
}

#[test]
fn older_content_comes_back_across_restarts_without_change_times() {
    for mount in without_change_times() {
        let stage = Stage::new();
        let _mount = mount(&stage);
        let log = ["--exec", r#"cat "$ZDF_PATH" >> log"#];
        let daemon = stage.recv_with("out", DAEMON, |command| command.args(log));
        for (content, seconds) in [("one", 10), ("two", 20), ("one", 10)] {
            restore(&stage, "mount/a", content, seconds);
            for _restart in 0..2 {
                let mut sender = send(&stage, "mount/a --receivers 1");
                eventually("an answer", || {
                    sender.has_ended() || daemon.stderr().contains("is older")
                });
                assert!(stage.holds("out/a", content));
                sender.exits(0);
            }
        }
        stage.comes_to_hold("log", "onetwoone");
        assert_eq!(daemon.events("started").len(), 3);
    }
}

#[test]
fn a_watched_tree_loses_its_newest_file_without_change_times() {
    for mount in without_change_times() {
        let stage = Stage::new();
        let _mount = mount(&stage);
        fs::create_dir(stage.path("mount/tree")).unwrap();
        restore(&stage, "mount/tree/old", "old", 10);
        restore(&stage, "mount/tree/new", "new", 30);
        set_time(&stage, "mount/tree", 20);
        let (_sender, daemon) = (send(&stage, "--watch mount"), stage.recv("out", DAEMON));
        stage.comes_to_hold("out/tree/new", "new");
        fs::remove_file(stage.path("mount/tree/new")).unwrap();
        set_time(&stage, "mount/tree", 20);
        let gone = || stage.delivered("out/tree") == ["old"];
        eventually("an answer", || gone() || daemon.stderr().contains("is older"));
        assert!(gone());
    }
}

/// Gives a file of an sshfs mount another inode number, as pressure on memory does.
fn renumber(stage: &Stage, path: &str) {
    let inode = || stage.path("mount").join(path).metadata().map(|found| found.ino()).ok();
    let before = inode();
    eventually("another inode number", || {
        // Only this mount's unused names and inodes are dropped.
        Process::spawn(&mut stage.command("mount", "-i -o remount mount")).exits(0);
        inode() != before
    });
}

#[test]
fn a_new_inode_number_is_no_change_but_new_content_of_the_same_size_and_time_is() {
    let stage = Stage::new();
    let _mount = Mount::sshfs(stage.path("server"), stage.path("mount"), FORGETFUL);
    let content = stage.file("server/a", MIB);
    set_time(&stage, "server/a", 10);
    let (mut receiver, mut sender) = (stage.recv("out", ""), send(&stage, "mount/a --rate 4M"));
    sender.event("sending");
    renumber(&stage, "a");
    eventually("either to end", || receiver.has_ended() || sender.has_ended());
    assert!(!sender.has_ended() && stage.holds("out/a", content));

    restore(&stage, "mount/a", vec![0; MIB], 10);
    sender.exits(1).says("changed");
}

#[test]
fn a_watched_entry_is_sent_again_for_new_content_and_not_for_a_new_inode_number() {
    let stage = Stage::new();
    let _mount = Mount::sshfs(stage.path("server"), stage.path("mount"), FORGETFUL);
    for name in ["a-same", "b-replaced"] {
        restore(&stage, &format!("server/{name}"), "one", 10);
    }
    let (sender, _daemon) = (send(&stage, "--watch mount"), stage.recv("out", DAEMON));
    stage.comes_to_hold("out/a-same", "one");
    stage.comes_to_hold("out/b-replaced", "one");
    renumber(&stage, "a-same");
    restore(&stage, "server/b-replaced", "two", 10);
    renumber(&stage, "b-replaced");
    stage.comes_to_hold("out/b-replaced", "two");
    let sent = sender.events("sending");
    assert_eq!(sent.iter().filter(|event| event["name"] == "a-same").count(), 1);
}

#[test]
fn a_sender_that_runs_out_of_watches_names_the_limit_and_goes_on() {
    let stage = Stage::new();
    for number in 0..10 {
        stage.write(format!("outbox/tree/{number}/a"), "old");
    }
    // The limit is that of a new user namespace, and binds no other process.
    let limited = r#"echo 4 > /proc/sys/user/max_inotify_watches && exec "$0" "$@""#;
    let inner = stage.confined("zdf-send --watch outbox");
    let mut command = stage.command("unshare", "--user --map-root-user sh -c");
    command.arg(limited).arg(inner.get_program()).args(inner.get_args());
    let mut sender = Process::spawn(command.env("XDG_STATE_HOME", stage.path("state")));
    let _daemon = stage.recv("out", DAEMON);
    stage.comes_to_hold("out/tree/9/a", "old");
    assert_eq!(sender.stderr().matches("fs.inotify.max_user_watches").count(), 1);
    (0..10).for_each(|number| stage.write(format!("outbox/tree/{number}/a"), "new"));
    (0..10).for_each(|number| stage.comes_to_hold(&format!("out/tree/{number}/a"), "new"));
    sender.stop();
}
