//! Counting a transfer's packets: which blocks are worth an attempt, and what the others lack.

use std::collections::{BTreeMap, BTreeSet};

use crate::wire::control::Lack;
use crate::{BlockNo, Geometry, Profile};

/// The paper's code seldom decodes with less.
const PAPER_OVERHEAD: f64 = 0.08;

/// The counts of packets that matter for a block of *k* source packets.
#[derive(Clone, Copy)]
pub(super) struct Thresholds {
    k: u16,
    /// The first attempt.
    first: u16,
    /// What to ask a sender for, which suffices about 19 times in 20.
    goal: u16,
    /// So many packets that fail must be bad ones. It bounds the effort and the spool per block.
    pub(super) hopeless: u16,
}

impl Thresholds {
    fn new(k: u32, profile: Profile, overhead: Option<f64>) -> Self {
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

    /// The packets between one attempt and the next.
    fn step(self) -> u16 {
        self.k / 256 + 1
    }
}

#[derive(Clone, Copy)]
struct Count {
    have: u16,
    /// The next attempt.
    due: u16,
}

pub(super) struct PacketCounts {
    /// For all blocks but the last, and for the last.
    thresholds: [Thresholds; 2],
    last: BlockNo,
    /// The blocks that are not verified yet.
    open: BTreeMap<BlockNo, Count>,
    /// Those of them that are worth an attempt.
    ready: BTreeSet<BlockNo>,
    /// The source packets of the whole transfer, and how many of them the open blocks still lack.
    source_packets: u64,
    missing: u64,
}

impl PacketCounts {
    pub(super) fn new(geometry: &Geometry, overhead: Option<f64>) -> Self {
        let last = BlockNo(geometry.block_count() - 1);
        let thresholds = [BlockNo(0), last].map(|block| {
            Thresholds::new(geometry.source_packets(block), geometry.profile(), overhead)
        });
        let empty =
            |n| (BlockNo(n), Count { have: 0, due: thresholds[usize::from(n == last.0)].first });
        let source_packets = geometry.sum_over_blocks(|k| k);
        let open = (0..=last.0).map(empty).collect();
        Self {
            thresholds,
            last,
            open,
            ready: BTreeSet::new(),
            source_packets,
            missing: source_packets,
        }
    }

    /// What a block lacks before any packet has come.
    pub(super) fn whole_lack(geometry: &Geometry, block: BlockNo) -> Lack {
        let block = BlockNo(block.0 % geometry.block_count());
        Lack {
            block,
            packets: Thresholds::new(geometry.source_packets(block), geometry.profile(), None).goal,
        }
    }

    pub(super) fn thresholds(&self, block: BlockNo) -> Thresholds {
        self.thresholds[usize::from(block == self.last)]
    }

    pub(super) fn have(&self, block: BlockNo) -> u16 {
        self.open.get(&block).map_or(0, |count| count.have)
    }

    /// Whether another packet of the block may be of use. One that waits for a decoder takes a few
    /// to spare, and no more, or a slow decoder would let the spool grow without bound.
    pub(super) fn wants(&self, block: BlockNo) -> bool {
        let spare = self.thresholds(block).k / 16 + 16;
        self.open.get(&block).is_some_and(|count| count.have < count.due + spare)
    }

    pub(super) fn add(&mut self, block: BlockNo, packets: u16) {
        self.update(block, |count, thresholds| {
            count.have = count.have.saturating_add(packets).min(thresholds.hopeless)
        });
    }

    /// An attempt found `sound` packets where `counted` were thought to be, and they fell short.
    pub(super) fn fall_short(&mut self, block: BlockNo, counted: u16, sound: u16) {
        self.update(block, |count, thresholds| {
            count.have = (count.have - counted + sound).min(thresholds.hopeless);
            count.due = (sound + thresholds.step()).clamp(thresholds.first, thresholds.hopeless);
        });
    }

    pub(super) fn verify(&mut self, block: BlockNo) {
        self.update(block, |count, thresholds| count.have = thresholds.k);
        self.open.remove(&block);
        self.ready.remove(&block);
    }

    fn update(&mut self, block: BlockNo, change: impl FnOnce(&mut Count, Thresholds)) {
        let thresholds = self.thresholds(block);
        let Some(count) = self.open.get_mut(&block) else { return };
        let before = *count;
        change(count, thresholds);
        self.missing += u64::from(thresholds.k.saturating_sub(count.have));
        self.missing -= u64::from(thresholds.k.saturating_sub(before.have));
        match (before.have >= before.due, count.have >= count.due) {
            (false, true) => drop(self.ready.insert(block)),
            (true, false) => drop(self.ready.remove(&block)),
            _ => {}
        }
    }

    pub(super) fn ready(&self) -> impl ExactSizeIterator<Item = BlockNo> {
        self.ready.iter().copied()
    }

    pub(super) fn is_complete(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn source_packets(&self) -> u64 {
        self.source_packets
    }

    pub(super) fn missing_packets(&self) -> u64 {
        self.missing
    }

    /// What at most `limit` blocks near `cursor` lack, divided among `senders`.
    ///
    /// A sender works forwards, so blocks behind it want topping up and those ahead want starting.
    pub(super) fn lacks(&self, cursor: BlockNo, limit: usize, senders: u16) -> Vec<Lack> {
        let round = || self.open.range(cursor..).chain(self.open.range(..cursor));
        let lack = |(&block, count): (&BlockNo, &Count)| {
            let thresholds = self.thresholds(block);
            let wanted = thresholds.goal.max(count.due + thresholds.step());
            let packets = wanted.saturating_sub(count.have).div_ceil(senders);
            (packets > 0).then_some(Lack { block, packets })
        };
        let mut lacking = round().filter_map(lack);
        let mut lacks: Vec<_> = lacking.by_ref().take(limit - limit * 2 / 5).collect();
        lacks.extend(lacking.rev().take(limit - lacks.len()));
        lacks
    }
}
