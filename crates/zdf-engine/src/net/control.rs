//! A port of one's own, for reports and their acknowledgements.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Group, OpenError, sys};

/// An error that an earlier datagram provoked fails one later call, whatever that call is for. On
/// a third failure in a row the fault is the call's own.
pub(super) const ATTEMPTS: usize = 3;

/// Sends and receives single small datagrams on a port of its own.
///
/// It never blocks and never fails: the protocol repeats whatever matters.
pub(crate) struct ControlSocket {
    socket: Watched,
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
        Ok(Self { socket: Watched::new(socket)? })
    }

    pub(crate) fn port(&self) -> u16 {
        let address = self.socket().local_addr().ok().and_then(|address| address.as_socket());
        address.expect("it is bound to an IP address").port()
    }

    /// Waits until [`Self::try_recv`] may have something. Safe to cancel.
    pub(crate) async fn readable(&self) {
        self.socket.readable().await;
    }

    /// The next datagram that has arrived, cut to the length of `buffer`.
    pub(crate) fn try_recv<'a>(&self, buffer: &'a mut [u8]) -> Option<(SocketAddr, &'a mut [u8])> {
        let (len, from) = self.socket.read(|socket| retried(|| socket.recv_from(buffer))).ok()?;
        Some((from, &mut buffer[..len]))
    }

    /// Says whether the kernel took the datagram.
    pub(crate) fn try_send(&self, to: SocketAddr, datagram: &[u8]) -> bool {
        retried(|| self.socket().send_to(datagram, &to.into()))
            .inspect_err(|error| tracing::debug!("cannot send to {to}: {error}"))
            .is_ok()
    }

    pub(super) fn socket(&self) -> SockRef<'_> {
        self.socket.get()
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

/// A socket that tokio watches for input only, so that sending wakes nobody.
pub(super) struct Watched(AsyncFd<UdpSocket>);

impl Watched {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        sys::register(socket, Interest::READABLE).map(Self)
    }

    pub(super) fn get(&self) -> SockRef<'_> {
        self.0.get_ref().into()
    }

    pub(super) async fn readable(&self) {
        // A socket that is never empty must not starve timers and signals.
        tokio::task::coop::consume_budget().await;
        if self.0.readable().await.is_err() {
            // The runtime is shutting down, and is about to drop this task.
            std::future::pending().await
        }
    }

    /// Asks the kernel even if tokio has seen no input: a busy caller may not have let it look.
    pub(super) fn read<T>(
        &self,
        mut call: impl FnMut(&UdpSocket) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut asked = false;
        let result = self.0.try_io(Interest::READABLE, |socket| {
            asked = true;
            call(socket)
        });
        if asked { result } else { call(self.0.get_ref()) }
    }
}
