//! What it costs to bring a fleet up to date, to compress, and to send zeros.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use libtest_mimic::Trial;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_lab::{Host, Process, Result, disk_use, verify_copy, wait_until};

use crate::rig::{MIB, PATIENCE, Receiver, Rig, all_deliver, binary, number, require, show};
use crate::updates;

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![
        updates::sixteen_differently_damaged_images_are_mended_at_once,
        updates::a_sparse_file_takes_only_its_data,
        updates::one_changed_byte_in_a_watched_folder_costs_under_a_hundredth,
    ];
    // These fetch packages, or take minutes and gigabytes.
    let on_request = crate::trials![
        updates::django_costs_about_one_rsync,
        updates::scipy_costs_about_one_rsync,
        updates::numpy_costs_about_one_rsync,
        updates::sympy_costs_about_one_rsync,
        updates::a_real_library_costs_about_its_compressed_size,
        updates::random_bytes_cost_the_same_with_compression_off,
        updates::time_per_byte_and_memory_stay_level_up_to_four_gibibytes,
    ];
    trials.extend(on_request.into_iter().map(|trial| trial.with_ignored_flag(true)));
    trials
}

/// Runs a program on this machine, outside the lab's network, and returns what it prints.
fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output()?;
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn receive_into(hosts: &[Host], folders: &[PathBuf], flags: &str) -> Result<Vec<Receiver>> {
    let start = |(host, folder): (&Host, &PathBuf)| {
        Receiver::start(host, folder.clone(), flags.split_whitespace())?.listening()
    };
    hosts.iter().zip(folders).map(start).collect()
}

fn folders(rig: &Rig, count: usize) -> Result<Vec<PathBuf>> {
    (0..count).map(|_| rig.scratch.folder()).collect()
}

/// The sender's Ethernet bytes, until so many hosts are done.
fn wire_bytes(rig: &Rig, path: &Path, receivers: &[Receiver], flags: &str) -> Result<f64> {
    let before = rig.origin.sent()?;
    let sender = rig.send(path, &format!("--receivers {} {flags}", receivers.len()))?;
    sender.exits_with(0, 5 * PATIENCE)?;
    receivers.iter().try_for_each(|it| it.process.exits_with(0, PATIENCE).map(drop))?;
    Ok((rig.origin.sent()? - before).bytes as f64)
}

fn django_costs_about_one_rsync(rig: &Rig) -> Result {
    package_costs_about_one_rsync(rig, "django", ["5.1.3", "5.1.5"])
}

fn scipy_costs_about_one_rsync(rig: &Rig) -> Result {
    package_costs_about_one_rsync(rig, "scipy", ["1.14.0", "1.14.1"])
}

fn numpy_costs_about_one_rsync(rig: &Rig) -> Result {
    package_costs_about_one_rsync(rig, "numpy", ["2.1.1", "2.1.3"])
}

fn sympy_costs_about_one_rsync(rig: &Rig) -> Result {
    package_costs_about_one_rsync(rig, "sympy", ["1.13.1", "1.13.3"])
}

/// Unpacks a wheel from PyPI into a folder of the package's name. The wheel is kept for next time.
fn unpacked(rig: &Rig, package: &str, version: &str) -> Result<PathBuf> {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("wheels/{package}-{version}"));
    if !cache.exists() {
        let flags =
            "--no-deps --only-binary :all: --python-version 3.12 --platform manylinux2014_x86_64";
        let mut pip = Command::new("pip");
        pip.arg("download").args(flags.split(' ')).arg(format!("{package}=={version}"));
        output(pip.arg("--dest").arg(cache.with_file_name("new")))?;
        fs::rename(cache.with_file_name("new"), &cache)?;
    }
    let wheel = fs::read_dir(cache)?.next().expect("pip has fetched one")?.path();
    let folder = rig.scratch.folder()?.join(package);
    output(Command::new("python3").args(["-m", "zipfile", "-e"]).args([&wheel, &folder]))?;
    Ok(folder)
}

