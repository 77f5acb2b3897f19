//! Spacing datagrams out in time.

use std::time::{Duration, Instant};

use crate::Rate;

/// Timers fire late by a millisecond or, on a busy host, several. So much lost time is made up.
pub(super) const CREDIT: Duration = Duration::from_millis(8);

pub(super) struct Pacer {
    /// When all that has been sent has had its time on the wire.
    free_at: Instant,
}

impl Pacer {
    pub(super) fn new(now: Instant) -> Self {
        Self { free_at: now }
    }

    pub(super) fn free_at(&self) -> Instant {
        self.free_at
    }

    pub(super) fn charge(&mut self, now: Instant, wire_bytes: usize, rate: Rate) {
        let earliest = now.checked_sub(CREDIT).unwrap_or(now);
        self.free_at = self.free_at.max(earliest) + rate.time_for(wire_bytes);
    }
}
