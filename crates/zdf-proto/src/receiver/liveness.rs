//! Noticing that a sender is heard no more.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Five heartbeats, or fifty beacons.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
const MAX_SENDERS: usize = 64;
/// A single run is expected to end, and is shown for this long afterwards.
const FORGET_AFTER: Duration = Duration::from_secs(3600);

/// A sender that a receiver hears, or has heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeardSender {
    /// Where its datagrams come from.
    pub address: SocketAddr,
    /// When the latest came.
    pub last_heard: Instant,
    /// Whether it runs until it is stopped, so that its silence means trouble.
    pub lasting: bool,
    /// Whether it has fallen silent.
    pub silent: bool,
    first_heard: Instant,
}

#[derive(Default)]
pub(super) struct Liveness {
    /// The busiest is kept first, since every datagram looks its sender up.
    senders: Vec<HeardSender>,
}

impl Liveness {
    pub(super) fn senders(&self) -> &[HeardSender] {
        &self.senders
    }

    pub(super) fn hear(&mut self, now: Instant, address: SocketAddr) {
        let at = self.senders.iter().position(|it| it.address == address).unwrap_or_else(|| {
            if self.senders.len() == MAX_SENDERS {
                self.senders.sort_by_key(|it| std::cmp::Reverse((it.lasting, it.last_heard)));
                self.senders.pop();
            }
            let (first_heard, last_heard) = (now, now);
            let new =
                HeardSender { address, first_heard, last_heard, lasting: false, silent: false };
            self.senders.push(new);
            self.senders.len() - 1
        });
        self.senders.swap(0, at);
        (self.senders[0].last_heard, self.senders[0].silent) = (now, false);
    }

    pub(super) fn set_lasting(&mut self, address: SocketAddr, lasting: bool) {
        if let Some(sender) = self.senders.iter_mut().find(|it| it.address == address) {
            sender.lasting = lasting;
        }
    }

    /// Returns the senders that have just fallen silent. One that a later run on the same host has
    /// taken over from is only forgotten, and so is one whose relay has restarted.
    pub(super) fn review(&mut self, now: Instant) -> Vec<HeardSender> {
        let all = self.senders.clone();
        let is_succeeded = |old: &HeardSender| {
            let succeeds = |new: &HeardSender| {
                new.address != old.address
                    && new.address.ip() == old.address.ip()
                    && new.first_heard >= old.last_heard
                    && (new.lasting || !old.lasting)
            };
            all.iter().any(succeeds)
        };
        let mut fallen = Vec::new();
        self.senders.retain_mut(|sender| {
            let silence = now - sender.last_heard;
            if silence < SILENCE {
                return true;
            }
            if is_succeeded(sender) || !sender.lasting && sender.silent && silence > FORGET_AFTER {
                return false;
            }
            if !std::mem::replace(&mut sender.silent, true) {
                fallen.push(*sender);
            }
            true
        });
        fallen
    }
}