fn package_costs_about_one_rsync(rig: &Rig, package: &str, [old, new]: [&str; 2]) -> Result {
    let (hosts, folders) = (rig.lossy_hosts(8, 0.02)?, folders(rig, 8)?);
    let old = unpacked(rig, package, old)?;
    wire_bytes(rig, &old, &receive_into(&hosts, &folders, "")?, "--rate 200M")?;
    let (new, start) = (unpacked(rig, package, new)?, Instant::now());
    let wire = wire_bytes(rig, &new, &receive_into(&hosts, &folders, "")?, "--rate 200M")?;
    show("seconds", start.elapsed().as_secs_f64());
    for folder in folders {
        output(Command::new("diff").arg("-r").args([&new, &folder.join(package)]))?;
    }

    let mut rsync = Command::new("rsync");
    rsync.args(["-az", "--no-whole-file", "--delete", "--stats", "--no-human-readable"]);
    let stats = String::from_utf8_lossy(&output(rsync.args([new.join(""), old]))?).into_owned();
    let figure =
        |label| stats.lines().find_map(|line| line.strip_prefix(label)?.parse::<f64>().ok());
    let moved = figure("Total bytes sent: ").zip(figure("Total bytes received: "));
    let (sent, received) = moved.expect("rsync gives its totals");
    show("kB on the wire", wire / 1000.0);
    show("kB that rsync moves", (sent + received) / 1000.0);
    require("wire ÷ rsync", wire / (sent + received), ..=1.5);
    Ok(())
}

fn sixteen_differently_damaged_images_are_mended_at_once(rig: &Rig) -> Result {
    const BYTES: u64 = 128 * MIB;
    const PATCH: u64 = 64 << 10;
    let (image, folders) = (rig.file(BYTES)?, folders(rig, 16)?);
    let mut rng = SmallRng::seed_from_u64(1);
    for folder in &folders {
        let copy = folder.join("payload");
        fs::copy(&image, &copy)?;
        let copy = File::options().write(true).open(copy)?;
        for _ in 0..40 {
            copy.write_all_at(&[0xa5; PATCH as usize], rng.random_range(0..BYTES - PATCH))?;
        }
    }
    let hosts = rig.switch.hosts(16)?;
    let receivers = receive_into(&hosts, &folders, "--overwrite")?;
    let wire = wire_bytes(rig, &image, &receivers, "--rate 200M")?;
    all_deliver(&receivers, &image)?;
    require("wire ÷ image", wire / BYTES as f64, ..=0.075);
    Ok(())
}

fn a_real_library_costs_about_its_compressed_size(rig: &Rig) -> Result {
    let sysroot = output(Command::new("rustc").args(["--print", "sysroot"]))?;
    let libraries = fs::read_dir(Path::new(String::from_utf8_lossy(&sysroot).trim()).join("lib"))?;
    let is_driver = |path: &PathBuf| path.to_string_lossy().contains("librustc_driver");
    let library = libraries.flatten().map(|entry| entry.path()).find(is_driver);
    let library = library.expect("the toolchain has it");
    // Not into memory: this process's peak is the floor of what later tests measure of their children.
    let packed = rig.scratch.path().join("packed");
    output(Command::new("zstd").arg("-1").arg(&library).arg("-o").arg(&packed))?;
    let compressed = packed.metadata()?.len();

    let receivers = rig.receive_on_all(&rig.switch.hosts(1)?, "")?;
    let (start, wire) = (Instant::now(), wire_bytes(rig, &library, &receivers, "--rate 100M")?);
    show("seconds", (all_deliver(&receivers, &library)? - start).as_secs_f64());
    require("wire ÷ zstd -1", wire / compressed as f64, ..=1.15);
    Ok(())
}

fn random_bytes_cost_the_same_with_compression_off(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(64 * MIB)?, rig.switch.hosts(1)?);
    let cost = |when| {
        let (receivers, start) = (rig.receive_on_all(&hosts, "")?, Instant::now());
        let wire = wire_bytes(rig, &file, &receivers, &format!("--rate 100M --compress {when}"))?;
        Result::Ok(((all_deliver(&receivers, &file)? - start).as_secs_f64(), wire))
    };
    let (off, auto) = (cost("off")?, cost("auto")?);
    require("time of auto ÷ off", auto.0 / off.0, ..=1.05);
    require("wire of auto ÷ off", auto.1 / off.1, ..=1.002);
    Ok(())
}

fn a_sparse_file_takes_only_its_data(rig: &Rig) -> Result {
    let (data, path) = (fs::read(rig.file(16 * MIB)?)?, rig.scratch.path().join("sparse"));
    let file = File::create(&path)?;
    file.set_len(2048 * MIB)?;
    for (piece, offset) in data.chunks(MIB as usize).zip((12_345..).step_by(127 * MIB as usize)) {
        file.write_all_at(piece, offset)?;
    }
    let receivers = rig.receive_on_all(&rig.lossy_hosts(1, 0.02)?, "")?;
    let wire = wire_bytes(rig, &path, &receivers, "")?;
    all_deliver(&receivers, &path)?;
    require("MiB on the wire", wire / MIB as f64, ..=24.0);
    require("MiB on the disk", disk_use(&receivers[0].folder) as f64 / MIB as f64, ..=24.0);
    Ok(())
}

