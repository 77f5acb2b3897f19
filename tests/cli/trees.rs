//! Folders and several paths as one transfer.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, SystemTime};

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::harness::{Process, Stage, snapshot};

fn chmod(stage: &Stage, path: &str, mode: u32) {
    fs::set_permissions(stage.path(path), Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_tree_arrives_with_its_odd_names_links_modes_and_times() {
    let stage = Stage::new();
    let long = [b'n'; 255];
    let names: [&[u8]; 7] =
        [b"two words", "été".as_bytes(), b"line\nbreak", b"\xff\xfe", b"-rf", b".hidden", &long];
    for name in names {
        stage.write(Path::new("tree").join(OsStr::from_bytes(name)), name);
    }
    stage.file("tree/a/b/c/deep", 300_000);
    stage.write("tree/empty-file", "");
    stage.write("tree/read-only/inside", "x");
    fs::create_dir(stage.path("tree/empty-folder")).unwrap();
    for (target, link) in [("a/b", "near"), ("/etc/passwd", "far"), ("nowhere", "dangling")] {
        symlink(target, stage.path("tree").join(link)).unwrap();
    }
    for (path, mode) in [("-rf", 0o755), (".hidden", 0o400), ("a", 0o700), ("read-only", 0o555)] {
        chmod(&stage, &format!("tree/{path}"), mode);
    }
    for (path, time) in [
        ("tree/a/b", SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789)),
        ("tree/empty-file", SystemTime::UNIX_EPOCH - Duration::from_secs(86_400)),
    ] {
        File::open(stage.path(path)).unwrap().set_modified(time).unwrap();
    }

    stage.transfer("tree", "--simulate-loss 5%");
    assert_eq!(snapshot(&stage.path("out/tree")), snapshot(&stage.path("tree")));
    // Otherwise the stage could not be cleared away.
    ["tree/read-only", "out/tree/read-only"].iter().for_each(|path| chmod(&stage, path, 0o755));
}

#[test]
fn setuid_and_setgid_do_not_travel() {
    let stage = Stage::new();
    stage.write("tree/tool", "x");
    chmod(&stage, "tree/tool", 0o6755);
    for (source, copy) in [("tree", "out/tree/tool"), ("tree/tool", "out/tool")] {
        stage.transfer(source, "");
        assert_eq!(stage.path(copy).metadata().unwrap().permissions().mode() & 0o7777, 0o755);
    }
}

#[test]
fn a_special_file_is_skipped_with_a_warning() {
    let stage = Stage::new();
    stage.write("tree/plain", "x");
    mkfifo(&stage.path("tree/queue"), Mode::S_IRWXU).unwrap();
    let mut sender = stage.send("tree");
    stage.recv("out", "").exits(0);
    assert_eq!(stage.delivered("out/tree"), ["plain"]);
    sender.says("warning:").says("queue");
}

#[test]
fn several_paths_each_land_at_the_top() {
    let stage = Stage::new();
    for path in ["z", "some/where/a", "folder/inner"] {
        stage.file(path, 5000);
    }
    assert_eq!(stage.transfer("z some/where/a folder/", "").events("complete").len(), 1);
    assert_eq!(stage.delivered("out"), ["a", "folder", "z"]);
    for (source, copy) in [("z", "out/z"), ("some/where/a", "out/a"), ("folder", "out/folder")] {
        assert_eq!(snapshot(&stage.path(copy)), snapshot(&stage.path(source)));
    }
}

#[test]
fn two_paths_with_one_name_are_refused() {
    let stage = Stage::new();
    stage.write("one/twin", "1");
    stage.write("two/twin", "2");
    stage.send("one/twin two/twin").exits(1).says("twin");
}

#[test]
fn many_small_files_cost_no_more_than_one_large_one() {
    let stage = Stage::new();
    (0..2000).for_each(|n| _ = stage.file(&format!("tree/{}/{n}", n % 40), 500));
    let complete = stage.transfer("tree", "").event("complete");
    assert_eq!(snapshot(&stage.path("out/tree")), snapshot(&stage.path("tree")));
    assert!(complete["packets_used"].as_u64().unwrap() < 1000, "{complete}");
}

#[test]
fn a_folder_that_someone_else_made_is_kept_without_overwrite() {
    let stage = Stage::new();
    stage.write("site/new", "new");
    stage.write("out/site/mine", "mine");
    let _sender = stage.send("site");
    stage.recv("out", "").exits(1).says("site").says("--overwrite");
    assert_eq!(stage.delivered("out/site"), ["mine"]);
}

#[test]
fn a_single_file_may_have_any_name_and_it_is_shown_escaped() {
    let stage = Stage::new();
    let name = OsStr::from_bytes(b"a\x1b[2J\n\xff");
    stage.write(name, "x");
    let mut sender = Process::spawn(stage.confined("zdf-send --json").arg(name));
    let mut receiver = stage.recv("out", "");
    assert!(receiver.exits(0).event("complete")["name"].is_string());
    assert_eq!(fs::read(stage.path("out").join(name)).unwrap(), b"x");
    for process in [sender.stop(), &mut receiver] {
        assert!(!process.stderr().contains('\x1b') && !process.stdout().contains(&0x1b));
    }
}

#[test]
fn a_folder_is_not_written_to_standard_output() {
    let stage = Stage::new();
    stage.write("tree/a", "x");
    let _sender = stage.send("tree --rate 1M");
    assert!(stage.run("zdf-recv --output -").says("single file").stdout().is_empty());
}

#[test]
fn exec_gets_the_folder_for_several_paths_even_if_an_entry_has_their_common_name() {
    let stage = Stage::new();
    stage.write("a", "1");
    stage.write("b", "2");
    let name = stage.send("a b").event("sending")["name"].as_str().unwrap().to_owned();
    stage.write(format!("out/{name}"), "someone else's");
    let script = r#"printf %s "$ZDF_PATH" > log"#;
    let mut receiver = stage.recv_with("out", "", |it| it.args(["--exec", script]));
    let _sender = stage.send("a b");
    receiver.exits(0);
    assert_eq!(Path::new(&fs::read_to_string(stage.path("log")).unwrap()), stage.path("out"));
}
