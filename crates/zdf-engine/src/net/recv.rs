//! The receiver's socket.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use super::interface::is_broadcast;
use super::read_buffer::ReadBuffer;
use super::sys::{self, Message};
use super::{Diagnosis, Interface, OpenError, RecvOptions, Silence, wait};

/// Hears one group, on a port that it shares with other groups and receivers.
pub(crate) struct RecvSocket {
    options: RecvOptions,
    /// Unbound, and so silent, until the group is first joined.
    socket: Socket,
    /// The interface for which `socket` is bound.
    joined: Option<Interface>,
    buffer: ReceiveBuffer,
    read_buffer: ReadBuffer,
    drops: Drops,
}

impl RecvSocket {
    /// Opens the socket and joins the group.
    ///
    /// It also succeeds while the network is not ready: then [`Self::interface`] is `None`, and
    /// [`Self::rejoin`] says why and tries again.
    pub(crate) fn open(options: RecvOptions) -> Result<Self, OpenError> {
        if let Some(sender) = options.source.filter(|s| s.is_ipv6() != options.group.is_ipv6()) {
            return Err(OpenError::SourceFamily { sender, group: options.group });
        }
        let (socket, buffer) = unbound(&options)?;
        let (read_buffer, drops) = (ReadBuffer::new(), Drops::default());
        let mut this = Self { options, socket, joined: None, buffer, read_buffer, drops };
        match this.rejoin() {
            Err(error) if !error.is_transient() => Err(error),
            _ => Ok(this),
        }
    }

    /// The interface on which the group was last joined.
    pub(crate) fn interface(&self) -> Option<&Interface> {
        self.joined.as_ref()
    }

    pub(crate) fn buffer(&self) -> ReceiveBuffer {
        self.buffer
    }

    /// Chooses the interface afresh and joins again, which reminds switches that we are here.
    ///
    /// Call it only when the stream is silent: membership lapses for an instant.
    pub(crate) fn rejoin(&mut self) -> Result<&Interface, OpenError> {
        let interface = Interface::choose(&self.options.group, self.options.interface.as_ref())?;
        let group = self.options.group.address();
        if self.joined.as_ref().is_none_or(|joined| joined.index != interface.index) {
            self.bind(&interface)?;
        } else if group.is_multicast() {
            // The kernel reports a membership only when it begins. If it has lapsed, all is well.
            let _ = sys::leave(&self.socket, group, &interface);
        }
        self.joined = None;
        if group.is_multicast() {
            let join = sys::join(&self.socket, group, self.options.source, &interface);
            join.map_err(|cause| OpenError::Join {
                group: self.options.group.clone(),
                interface: interface.name.clone(),
                cause,
            })?;
        }
        Ok(self.joined.insert(interface))
    }

    /// Starts over with a new socket, since a bound one cannot move to another interface.
    fn bind(&mut self, interface: &Interface) -> Result<(), OpenError> {
        self.kernel_drops();
        (self.socket, self.buffer) = unbound(&self.options)?;
        self.joined = None;
        self.drops.messages_dropped = 0;

        let (socket, group) = (&self.socket, &self.options.group);
        // Of several sockets on one unicast address only the newest hears anything, so sharing it
        // would silently starve a receiver.
        // But a relay on all addresses must leave the port to the groups of its host's receivers.
        let is_shared = group.is_multicast() || group.address().is_unspecified();
        socket.set_reuse_address(is_shared || is_broadcast(group.address()))?;
        if group.is_ipv6() && group.is_multicast() {
            // IPv6 delivers a group from every interface on which anyone has joined it. Before
            // Linux 5.7 this takes a privilege, and without it we merely hear more.
            let _ = socket.bind_device_by_index_v6(NonZeroU32::new(interface.index));
        }
        // Binding to the group's own address keeps out whatever else comes to the port.
        socket.bind(&interface.socket_address(group).into()).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => OpenError::PortTaken(group.clone()),
            io::ErrorKind::AddrNotAvailable => OpenError::NotLocal(group.address()),
            _ => error.into(),
        })
    }

    /// Waits until [`Self::try_recv`] may have something. Safe to cancel.
    pub(crate) async fn readable(&self) {
        wait::readable(&self.socket).await;
    }

    /// The datagrams that one system call brings, each with its sender; none if none has arrived.
    pub(crate) fn try_recv(&mut self) -> impl Iterator<Item = (SocketAddr, &mut [u8])> {
        // This socket never sends, so the only failure to expect is that it is empty.
        if self.read_buffer.fill(&self.socket).is_ok() {
            self.drops.observe(self.read_buffer.messages());
        }
        // The kernel filters only multicast by source.
        let source = self.options.source;
        self.read_buffer
            .datagrams()
            .filter(move |(from, _)| source.is_none_or(|ip| ip == from.ip()))
    }

    /// How many datagrams have reached this host but found the buffer full. One system call.
    pub(crate) fn kernel_drops(&mut self) -> u64 {
        if let Ok(messages) = sys::dropped_messages(&self.socket) {
            self.drops.update(messages);
        }
        self.drops.datagrams_dropped
    }

    /// Looks at the host for reasons why nothing arrives.
    pub(crate) fn diagnose(&self, silence: Silence) -> Diagnosis {
        Diagnosis::observe(&self.options, self.joined.is_some(), silence)
    }
}

