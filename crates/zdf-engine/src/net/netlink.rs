//! Questions to the kernel about routes and interfaces, as rtnetlink(7) describes them.

use std::io::{self, Read};
use std::iter;
use std::net::IpAddr;

use nix::libc;
use socket2::{Domain, Socket, Type};

/// The lengths of `nlmsghdr`, `rtmsg` and `ifinfomsg`.
const HEADER_BYTES: usize = 16;
const ROUTE_BYTES: usize = 12;
const LINK_BYTES: usize = 16;
/// An interface takes about 2 KiB to describe, and its alternative names at most 64 KiB.
const MAX_ANSWER_BYTES: usize = 96 << 10;

// From linux/rtnetlink.h, if_link.h and ipv6.h. The libc crate lacks them on some targets.
const RTA_IP_PROTO: u16 = 27;
const RTA_DPORT: u16 = 29;
const RTAX_MTU: u16 = 2;
const RTM_F_FIB_MATCH: u32 = 0x2000;
const IFLA_ALT_IFNAME: u16 = 53;
const IFLA_INET6_CONF: u16 = 2;
const DEVCONF_MTU6: usize = 2;
/// The metric of the routes that the kernel gives every IPv6 interface.
const AUTOMATIC_METRIC: u32 = 256;

/// How the kernel would send to an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Route {
    /// The interface. It is unknown for this host's own addresses, which all go through `lo`.
    pub(super) index: Option<u32>,
    /// It may be an address of any interface.
    pub(super) source: Option<IpAddr>,
    /// The route's own, or what the kernel has learnt of the path.
    pub(super) mtu: Option<usize>,
}

impl Route {
    /// The route for UDP to `target` and `port`, through the interface `through` if one is given.
    pub(super) fn to(target: IpAddr, port: u16, through: Option<u32>) -> io::Result<Self> {
        ask_route(target, port, through, 0).map(|answer| Self::read(&answer))
    }

    /// Whether the route to `target` is one that every IPv6 interface has, so that nobody chose it.
    pub(super) fn is_automatic(target: IpAddr, port: u16) -> bool {
        let IpAddr::V6(ip) = target else { return false };
        let prefix = if ip.is_multicast() { 8 } else { 64 };
        ask_route(target, port, None, RTM_F_FIB_MATCH).is_ok_and(|answer| {
            let metric = find(answer.get(ROUTE_BYTES..), libc::RTA_PRIORITY).and_then(number);
            answer.get(1) == Some(&prefix) && metric == Some(AUTOMATIC_METRIC)
        })
    }

    fn read(answer: &[u8]) -> Self {
        let attribute = |kind| find(answer.get(ROUTE_BYTES..), kind);
        let is_local = answer.get(7) == Some(&libc::RTN_LOCAL);
        let mtu = find(attribute(libc::RTA_METRICS), RTAX_MTU).and_then(number);
        Self {
            index: attribute(libc::RTA_OIF).and_then(number).filter(|_| !is_local),
            source: attribute(libc::RTA_PREFSRC).and_then(address),
            mtu: mtu.filter(|&mtu| mtu > 0).map(|mtu| mtu as usize),
        }
    }
}

/// The index of the interface that has this alternative name.
pub(super) fn index_of(name: &str) -> Option<u32> {
    let mut question = vec![0; LINK_BYTES];
    append(&mut question, IFLA_ALT_IFNAME, &[name.as_bytes(), b"\0"].concat());
    number(ask(libc::RTM_GETLINK, &question).ok()?.get(4..)?)
}

/// An interface's MTU for IPv6, which a router's advertisement or a sysctl may have lowered.
pub(super) fn ipv6_mtu(index: u32) -> Option<usize> {
    let mut question = [0; LINK_BYTES];
    question[4..8].copy_from_slice(&index.to_ne_bytes());
    read_ipv6_mtu(&ask(libc::RTM_GETLINK, &question).ok()?)
}

fn read_ipv6_mtu(answer: &[u8]) -> Option<usize> {
    let families = find(answer.get(LINK_BYTES..), libc::IFLA_AF_SPEC);
    let settings = find(find(families, libc::AF_INET6 as u16), IFLA_INET6_CONF)?;
    number(settings.get(4 * DEVCONF_MTU6..)?).map(|mtu| mtu as usize)
}

fn ask_route(target: IpAddr, port: u16, through: Option<u32>, flags: u32) -> io::Result<Vec<u8>> {
    let (family, octets) = match target {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    let mut question = vec![family as u8, 8 * octets.len() as u8, 0, 0, 0, 0, 0, 0];
    question.extend(flags.to_ne_bytes());
    append(&mut question, libc::RTA_DST, &octets);
    // Routing rules may match on these two.
    append(&mut question, RTA_IP_PROTO, &[libc::IPPROTO_UDP as u8]);
    append(&mut question, RTA_DPORT, &port.to_be_bytes());
    if let Some(index) = through {
        append(&mut question, libc::RTA_OIF, &index.to_ne_bytes());
    }
    ask(libc::RTM_GETROUTE, &question)
}

/// Returns the answer without its header. The kernel answers before the question's call returns.
fn ask(kind: u16, question: &[u8]) -> io::Result<Vec<u8>> {
    let (domain, protocol) = (Domain::from(libc::AF_NETLINK), libc::NETLINK_ROUTE.into());
    let mut socket = Socket::new(domain, Type::DGRAM.nonblocking(), Some(protocol))?;
    let len = ((HEADER_BYTES + question.len()) as u32).to_ne_bytes();
    let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
    socket.send(&[&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], question].concat())?;
    let mut answer = vec![0; MAX_ANSWER_BYTES];
    let len = socket.read(&mut answer)?;
    body(&answer[..len]).map(<[u8]>::to_vec)
}

fn body(message: &[u8]) -> io::Result<&[u8]> {
    let body = number(message).and_then(|len| message.get(HEADER_BYTES..len as usize));
    let body = body.ok_or(io::ErrorKind::InvalidData)?;
    if message[4..6] != (libc::NLMSG_ERROR as u16).to_ne_bytes() {
        return Ok(body);
    }
    Err(io::Error::from_raw_os_error((number(body).unwrap_or(0) as i32).wrapping_neg()))
}

fn append(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(value);
    message.resize(message.len().next_multiple_of(4), 0);
}

/// The value of the first attribute of a kind.
fn find(attributes: Option<&[u8]>, wanted: u16) -> Option<&[u8]> {
    let mut rest = attributes?;
    let next = || {
        let [a, b, c, d] = *rest.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..len)?;
        rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16, value))
    };
    iter::from_fn(next).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_address_of_this_host_has_a_source_and_no_interface() {
        let own = IpAddr::from([127, 0, 0, 1]);
        let route = Route::to(own, 9, None).unwrap();
        assert_eq!((route.index, route.source), (None, Some(own)));
    }

    #[test]
    fn interfaces_are_found_by_name() {
        assert_eq!(index_of("lo"), nix::net::if_::if_nametoindex("lo").ok());
        assert_eq!(index_of(&"x".repeat(127)), None);
    }

    proptest! {
        /// Small numbers make lengths and kinds that mean something.
        #[test]
        fn no_answer_causes_a_panic(
            words in prop::collection::vec(prop_oneof![9 => 0..32_u16, 1 => any::<u16>()], 0..64),
        ) {
            let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
            for end in 0..=bytes.len() {
                let answer = &bytes[..end];
                let _ = (body(answer), Route::read(answer), read_ipv6_mtu(answer));
            }
        }
    }
}
