//! What the sender of a stream is told to do, and what follows from that alone.

use std::time::Duration;

use crate::stream::Description;
use crate::stream::description::Layout;
use crate::{Geometry, Mode, Profile, SenderConfig};

/// Short blocks reach the output soon, and the window holds enough of them to hide the reports.
const BLOCK_LEN: usize = 1 << 20;
/// A fixed redundancy goes further in longer ones, where chance counts for less.
const ONE_WAY_BLOCK_LEN: usize = 2 << 20;
/// With no count of hosts, those that are listening get this long to report after the first.
const GATHERING_TIME: Duration = Duration::from_millis(500);

/// What a stream needs beyond a [`SenderConfig`], whose mode gives the hosts and the redundancy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Start no sooner than this after the first host came.
    pub min_wait: Option<Duration>,
    /// Start this long after the first host came, even if some are missing.
    pub max_wait: Option<Duration>,
    /// Go on without a host that has taken nothing for this long.
    pub stall: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { min_wait: None, max_wait: None, stall: Duration::from_secs(60) }
    }
}

pub(super) struct Plan {
    pub(super) description: Description,
    pub(super) config: SenderConfig,
    pub(super) options: Options,
    pub(super) redundancy: Option<f64>,
    pub(super) receivers: Option<u32>,
}

impl Plan {
    pub(super) fn new(description: Description, config: SenderConfig, options: Options) -> Self {
        let (redundancy, receivers) = match config.mode {
            Mode::Once { redundancy, receivers } => (redundancy, receivers),
            Mode::Continuous { .. } => (None, None),
        };
        Self { description, config, options, redundancy, receivers }
    }

    /// Whether the sender waits for hosts and answers them. Otherwise it only lists them.
    pub(super) fn serves_hosts(&self) -> bool {
        self.redundancy.is_none() || self.receivers.is_some() || self.options.max_wait.is_some()
    }

    /// Whether to start, when `hosts` are there and the first of them has `waited` so long.
    pub(super) fn may_start(&self, hosts: usize, waited: Duration) -> bool {
        let Options { min_wait, max_wait, .. } = self.options;
        let are_all_there = match (self.receivers, max_wait) {
            (Some(wanted), _) => hosts >= wanted as usize,
            (None, None) => waited >= GATHERING_TIME,
            (None, Some(_)) => false,
        };
        are_all_there && min_wait.is_none_or(|least| waited >= least)
            || max_wait.is_some_and(|most| waited >= most)
    }

    pub(super) fn layout(&self) -> Layout {
        let block_len = if self.redundancy.is_some() { ONE_WAY_BLOCK_LEN } else { BLOCK_LEN };
        let (link, sealed) = (self.config.link, self.config.key.is_some());
        let geometry = Geometry::choose(block_len as u64, Profile::Fast, link, sealed);
        Layout { packet_len: geometry.expect("one block fits any link").packet_len(), block_len }
    }
}
