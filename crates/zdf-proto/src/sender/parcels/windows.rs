//! Sending every block as a parcel without being asked, for hosts that say nothing.
//!
//! Neither end keeps parcels on disk. So they go out in *windows* that fit in memory, and only
//! those of one window are interleaved. The next window is packed meanwhile.

use std::collections::{BTreeSet, VecDeque};

use super::shelf::Shelf;
use crate::BlockNo;
use crate::sender::carousel;
use crate::sender::config::{Budget, SenderConfig};
use crate::sender::packets::{Kind, Packets};

const WINDOW_BYTES: usize = 16 << 20;
const WINDOW_PARCELS: usize = 128;
const PASSES: u32 = 32;
/// A host cannot add up the laps over a long transfer. So each lap of an endless sender is this
/// much more generous than the last, up to a limit, until even a host with heavy loss has enough.
const GROWTH: f64 = 1.25;
const MAX_REDUNDANCY: f64 = 8.0;

struct Turn {
    slot: BlockNo,
    /// Its packets in all, and in each pass.
    quota: u32,
    per_pass: u32,
    sent: u32,
}

pub(in crate::sender) struct Windows {
    blocks: u32,
    redundancy: f64,
    is_endless: bool,
    /// Set if the number of packets is fixed in advance.
    sweep_seed: Option<u64>,
    /// The packets in a row whose loss must be made up for, in each window.
    pub(super) outage: u32,
    next_block: u32,
    packing: BTreeSet<BlockNo>,
    next: Vec<BlockNo>,
    next_bytes: usize,
    current: VecDeque<Turn>,
    pass_len: u32,
}

impl Windows {
    /// `None` if nothing goes out unasked.
    pub(super) fn new(blocks: u32, budget: Budget, seed: u64) -> Option<Self> {
        let redundancy = match budget {
            Budget::Endless => SenderConfig::USUAL_UNASKED,
            Budget::Total { redundancy } | Budget::ThenIdle { unasked: redundancy, .. } => {
                redundancy
            }
        };
        (redundancy > 0.0).then(|| Self {
            blocks,
            redundancy,
            is_endless: matches!(budget, Budget::Endless),
            sweep_seed: (!budget.allows_more()).then_some(seed),
            outage: 0,
            next_block: 0,
            packing: BTreeSet::new(),
            next: Vec::new(),
            next_bytes: 0,
            current: VecDeque::new(),
            pass_len: 1,
        })
    }

    pub(in crate::sender) fn is_spent(&self) -> bool {
        let is_idle = self.packing.is_empty() && self.next.is_empty() && self.current.is_empty();
        is_idle && self.next_block == self.blocks
    }

    fn has_room(&self) -> bool {
        self.next_block < self.blocks
            && self.next_bytes < WINDOW_BYTES
            && self.next.len() + self.packing.len() < WINDOW_PARCELS
    }

    /// The next block to pack.
    pub(super) fn next_block(&mut self) -> Option<BlockNo> {
        self.has_room().then(|| {
            self.packing.insert(BlockNo(self.next_block));
            self.next_block += 1;
            BlockNo(self.next_block - 1)
        })
    }

    pub(super) fn add(&mut self, block: BlockNo, slot: BlockNo, shelf: &mut Shelf) {
        if self.packing.remove(&block) {
            self.next_bytes += shelf.pin(slot, true);
            self.next.push(slot);
        }
    }

    /// At most `limit` packets. `None` while the next window is being packed.
    pub(super) fn take(&mut self, shelf: &mut Shelf, limit: u32) -> Option<Packets> {
        if self.current.is_empty() && self.packing.is_empty() && !self.has_room() {
            self.advance(shelf);
        }
        let turn = self.current.front_mut().filter(|turn| !shelf.is_in_pass(turn.slot))?;
        // An outage costs a parcel at most its own packets in each pass that the outage touches.
        let lost = self.outage.div_ceil(self.pass_len).saturating_mul(turn.per_pass);
        let left =
            turn.quota.saturating_add(lost.min(self.outage)).saturating_sub(turn.sent).max(1);
        let (slot, count) =
            (turn.slot, (turn.per_pass - turn.sent % turn.per_pass).min(left).min(limit));
        let kind = self.sweep_seed.map_or(Kind::Output, |seed| Kind::Sweep {
            seed: seed ^ u64::from(slot.0),
            first: turn.sent.into(),
        });
        turn.sent += count;
        if count == left {
            self.current.pop_front();
            shelf.pin(slot, false);
        } else if turn.sent % turn.per_pass == 0 {
            self.current.rotate_left(1);
        }
        Some(shelf.count(Packets { block: slot, count, kind }))
    }

    fn advance(&mut self, shelf: &Shelf) {
        let turn = |slot| {
            let quota = carousel::quota(shelf.counts(slot)?.1, self.redundancy);
            Some(Turn { slot, quota, per_pass: quota.div_ceil(PASSES), sent: 0 })
        };
        self.current = self.next.drain(..).filter_map(turn).collect();
        self.pass_len = self.current.iter().map(|turn| turn.per_pass).sum::<u32>().max(1);
        self.next_bytes = 0;
        if self.is_endless && self.next_block == self.blocks {
            (self.next_block, self.redundancy) =
                (0, (self.redundancy * GROWTH).min(MAX_REDUNDANCY));
        }
    }
}
