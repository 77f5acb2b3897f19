//! Choosing the interface to send from or listen on.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::path::Path;

use zdf_proto::Rate;

use super::address::{Address, family, is_link_scoped};
use super::link::{Link, select};
use super::netlink::{self, Route};
use super::sys::{self, Device};
use super::{Group, InterfaceChoice, InterfaceError};

/// Access points send multicast at their lowest basic rate, which is often 6 Mbit/s.
const WIFI_START: Rate = Rate::from_bits_per_second(5_000_000);
/// A tenth of the commonest wired link.
const UNKNOWN_START: Rate = Rate::from_bits_per_second(100_000_000);

/// An interface that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// What the kernel calls it.
    pub name: String,
    pub(crate) index: u32,
    pub(crate) address: Address,
    /// What datagrams are sent from. It may be the address of another interface.
    pub(super) source: Option<IpAddr>,
    /// The least of the interface's, its MTU for IPv6 if the group is IPv6, and the route's.
    pub mtu: usize,
}

impl Interface {
    /// The one named, else the one that the routing table picks, else the only usable one.
    pub(crate) fn choose(
        group: &Group,
        choice: Option<&InterfaceChoice>,
    ) -> Result<Self, InterfaceError> {
        let mut links = Link::all().map_err(InterfaceError::Unlisted)?;
        if let Some(InterfaceChoice::Name(name)) = choice {
            Link::learn_name(&mut links, name);
        }
        group.scope().inspect(|name| Link::learn_name(&mut links, name));
        let (target, chosen) = (group.address(), chosen_route(group));
        let (link, own) = select(&links, group, choice, chosen)?;

        let named = choice.is_some() || group.scope().is_some();
        let routed = !named && chosen.index == Some(link.index);
        let route = if routed {
            Some(chosen)
        } else {
            Route::to(target, group.port(), Some(link.index)).ok()
        };
        // For IPv4 multicast the kernel borrows another interface's address itself; for IPv6 never.
        let borrowed = || links.iter().find_map(Link::global_ipv6).filter(|_| target.is_ipv6());
        let source = (chosen.source.filter(|_| routed).or(own))
            .or_else(|| route.and_then(|route| route.source.or_else(borrowed)));

        // The question fails only if the interface has gone since it was listed.
        let mtu = Device::named(&link.name).and_then(|device| device.mtu());
        let mtu = mtu.map_err(|_| InterfaceError::Down(link.name.clone()))?;
        let ipv6_mtu = target.is_ipv6().then(|| netlink::ipv6_mtu(link.index)).flatten();
        let limits = [ipv6_mtu, route.and_then(|route| route.mtu)];
        Ok(Self {
            name: link.name.clone(),
            index: link.index,
            address: own.map_or(Address::Hardware(link.hardware), Address::Ip),
            source,
            mtu: limits.into_iter().flatten().fold(mtu, usize::min),
        })
    }

    /// Like [`Self::choose`], but there must be a source address: hosts drop what has none.
    pub(super) fn choose_for_sending(
        group: &Group,
        choice: Option<&InterfaceChoice>,
    ) -> Result<Self, InterfaceError> {
        match Self::choose(group, choice)? {
            Self { name, source: None, .. } => {
                Err(InterfaceError::NoAddress { name, family: family(group.address()) })
            }
            interface => Ok(interface),
        }
    }

    /// Where an automatic rate starts.
    pub(crate) fn starting_rate(&self) -> Rate {
        let wireless = Path::new("/sys/class/net").join(&self.name).join("phy80211").exists();
        starting_rate(wireless, Device::named(&self.name).ok().and_then(|d| d.megabits()))
    }

    /// The group's address, scoped to this interface where IPv6 needs that.
    pub(super) fn socket_address(&self, group: &Group) -> SocketAddr {
        match group.address() {
            IpAddr::V6(ip) if is_link_scoped(ip.into()) => {
                SocketAddrV6::new(ip, group.port(), 0, self.index).into()
            }
            ip => SocketAddr::new(ip, group.port()),
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address, self.source) {
            (Address::Ip(own), Some(source)) if own != source => {
                write!(f, "{} ({own}, sending as {source})", self.name)
            }
            (Address::Ip(own), _) => write!(f, "{} ({own})", self.name),
            (_, Some(source)) => write!(f, "{} (no address, sending as {source})", self.name),
            (_, None) => write!(f, "{} (no address)", self.name),
        }
    }
}

fn starting_rate(wireless: bool, megabits: Option<u32>) -> Rate {
    match megabits {
        _ if wireless => WIFI_START,
        Some(megabits) => Rate::from_bits_per_second(u64::from(megabits) * 1_000_000 / 10),
        None => UNKNOWN_START,
    }
}

/// What the routing table says of the group. It is empty if the table says nothing.
fn chosen_route(group: &Group) -> Route {
    let target = group.address();
    match Route::to(target, group.port(), None) {
        // Of the routes that every IPv6 interface has, the kernel merely takes the first.
        Ok(route)
            if (route.source.is_none() || is_link_scoped(target))
                && Route::is_automatic(target, group.port()) =>
        {
            Route::default()
        }
        Ok(route) if route.index.is_some() || !is_link_scoped(target) => route,
        // A sandbox or an emulator may not know the question, and still route.
        _ => Route { source: routed_source(target), ..Route::default() },
    }
}

/// The address from which the routing table would send to `target`. Connecting sends nothing.
pub(super) fn routed_source(target: IpAddr) -> Option<IpAddr> {
    let socket = sys::udp_socket(target).ok()?;
    socket.set_broadcast(true).ok()?;
    socket.connect(&SocketAddr::new(target, 1).into()).ok()?;
    Some(socket.local_addr().ok()?.as_socket()?.ip())
}

/// Only the kernel knows which addresses are a subnet's broadcast: it refuses to connect to those.
pub(super) fn is_broadcast(target: IpAddr) -> bool {
    let IpAddr::V4(ip) = target else { return false };
    let connect = || sys::udp_socket(target)?.connect(&SocketAddr::new(target, 1).into());
    ip.is_broadcast() || connect().is_err_and(|e| e.kind() == io::ErrorKind::PermissionDenied)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_starts_at_a_tenth_of_the_link_unless_it_is_wireless() {
        assert_eq!(starting_rate(false, Some(2500)).bits_per_second(), 250_000_000);
        assert_eq!(starting_rate(false, None), UNKNOWN_START);
        assert_eq!(starting_rate(true, Some(866)), WIFI_START);
    }
}
