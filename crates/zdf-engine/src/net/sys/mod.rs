//! The system calls that socket2 and nix do not wrap, or wrap only with an allocation per call.
#![allow(unsafe_code)]

mod device;
mod membership;
mod single;

use std::fmt::Display;
use std::io;
use std::mem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

use nix::libc::{self, c_int};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub(super) use self::device::Device;
pub(super) use self::membership::{join, leave};
pub(crate) use self::single::Ends;
pub(super) use self::single::{next_error, receive_one, tell_local_address};

/// Messages in one system call. At 64 the call's own cost is already lost among the copies.
pub(super) const MAX_MESSAGES: usize = 64;

/// A C type of which all zeros is a value.
///
/// # Safety
///
/// The type holds only integers and raw pointers.
unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: zero is a valid integer and a valid raw pointer.
        unsafe { mem::zeroed() }
    }
}

macro_rules! plain {
    ($($type:ty),*) => {$(
        // SAFETY: a C struct of integers and raw pointers.
        unsafe impl Plain for $type {}
    )*};
}
plain!(libc::mmsghdr, libc::iovec, libc::cmsghdr, libc::ifreq, libc::msghdr);
plain!(libc::sockaddr_in6, libc::group_req, libc::group_source_req);
plain!([u8; size_of::<libc::in6_pktinfo>()], [c_int; 32]);

/// One control message, laid out as `CMSG_SPACE` does it: the header's alignment pads the end.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control<T> {
    header: libc::cmsghdr,
    _align: [usize; 0],
    value: T,
}

impl<T> Control<T> {
    fn new(level: c_int, kind: c_int, value: T) -> Self {
        let mut header = libc::cmsghdr::zeroed();
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<T>()) as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        Self { header, _align: [], value }
    }
}

/// A segment length, followed by the interface and source address in either family.
#[repr(C)]
#[derive(Clone, Copy)]
struct SendControl {
    segment: Control<u16>,
    egress: EgressControl,
}

#[repr(C)]
#[derive(Clone, Copy)]
union EgressControl {
    v4: Control<libc::in_pktinfo>,
    v6: Control<libc::in6_pktinfo>,
}

/// The way out. An index of 0 and an unspecified address each leave the choice to the kernel.
#[derive(Clone, Copy)]
pub(super) struct Egress {
    pub(super) index: u32,
    pub(super) source: IpAddr,
}

