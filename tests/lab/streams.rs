//! Streams from a pipe to pipes, with next to no scratch space.

use std::fs;
use std::path::Path;
use std::process::Command;

use zdf_lab::{Batches, Host, Process, Result};

use crate::rig::{MIB, PATIENCE, Rig, binary, number, require, show};

/// Starts one of our commands with a redirection, and 1 MiB of temporary folder. The shell gives
/// its place to the command, so the figures are the command's own.
fn start(rig: &Rig, host: &Host, name: &str, rest: &str) -> Result<Process> {
    let (folder, program) = (rig.scratch.folder()?, binary(name));
    let (folder, program) = (folder.display(), program.display());
    let script =
        format!("mount -t tmpfs -o size=1m none {folder} && TMPDIR={folder} exec {program} {rest}");
    host.spawn(Command::new("unshare").args(["--mount", "bash", "-c", &script]))
}

fn receive(rig: &Rig, host: &Host, flags: &str, reader: &str) -> Result<Process> {
    let receiver = start(rig, host, "zdf-recv", &format!("--output - {flags} > >({reader})"))?;
    receiver.line("listening", PATIENCE).map(|_| receiver)
}

fn send(rig: &Rig, flags: &str, writer: &str) -> Result<Process> {
    rig.origin.send_batches(Batches::Split)?;
    start(rig, &rig.origin, "zdf-send", &format!("--json --stream - {flags} < <({writer})"))
}

/// `ZDF_STREAM_GIB=10` makes it ten times as long.
pub fn a_gibibyte_passes_a_pausing_reader_in_64_mebibytes(rig: &Rig) -> Result {
    let gibibytes: u32 = std::env::var("ZDF_STREAM_GIB").map_or(1, |it| it.parse().unwrap());
    let (piece, patience) = (rig.file(16 * MIB)?, gibibytes * 2 * PATIENCE);
    let writer =
        format!("for n in $(seq {}); do echo $n; cat {}; done", 64 * gibibytes, piece.display());
    let summing =
        rig.origin.spawn(Command::new("sh").args(["-c", &format!("{writer} | cksum")]))?;
    let sum = summing.line(" ", patience)?.text;

    let hosts = rig.lossy_hosts(3, 0.02)?;
    let readers = ["cksum", "cksum", "{ head -c 200M; sleep 6; cat; } | cksum"];
    let receivers = hosts.iter().zip(readers).map(|(host, reader)| receive(rig, host, "", reader));
    let receivers = receivers.collect::<Result<Vec<_>>>()?;
    let sender = send(rig, "--receivers 3", &writer)?;

    let mebibytes = |bytes| bytes as f64 / MIB as f64;
    require("sender's MiB", mebibytes(sender.exits_with(0, patience)?.peak_rss), ..=64.0);
    for receiver in &receivers {
        require("receiver's MiB", mebibytes(receiver.exits_with(0, PATIENCE)?.peak_rss), ..=64.0);
        receiver.line(&sum, PATIENCE)?;
    }
    let [(_, read), (_, summary)] =
        [sender.event("read", PATIENCE)?, sender.event("summary", PATIENCE)?];
    show("seconds", number(&summary, "seconds"));
    show("wire bytes for each byte", number(&summary, "wire_bytes") / number(&read, "bytes"));
    Ok(())
}

pub fn a_one_way_stream_survives_loss_and_an_outage_in_64_mebibytes(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(64 * MIB)?, rig.lossy_hosts(1, 0.05)?);
    // At 200 Mbit/s, this is 280 ms.
    hosts[0].miss(20_000_000..27_000_000)?;
    let reader = format!("cmp - {} && echo identical", file.display());
    let receiver = receive(rig, &hosts[0], "--silent", &reader)?;
    let flags = "--rate 200M --redundancy 1.12 --outage 300ms";
    let sender = send(rig, flags, &format!("cat {}", file.display()))?;
    for (whose, process) in [("sender's MiB", &sender), ("receiver's MiB", &receiver)] {
        require(whose, process.exits_with(0, PATIENCE)?.peak_rss as f64 / MIB as f64, ..=64.0);
    }
    let (_, summary) = sender.event("summary", PATIENCE)?;
    show("wire bytes for each byte", number(&summary, "wire_bytes") / (64 * MIB) as f64);
    receiver.line("identical", PATIENCE).map(drop)
}

pub fn a_long_gap_leaves_a_prefix_or_is_skipped_and_never_exits_0(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(48 * MIB)?, rig.switch.hosts(3)?);
    hosts.iter().try_for_each(|host| host.miss(22 * MIB..30 * MIB))?;
    let [prefix, rest] = ["prefix", "rest"].map(|name| rig.scratch.path().join(name));
    let into = |path: &Path| format!("cat > {}", path.display());
    let stopping = receive(rig, &hosts[0], "--silent", &into(&prefix))?;
    let skipping = receive(rig, &hosts[1], "--silent --skip-gaps", &into(&rest))?;
    let folder = rig.receive(&hosts[2], "--silent")?;
    let writer = format!("cat {}", file.display());
    send(rig, "--rate 100M --redundancy 1.1", &writer)?.exits_with(0, PATIENCE)?;

    for receiver in [&stopping, &skipping, &folder.process] {
        receiver.exits_with(1, PATIENCE)?;
    }
    let [sent, prefix, rest] = [fs::read(file)?, fs::read(prefix)?, fs::read(rest)?];
    let (_, gap) = folder.process.event("gap", PATIENCE)?;
    assert!(!prefix.is_empty() && sent.starts_with(&prefix));
    assert!(gap["offset"] == prefix.len() && !folder.folder.join("stream").exists());
    let after = rest.strip_prefix(&prefix[..]).expect("both took the same start");
    assert!(rest.len() < sent.len() && !after.is_empty() && sent.ends_with(after));
    Ok(())
}
