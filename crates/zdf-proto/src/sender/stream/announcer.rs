//! When a stream is announced.

use std::time::{Duration, Instant};

use crate::Rate;

/// Announcements also show that the sender is alive, so they go on while its input pauses.
const PERIOD: Duration = Duration::from_millis(100);
/// On a slow link they take one part in so many, and still come this often.
const PARTS: usize = 20;
const LONGEST_PERIOD: Duration = Duration::from_secs(1);
/// Well under what a receiver keeps while it waits for an announcement.
const MAX_SPACING: u32 = 512;
/// The start and the end are each announced this many times in quick succession.
const REPEATS: u32 = 8;
/// A host learns that it has lost the last packets before a pause only from what follows them. So
/// an announcement follows at once, and again after this long, twice as long, and so on.
const FIRST_PROBE_GAP: Duration = Duration::from_millis(5);

pub(super) struct Announcer {
    wire_len: usize,
    last: Option<Instant>,
    last_packets: Option<Instant>,
    packets_since: u32,
    repeats_left: u32,
}

impl Announcer {
    pub(super) fn new(wire_len: usize) -> Self {
        Self { wire_len, last: None, last_packets: None, packets_since: 0, repeats_left: REPEATS }
    }

    /// Whether one is due, even though there are packets to send.
    pub(super) fn is_due(&self, now: Instant, rate: Rate) -> bool {
        let spacing = if self.is_repeating() { 1 } else { MAX_SPACING };
        self.packets_since >= spacing || self.last.is_none_or(|at| now >= at + self.period(rate))
    }

    /// When one is due if there is nothing else to send.
    pub(super) fn due_when_idle(&self, now: Instant, rate: Rate, probes: bool) -> Instant {
        let last = self.last.unwrap_or(now);
        match self.last_packets.filter(|_| probes) {
            Some(_) if self.packets_since > 0 => now,
            Some(at) => last + (last - at).clamp(FIRST_PROBE_GAP, self.period(rate)),
            None => last + self.period(rate),
        }
    }

    fn period(&self, rate: Rate) -> Duration {
        rate.time_for(PARTS * self.wire_len).clamp(PERIOD, LONGEST_PERIOD)
    }

    pub(super) fn repeat(&mut self) {
        self.repeats_left = REPEATS;
    }

    pub(super) fn is_repeating(&self) -> bool {
        self.repeats_left > 0
    }

    pub(super) fn count_announcement(&mut self, now: Instant) {
        (self.last, self.packets_since) = (Some(now), 0);
        self.repeats_left = self.repeats_left.saturating_sub(1);
    }

    pub(super) fn count_packets(&mut self, now: Instant, packets: u32) {
        self.last_packets = Some(now);
        self.packets_since = self.packets_since.saturating_add(packets);
    }

    /// Whether packets have gone out of late, so that a host's loss says something about the rate.
    pub(super) fn is_busy(&self, now: Instant, round_trip: Duration) -> bool {
        self.last_packets.is_some_and(|at| now - at <= PERIOD + round_trip)
    }
}
