//! A port of one's own, for reports and their acknowledgements.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;

use super::sys::{self, Egress};
use super::{Ends, Group, OpenError, wait};

/// An error that an earlier datagram provoked fails one later call, whatever that call is for. On
/// a third failure in a row the fault is the call's own.
pub(super) const ATTEMPTS: usize = 3;

/// Sends and receives single small datagrams on a port of its own.
///
/// It never blocks and never fails: the protocol repeats whatever matters.
pub(crate) struct ControlSocket {
    socket: Socket,
}

impl ControlSocket {
    /// Opens one in the group's address family, on an ephemeral port. It needs no interface.
    pub(crate) fn open(group: &Group) -> Result<Self, OpenError> {
        Self::open_at(group, 0)
    }

    pub(super) fn open_at(group: &Group, port: u16) -> Result<Self, OpenError> {
        Self::bind(sys::udp_socket(group.address())?, group, port)
    }

    pub(super) fn bind(socket: Socket, group: &Group, port: u16) -> Result<Self, OpenError> {
        if group.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        let any = sys::unspecified(group.address());
        socket.bind(&SocketAddr::new(any, port).into()).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse if port != 0 => OpenError::PortTaken(Group::new(any, port)),
            _ => error.into(),
        })?;
        sys::optional("PKTINFO", sys::tell_local_address(&socket, any));
        Ok(Self { socket })
    }

    pub(crate) fn port(&self) -> u16 {
        let address = self.socket.local_addr().ok().and_then(|address| address.as_socket());
        address.expect("it is bound to an IP address").port()
    }

    /// Waits until [`Self::try_recv`] may have something. Safe to cancel.
    pub(crate) async fn readable(&self) {
        wait::readable(&self.socket).await;
    }

    /// The next datagram that has arrived, cut to the length of `buffer`.
    pub(crate) fn try_recv<'a>(&self, buffer: &'a mut [u8]) -> Option<(Ends, &'a mut [u8])> {
        let (len, ends) = retried(|| sys::receive_one(&self.socket, buffer)).ok()?;
        Some((ends, &mut buffer[..len]))
    }

    /// Answers from the address that was asked, since a relay or a NAT takes no other answer. If
    /// that address has gone, the kernel chooses.
    pub(crate) fn reply(&self, Ends { remote, local }: Ends, datagram: &[u8]) {
        let (to, egress) = (remote.into(), Egress { index: 0, source: local });
        let message = || [(datagram, u16::MAX)].into_iter();
        if retried(|| sys::send_messages(&self.socket, &to, egress, message())).is_err() {
            self.try_send(remote, datagram);
        }
    }

    /// Says whether the kernel took the datagram.
    pub(crate) fn try_send(&self, to: SocketAddr, datagram: &[u8]) -> bool {
        retried(|| self.socket.send_to(datagram, &to.into()))
            .inspect_err(|error| tracing::debug!("cannot send to {to}: {error}"))
            .is_ok()
    }

    pub(super) fn socket(&self) -> &Socket {
        &self.socket
    }
}

fn retried<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..ATTEMPTS {
        match call() {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {}
            result => return result,
        }
    }
    call()
}