impl Egress {
    /// The control message and its length.
    fn control(self) -> (EgressControl, usize) {
        match self.source {
            IpAddr::V4(source) => {
                let info = libc::in_pktinfo {
                    ipi_ifindex: self.index as _,
                    ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                let v4 = Control::new(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
                (EgressControl { v4 }, size_of_val(&v4))
            }
            IpAddr::V6(source) => {
                let info = libc::in6_pktinfo {
                    ipi6_ifindex: self.index as _,
                    ipi6_addr: libc::in6_addr { s6_addr: source.octets() },
                };
                let v6 = Control::new(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
                (EgressControl { v6 }, size_of_val(&v6))
            }
        }
    }
}

/// A non-blocking UDP socket in the family of `address`.
pub(super) fn udp_socket(address: IpAddr) -> io::Result<Socket> {
    let domain = if address.is_ipv6() { Domain::IPV6 } else { Domain::IPV4 };
    Socket::new(domain, Type::DGRAM.nonblocking(), Some(Protocol::UDP))
}

/// Has tokio watch `socket` until the result is dropped.
pub(super) fn watch(
    socket: BorrowedFd<'_>,
    interest: Interest,
) -> io::Result<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: a borrowed descriptor stays open for as long as the result lives, and this module's
    // users never take the mutable reference through which it could be replaced.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

/// The address that means "any" in the family of `address`.
pub(super) fn unspecified(address: IpAddr) -> IpAddr {
    if address.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

/// Sends up to [`MAX_MESSAGES`] and says how many went. The kernel cuts a message that is longer
/// than its segment length into datagrams.
pub(super) fn send_messages<'a>(
    socket: &Socket,
    to: &SockAddr,
    egress: Egress,
    messages: impl Iterator<Item = (&'a [u8], u16)>,
) -> io::Result<usize> {
    let (egress, egress_len) = egress.control();
    let segment = Control::new(libc::SOL_UDP, libc::UDP_SEGMENT, 0);
    let mut controls = [SendControl { segment, egress }; MAX_MESSAGES];
    let mut parts = [libc::iovec::zeroed(); MAX_MESSAGES];
    let mut headers = [libc::mmsghdr::zeroed(); MAX_MESSAGES];
    let mut count = 0;
    let slots = headers.iter_mut().zip(&mut parts).zip(&mut controls);
    for (((header, part), control), (bytes, segment_len)) in slots.zip(messages) {
        *part = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let header = &mut header.msg_hdr;
        header.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_namelen = to.len();
        header.msg_iov = part;
        header.msg_iovlen = 1;
        if bytes.len() > usize::from(segment_len) {
            control.segment.value = segment_len;
            header.msg_control = ptr::from_mut(control).cast();
            header.msg_controllen = (size_of_val(&segment) + egress_len) as _;
        } else {
            header.msg_control = (&raw mut control.egress).cast();
            header.msg_controllen = egress_len as _;
        }
        count += 1;
    }
    // SAFETY: the first `count` headers point at an address, bytes and control messages that
    // outlive the call and are as long as stated. The kernel writes only to the headers.
    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) })
}

/// One message from the kernel: datagrams of one length, of which the last may be shorter.
pub(super) struct Message {
    pub(super) from: SocketAddr,
    pub(super) len: usize,
    pub(super) segment_len: usize,
}

/// Fills up to [`MAX_MESSAGES`] slots, and appends one entry to `messages` for each.
pub(super) fn receive_messages<'a>(
    socket: &Socket,
    slots: impl Iterator<Item = &'a mut [u8]>,
    messages: &mut Vec<Message>,
) -> io::Result<()> {
    let mut controls = [Control::<c_int>::new(0, 0, 0); MAX_MESSAGES];
    let mut names = [libc::sockaddr_in6::zeroed(); MAX_MESSAGES];
    let mut parts = [libc::iovec::zeroed(); MAX_MESSAGES];
    let mut headers = [libc::mmsghdr::zeroed(); MAX_MESSAGES];
    let mut count = 0;
    let entries = headers.iter_mut().zip(&mut parts).zip(&mut names).zip(&mut controls);
    for ((((header, part), name), control), slot) in entries.zip(slots) {
        *part = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
        let header = &mut header.msg_hdr;
        header.msg_namelen = size_of_val(name) as _;
        header.msg_name = ptr::from_mut(name).cast();
        header.msg_iov = part;
        header.msg_iovlen = 1;
        header.msg_controllen = size_of_val(control) as _;
        header.msg_control = ptr::from_mut(control).cast();
        count += 1;
    }
    // SAFETY: the first `count` headers point at names, slots and control buffers that are borrowed
    // exclusively for the call, are as long as stated, and may hold any bytes.
    let filled = checked(unsafe {
        libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0, ptr::null_mut())
    })?;
    for ((header, name), control) in headers[..filled].iter().zip(&names).zip(&controls) {
        let truncated = header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
        let len = if truncated { 0 } else { header.msg_len as usize };
        let kind = (control.header.cmsg_level, control.header.cmsg_type);
        let batched = kind == (libc::SOL_UDP, libc::UDP_GRO);
        let segment_len = if batched { control.value as usize } else { len };
        messages.push(Message { from: socket_address(name), len, segment_len: segment_len.max(1) });
    }
    Ok(())
}

/// Reads an address of either family from storage that fits the larger.
fn socket_address(name: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    if c_int::from(name.sin6_family) == libc::AF_INET {
        // `sockaddr_in` keeps its address where `sockaddr_in6` keeps the flow label.
        (name.sin6_flowinfo.to_ne_bytes(), port).into()
    } else {
        SocketAddrV6::new(name.sin6_addr.s6_addr.into(), port, 0, name.sin6_scope_id).into()
    }
}

fn level(address: IpAddr) -> c_int {
    if address.is_ipv6() { libc::IPPROTO_IPV6 } else { libc::IPPROTO_IP }
}

/// Makes a datagram above the path's MTU an error, where it would otherwise be cut in pieces.
pub(super) fn forbid_fragments(socket: &Socket, family: IpAddr) -> io::Result<()> {
    let (name, value) = match family {
        IpAddr::V4(_) => (libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO),
        IpAddr::V6(_) => (libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO),
    };
    set_option(socket, level(family), name, &value)
}

/// Makes the kernel refuse offloaded batches, as it does on an interface that cannot checksum them.
#[cfg(test)]
pub(super) fn omit_checksums(socket: &Socket) {
    const SO_NO_CHECK: c_int = 11;
    set_option(socket, libc::SOL_SOCKET, SO_NO_CHECK, &1).unwrap();
}

/// Takes the result of setting an option that only adds speed or diagnosis. Old kernels, sandboxes
/// and emulators lack some.
pub(super) fn optional(option: &str, result: Result<(), impl Display>) {
    if let Err(error) = result {
        tracing::debug!("going on without the socket option {option}: {error}");
    }
}

fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel reads at most `len` bytes, and `value` has that many.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// Messages that the kernel has dropped on their way into this socket. The count wraps.
pub(super) fn dropped_messages(socket: &Socket) -> io::Result<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let mut info = [0u32; DROPS + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    let (fd, out) = (socket.as_raw_fd(), info.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `len` bytes, and `info` has that many.
    checked(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut len) })?;
    Ok(info[DROPS])
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
