//! One host, and what can be done to its link.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::{Range, Sub};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use crate::delay::DelayLine;
use crate::namespace::Namespace;
use crate::{Process, Result, wait_until};

const LINK_PATIENCE: Duration = Duration::from_secs(10);
const ETHERNET_HEADER_BYTES: u64 = 14;

/// A namespace with an address of each family on `eth0`, and no routes beyond its subnet.
pub struct Host {
    namespace: Namespace,
    switch: Namespace,
    number: u16,
    delay: OnceLock<DelayLine>,
}

/// What becomes of the batches that a host sends with segmentation offload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batches {
    /// Each datagram travels, and is counted or lost, by itself, as on a wire. Hosts start so.
    Split,
    /// A batch travels as one frame, which costs the kernel about what offload in hardware does.
    Whole,
}

/// Independent random loss of UDP datagrams. ARP and neighbour discovery are spared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loss {
    /// From 0 to 1.
    pub share: f64,
    /// Shorter datagrams are never lost.
    pub min_bytes: u16,
}

/// What has passed an interface in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    /// Bytes from the Ethernet header on.
    pub bytes: u64,
    /// Frames. A whole batch is one, with one set of headers.
    pub frames: u64,
}

impl Host {
    pub(crate) fn new(switch: Namespace, number: u16) -> Result<Self> {
        let host = Self { namespace: Namespace::new()?, switch, number, delay: OnceLock::new() };
        let (port, path) = (host.port(), host.namespace.path());
        host.namespace.sysctl("ipv6/conf/default/accept_dad", "0")?;
        // The kernel takes up to a second to notice a carrier if both ends have the same index.
        let index = 1000 + u32::from(number);
        let cable = format!("type veth peer name eth0 index 2 netns {path}");
        host.switch.run(&format!("ip link add {port} index {index} master switch {cable}"), "")?;
        host.ip(&format!(
            "address add {}/16 broadcast + dev eth0\n\
             address add {}/64 dev eth0\n\
             link set lo up\n\
             link set eth0 up",
            host.ipv4(),
            host.ipv6()
        ))?;
        host.send_batches(Batches::Split)?;
        host.plug_in()?;
        Ok(host)
    }

    /// Its IPv4 address.
    pub fn ipv4(&self) -> Ipv4Addr {
        let [high, low] = self.number.to_be_bytes();
        Ipv4Addr::new(10, 90, high, low)
    }

    /// Its IPv6 address, other than the link-local one.
    pub fn ipv6(&self) -> Ipv6Addr {
        Ipv6Addr::new(0xfd90, 0, 0, 0, 0, 0, 0, self.number)
    }

    /// Starts the program and arguments of `command` here.
    pub fn spawn(&self, command: &Command) -> Result<Process> {
        Process::spawn(self.namespace.clone(), command)
    }

    /// Runs commands of `ip` here, one a line.
    pub fn ip(&self, commands: &str) -> Result {
        self.namespace.run("ip -batch -", &format!("{commands}\n")).map(drop)
    }

    /// Runs a command here, split at spaces, with `input`. Returns what it printed.
    pub fn run(&self, command: &str, input: &str) -> Result<String> {
        self.namespace.run(command, input)
    }

