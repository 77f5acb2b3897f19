//! Leaving entries out of what is sent.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use nix::unistd::geteuid;

use crate::harness::{Process, Stage, binary, snapshot};

/// The files under a folder.
fn files(stage: &Stage, folder: &str) -> Vec<String> {
    let entries = snapshot(&stage.path(folder)).into_iter();
    let files = entries.filter(|(_, description)| description.starts_with("file"));
    files.map(|(path, _)| path.display().to_string()).collect()
}

fn set_mode(stage: &Stage, path: &str, mode: u32) {
    fs::set_permissions(stage.path(path), Permissions::from_mode(mode)).unwrap();
}

/// Starts a sender without root's right to ignore permissions.
fn send_unprivileged(stage: &Stage, args: &str) -> Process {
    const NOBODY: u32 = 65_534;
    if !geteuid().is_root() {
        return stage.send(args);
    }
    // The build folder may be closed to other users.
    Process::spawn(stage.command("install", "-m 755").arg(binary("zdf-send")).arg(".")).exits(0);
    Process::spawn(&mut stage.command("chown", &format!("-R {NOBODY} ."))).exits(0);
    let confined = stage.confined(&format!("zdf-send --json {args}"));
    let mut command = stage.command(stage.path("zdf-send"), "");
    Process::spawn(command.args(confined.get_args()).uid(NOBODY).gid(NOBODY))
}

#[test]
fn a_folder_that_a_receiver_filled_goes_without_its_state() {
    let stage = Stage::new();
    stage.write("a", "a");
    stage.transfer("a", "");
    fs::rename(stage.path("out"), stage.path("filled")).unwrap();
    stage.write("filled/deep/.zdf/records/x", "state");
    stage.write("filled/other/.zdf", "a file is not a receiver's");
    stage.transfer("filled", "");
    assert_eq!(files(&stage, "out/filled"), ["a", "other/.zdf"]);
    assert!(!stage.path("out/filled/.zdf").exists());
}

#[test]
fn patterns_match_names_at_any_depth_and_paths_from_the_top() {
    let stage = Stage::new();
    for path in ["a.o", "a.c", "x/b.o", "x/cache/c", "y/cache", "doc/old/d", "x/doc/old/e"] {
        stage.write(format!("tree/{path}"), path);
    }
    stage.transfer("tree --exclude *.o --exclude cache/ --exclude doc/old", "");
    assert_eq!(files(&stage, "out/tree"), ["a.c", "x/doc/old/e", "y/cache"]);
    stage.send("tree --exclude tree/doc").says("tree/doc excludes nothing");
}

#[test]
fn patterns_also_match_the_paths_that_are_named() {
    let stage = Stage::new();
    for path in ["a", "secret.key", "tree/b", "tree/c"] {
        stage.write(path, path);
    }
    stage.transfer("a secret.key tree --exclude *.key --exclude tree/b", "");
    assert_eq!(stage.delivered("out"), ["a", "tree"]);
    assert_eq!(files(&stage, "out/tree"), ["c"]);
    for args in ["secret.key --exclude *.key", "a tree --exclude *"] {
        stage.send(args).exits(1).says("every PATH is excluded");
    }
    stage.send("a --exclude a[").exits(2).says("unclosed");
}

#[test]
fn a_recursive_flag_is_answered_with_a_hint() {
    for flag in ["-r", "-R", "--recursive", "-rv"] {
        Stage::new().send(&format!("{flag} tree")).exits(2).says("folders need no flag");
    }
}

/// Checks that `disturb` leaves `outbox/site` on the air, and returns its result.
fn watch_undisturbed<T>(stage: &Stage, args: &str, disturb: impl Fn() -> T) -> T {
    stage.write("outbox/site/page", "one");
    let sender = stage.send(&format!("--watch outbox {args}"));
    let _daemon = stage.recv("out", "--daemon --insecure");
    stage.comes_to_hold("out/site/page", "one");
    let result = disturb();
    for marker in ["first", "second"] {
        stage.write(format!("outbox/{marker}"), marker);
        stage.comes_to_hold(&format!("out/{marker}"), marker);
    }
    assert_eq!(sender.events("sending").len(), 3);
    stage.write("outbox/site/page", "two");
    stage.comes_to_hold("out/site/page", "two");
    assert_eq!(files(stage, "out/site"), ["page"]);
    assert_eq!(stage.delivered("out"), ["first", "second", "site"]);
    result
}

