//! The counts of packets that matter for a block.

use crate::Profile;

/// The paper's code seldom decodes with less.
const PAPER_OVERHEAD: f64 = 0.08;

#[derive(Clone, Copy)]
pub(super) struct Thresholds {
    /// The source packets.
    pub(super) k: u16,
    /// The first attempt with output packets alone.
    pub(super) first: u16,
    /// How many output packets to ask a sender for, which suffices about 19 times in 20.
    pub(super) goal: u16,
    /// So many packets that fail must be bad ones. It bounds the effort and the spool per block.
    pub(super) hopeless: u16,
}

impl Thresholds {
    pub(super) fn new(k: u32, profile: Profile, overhead: Option<f64>) -> Self {
        let overhead = overhead.or((profile == Profile::Paper).then_some(PAPER_OVERHEAD));
        // 900 × 0.07 is a hair over 63 in floating point.
        let share_of_k = |alpha: f64| (f64::from(k) * alpha.min(1.0) - 1e-9).ceil() as u32;
        let extra = overhead.map_or(k / 128, share_of_k);
        let usual = (k.isqrt() + 4).max((2 * k.isqrt() + 2).min(40));
        let [k, first, goal, hopeless] = [k, k + extra, k + usual, 3 * k + 64].map(|n| n as u16);
        Self { k, first, goal, hopeless }
    }

    /// How many of `packets` to try first. Up to the goal, each more makes the schedule cheaper.
    pub(super) fn opening(self, packets: u16) -> u16 {
        packets.min(self.goal).max(self.first)
    }

    /// The output packets between one attempt and the next.
    pub(super) fn step(self) -> u16 {
        self.k / 256 + 1
    }

    /// The same for a block under repair. One more packet often does, and an attempt is cheap, so
    /// they are far apart only after many have failed.
    pub(super) fn repair_step(self, packets: u16) -> u16 {
        (1 + packets.saturating_sub(self.k) / 16).min(self.step())
    }
}