    /// Runs `work` on a thread that is on this host. A socket that it opens stays here.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.namespace.inside(work)
    }

    /// Joins it to `other` by a cable of their own. Both ends are named `d0`, and have no address.
    pub fn add_cable_to(&self, other: &Self) -> Result {
        // The indexes differ so that the kernel notices the carrier at once.
        let peer = format!("peer name d0 index 4 netns {}", other.namespace.path());
        self.ip(&format!("link add d0 index 3 type veth {peer}"))?;
        for host in [self, other] {
            host.ip("link set d0 addrgenmode none\nlink set d0 up")?;
        }
        let is_up = |host: &Self| host.run("ip link show d0", "").map(|it| it.contains("state UP"));
        wait_until("a link to come up", LINK_PATIENCE, || Ok(is_up(self)? && is_up(other)?))
    }

    /// Sets a value under `/proc/sys/net`, such as `ipv6/conf/eth0/mtu`.
    pub fn sysctl(&self, name: &str, value: &str) -> Result {
        self.namespace.sysctl(name, value)
    }

    /// Decides how its batches travel.
    pub fn send_batches(&self, batches: Batches) -> Result {
        let state = if batches == Batches::Whole { "on" } else { "off" };
        self.namespace.run(&format!("ethtool -K eth0 tx-udp-segmentation {state}"), "").map(drop)
    }

    /// Sets the loss of what comes to it, after [`Self::received`] has counted that.
    pub fn lose_incoming(&self, loss: impl Into<Loss>) -> Result {
        filter(&self.namespace, "loss", "eth0", 0, &loss.into().rule())
    }

    /// Sets the loss of what it sends. That happens in the switch, so the host sees no error.
    pub fn lose_outgoing(&self, loss: impl Into<Loss>) -> Result {
        filter(&self.switch, &self.port(), &self.port(), 0, &loss.into().rule())
    }

    /// Drops one unbroken stretch of the UDP that comes to it, in IP bytes counted from now.
    ///
    /// This makes an outage or an allowance exact, however busy the machine is.
    pub fn miss(&self, stretch: Range<u64>) -> Result {
        let rule = |bytes: u64, verdict: &str| match bytes {
            0 => String::new(),
            // The kernel's quotas are signed.
            _ => format!("meta l4proto udp quota until {} bytes {verdict}\n", bytes.min(1 << 62)),
        };
        let rules = rule(stretch.start, "accept") + &rule(stretch.end - stretch.start, "drop");
        filter(&self.namespace, "outage", "eth0", -1, &rules)
    }

    /// Drops exactly these of the UDP datagrams that come to it, counted from 0 and from now.
    ///
    /// `20..150` lets 20 pass and drops the next 130. It replaces an earlier [`Self::miss`].
    pub fn lose_run(&self, run: Range<u32>) -> Result {
        let matching = format!("meta l4proto udp numgen inc mod {}", u32::MAX);
        let rule = match run.len() {
            0 => String::new(),
            1 => format!("{matching} {} drop\n", run.start),
            _ => format!("{matching} {}-{} drop\n", run.start, run.end - 1),
        };
        filter(&self.namespace, "outage", "eth0", -1, &rule)
    }

    /// Adds this much to the round trip to it, half each way. Nothing is lost or reordered.
    ///
    /// A [`Self::bottleneck`] lies between the delay and the host.
    pub fn delay(&self, round_trip: Duration) -> Result {
        let line = match self.delay.get() {
            Some(line) => line,
            None => {
                let line = DelayLine::insert(&self.switch, &self.port())?;
                self.delay.get_or_init(|| line)
            }
        };
        line.set(round_trip);
        Ok(())
    }

    /// Narrows the way to it. The switch queues 10 ms of traffic and drops the rest.
    pub fn bottleneck(&self, megabits: u32) -> Result {
        let shaper = format!("tbf rate {megabits}mbit burst 64k latency 10ms");
        let command = format!("tc qdisc replace dev {} root {shaper}", self.port());
        self.switch.run(&command, "").map(drop)
    }

    /// Pulls its cable: `eth0` stays up, without a carrier.
    pub fn unplug(&self) -> Result {
        self.switch.run(&format!("ip link set {} down", self.port()), "").map(drop)
    }

    /// Puts the cable back, and returns once the link is up.
    pub fn plug_in(&self) -> Result {
        self.switch.run(&format!("ip link set {} up", self.port()), "")?;
        let is_up = |namespace: &Namespace, device: &str| -> Result<bool> {
            Ok(namespace.run(&format!("ip link show {device}"), "")?.contains("state UP"))
        };
        wait_until("a link to come up", LINK_PATIENCE, || {
            Ok(is_up(&self.switch, &self.port())? && is_up(&self.namespace, "eth0")?)
        })
    }

    /// What has left `eth0`.
    pub fn sent(&self) -> Result<Traffic> {
        Ok(Traffic { bytes: self.counter(8)?, frames: self.counter(9)? })
    }

    /// What has reached `eth0`.
    pub fn received(&self) -> Result<Traffic> {
        Ok(Traffic { bytes: self.counter(0)?, frames: self.counter(1)? })
    }

    /// How many times its programs have sent UDP over IPv4.
    pub fn udp_sends(&self) -> Result<u64> {
        self.column("snmp", "Udp:", 3)
    }

    fn counter(&self, column: usize) -> Result<u64> {
        self.column("dev", "eth0:", column)
    }

    /// A number from the last row of a table in `/proc/net` that starts with `label`.
    fn column(&self, table: &str, label: &str, column: usize) -> Result<u64> {
        let text = self.namespace.table(table)?;
        let row = text.lines().rev().find_map(|line| line.trim_start().strip_prefix(label));
        let number = row.and_then(|row| row.split_whitespace().nth(column)?.parse().ok());
        Ok(number.ok_or_else(|| io::Error::other(format!("no {label} in /proc/net/{table}")))?)
    }

    fn port(&self) -> String {
        format!("port{}", self.number)
    }
}

/// Replaces, in one step, the rules that `table` applies to what enters `device`.
fn filter(namespace: &Namespace, table: &str, device: &str, priority: i8, rules: &str) -> Result {
    let hook = format!("type filter hook ingress device {device} priority {priority}");
    let mut script = format!("add table netdev {table}\ndelete table netdev {table}\n");
    if !rules.is_empty() {
        script += &format!("table netdev {table} {{\nchain ingress {{\n{hook}\n{rules}}}\n}}\n");
    }
    namespace.run("nft -f -", &script).map(drop)
}

impl Loss {
    fn rule(self) -> String {
        const STEPS: u32 = 1_000_000;
        let matching = format!("udp length >= {}", self.min_bytes);
        match (self.share * f64::from(STEPS)).round() as u32 {
            0 => String::new(),
            STEPS.. => format!("{matching} drop\n"),
            steps => format!("{matching} numgen random mod {STEPS} < {steps} drop\n"),
        }
    }
}

impl From<f64> for Loss {
    fn from(share: f64) -> Self {
        Self { share, min_bytes: 0 }
    }
}

impl Traffic {
    /// Bytes from the IP header on.
    pub fn ip_bytes(self) -> u64 {
        self.bytes - ETHERNET_HEADER_BYTES * self.frames
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { bytes: self.bytes - earlier.bytes, frames: self.frames - earlier.frames }
    }
}
