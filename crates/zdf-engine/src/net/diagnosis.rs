//! Why nothing arrives: what can be seen from this host, and what to check beyond it.

use std::fmt;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use super::address::Address;
use super::interface::{is_broadcast, routed_source};
use super::link::Link;
use super::sys::Device;
use super::{Check, Group, Interface, InterfaceError, OpenError, RecvOptions};

/// No network uses this address (RFC 5737), so only a default route leads to it.
const NOWHERE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
/// A host that runs containers has dozens of interfaces.
const MAX_OTHERS: usize = 4;

/// The kind of silence, which decides the likely causes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Silence {
    NeverHeard,
    Stopped,
}

/// Facts about this host. They display as where we listen, then one indented line for each thing
/// to check, with what was seen before what is only common.
#[derive(Debug)]
pub struct Diagnosis {
    group: Group,
    source: Option<IpAddr>,
    silence: Silence,
    listening: Result<Surroundings, OpenError>,
}

#[derive(Debug)]
struct Surroundings {
    interface: Interface,
    others: Vec<String>,
    broadcast: bool,
    reverse_path: ReversePath,
    /// Whether a route leads to the source, or to anywhere if the source is unknown.
    route_back: bool,
    contained: bool,
    firewall: Option<Firewall>,
}

/// The setting of `rp_filter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ReversePath {
    Off,
    Strict,
    Loose,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Firewall {
    Firewalld,
    Ufw,
}

impl Diagnosis {
    pub(super) fn observe(options: &RecvOptions, joined: bool, silence: Silence) -> Self {
        let RecvOptions { group, source, .. } = options.clone();
        let listening = match Interface::choose(&group, options.interface.as_ref()) {
            Ok(interface) if joined => Ok(Surroundings::observe(interface, options)),
            Ok(interface) if group.is_multicast() => Err(OpenError::Join {
                group: group.clone(),
                interface: interface.name,
                cause: std::io::ErrorKind::NotConnected.into(),
            }),
            Ok(_) | Err(InterfaceError::NoRoute(_)) => Err(OpenError::NotLocal(group.address())),
            Err(error) => Err(error.into()),
        };
        Self { group, source, silence, listening }
    }

    /// The group that is silent.
    pub fn group(&self) -> &Group {
        &self.group
    }

    /// Why the group cannot be heard at all, if that is the cause.
    pub fn error(&self) -> Option<&OpenError> {
        self.listening.as_ref().err()
    }

    /// What has happened, without the things to check.
    pub fn summary(&self) -> String {
        let nothing = match self.silence {
            Silence::NeverHeard => "nothing has arrived",
            Silence::Stopped => "nothing arrives any more",
        };
        match &self.listening {
            Ok(seen) => format!("{nothing} for {} on {}", self.group, seen.interface),
            Err(error) => format!("cannot listen to {}: {error}", self.group),
        }
    }

    /// The likely causes, with what was seen before what is only common.
    pub fn checks(&self) -> Vec<Check> {
        let Ok(seen) = &self.listening else { return Vec::new() };
        let (name, port) = (|| seen.interface.name.clone(), self.group.port());
        let multicast = self.group.is_multicast();
        let mut checks = Vec::new();
        let mut check = |applies: bool, check| checks.extend(applies.then_some(check));

        if self.silence == Silence::Stopped {
            check(true, Check::SenderEnded);
            check(multicast, Check::MembershipExpired);
            return checks;
        }
        check(true, Check::SenderRunning(self.group.clone()));
        if let Some(source) = self.source {
            check(true, Check::OnlySource(source));
        }
        if matches!(seen.interface.address, Address::Ip(ip) if ip.is_loopback()) {
            check(true, Check::Loopback(name()));
            return checks;
        }
        check(multicast && !seen.others.is_empty(), Check::OtherInterfaces(seen.others.clone()));
        check(seen.contained && (multicast || seen.broadcast), Check::Container);
        let filtered = match seen.reverse_path {
            ReversePath::Off => false,
            // Without an address on the interface, the kernel makes the loose check strict.
            _ if matches!(seen.interface.address, Address::Hardware(_)) => true,
            ReversePath::Strict => !seen.route_back || !seen.others.is_empty(),
            ReversePath::Loose => !seen.route_back,
        };
        check(filtered, Check::ReversePathFilter(name()));
        check(!seen.route_back && !filtered, Check::NoRouteBack);
        let advice = Firewall::how_to_open(seen.firewall, port);
        check(true, Check::Firewall { advice, interface: name(), port });
        check(multicast, Check::Ttl);
        check(multicast, Check::Querier);
        check(seen.broadcast, Check::Broadcast);
        checks
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        self.checks().iter().try_for_each(|check| write!(f, "\n  {check}"))
    }
}

