//! Counting a transfer's packets: which blocks are worth an attempt, and what the others lack.

use std::collections::{BTreeMap, BTreeSet};

use zdf_codec::repair;

use super::thresholds::Thresholds;
use crate::block::holdings::{Holdings, is_source_first};
use crate::block::packet::{AnyPacket, RepairableBlock};
use crate::block::repairer::Shortfall;
use crate::block::source_set::SourceSet;
use crate::wire::control::Lack;
use crate::{BlockNo, Geometry, Profile};

/// The unfinished blocks whose source packets are told apart, in at most 8 MiB. Any others count as
/// all-coded, and so wait for a few more packets than they need.
const MAX_DETAILED: usize = 4096;
/// The fountain code never gives so many source packets in a row.
const PASS_EVIDENCE: u16 = 32;

#[derive(Clone, Copy)]
struct Count {
    have: u16,
    /// The next attempt.
    due: u16,
}

/// What is kept of a block once it has a source packet or a repair packet.
pub(super) struct Detail {
    source: SourceSet,
    has_repair: bool,
    /// After an attempt: the count to ask for, and the source packets that were left unsolved.
    estimate: Option<(u16, u16)>,
    /// The output packets that have come since.
    output_since: u16,
}

impl Detail {
    fn new(source: SourceSet, has_repair: bool) -> Self {
        Self { source, has_repair, estimate: None, output_since: 0 }
    }

    pub(super) fn of(holdings: Holdings<'_>) -> Option<Self> {
        let has_repair = holdings.has_repair();
        (has_repair || holdings.source.len() > 0).then(|| Self::new(holdings.source, has_repair))
    }

    fn is_source_first(&self, k: u16) -> bool {
        is_source_first(k, self.source.len(), self.has_repair)
    }
}

/// What a block lacks, and how many of its source packets are known.
pub(super) type Need = (Lack, u16);

/// How many of so many listed blocks lie ahead of the sender. They come first.
pub(super) fn ahead(limit: usize) -> usize {
    limit - limit * 2 / 5
}

