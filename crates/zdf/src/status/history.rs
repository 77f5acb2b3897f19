//! The rate over the last minutes, and the loss over the last seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const STEP: Duration = Duration::from_secs(1);
const STEPS: usize = 301;
/// The loss follows about this many of the latest datagrams, as a sender's figure for a host does.
const LOSS_MEMORY: f64 = 4000.0;

#[derive(Default)]
pub(super) struct History {
    /// In bits a second.
    rates: VecDeque<u64>,
    /// The start of the present step, and the total of bytes then.
    step: Option<(Instant, u64)>,
    /// The totals of datagrams heard and lost, as last given.
    datagrams: (u64, u64),
    /// Decaying sums of datagrams.
    recently_sent: f64,
    recently_lost: f64,
}

impl History {
    /// The totals start again from zero.
    pub(super) fn restart(&mut self) {
        (self.step, self.datagrams) = (None, (0, 0));
    }

    pub(super) fn add(&mut self, time: Instant, total_bytes: u64) {
        let (start, before) = *self.step.get_or_insert((time, total_bytes));
        if time - start >= STEP {
            self.rates.drain(..self.rates.len().saturating_sub(STEPS - 1));
            let bits = 8.0 * total_bytes.saturating_sub(before) as f64;
            self.rates.push_back((bits / (time - start).as_secs_f64()) as u64);
            self.step = Some((time, total_bytes));
        }
    }

    pub(super) fn add_datagrams(&mut self, total_heard: u64, total_lost: u64) {
        let before = std::mem::replace(&mut self.datagrams, (total_heard, total_lost));
        let lost = total_lost.saturating_sub(before.1) as f64;
        let sent = total_heard.saturating_sub(before.0) as f64 + lost;
        let kept = LOSS_MEMORY / (LOSS_MEMORY + sent);
        self.recently_sent = self.recently_sent * kept + sent;
        self.recently_lost = self.recently_lost * kept + lost;
    }

    pub(super) fn rate(&self) -> u64 {
        self.rates.back().copied().unwrap_or(0)
    }

    /// Oldest first.
    pub(super) fn rates(&self) -> impl Iterator<Item = u64> {
        self.rates.iter().copied()
    }

    pub(super) fn loss(&self) -> f64 {
        self.recently_lost / self.recently_sent.max(1.0)
    }
}
