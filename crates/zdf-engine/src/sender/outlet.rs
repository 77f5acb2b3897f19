//! A sender's socket, with the account of what has left through it and come back.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use zdf_proto::{Rejected, SenderConfig};

use super::advice::Advice;
use crate::error::Error;
use crate::event::{Event, SenderCounters, emit};
use crate::net::{Batch, SendError, SendSocket};

/// The size of datagrams is fixed for a run, so only a passing fall of the MTU is worth waiting
/// out. A new start fits them to the path.
const TOO_LARGE_PATIENCE: Duration = Duration::from_secs(5);
/// A flood of reports must not stop the sending.
const REPORTS_PER_TURN: usize = 256;

pub(super) struct Outlet {
    pub(super) socket: SendSocket,
    pub(super) advice: Advice,
    pub(super) counters: SenderCounters,
    /// The UDP payload that has left.
    pub(super) bytes_sent: u64,
    /// Whether sending has failed since a batch last left.
    pub(super) failing: bool,
    /// The first of the ready batches: those that the rate has been charged for.
    charged: VecDeque<Charged>,
    /// How many of their bytes have gone.
    gone: usize,
    too_large_since: Option<Instant>,
    /// The interface that was last told of.
    interface_name: String,
}

/// A batch that the socket has yet to take in full.
struct Charged {
    len: usize,
    datagrams: usize,
    wire_bytes: usize,
}

impl Outlet {
    pub(super) fn new(config: &SenderConfig, socket: SendSocket) -> Self {
        Self {
            advice: Advice::new(config, socket.control().port()),
            interface_name: socket.interface().name,
            socket,
            counters: SenderCounters::default(),
            bytes_sent: 0,
            failing: false,
            charged: VecDeque::new(),
            gone: 0,
            too_large_since: None,
        }
    }

    /// Sends as many of the `ready` batches as the rate allows and the socket takes now, and returns
    /// how many have gone. The rest must come first in the next call.
    ///
    /// `charge` is asked once for each. It gives the length on the wire, or `None` if it is too soon.
    pub(super) fn transmit<'a>(
        &mut self,
        now: Instant,
        ready: impl Iterator<Item = zdf_proto::Batch<'a>>,
        mut charge: impl FnMut(zdf_proto::Batch<'a>) -> Option<usize>,
    ) -> Result<usize, Error> {
        let mut batches = Vec::new();
        for batch in ready {
            if batches.len() == self.charged.len() {
                let Some(wire_bytes) = charge(batch) else { break };
                let (len, datagrams) = (batch.bytes.len(), batch.datagrams().len());
                self.charged.push_back(Charged { len, datagrams, wire_bytes });
            }
            batches.push(Batch { bytes: batch.bytes, segment_len: batch.datagram_len });
        }
        if batches.is_empty() {
            return Ok(0);
        }
        let result = self.socket.try_send(&batches, &mut self.gone);
        while let Some(batch) = self.charged.front().filter(|batch| batch.len <= self.gone) {
            self.gone -= batch.len;
            self.bytes_sent += batch.len as u64;
            self.failing = false;
            self.counters.datagrams += batch.datagrams as u64;
            self.counters.wire_bytes += batch.wire_bytes as u64;
            self.advice.sent(now);
            self.charged.pop_front();
            self.too_large_since = None;
        }
        result.or_else(|error| self.send_failed(now, error))?;
        Ok(batches.len() - self.charged.len())
    }

    /// The next call to [`Self::transmit`] brings other batches.
    pub(super) fn forget_unsent(&mut self) {
        self.charged.clear();
        self.gone = 0;
        self.socket.forget_unsent();
    }

    /// Fails only if waiting cannot help.
    pub(super) fn send_failed(&mut self, now: Instant, error: SendError) -> Result<(), Error> {
        let error = Arc::new(error);
        self.counters.send_errors += 1;
        self.advice.send_failed(now, &error);
        self.failing = self.socket.is_blocked();
        if matches!(*error, SendError::TooLarge(_))
            && now - *self.too_large_since.get_or_insert(now) >= TOO_LARGE_PATIENCE
        {
            return Err(Error::Send(error));
        }
        Ok(())
    }

    /// Gives the reports that have come to `handle`, and sends its replies.
    pub(super) fn read_reports(
        &mut self,
        mut handle: impl FnMut(SocketAddr, &mut [u8]) -> Result<Option<Vec<u8>>, Rejected>,
    ) {
        let (control, mut buffer) = (self.socket.control(), [0; 1500]);
        for _ in 0..REPORTS_PER_TURN {
            let Some((ends, datagram)) = control.try_recv(&mut buffer) else { break };
            let handled = handle(ends.remote, datagram);
            if let Ok(Some(reply)) = &handled {
                control.reply(ends, reply);
            }
            match handled {
                Ok(_) => self.counters.reports += 1,
                Err(reason) => {
                    *self.counters.rejected.entry(reason.label()).or_default() += 1;
                    tracing::debug!("dropped a datagram from {}: {reason}", ends.remote);
                }
            }
        }
    }

    /// Tells if the socket has moved to another interface.
    pub(super) fn watch_interface(&mut self) {
        let interface = self.socket.interface();
        if interface.name != self.interface_name {
            self.interface_name.clone_from(&interface.name);
            emit(Event::InterfaceChanged(interface));
        }
    }
}
