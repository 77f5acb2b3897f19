//! Hosts behind a relay.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use libtest_mimic::Trial;
use zdf_lab::{Batches, Host, Process, Result, wait_until};

use crate::rig::{MIB, PATIENCE, Receiver, Rig, all_deliver, binary, require};
use crate::sites;

const BYTES: u64 = 16 * MIB;
const METRICS: &str = "127.0.0.1:9073";

pub fn trials() -> Vec<Trial> {
    crate::trials![
        sites::three_lossy_hosts_behind_a_relay_cost_its_link_a_fifth_more_at_most,
        sites::a_relay_that_restarts_costs_only_time,
        sites::a_relay_passes_on_the_replies_of_a_sender_on_a_second_address,
        sites::a_relay_that_reports_from_another_address_gets_its_replies,
        sites::auto_settles_behind_a_relay_whose_way_out_is_narrow,
    ]
}

/// Three hosts at 5% loss, with a key. The sender sends by unicast, so they hear only the relay.
struct Site {
    gateway: Host,
    _hosts: Vec<Host>,
    receivers: Vec<Receiver>,
    file: PathBuf,
    send_flags: String,
}

impl Site {
    fn new(rig: &Rig) -> Result<Self> {
        let key = rig.scratch.path().join("key");
        let mut keygen = Command::new(binary("zdf"));
        rig.origin.spawn(keygen.args(["keygen", "shared"]).arg(&key))?.exits_with(0, PATIENCE)?;
        let (gateway, hosts) = (rig.switch.host()?, rig.lossy_hosts(3, 0.05)?);
        [&rig.origin, &gateway].iter().try_for_each(|host| host.send_batches(Batches::Split))?;
        let key = format!("--key {}", key.display());
        let send_flags = format!("--group {} --rate 50M --receivers 3 {key}", gateway.ipv4());
        let (receivers, file) = (rig.receive_on_all(&hosts, &key)?, rig.file(BYTES)?);
        Ok(Self { gateway, _hosts: hosts, receivers, file, send_flags })
    }

    fn start_relay(&self) -> Result<Process> {
        let mut command = Command::new(binary("zdf"));
        command.args(["relay", "--json", "--from", "0.0.0.0:9070", "--to", "239.255.90.70"]);
        let relay = self.gateway.spawn(command.args(["--metrics", METRICS]))?;
        relay.event("listening", PATIENCE)?;
        Ok(relay)
    }

    /// Sends the file with `flags`, and checks that the relay has taken every reply.
    fn passes_all_replies(&self, rig: &Rig, flags: &str) -> Result {
        let _relay = self.start_relay()?;
        rig.send(&self.file, flags)?.exits_with(0, PATIENCE)?;
        all_deliver(&self.receivers, &self.file)?;
        let metrics = self.gateway.inside(|| {
            let (mut relay, mut text) = (TcpStream::connect(METRICS)?, String::new());
            relay.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            relay.read_to_string(&mut text)?;
            Ok(text)
        })?;
        let has_rejected = |line: &str| line.contains("\"unexpected\"") && !line.ends_with(" 0");
        assert!(metrics.contains("zdf_relay_") && !metrics.lines().any(has_rejected), "{metrics}");
        Ok(())
    }
}

fn three_lossy_hosts_behind_a_relay_cost_its_link_a_fifth_more_at_most(rig: &Rig) -> Result {
    let site = Site::new(rig)?;
    // The relay's host can be a receiver too, on the same port.
    let (_relay, _own) = (site.start_relay()?, rig.receive(&site.gateway, "")?);
    rig.send(&site.file, &site.send_flags)?.exits_with(0, PATIENCE)?;
    all_deliver(&site.receivers, &site.file)?;
    require("wire ÷ file", rig.origin.sent()?.bytes as f64 / BYTES as f64, 1.0..=1.2);
    Ok(())
}

fn a_relay_that_restarts_costs_only_time(rig: &Rig) -> Result {
    let site = Site::new(rig)?;
    let (relay, sender) = (site.start_relay()?, rig.send(&site.file, &site.send_flags)?);
    rig.let_pass(BYTES / 2)?;
    drop(relay);
    rig.let_pass(MIB)?;
    let (before, _relay) = (site.gateway.sent()?.bytes, site.start_relay()?);
    sender.exits_with(0, PATIENCE)?;
    all_deliver(&site.receivers, &site.file)?;
    let relayed = |bytes| bytes as f64 / BYTES as f64;
    require("relayed before ÷ file", relayed(before), 0.4..=0.9);
    require("relayed in all ÷ file", relayed(site.gateway.sent()?.bytes), 1.0..=1.3);
    Ok(())
}

fn a_relay_passes_on_the_replies_of_a_sender_on_a_second_address(rig: &Rig) -> Result {
    let site = Site::new(rig)?;
    rig.origin.ip("address add 10.90.200.1/16 dev eth0")?;
    site.passes_all_replies(rig, &(site.send_flags.clone() + " --interface 10.90.200.1"))
}

/// The copies for the relay leave from the sender's first address, and the rest from its second.
fn a_relay_that_reports_from_another_address_gets_its_replies(rig: &Rig) -> Result {
    let site = Site::new(rig)?;
    rig.origin.ip("address add 10.90.200.1/16 dev eth0")?;
    site.gateway.ip("address add 10.90.200.2/16 dev eth0")?;
    let to_relay = format!("--group {}", site.gateway.ipv4());
    let copies = "--group 239.255.90.71 --relay 10.90.200.2 --interface 10.90.200.1";
    site.passes_all_replies(rig, &site.send_flags.replace(&to_relay, copies))
}

fn auto_settles_behind_a_relay_whose_way_out_is_narrow(rig: &Rig) -> Result {
    let site = Site::new(rig)?;
    site.gateway.run("tc qdisc add dev eth0 root tbf rate 30mbit burst 64k limit 10m", "")?;
    let _relay = site.start_relay()?;
    let sender = rig.send(&site.file, &site.send_flags.replace("50M", "auto"))?;
    wait_until("a quarter", PATIENCE, || Ok(site.gateway.sent()?.bytes >= BYTES / 4))?;
    let before = (rig.origin.sent()?, site.gateway.sent()?);
    sender.exits_with(0, PATIENCE)?;
    all_deliver(&site.receivers, &site.file)?;
    let (sent, passed) = (rig.origin.sent()? - before.0, site.gateway.sent()? - before.1);
    require("sent ÷ passed on", sent.bytes as f64 / passed.bytes as f64, 0.9..=1.25);
    Ok(())
}
