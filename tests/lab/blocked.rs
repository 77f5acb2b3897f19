//! A sender whose datagrams cannot leave its host.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal::SIGTERM;
use zdf_lab::{Result, wait_until};

use crate::rig::{MIB, PATIENCE, Rig, binary, number, require};

/// Far less than the minutes that a stalled queue takes to drain.
const PROMPTLY: Duration = Duration::from_secs(15);

fn stall(rig: &Rig) -> Result {
    let shaper = "tbf rate 16kbit burst 70k limit 10m";
    rig.origin.run(&format!("tc qdisc replace dev eth0 root {shaper}"), "").map(drop)
}

pub fn a_fall_of_the_mtu_ends_the_sender_with_the_reason(rig: &Rig) -> Result {
    let sender = rig.send(&rig.file(8 * MIB)?, "--rate 10M --redundancy 2 --duration 12s")?;
    rig.let_pass(MIB / 8)?;
    rig.origin.ip("link set eth0 mtu 1400")?;
    sender.exits_with(1, PATIENCE)?;
    sender.line("whose MTU is now 1400", PATIENCE).map(drop)
}

pub fn a_stalled_queue_does_not_stop_the_watchdog_or_signals(rig: &Rig) -> Result {
    stall(rig)?;
    let path = rig.scratch.path().join("notify");
    let manager = UnixDatagram::bind(&path)?;
    manager.set_nonblocking(true)?;
    let mut command = Command::new("env");
    command.arg(format!("NOTIFY_SOCKET={}", path.display())).arg("WATCHDOG_USEC=600000");
    command.arg(binary("zdf-send")).args(["--rate", "50M"]).arg(rig.file(8 * MIB)?);
    let sender = rig.origin.spawn(&command)?;
    sender.line("the queue of eth0 is stuck", PROMPTLY)?;

    let mut message = [0; 4096];
    while manager.recv(&mut message).is_ok() {}
    for _ in 0..3 {
        wait_until("the watchdog to be fed", PROMPTLY, || {
            let len = manager.recv(&mut message).unwrap_or(0);
            Ok(String::from_utf8_lossy(&message[..len]).contains("WATCHDOG=1"))
        })?;
    }
    sender.signal(SIGTERM)?;
    sender.exits_with(0, PROMPTLY).map(drop)
}

/// The socket takes a part of a call's datagrams when its queue is full, or a firewall refuses one.
pub fn a_queue_that_stalls_and_recovers_sends_each_datagram_once(rig: &Rig) -> Result {
    let (file, host) = (rig.file(2 * MIB)?, rig.switch.host()?);
    let receiver = rig.receive(&host, "--silent")?;
    stall(rig)?;
    let sender = rig.send(&file, "--rate max --redundancy 2 --no-offload")?;
    sender.line("is stuck", PROMPTLY)?;
    refuse(rig, "numgen inc mod 300 < 3")?;
    rig.origin.run("tc qdisc change dev eth0 root tbf rate 100mbit burst 70k limit 10m", "")?;
    sender.exits_with(0, PATIENCE)?;
    receiver.delivers(&file)?;
    let counted = number(&sender.event("summary", PATIENCE)?.1, "datagrams");
    require("sent − counted", rig.origin.udp_sends()? as f64 - counted, 0.0..=0.0);
    Ok(())
}

/// Has the origin's firewall drop the outgoing UDP that `matching` describes.
fn refuse(rig: &Rig, matching: &str) -> Result {
    let chain = format!("type filter hook output priority 0\nmeta l4proto udp {matching} drop");
    let script = format!("flush ruleset\ntable inet wall {{\nchain out {{\n{chain}\n}}\n}}\n");
    rig.origin.run("nft -f -", &script).map(drop)
}

pub fn a_sender_that_could_not_send_does_not_exit_0(rig: &Rig) -> Result {
    let file = rig.file(8 * MIB)?;
    let times_out = |flags: &str, cause: &str| -> Result {
        let sender = rig.send(&file, &format!("--rate 50M {flags}"))?;
        sender.exits_with(3, PROMPTLY)?;
        sender.line(cause, PROMPTLY)?;
        sender.event("summary", PROMPTLY).map(drop)
    };
    for (matching, flags) in [("", ""), ("udp length > 1000", "--redundancy 2")] {
        refuse(rig, matching)?;
        times_out(&format!("--duration 1s {flags}"), "firewall refuses")?;
    }
    rig.origin.run("nft flush ruleset", "")?;

    let host = rig.switch.host()?;
    let sender = rig.send(&file, &format!("--rate 5M --duration 3s --group {}", host.ipv4()))?;
    rig.let_pass(MIB / 16)?;
    rig.origin.ip("route del 10.90.0.0/16")?;
    sender.exits_with(3, PROMPTLY)?;
    sender.line("no route", PROMPTLY)?;

    stall(rig)?;
    times_out("--duration 4s", "is stuck")
}

pub fn a_sender_behind_a_stalled_queue_ends_when_its_hosts_are_done(rig: &Rig) -> Result {
    let (file, host) = (rig.file(10_000)?, rig.switch.host()?);
    // ARP would wait in the same queue.
    let hardware = rig.origin.run("ip -brief link show eth0", "")?;
    let hardware = hardware.split_whitespace().nth(2).expect("it has an address");
    host.ip(&format!("neighbour add {} lladdr {hardware} dev eth0", rig.origin.ipv4()))?;
    // The file fits in the shaper's burst, and the reports are held back until the queue is stuck.
    host.lose_outgoing(1.0)?;
    let _receiver = rig.receive(&host, "--daemon --insecure")?;
    stall(rig)?;
    let sender = rig.send(&file, "--rate 50M --receivers 1")?;
    sender.line("is stuck", PROMPTLY)?;
    host.lose_outgoing(0.0)?;
    sender.exits_with(0, PROMPTLY).map(drop)
}
