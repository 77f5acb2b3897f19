//! Sources and disks that let a transfer down.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use nix::unistd::geteuid;

use crate::harness::forge::Offer;
use crate::harness::{MIB, Player, Process, Recording, Stage, binary};

/// Runs a command line without root's right to ignore permissions.
fn unprivileged(stage: &Stage, line: &str) -> Process {
    const NOBODY: u32 = 65_534;
    if !geteuid().is_root() {
        return stage.run(line);
    }
    // The build folder may be closed to other users.
    let name = line.split(' ').next().unwrap();
    Process::spawn(stage.command("install", "-m 755").arg(binary(name)).arg(name)).exits(0);
    fs::set_permissions(stage.path(""), Permissions::from_mode(0o755)).unwrap();
    let mut command = stage.command(stage.path(name), "");
    Process::spawn(command.args(stage.confined(line).get_args()).uid(NOBODY).gid(NOBODY))
}

#[test]
fn a_missing_source_is_named_with_the_cause() {
    Stage::new().send("absent.iso").exits(1).says("absent.iso").says("No such file");
}

#[test]
fn an_unreadable_file_in_a_folder_is_named_with_the_cause() {
    let stage = Stage::new();
    stage.write("tree/secret", "x");
    fs::set_permissions(stage.path("tree/secret"), Permissions::from_mode(0o000)).unwrap();
    unprivileged(&stage, "zdf-send tree").exits(1).says("secret").says("Permission denied");
}

#[test]
fn an_unwritable_folder_is_named_before_any_sender_appears() {
    let stage = Stage::new();
    fs::create_dir(stage.path("locked")).unwrap();
    fs::set_permissions(stage.path("locked"), Permissions::from_mode(0o555)).unwrap();
    let mut receiver = unprivileged(&stage, "zdf-recv --output locked");
    receiver.exits(1).says("locked").says("Permission denied");
}

#[test]
fn a_write_that_fails_is_named_and_a_later_run_finishes() {
    let stage = Stage::new();
    let content = stage.file("a", 2 * MIB);
    let _sender = stage.send("a");
    // A limit on file size stands in for a full disk, which takes root to arrange.
    let mut cramped = stage.run_after("trap '' XFSZ && ulimit -f 1000", "zdf-recv -o cramped");
    cramped.exits(1).says("cramped").says("File too large");
    assert!(stage.delivered("cramped").is_empty());
    stage.recv("cramped", "").exits(0);
    assert!(stage.holds("cramped/a", content));
}

#[test]
fn a_source_that_changes_or_shrinks_stops_the_sender_and_no_mixture_arrives() {
    let overwrite = |file: File| file.write_all_at(&vec![0; 3 * MIB], MIB as u64).unwrap();
    let shrink = |file: File| file.set_len(MIB as u64).unwrap();
    for change in [overwrite, shrink] {
        let stage = Stage::new();
        let original = stage.file("disk.img", 6 * MIB);
        let mut receiver = stage.recv("out", "");
        let mut sender = stage.send("disk.img --rate 10M --mtu 576");
        receiver.event("started");
        change(File::options().write(true).open(stage.path("disk.img")).unwrap());
        sender.exits(1).says("disk.img").says("changed");
        receiver.kill();
        assert!(stage.delivered("out").is_empty() || stage.holds("out/disk.img", original));
    }
}

#[test]
fn packets_of_an_old_version_never_mix_into_a_new_one() {
    let stage = Stage::new();
    let mut content = stage.file("a", MIB);
    let old = Recording::of(&stage, "a");
    content[MIB / 2] ^= 1;
    stage.write("a", &content);
    let new = Recording::of(&stage, "a");

    let (mut receiver, player) = (stage.recv("out", "--silent"), Player::new(&stage));
    player.play(old.part(0.0..0.7));
    player.repeat_until(&new.datagrams, || receiver.has_ended());
    receiver.exits(0);
    assert!(stage.holds("out/a", content));
}

#[test]
fn a_file_that_a_server_has_a_lease_on_is_waited_for() {
    let stage = Stage::new();
    stage.write("a", "same");
    stage.write("out/a", "same");
    // 1024 is F_SETLEASE and 1 is F_WRLCK. SIGIO asks the holder to let go, and ends this one.
    let script = r#"open F, "+<out/a" and fcntl F, 1024, 1 or die $!; warn "leased"; sleep 60"#;
    let mut server = Process::spawn(stage.command("perl", "-e").arg(script));
    server.says("leased");
    let mut receiver = stage.recv("out", "");
    let _sender = stage.send("a --rate 1M");
    receiver.exits(0).event("present");
}

#[test]
fn hashing_a_large_file_that_is_there_holds_up_no_other_delivery() {
    let (stage, size) = (Stage::new(), 1 << 40);
    let daemon = stage.recv("out", "--daemon --insecure");
    // It is all one hole, and takes many minutes to hash.
    File::create(stage.path("out/large")).unwrap().set_len(size).unwrap();
    let is_hashing = || {
        let open = fs::read_dir(daemon.proc("fd")).unwrap().flatten();
        open.filter_map(|fd| fd.path().read_link().ok()).any(|path| path.ends_with("out/large"))
    };
    let large = Offer { size, ..Offer::file("large", "") };
    Player::new(&stage).repeat_until(&[large.announcement()], is_hashing);
    Player::new(&stage).play(Offer::file("small", "x").datagrams());
    stage.comes_to_hold("out/small", "x");
    assert!(is_hashing());
}
