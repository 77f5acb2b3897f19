//! What kind an address is.

use std::fmt;
use std::net::IpAddr;

/// What tells this host from the others on an interface, even from its clones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Ip(IpAddr),
    /// The interface has no address in the group's family, as a data diode's card may not.
    Hardware([u8; 6]),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Hardware(bytes) => bytes.map(|byte| format!("{byte:02x}")).join(":").fmt(f),
        }
    }
}

/// Whether naming an interface is not enough to reach `target`.
pub(super) fn needs_route(target: IpAddr) -> bool {
    let everyone = matches!(target, IpAddr::V4(ip) if ip.is_broadcast());
    !(target.is_multicast() || everyone || is_link_scoped(target))
}

/// Whether this is an IPv6 address that means something only together with an interface.
pub(super) fn is_link_scoped(address: IpAddr) -> bool {
    let IpAddr::V6(ip) = address else { return false };
    ip.is_unicast_link_local() || (ip.is_multicast() && ip.octets()[1] & 0xf <= 2)
}

pub(super) fn family(address: IpAddr) -> &'static str {
    if address.is_ipv6() { "IPv6" } else { "IPv4" }
}
