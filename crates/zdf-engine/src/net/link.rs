//! This host's interfaces, and the rule that picks one for a group.

use std::io;
use std::net::IpAddr;

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

use super::address::{family, is_link_scoped, needs_route};
use super::netlink::{self, Route};
use super::{Group, InterfaceChoice, InterfaceError};

/// An interface in any state.
pub(super) struct Link {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) hardware: [u8; 6],
    /// Those of its alternative names that the operator has used.
    other_names: Vec<String>,
    flags: InterfaceFlags,
    addresses: Vec<IpAddr>,
}

impl Link {
    pub(super) fn all() -> io::Result<Vec<Self>> {
        let mut links: Vec<Self> = Vec::new();
        for entry in getifaddrs()? {
            // An address with a label is listed under a name like `eth0:1`.
            let name = entry.interface_name.split(':').next().unwrap_or_default();
            let at = links.iter().position(|link| link.name == name).unwrap_or_else(|| {
                let (name, flags) = (name.to_owned(), entry.flags);
                let (hardware, other_names, addresses) = Default::default();
                links.push(Self { name, index: 0, hardware, other_names, flags, addresses });
                links.len() - 1
            });
            let address = entry.address.as_ref();
            let v4 = address.and_then(|a| a.as_sockaddr_in()).map(|a| IpAddr::V4(a.ip()));
            let v6 = address.and_then(|a| a.as_sockaddr_in6()).map(|a| IpAddr::V6(a.ip()));
            links[at].addresses.extend(v4.or(v6));
            if let Some(hardware) = address.and_then(|a| a.as_link_addr()) {
                links[at].index = hardware.ifindex() as u32;
                links[at].hardware = hardware.addr().unwrap_or_default();
            }
        }
        // A tunnel has no hardware address to carry its index.
        for link in links.iter_mut().filter(|link| link.index == 0) {
            link.index = nix::net::if_::if_nametoindex(link.name.as_str()).unwrap_or(0);
        }
        Ok(links)
    }

    /// Lets [`select`] know `name`, if that is an alternative name of one of `links`.
    pub(super) fn learn_name(links: &mut [Self], name: &str) {
        if links.iter().all(|link| link.name != name)
            && let Some(index) = netlink::index_of(name)
            && let Some(link) = links.iter_mut().find(|link| link.index == index)
        {
            link.other_names.push(name.into());
        }
    }

    /// Whether it could carry `group` to another host now, and is worth choosing unasked.
    pub(super) fn is_usable(&self, group: IpAddr) -> bool {
        let able = !group.is_multicast() || self.flags.contains(InterfaceFlags::IFF_MULTICAST);
        able && !self.flags.contains(InterfaceFlags::IFF_LOOPBACK)
            && self.check_up().is_ok()
            && self.address(group, None).is_some()
    }

    fn check_up(&self) -> Result<(), InterfaceError> {
        if !self.flags.contains(InterfaceFlags::IFF_UP) {
            return Err(InterfaceError::Down(self.name.clone()));
        }
        if !self.flags.contains(InterfaceFlags::IFF_RUNNING) {
            return Err(InterfaceError::NoCarrier(self.name.clone()));
        }
        Ok(())
    }

    /// Its own address to use for `group`, which is `preferred` if it has that.
    pub(super) fn address(&self, group: IpAddr, preferred: Option<IpAddr>) -> Option<IpAddr> {
        let addresses = self.addresses.iter().copied().filter(|a| a.is_ipv6() == group.is_ipv6());
        addresses
            .min_by_key(|&a| (Some(a) != preferred, is_link_scoped(a) != is_link_scoped(group)))
    }

    /// One of its addresses that can be the source of IPv6 datagrams on another interface.
    pub(super) fn global_ipv6(&self) -> Option<IpAddr> {
        let is_global = |a: &IpAddr| a.is_ipv6() && !a.is_loopback() && !is_link_scoped(*a);
        self.addresses.iter().copied().find(is_global).filter(|_| self.check_up().is_ok())
    }

    fn is(&self, choice: &InterfaceChoice) -> bool {
        match choice {
            InterfaceChoice::Name(name) => {
                *name == self.name
                    || self.other_names.contains(name)
                    || name.parse() == Ok(self.index)
            }
            InterfaceChoice::Address(address) => self.addresses.contains(address),
        }
    }

    fn carries(&self, route: Route) -> bool {
        match route.index {
            Some(index) => index == self.index,
            None => route.source.is_some_and(|source| self.addresses.contains(&source)),
        }
    }
}

/// The interface that is named, else the one that `route` leads through, else the only usable one.
/// It is up, and comes with its own address for the group if it has one.
pub(super) fn select<'a>(
    links: &'a [Link],
    group: &Group,
    choice: Option<&InterfaceChoice>,
    route: Route,
) -> Result<(&'a Link, Option<IpAddr>), InterfaceError> {
    let target = group.address();
    let scope = group.scope().map(|scope| InterfaceChoice::Name(scope.into()));
    let preferred = match choice {
        Some(&InterfaceChoice::Address(ip)) if ip.is_ipv6() && target.is_ipv4() => {
            return Err(InterfaceError::Family(ip));
        }
        Some(&InterfaceChoice::Address(ip)) => Some(ip),
        _ => route.source,
    };
    let link = if let Some(wanted) = choice.or(scope.as_ref()) {
        links.iter().find(|link| link.is(wanted)).ok_or_else(|| InterfaceError::Missing {
            wanted: wanted.clone(),
            present: links.iter().map(|link| link.name.clone()).collect(),
        })?
    } else if let Some(link) = links.iter().find(|link| link.carries(route)) {
        link
    } else {
        only_usable(links, target)?
    };
    if let Some(scope) = scope.filter(|scope| !link.is(scope)) {
        let (scope, name) = (scope.to_string(), link.name.clone());
        return Err(InterfaceError::ScopeConflict { scope, name });
    }
    link.check_up()?;
    Ok((link, link.address(target, preferred)))
}