fn unbound(options: &RecvOptions) -> io::Result<(Socket, ReceiveBuffer)> {
    let socket = sys::udp_socket(options.group.address())?;
    // Otherwise another socket's membership lets in sources and interfaces that ours excludes.
    if options.group.is_ipv6() {
        socket.set_only_v6(true)?;
        // New in Linux 4.20. The bound address and the source filter cover for it where it is missing.
        sys::optional("IPV6_MULTICAST_ALL", socket.set_multicast_all_v6(false));
    } else {
        sys::optional("IP_MULTICAST_ALL", socket.set_multicast_all_v4(false));
    }
    if options.offload {
        // New in Linux 5.0. Without it the kernel splits batches for us.
        sys::optional("UDP_GRO", setsockopt(&socket, sockopt::UdpGroSegment, &true));
    }
    let buffer = ReceiveBuffer::enlarge(&socket, options.buffer_bytes);
    Ok((socket, buffer))
}

/// The kernel counts a dropped batch as one. We take it to be as large as those that got through.
#[derive(Default)]
struct Drops {
    messages_dropped: u32,
    datagrams_dropped: u64,
    recent_messages: u64,
    recent_datagrams: u64,
}

impl Drops {
    /// Enough messages for a steady mean, and few enough to follow a change of sender.
    const WINDOW: u64 = 1024;

    fn observe(&mut self, messages: &[Message]) {
        if self.recent_messages > Self::WINDOW {
            self.recent_messages /= 2;
            self.recent_datagrams /= 2;
        }
        for message in messages {
            self.recent_messages += 1;
            self.recent_datagrams += message.len.div_ceil(message.segment_len).max(1) as u64;
        }
    }

    fn update(&mut self, messages_dropped: u32) {
        let new = u64::from(messages_dropped.wrapping_sub(self.messages_dropped));
        self.messages_dropped = messages_dropped;
        let datagrams = (new * self.recent_datagrams).checked_div(self.recent_messages);
        self.datagrams_dropped += datagrams.unwrap_or(new);
    }
}

/// The receive buffer that the kernel granted. It displays as advice on raising it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiveBuffer {
    /// Its size.
    pub bytes: usize,
}

impl ReceiveBuffer {
    /// A quarter of a second at 1 Gbit/s, which outlasts a stall of the disk or the scheduler.
    const WANTED: usize = 32 << 20;
    /// What Linux gives a socket that asks for nothing.
    const DEFAULT: usize = 104 << 10;

    pub(super) fn enlarge(socket: &Socket, at_least: usize) -> Self {
        let wanted = at_least.clamp(Self::WANTED, i32::MAX as usize);
        if setsockopt(socket, sockopt::RcvBufForce, &wanted).is_err() {
            sys::optional("SO_RCVBUF", socket.set_recv_buffer_size(wanted));
        }
        // Linux reports twice what it granted: the other half is for its own bookkeeping.
        Self { bytes: socket.recv_buffer_size().map_or(Self::DEFAULT, |bytes| bytes / 2) }
    }

    /// Whether `net.core.rmem_max` cut it short.
    pub fn is_clamped(self) -> bool {
        self.bytes < Self::WANTED
    }
}

impl fmt::Display for ReceiveBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bytes >> 10 {
            kib @ ..1024 => write!(f, "the receive buffer is {kib} KiB")?,
            kib => write!(f, "the receive buffer is {} MiB", kib >> 10)?,
        }
        if self.is_clamped() {
            write!(f, "; raise it with: sysctl -w net.core.rmem_max={}", Self::WANTED)
        } else {
            write!(f, ", so this host is too slow for the stream")
        }
    }
}
