//! Receiving one message: a datagram with the local address that it came to, or an error.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::{self, c_int};
use socket2::Socket;

use super::{Control, Plain, level, set_option, socket_address, unspecified};

/// The two ends of a datagram that has arrived.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ends {
    pub(crate) remote: SocketAddr,
    /// Unspecified where the kernel does not say.
    pub(crate) local: IpAddr,
}

/// Asks for the local address of each datagram.
pub(in crate::net) fn tell_local_address(socket: &Socket, family: IpAddr) -> io::Result<()> {
    let name = if family.is_ipv6() { libc::IPV6_RECVPKTINFO } else { libc::IP_PKTINFO };
    set_option(socket, level(family), name, &c_int::from(true))
}

/// Returns the datagram's length, which is cut to that of `buffer`.
pub(in crate::net) fn receive_one(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
    let (len, remote, control) =
        receive(socket, buffer, [0_u8; size_of::<libc::in6_pktinfo>()], 0)?;
    let local = match ((control.header.cmsg_level, control.header.cmsg_type), control.value) {
        // `in_pktinfo` has the interface first, and `in6_pktinfo` has it last.
        ((libc::IPPROTO_IP, libc::IP_PKTINFO), [_, _, _, _, a, b, c, d, ..]) => {
            Ipv4Addr::new(a, b, c, d).into()
        }
        ((libc::IPPROTO_IPV6, libc::IPV6_PKTINFO), [address @ .., _, _, _, _]) => address.into(),
        _ => unspecified(remote.ip()),
    };
    Ok((len, Ends { remote, local }))
}

/// Takes one entry from the error queue: where the datagram was going, and what became of it.
///
/// The control message is read at fixed places and no length in it is believed, since an emulator
/// may leave it unwritten. An entry that makes no sense has an unknown error.
pub(in crate::net) fn next_error(socket: &Socket) -> Option<(SocketAddr, Errno)> {
    // Room for a local address, for `sock_extended_err` and for the address that reported the error.
    let room = [0 as c_int; 32];
    // With no room for data, qemu reports success and never asks the kernel.
    let (_, to, control) = receive(socket, &mut [0], room, libc::MSG_ERRQUEUE).ok()?;
    // `sock_extended_err` begins with the error. A message with the local address may come first.
    let skipped = match (control.header.cmsg_level, control.header.cmsg_type) {
        (libc::IPPROTO_IP, libc::IP_RECVERR) | (libc::IPPROTO_IPV6, libc::IPV6_RECVERR) => Some(0),
        (libc::IPPROTO_IP, libc::IP_PKTINFO) => Some(size_of::<Control<libc::in_pktinfo>>()),
        (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(size_of::<Control<libc::in6_pktinfo>>()),
        _ => None,
    };
    let errno = Errno::from_raw(skipped.map_or(0, |len| control.value[len / size_of::<c_int>()]));
    Some((to, errno))
}

/// One `recvmsg`. Returns the length, the other end, and the control messages, which overwrite `room`.
fn receive<T: Plain>(
    socket: &Socket,
    buffer: &mut [u8],
    room: T,
    flags: c_int,
) -> io::Result<(usize, SocketAddr, Control<T>)> {
    let mut control = Control::new(0, 0, room);
    let mut name = libc::sockaddr_in6::zeroed();
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let mut header = libc::msghdr::zeroed();
    header.msg_iov = &raw mut part;
    header.msg_iovlen = 1;
    header.msg_namelen = size_of_val(&name) as _;
    header.msg_name = (&raw mut name).cast();
    header.msg_controllen = size_of_val(&control) as _;
    header.msg_control = (&raw mut control).cast();
    // SAFETY: the header points at a name, a buffer and a control buffer that outlive the call, are
    // as long as stated, and may hold any bytes.
    let len = Errno::result(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, flags) })?;
    Ok((len as usize, socket_address(&name), control))
}
