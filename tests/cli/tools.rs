//! `zdf` as the whole tool, `zdf demo` and `zdf keygen`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::{MIB, Process, Stage, binary};

fn demo(stage: &Stage, args: &str) -> Process {
    let mut command = stage.command(binary("zdf"), &format!("demo {args}"));
    Process::spawn(command.env("TMPDIR", stage.path("")))
}

#[test]
fn the_demo_needs_no_set_up_and_leaves_nothing_behind() {
    let stage = Stage::new();
    let table = String::from_utf8(demo(&stage, "").exits(0).stdout()).unwrap();
    for word in ["0%", "5%", "30%", "overhead"] {
        assert!(table.contains(word), "no {word}");
    }
    assert!(stage.delivered("").is_empty());
}

#[test]
fn the_demo_sends_a_folder_and_fails_on_a_missing_path() {
    let stage = Stage::new();
    stage.file("tree/a", MIB);
    demo(&stage, "tree").exits(0);
    demo(&stage, "absent").exits(1).says("absent");
}

#[test]
fn keygen_writes_private_keys_that_differ_and_never_overwrites() {
    let stage = Stage::new();
    for args in ["shared one", "shared two", "signing signer"] {
        stage.keygen(args).exits(0);
    }
    let read = |name| fs::read(stage.path(name)).unwrap();
    for name in ["one", "signer"] {
        assert_eq!(stage.path(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let one = read("one");
    assert_ne!(one, read("two"));
    assert_ne!(read("signer"), read("signer.pub"));
    stage.keygen("shared one").exits(1).says("already exists");
    assert_eq!(read("one"), one);
}

#[test]
fn one_file_sends_and_receives_by_its_first_argument_or_the_name_of_a_link() {
    let stage = Stage::new();
    let content = stage.file("a", MIB);
    for name in ["zdf-send", "zdf-recv"] {
        std::os::unix::fs::symlink(binary("zdf"), stage.path(name)).unwrap();
    }
    let start = |is_link: bool, word: &str, args: &str| {
        let mut command = match is_link {
            true => stage.command(stage.path(format!("zdf-{word}")), ""),
            false => stage.command(binary("zdf"), word),
        };
        Process::spawn(command.args(stage.confined(&format!("zdf-{word} {args}")).get_args()))
    };
    for (is_link, out) in [(true, "one"), (false, "two")] {
        let mut receiver = start(is_link, "recv", &format!("--output {out}"));
        start(!is_link, "send", "--receivers 1 a").exits(0);
        receiver.exits(0);
        assert!(stage.holds(&format!("{out}/a"), &content));
    }
    start(false, "recv", "out").exits(2).says("'--output out'").says("Usage: zdf recv");
}
