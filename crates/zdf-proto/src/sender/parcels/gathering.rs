//! Hearing what the hosts lack of one block, until enough have spoken to choose a way.

use std::time::{Duration, Instant};

use super::packer::Effort;
use crate::HostId;
use crate::delta::ranges::Ranges;

/// So many hosts speak for a crowd of any size. One that their parcel does not cover asks again.
const SAMPLE: usize = 16;
/// A host names the ranges of a few blocks in each report, and comes round within about so many.
const REPORTS_PER_ROUND: u32 = 16;

/// The hosts that are reporting.
pub(in crate::sender) struct Crowd {
    /// How many are collecting, or are expected at any moment.
    pub(in crate::sender) size: usize,
    /// Whether some have yet to be heard at all.
    pub(in crate::sender) is_arriving: bool,
    pub(in crate::sender) interval: Duration,
    pub(in crate::sender) timeout: Duration,
}

pub(super) struct Gathering {
    opened: Instant,
    /// `None` for a host that lacks part of the block, and has yet to say which.
    lacks: Vec<(HostId, Option<Ranges>)>,
    effort: Option<Effort>,
}

impl Gathering {
    pub(super) fn new(now: Instant) -> Self {
        Self { opened: now, lacks: Vec::new(), effort: None }
    }

    pub(super) fn expect(&mut self, host: HostId) {
        if self.lacks.len() < SAMPLE && self.lacks.iter().all(|(known, _)| *known != host) {
            self.lacks.push((host, None));
        }
    }

    pub(super) fn add(&mut self, host: HostId, ranges: Ranges, effort: Effort) {
        self.lacks.retain(|(known, _)| *known != host);
        if self.lacks.len() == SAMPLE {
            let Some(at) = self.lacks.iter().position(|(_, ranges)| ranges.is_none()) else {
                return;
            };
            self.lacks.swap_remove(at);
        }
        self.lacks.push((host, Some(ranges)));
        self.effort = self.effort.max(Some(effort));
    }

    /// The block has `len` bytes. Hosts may be scanning until `all_ready_since`.
    pub(super) fn is_ready(
        &self,
        now: Instant,
        len: usize,
        all_ready_since: Option<Instant>,
        crowd: &Crowd,
    ) -> bool {
        let described = || self.lacks.iter().filter_map(|(_, ranges)| ranges.as_ref());
        if described().any(|ranges| ranges.bytes() == len) {
            return true;
        }
        let since = all_ready_since.map_or(self.opened, |since| since.max(self.opened));
        if now < since || crowd.is_arriving {
            return false;
        }
        // A host that lacks nothing of the block never mentions it.
        let reports = if described().count() == self.lacks.len() { 3 } else { REPORTS_PER_ROUND };
        described().count() >= crowd.size.min(SAMPLE) || now >= since + reports * crowd.interval
    }

    /// `None` if no host has described anything.
    pub(super) fn into_lacks(self) -> Option<(Vec<Ranges>, Effort)> {
        Some((self.lacks.into_iter().filter_map(|(_, ranges)| ranges).collect(), self.effort?))
    }
}