fn only_usable(links: &[Link], group: IpAddr) -> Result<&Link, InterfaceError> {
    let usable: Vec<_> = links.iter().filter(|link| link.is_usable(group)).collect();
    match usable[..] {
        [] => Err(InterfaceError::NoneUsable(family(group))),
        _ if needs_route(group) => Err(InterfaceError::NoRoute(group)),
        [only] => Ok(only),
        _ => {
            let candidates = usable.iter().map(|link| link.name.clone()).collect();
            Err(InterfaceError::Ambiguous { group, candidates })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READY: InterfaceFlags = InterfaceFlags::IFF_UP
        .union(InterfaceFlags::IFF_RUNNING)
        .union(InterfaceFlags::IFF_MULTICAST);

    /// Loopback, two usable interfaces of which one has IPv6, one down and one unplugged.
    fn host() -> Vec<Link> {
        let links: [(_, _, &[_]); 5] = [
            ("lo", READY | InterfaceFlags::IFF_LOOPBACK, &["127.0.0.1", "::1"]),
            ("eth0", READY, &["10.0.0.1", "10.0.0.2", "fe80::1", "fd00::1"]),
            ("eth1", READY, &["10.1.0.1"]),
            ("eth2", InterfaceFlags::IFF_MULTICAST, &["10.2.0.1"]),
            ("eth3", READY - InterfaceFlags::IFF_RUNNING, &["10.3.0.1"]),
        ];
        let link = |(index, (name, flags, addresses)): (u32, (&str, _, &[&str]))| Link {
            name: name.into(),
            index,
            hardware: [0; 6],
            other_names: vec![format!("also-known-as-{name}")],
            flags,
            addresses: addresses.iter().map(|a| a.parse().unwrap()).collect(),
        };
        (1..).zip(links).map(link).collect()
    }

    fn pick(group: &str, choice: &str, routed: &str) -> Result<String, InterfaceError> {
        let (links, group) = (host(), group.parse().unwrap());
        let route = Route { source: routed.parse().ok(), ..Route::default() };
        select(&links, &group, choice.parse().ok().as_ref(), route).map(shown)
    }

    fn shown((link, address): (&Link, Option<IpAddr>)) -> String {
        format!("{} {}", link.name, address.map_or("alone".into(), |it| it.to_string()))
    }

    #[test]
    fn the_interface_of_the_route_beats_that_of_its_source() {
        let route = Route { index: Some(3), source: "fd00::1".parse().ok(), mtu: None };
        let (links, group) = (host(), "ff15::1".parse().unwrap());
        assert_eq!(shown(select(&links, &group, None, route).unwrap()), "eth1 alone");
    }

    #[test]
    fn two_names_of_one_interface_do_not_conflict() {
        assert_eq!(pick("ff02::1%also-known-as-eth0", "eth0", "").unwrap(), "eth0 fe80::1");
    }

    #[test]
    fn a_choice_beats_the_route_which_beats_the_only_usable_one() {
        assert_eq!(pick("239.1.1.1", "eth0", "10.1.0.1").unwrap(), "eth0 10.0.0.1");
        assert_eq!(pick("239.1.1.1", "10.0.0.2", "10.0.0.1").unwrap(), "eth0 10.0.0.2");
        assert_eq!(pick("239.1.1.1", "", "10.1.0.1").unwrap(), "eth1 10.1.0.1");
        assert_eq!(pick("ff15::1", "", "").unwrap(), "eth0 fd00::1");
    }

    #[test]
    fn a_scope_names_the_interface_and_a_link_local_group_gets_a_link_local_source() {
        assert_eq!(pick("ff02::1%eth0", "", "").unwrap(), "eth0 fe80::1");
        assert_eq!(pick("ff02::1%2", "eth0", "").unwrap(), "eth0 fe80::1");
        assert!(pick("ff02::1%eth1", "eth0", "").unwrap_err().is_usage());
    }

    #[test]
    fn several_candidates_and_no_route_is_wrong_usage_that_lists_them() {
        let error = pick("239.1.1.1", "", "").unwrap_err();
        assert!(error.is_usage() && !error.is_transient());
        assert!(error.to_string().ends_with("could: eth0, eth1"), "{error}");
    }

    #[test]
    fn an_interface_that_is_not_ready_is_worth_waiting_for() {
        for (group, choice, cause) in [
            ("239.1.1.1", "eth9", "no interface eth9"),
            ("239.1.1.1", "eth2", "eth2 is down"),
            ("239.1.1.1", "eth3", "no carrier"),
            ("192.0.2.1", "", "no route"),
        ] {
            let error = pick(group, choice, "").unwrap_err();
            assert!(error.is_transient() && error.to_string().contains(cause), "{error}");
        }
    }
}