/// Starts a command with the sample configuration, whose keys are made beside it.
fn with_sample(rig: &Rig, host: &Host, end: &str, flags: &[&Path]) -> Result<Process> {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../config/{end}.toml"));
    let config = rig.scratch.path().join(format!("{end}.toml"));
    fs::copy(sample, &config)?;
    let mut command = Command::new(binary(&format!("zdf-{end}")));
    host.spawn(command.args(["--json", "--config"]).arg(config).args(flags))
}

fn one_changed_byte_in_a_watched_folder_costs_under_a_hundredth(rig: &Rig) -> Result {
    const FILES: u64 = 200;
    let root = rig.scratch.path();
    for (kind, key) in [("shared", "keys/fleet.key"), ("signing", "signing/publisher.key")] {
        fs::create_dir(root.join(key).with_file_name(""))?;
        output(Command::new(binary("zdf")).args(["keygen", kind]).arg(root.join(key)))?;
    }
    fs::copy(root.join("signing/publisher.key.pub"), root.join("keys/publisher.key.pub"))?;
    let (outbox, inbox) = (rig.scratch.folder()?, rig.scratch.folder()?);
    fs::create_dir(outbox.join("site"))?;
    for number in 0..FILES {
        let file = rig.scratch.random_file("new", 1_000_000, number)?;
        fs::rename(file, outbox.join(format!("site/{number}")))?;
    }
    let host = rig.switch.host()?;
    let receiver = with_sample(rig, &host, "recv", &["--output".as_ref(), &inbox])?;
    receiver.event("listening", PATIENCE)?;
    let _sender = with_sample(rig, &rig.origin, "send", &[&outbox])?;
    receiver.event("complete", PATIENCE)?;

    let (changed, before) = (outbox.join("site/77"), rig.origin.sent()?);
    let byte = fs::read(&changed)?[1234];
    File::options().write(true).open(&changed)?.write_all_at(&[!byte], 1234)?;
    wait_until("the change", PATIENCE, || Ok(verify_copy(&changed, &inbox.join("site")).is_ok()))?;
    let wire = (rig.origin.sent()? - before).bytes as f64;
    require("wire ÷ folder, in percent", 100.0 * wire / (FILES * 1_000_000) as f64, ..1.0);
    Ok(())
}

/// An insertion at the start moves every byte, and one byte in each 8 MiB changes besides.
fn time_per_byte_and_memory_stay_level_up_to_four_gibibytes(_: &Rig) -> Result {
    let seconds_per_gib = |bytes: u64| {
        let rig = Rig::new()?;
        let (file, folders, hosts) =
            (rig.file(bytes)?, folders(&rig, 1)?, rig.lossy_hosts(1, 0.02)?);
        let mut old = File::create(folders[0].join("payload"))?;
        old.write_all(b"removed")?;
        io::copy(&mut File::open(&file)?, &mut old)?;
        (0..bytes)
            .step_by(8 * MIB as usize)
            .try_for_each(|at| old.write_all_at(b"old", at + 99))?;
        old.sync_all().and_then(|()| File::open(&file)?.sync_all())?;

        let (receivers, start) = (receive_into(&hosts, &folders, "--overwrite")?, Instant::now());
        let sender = rig.send(&file, "--receivers 1")?;
        let exits =
            [sender.exits_with(0, 5 * PATIENCE)?, receivers[0].process.exits_with(0, PATIENCE)?];
        let (end, complete) = receivers[0].delivers(&file)?;
        require("share reused", number(&complete, "reused_bytes") / bytes as f64, 0.98..);
        for (who, exit) in ["sender", "receiver"].into_iter().zip(exits) {
            let what = format_args!("peak MiB of the {who} at {} MiB", bytes / MIB);
            require(what, exit.peak_rss as f64 / MIB as f64, ..128.0);
        }
        let seconds = (end - start).as_secs_f64() / (bytes as f64 / (1024 * MIB) as f64);
        show("seconds per GiB", seconds);
        Result::Ok(seconds)
    };
    let small = seconds_per_gib(400 * MIB)?;
    require("time per byte, 4 GiB ÷ 400 MiB", seconds_per_gib(4096 * MIB)? / small, ..=1.25);
    Ok(())
}
