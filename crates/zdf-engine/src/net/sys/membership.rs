//! Joining and leaving multicast groups.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::libc;
use socket2::{SockAddr, Socket};

use super::{Plain, level, set_option};
use crate::net::address::Address;
use crate::net::interface::Interface;

/// Joins `group` on an interface, for one source or for all.
pub(in crate::net) fn join(
    socket: &Socket,
    group: IpAddr,
    source: Option<IpAddr>,
    interface: &Interface,
) -> io::Result<()> {
    let index = interface.index;
    let Some(source) = source else {
        let joined =
            set_option(socket, level(group), libc::MCAST_JOIN_GROUP, &request(group, index));
        // qemu knows only the older options, and of IPv4's only the form that takes an address.
        return match (group, interface.address) {
            _ if !is_unknown_option(&joined) => joined,
            (IpAddr::V4(ip), Address::Ip(IpAddr::V4(own))) => socket.join_multicast_v4(&ip, &own),
            (IpAddr::V6(ip), _) => socket.join_multicast_v6(&ip, index),
            _ => joined,
        };
    };
    let mut request = libc::group_source_req::zeroed();
    request.gsr_interface = index;
    request.gsr_group = storage(group);
    request.gsr_source = storage(source);
    set_option(socket, level(group), libc::MCAST_JOIN_SOURCE_GROUP, &request)
}

/// Undoes either kind of [`join`].
pub(in crate::net) fn leave(
    socket: &Socket,
    group: IpAddr,
    interface: &Interface,
) -> io::Result<()> {
    let index = interface.index;
    let left = set_option(socket, level(group), libc::MCAST_LEAVE_GROUP, &request(group, index));
    match (group, interface.address) {
        _ if !is_unknown_option(&left) => left,
        (IpAddr::V4(ip), Address::Ip(IpAddr::V4(own))) => socket.leave_multicast_v4(&ip, &own),
        (IpAddr::V6(ip), _) => socket.leave_multicast_v6(&ip, index),
        _ => left,
    }
}

fn is_unknown_option(result: &io::Result<()>) -> bool {
    result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ENOPROTOOPT))
}

fn request(group: IpAddr, index: u32) -> libc::group_req {
    let mut request = libc::group_req::zeroed();
    request.gr_interface = index;
    request.gr_group = storage(group);
    request
}

fn storage(address: IpAddr) -> libc::sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: socket2's storage wraps this very type.
    *unsafe { storage.view_as::<libc::sockaddr_storage>() }
}
