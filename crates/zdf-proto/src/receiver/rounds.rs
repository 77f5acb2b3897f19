//! Telling whether a publication is still on the air, when its sender announces many in turn.

use std::time::{Duration, Instant};

use super::liveness::SILENCE;

/// Beacons go round at most 80 publications a second.
const SHORTEST_TURN: Duration = Duration::from_micros(12_500);
/// A publication has left the air once it has missed this many turns.
const TURNS_MISSED: u32 = 3;

/// Counts announcements. At a low rate, only their number tells how far a round has come.
pub(super) struct Rounds {
    heard: u64,
    last_heard: Instant,
}

/// The time, and the count of announcements, by which a publication must have been heard again.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    by_time: Instant,
    by_count: u64,
}

impl Rounds {
    pub(super) fn new(now: Instant) -> Self {
        Self { heard: 0, last_heard: now }
    }

    /// Counts an announcement of one of `on_air` publications, and returns its next turn.
    pub(super) fn hear(&mut self, now: Instant, on_air: u32) -> Turn {
        (self.heard, self.last_heard) = (self.heard + 1, now);
        let others = TURNS_MISSED * on_air.saturating_sub(1);
        Turn {
            by_time: now + SILENCE + others * SHORTEST_TURN,
            by_count: self.heard + u64::from(others),
        }
    }

    /// Whether the turn may yet come.
    pub(super) fn awaits(&self, now: Instant, turn: Turn) -> bool {
        now < turn.by_time || self.heard < turn.by_count && now - self.last_heard < SILENCE
    }
}
