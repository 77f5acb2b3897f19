//! Sending each batch to some relays as well as to the group.
//!
//! The copies leave from the sender's one socket, so all reports come to one port.

use std::io;
use std::net::SocketAddr;

use nix::errno::Errno;
use socket2::Socket;

use super::batch::Unsent;
use super::control::ATTEMPTS;
use super::sys::{self, Egress};
use super::{Group, SendError};

/// One relay's share of the sending.
pub(super) struct Copies {
    relay: Group,
    /// How many bytes it is ahead of the group.
    lead: usize,
    offload: bool,
}

impl Copies {
    pub(super) fn new(relay: Group, offload: bool) -> Self {
        Self { relay, lead: 0, offload }
    }

    /// Sends what the group has yet to get. It fails only if the socket is full. A relay that cannot
    /// be reached loses its copies, so that it holds up nobody else, and the reason is returned.
    pub(super) fn send(
        &mut self,
        socket: &Socket,
        unsent: &Unsent<'_>,
        mut drain_errors: impl FnMut(),
    ) -> io::Result<Option<SendError>> {
        let to = SocketAddr::new(self.relay.address(), self.relay.port()).into();
        let egress = Egress { index: 0, source: sys::unspecified(self.relay.address()) };
        let mut rest = Unsent { batches: unsent.batches, offset: unsent.offset + self.lead };
        let (mut offload, mut failures) = (self.offload, 0);
        while rest.messages(offload).next().is_some() {
            let error = match sys::send_messages(socket, &to, egress, rest.messages(offload)) {
                Ok(count) => {
                    rest.advance(count, offload);
                    (self.lead, self.offload, failures) = (rest.offset - unsent.offset, offload, 0);
                    continue;
                }
                Err(error) => error,
            };
            drain_errors();
            match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
                Errno::EAGAIN => return Err(error),
                Errno::EIO | Errno::EINVAL if offload => offload = false,
                errno if errno == Errno::ENOBUFS || failures + 1 == ATTEMPTS => {
                    rest.advance(usize::MAX, offload);
                    self.lead = rest.offset - unsent.offset;
                    // A full queue is congestion, which the hosts behind it report as loss.
                    let relay = self.relay.clone();
                    return Ok((errno != Errno::ENOBUFS).then_some(SendError::Relay(relay, error)));
                }
                _ => failures += 1,
            }
        }
        Ok(None)
    }

    /// The group has got so many more bytes.
    pub(super) fn follow(&mut self, bytes: usize) {
        self.lead = self.lead.saturating_sub(bytes);
    }
}