#[test]
fn excluded_files_are_no_changes_and_hold_nothing_back_while_they_are_open() {
    let stage = Stage::new();
    watch_undisturbed(&stage, "--exclude *.log --exclude site/cache", || {
        stage.write("outbox/top.log", "x");
        stage.write("outbox/site/cache/deep/a", "x");
        ["outbox/site/a.log", "outbox/site/cache/deep/b"].map(|path| {
            let mut file = File::create(stage.path(path)).unwrap();
            file.write_all(b"x").unwrap();
            file
        })
    });
}

#[test]
fn a_receiver_at_work_inside_a_watched_entry_is_no_change() {
    let stage = Stage::new();
    stage.write("outbox/site/.zdf/spool/data", "x");
    watch_undisturbed(&stage, "", || {
        File::create(stage.path("outbox/site/.zdf/spool/more")).unwrap()
    });
}

#[test]
fn every_unreadable_entry_is_named_up_to_a_limit() {
    let stage = Stage::new();
    stage.write("tree/fine", "x");
    fs::create_dir(stage.path("tree/closed")).unwrap();
    set_mode(&stage, "tree/closed", 0);
    for number in 10..40 {
        stage.write(format!("tree/secret-{number}"), "x");
        set_mode(&stage, &format!("tree/secret-{number}"), 0);
    }
    let log = send_unprivileged(&stage, "tree").exits(1).stderr();
    for text in ["31 entries", "closed", "secret-28", "11 more", "--exclude", "--skip-unreadable"] {
        assert!(log.contains(text), "no {text} in: {log}");
    }
    assert!(!log.contains("secret-29") && !log.contains("sending to"));
}

#[test]
fn unreadable_entries_can_be_skipped_or_excluded() {
    for (flags, warns) in [("--skip-unreadable", true), ("--exclude closed --exclude se*", false)] {
        let stage = Stage::new();
        stage.write("tree/fine", "x");
        stage.write("tree/secret", "x");
        fs::create_dir(stage.path("tree/closed")).unwrap();
        ["tree/closed", "tree/secret"].iter().for_each(|path| set_mode(&stage, path, 0));
        let mut sender = send_unprivileged(&stage, &format!("tree --receivers 1 {flags}"));
        stage.recv("out", "").exits(0);
        let log = sender.exits(0).stderr();
        assert_eq!([log.contains("tree/closed"), log.contains("tree/secret")], [warns; 2]);
        assert_eq!(stage.delivered("out/tree"), ["fine"]);
    }
}

#[test]
fn skipping_cannot_leave_nothing_to_send() {
    let stage = Stage::new();
    fs::create_dir(stage.path("closed")).unwrap();
    set_mode(&stage, "closed", 0);
    send_unprivileged(&stage, "closed --skip-unreadable").exits(1).says("Permission denied");
}

#[test]
fn a_skipped_entry_goes_out_once_it_can_be_read() {
    let stage = Stage::new();
    for name in ["fine", "secret", "closed/inner"] {
        stage.write(format!("outbox/site/{name}"), name);
    }
    // A change through this link sends no event to the watched folder.
    fs::hard_link(stage.path("outbox/site/secret"), stage.path("link")).unwrap();
    ["link", "outbox/site/closed"].iter().for_each(|path| set_mode(&stage, path, 0));
    let _sender = send_unprivileged(&stage, "--watch outbox --skip-unreadable");
    let _daemon = stage.recv("out", "--daemon --insecure");
    stage.comes_to_hold("out/site/fine", "fine");
    assert_eq!(stage.delivered("out/site"), ["fine"]);
    set_mode(&stage, "link", 0o644);
    stage.comes_to_hold("out/site/secret", "secret");
    set_mode(&stage, "outbox/site/closed", 0o755);
    stage.comes_to_hold("out/site/closed/inner", "closed/inner");
}

#[test]
fn an_unreadable_folder_costs_no_other_folder_its_watch() {
    let stage = Stage::new();
    // Whatever the order of a listing, some entries come after an unreadable one.
    for number in 0..8 {
        stage.write(format!("outbox/open-{number}/a"), "old");
        fs::create_dir(stage.path(format!("outbox/closed-{number}"))).unwrap();
        set_mode(&stage, &format!("outbox/closed-{number}"), 0);
    }
    let mut sender = send_unprivileged(&stage, "--watch outbox");
    sender.event("sending");
    assert_eq!(crate::watch::watches(&sender), 1 + 8);
    assert!(!sender.stderr().contains("cannot follow"));
}