impl Surroundings {
    fn observe(interface: Interface, options: &RecvOptions) -> Self {
        let group = options.group.address();
        let links = Link::all().unwrap_or_default().into_iter();
        let others = links.filter(|link| link.name != interface.name && link.is_usable(group));
        let far = options.source.or(group.is_ipv4().then_some(NOWHERE.into()));
        let far = far.filter(|ip| !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()));
        Self {
            others: others.map(|link| link.name).take(MAX_OTHERS).collect(),
            broadcast: is_broadcast(group),
            reverse_path: ReversePath::observe(&interface, group),
            route_back: far.is_none_or(|ip| routed_source(ip).is_some()),
            contained: Device::named(&interface.name).is_ok_and(|device| device.is_veth()),
            firewall: Firewall::observe(),
            interface,
        }
    }
}

impl ReversePath {
    fn observe(interface: &Interface, group: IpAddr) -> Self {
        let setting = |name: &str| {
            let text = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"));
            text.ok()?.trim().parse::<u8>().ok()
        };
        // The kernel applies the larger of the two.
        match setting("all").max(setting(&interface.name)) {
            _ if group.is_ipv6() => Self::Off,
            None | Some(0) => Self::Off,
            Some(1) => Self::Strict,
            Some(_) => Self::Loose,
        }
    }
}

impl Firewall {
    /// How to let a UDP port in on this host.
    pub(crate) fn advice(port: u16) -> String {
        Self::how_to_open(Self::observe(), port)
    }

    fn how_to_open(firewall: Option<Self>, port: u16) -> String {
        match firewall {
            Some(Self::Firewalld) => {
                format!("firewalld is running: firewall-cmd --add-port={port}/udp")
            }
            Some(Self::Ufw) => format!("ufw is enabled: ufw allow {port}/udp"),
            None => format!("a firewall must let in UDP port {port}"),
        }
    }

    /// Reading the rules takes a privilege, but the usual front ends leave traces.
    fn observe() -> Option<Self> {
        let ufw = fs::read_to_string("/etc/ufw/ufw.conf").unwrap_or_default();
        if ufw.lines().any(|line| line.trim() == "ENABLED=yes") {
            return Some(Self::Ufw);
        }
        Path::new("/run/firewalld").exists().then_some(Self::Firewalld)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The message on a plain host with one interface, after `change`.
    fn message(group: &str, silence: Silence, change: impl FnOnce(&mut Surroundings)) -> String {
        let address = Address::Ip(Ipv4Addr::new(10, 0, 0, 2).into());
        let mut seen = Surroundings {
            interface: Interface {
                name: "eth0".into(),
                index: 2,
                address,
                source: None,
                mtu: 1500,
            },
            others: Vec::new(),
            broadcast: false,
            reverse_path: ReversePath::Loose,
            route_back: true,
            contained: false,
            firewall: None,
        };
        change(&mut seen);
        let group = group.parse().unwrap();
        Diagnosis { group, source: None, silence, listening: Ok(seen) }.to_string()
    }

    #[test]
    fn says_where_it_listens_and_names_the_causes_that_cannot_be_seen() {
        let text = message("239.1.1.1:7", Silence::NeverHeard, |_| {});
        assert!(text.starts_with("nothing has arrived for 239.1.1.1:7 on eth0 (10.0.0.2)\n"));
        for cause in ["UDP port 7", "TTL", "querier"] {
            assert!(text.contains(cause), "{cause} in {text}");
        }
    }

    #[test]
    fn names_a_visible_cause_only_when_it_is_there() {
        type Change = fn(&mut Surroundings);
        let cases: [(&str, Change); 7] = [
            ("rp_filter", |seen| seen.interface.address = Address::Hardware([2; 6])),
            ("behind wlan0", |seen| seen.others.push("wlan0".into())),
            ("container", |seen| seen.contained = true),
            ("ufw allow 9070/udp", |seen| seen.firewall = Some(Firewall::Ufw)),
            ("rp_filter", |seen| seen.route_back = false),
            ("rp_filter", |seen| {
                seen.reverse_path = ReversePath::Strict;
                seen.others.push("eth1".into());
            }),
            ("no route", |seen| (seen.reverse_path, seen.route_back) = (ReversePath::Off, false)),
        ];
        for (cause, change) in cases {
            assert!(message("239.1.1.1", Silence::NeverHeard, change).contains(cause), "{cause}");
            assert!(!message("239.1.1.1", Silence::NeverHeard, |_| {}).contains(cause), "{cause}");
        }
    }

    #[test]
    fn a_stream_that_stopped_points_at_the_querier_and_not_at_the_firewall() {
        let text = message("239.1.1.1", Silence::Stopped, |_| {});
        assert!(text.contains("querier") && !text.contains("firewall"), "{text}");
    }

    #[test]
    fn unicast_gets_no_advice_about_multicast() {
        let text = message("10.0.0.2", Silence::NeverHeard, |seen| seen.contained = true);
        assert!(!text.contains("multicast") && !text.contains("IGMP"), "{text}");
    }
}
