//! The fixed amount that a block gets for hosts that cannot ask, and its spread over time.
//!
//! One rule covers an outage, at any rate and with any pauses in the input: a block is finished
//! once its quota has been sent outside the stretch of that length in which it got most. Among many
//! blocks that take turns, that costs a little more. A block that is alone gets its quota twice,
//! an outage apart.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::sender::carousel;
use crate::sender::packets::Kind;

/// A block's quota goes out in so many turns.
const TURNS: u32 = 32;
/// The sweep covers no smaller block. Its source packets go first instead, on top of the quota, so
/// that a clean link is sure to deliver it.
const SMALLEST_SWEPT: u32 = 64;
/// An order leaves a little after it is made, and the pacer may then catch up in a burst.
const SLACK: Duration = Duration::from_millis(20);

pub(super) struct Spread {
    quota: u32,
    source_first: u32,
    seed: u64,
    sent: u32,
    outage: Duration,
    /// The turns that one outage could take together with a packet sent now, each with the time
    /// when that ends; their packets; and the most that those have been.
    exposed: VecDeque<(Instant, u32)>,
    exposed_packets: u32,
    most_exposed: u32,
}

impl Spread {
    pub(super) fn new(k: u32, redundancy: f64, outage: Duration, seed: u64) -> Self {
        let source_first = if k < SMALLEST_SWEPT { k } else { 0 };
        Self {
            quota: carousel::quota(k, redundancy).saturating_add(source_first),
            source_first,
            seed,
            sent: 0,
            outage,
            exposed: VecDeque::new(),
            exposed_packets: 0,
            most_exposed: 0,
        }
    }

    pub(super) fn quota(&self) -> u32 {
        self.quota
    }

    pub(super) fn is_finished(&self) -> bool {
        self.left() == 0
    }

    fn left(&self) -> u32 {
        self.quota.saturating_add(self.most_exposed) - self.sent
    }

    /// How many packets are of use now. More than a quota within one outage never are.
    pub(super) fn room(&mut self, now: Instant) -> u32 {
        while let Some(&(_, packets)) = self.exposed.front().filter(|(until, _)| *until <= now) {
            self.exposed_packets -= packets;
            self.exposed.pop_front();
        }
        self.left().min(self.quota - self.exposed_packets)
    }

    /// When a block that has no room gets some.
    pub(super) fn resumes_at(&self) -> Option<Instant> {
        self.exposed.front().filter(|_| !self.is_finished()).map(|&(until, _)| until)
    }

    /// The packets of one turn, of at most `limit`. There must be [room](Self::room).
    pub(super) fn take(&mut self, now: Instant, limit: u32) -> (Kind, u32) {
        let most = self.room(now).min(self.quota.div_ceil(TURNS)).min(limit);
        let (kind, count) = match self.source_first.saturating_sub(self.sent) {
            0 => (Kind::Sweep { seed: self.seed, first: self.sent.into() }, most),
            left => (Kind::Source { first: self.sent as u16 }, most.min(left)),
        };
        self.sent += count;
        if !self.outage.is_zero() {
            self.exposed.push_back((now + self.outage + SLACK, count));
            self.exposed_packets += count;
            self.most_exposed = self.most_exposed.max(self.exposed_packets);
        }
        (kind, count)
    }
}