pub(super) struct PacketCounts {
    geometry: Geometry,
    /// For all blocks but the last, and for the last.
    thresholds: [Thresholds; 2],
    last: BlockNo,
    /// The blocks that are not verified yet.
    open: BTreeMap<BlockNo, Count>,
    details: BTreeMap<BlockNo, Detail>,
    /// Those of them that are worth an attempt.
    ready: BTreeSet<BlockNo>,
    /// How many source packets the open blocks still lack.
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
        Self {
            geometry: *geometry,
            thresholds,
            last,
            open: (0..=last.0).map(empty).collect(),
            details: BTreeMap::new(),
            ready: BTreeSet::new(),
            missing: geometry.sum_over_blocks(|k| k),
        }
    }

    /// What a block lacks before any packet has come.
    pub(super) fn whole_need(geometry: &Geometry, block: BlockNo) -> Need {
        let block = BlockNo(block.0 % geometry.block_count());
        let thresholds = Thresholds::new(geometry.source_packets(block), geometry.profile(), None);
        (Lack { block, packets: thresholds.goal }, 0)
    }

    pub(super) fn thresholds(&self, block: BlockNo) -> Thresholds {
        self.thresholds[usize::from(block == self.last)]
    }

    pub(super) fn have(&self, block: BlockNo) -> u16 {
        self.open.get(&block).map_or(0, |count| count.have)
    }

    pub(super) fn is_open(&self, block: BlockNo) -> bool {
        self.open.contains_key(&block)
    }

    pub(super) fn source_held(&self, block: BlockNo) -> u16 {
        self.details.get(&block).map_or(0, |detail| detail.source.len())
    }

    pub(super) fn has_repair(&self, block: BlockNo) -> bool {
        self.details.get(&block).is_some_and(|detail| detail.has_repair)
    }

    pub(super) fn is_source_first(&self, block: BlockNo) -> bool {
        let k = self.thresholds(block).k;
        self.details.get(&block).is_some_and(|detail| detail.is_source_first(k))
    }

    /// Whether another packet of the block may be of use. One that waits for a decoder takes a few
    /// to spare, and no more, or a slow decoder would let the spool grow without bound.
    pub(super) fn wants(&self, block: BlockNo) -> bool {
        let spare = self.thresholds(block).k / 16 + 16;
        self.open.get(&block).is_some_and(|count| count.have < count.due + spare)
    }

    /// Whether this is a source packet that the block has already.
    pub(super) fn is_repeat(&self, block: BlockNo, packet: AnyPacket<'_>) -> bool {
        let has = |detail: &Detail| Some(detail.source.contains(self.source_index(block, packet)?));
        self.details.get(&block).and_then(has).unwrap_or(false)
    }

    /// Whether nothing but source packets has come, and too many of them to be chance.
    pub(super) fn is_in_source_pass(&self, block: BlockNo) -> bool {
        let source = self.details.get(&block).map_or(0, |detail| detail.source.len());
        source >= PASS_EVIDENCE && source == self.have(block)
    }

    pub(super) fn repairable(&self, block: BlockNo) -> Option<RepairableBlock> {
        let (source_packets, packet_len) = (self.thresholds(block).k, self.geometry.packet_len());
        (self.geometry.profile() == Profile::Fast)
            .then_some(RepairableBlock { source_packets, packet_len })
    }

    pub(super) fn source_index(&self, block: BlockNo, packet: AnyPacket<'_>) -> Option<u16> {
        packet.source_index(self.repairable(block)?)
    }

    /// Counts a packet that an open block has taken.
    pub(super) fn add(&mut self, block: BlockNo, packet: AnyPacket<'_>) {
        let (index, is_repair) =
            (self.source_index(block, packet), matches!(packet, AnyPacket::Repair(_)));
        if (is_repair || index.is_some()) && self.details.len() < MAX_DETAILED {
            let k = self.thresholds(block).k;
            self.details.entry(block).or_insert_with(|| Detail::new(SourceSet::new(k), false));
        }
        if let Some(detail) = self.details.get_mut(&block) {
            match index {
                Some(index) => _ = detail.source.insert(index),
                None if is_repair => detail.has_repair = true,
                None => detail.output_since = detail.output_since.saturating_add(1),
            }
        }
        self.raise(block, 1);
    }

    /// Counts source packets that an open block has without their having arrived.
    pub(super) fn add_source(&mut self, block: BlockNo, indices: impl Iterator<Item = u16>) {
        let Thresholds { k, first, .. } = self.thresholds(block);
        if self.details.len() >= MAX_DETAILED && !self.details.contains_key(&block) {
            return;
        }
        let detail =
            self.details.entry(block).or_insert_with(|| Detail::new(SourceSet::new(k), false));
        let added = indices.filter(|&index| detail.source.insert(index)).count() as u16;
        if added > 0 {
            // What earlier attempts found no longer holds.
            detail.estimate = None;
            self.update(block, |count, _| count.due = first);
            self.raise(block, added);
        }
    }

    /// Counts what an earlier receiver left of a block.
    pub(super) fn resume(&mut self, block: BlockNo, packets: u16, detail: Option<Detail>) {
        self.details
            .extend(detail.filter(|_| self.details.len() < MAX_DETAILED).map(|it| (block, it)));
        self.raise(block, packets);
    }

    fn raise(&mut self, block: BlockNo, packets: u16) {
        let k = self.thresholds(block).k;
        let is_untried = |detail: &Detail| detail.is_source_first(k) && detail.estimate.is_none();
        let tries_at_k = self.details.get(&block).is_some_and(is_untried);
        self.update(block, |count, thresholds| {
            count.have = count.have.saturating_add(packets).min(thresholds.hopeless);
            if tries_at_k && count.due == thresholds.first {
                count.due = k;
            }
        });
    }

    /// An attempt found `sound` packets where `counted` were thought to be, and they fell short.
    pub(super) fn fall_short(
        &mut self,
        block: BlockNo,
        (counted, sound): (u16, u16),
        shortfall: Option<Shortfall>,
    ) {
        let thresholds = self.thresholds(block);
        let mut due = (sound + thresholds.step()).max(thresholds.first);
        if let Some((Shortfall { packets, missing }, detail)) =
            shortfall.zip(self.details.get_mut(&block))
        {
            // It takes many output packets to do the work of one repair packet, so if those are
            // what comes, each request is for twice as many.
            let output = std::mem::take(&mut detail.output_since);
            let doubled =
                detail.estimate.map_or(0, |_| output.saturating_mul(2).min(thresholds.k / 16));
            detail.estimate = Some((sound.saturating_add(packets.max(doubled)), missing));
            due = (sound + thresholds.repair_step(sound)).max(thresholds.k);
        }
        self.update(block, |count, thresholds| {
            count.have = (count.have - counted + sound).min(thresholds.hopeless);
            count.due = due.min(thresholds.hopeless);
        });
    }

    /// The `counted` packets of an attempt are gone.
    pub(super) fn start_over(&mut self, block: BlockNo, counted: u16) {
        self.details.remove(&block);
        self.fall_short(block, (counted, 0), None);
    }

    pub(super) fn verify(&mut self, block: BlockNo) {
        self.update(block, |count, thresholds| count.have = thresholds.k);
        self.open.remove(&block);
        self.details.remove(&block);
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
        self.geometry.sum_over_blocks(|k| k)
    }

    pub(super) fn missing_packets(&self) -> u64 {
        self.missing
    }

    /// What at most `limit` blocks near `cursor` lack, divided among `senders`.
    ///
    /// A sender works forwards, so blocks behind it want topping up and those ahead want starting.
    pub(super) fn needs(&self, cursor: BlockNo, limit: usize, senders: u16) -> Vec<Need> {
        let need = |(&block, &count): (&BlockNo, &Count)| {
            let (packets, known) = self.wanted(block, count);
            (packets > 0).then(|| (Lack { block, packets: packets.div_ceil(senders) }, known))
        };
        let mut lacking =
            self.open.range(cursor..).chain(self.open.range(..cursor)).filter_map(need);
        let mut needs: Vec<_> = lacking.by_ref().take(ahead(limit)).collect();
        needs.extend(lacking.rev().take(limit - needs.len()));
        needs
    }

    /// What one block lacks, unless it is finished.
    pub(super) fn need(&self, block: BlockNo) -> Option<Need> {
        let (packets, known) = self.wanted(block, *self.open.get(&block)?);
        Some((Lack { block, packets }, known))
    }

    /// How many more packets to ask for, and how many source packets are known.
    fn wanted(&self, block: BlockNo, Count { have, due }: Count) -> (u16, u16) {
        let (thresholds, detail) = (self.thresholds(block), self.details.get(&block));
        let (k, source) = (thresholds.k, detail.map_or(0, |detail| detail.source.len()));
        let (goal, known) = match detail.filter(|detail| detail.is_source_first(k)) {
            None => (thresholds.goal.max(due + thresholds.step()), source),
            // The attempt will soon tell better.
            Some(_) if have >= due => (have, source),
            Some(Detail { estimate: Some((goal, missing)), .. }) => (due.max(*goal), k - missing),
            Some(_) => {
                (due.max(source + repair::expected_packets((k - source).into()) as u16), source)
            }
        };
        (goal.saturating_sub(have), known)
    }
}
