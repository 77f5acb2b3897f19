//! What the hosts lack of one publication, and which block to serve first.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::{BlockNo, Geometry};

#[derive(Clone, Copy)]
pub(super) enum Tier {
    First,
    HeavyLoss,
}

/// What a host lacks of a block, restated in the sender's own count of that block's packets.
#[derive(Clone, Copy)]
pub(super) struct BlockRequest {
    pub(super) block: BlockNo,
    /// The count when the host looked.
    pub(super) base: u64,
    /// The count that should satisfy it.
    pub(super) target: u64,
}

pub(super) struct Demand {
    /// For each tier of hosts, the counts that would satisfy them all.
    targets: [BTreeMap<BlockNo, u64>; 2],
    /// The block that is being sent in earnest.
    cursor: BlockNo,
    /// When a host last asked for packets, while some host is still collecting.
    pub(super) last_asked: Option<Instant>,
}

impl Demand {
    pub(super) fn starting_at(cursor: BlockNo) -> Self {
        Self { targets: Default::default(), cursor, last_asked: None }
    }

    /// Returns when a host last asked.
    pub(super) fn clear(&mut self) -> Option<Instant> {
        self.targets.iter_mut().for_each(BTreeMap::clear);
        self.last_asked.take()
    }

    pub(super) fn add(&mut self, now: Instant, tier: Tier, blocks: &[BlockRequest], sent: &[u64]) {
        if !blocks.is_empty() || self.last_asked.is_none() {
            self.last_asked = Some(now);
        }
        for request in blocks.iter().filter(|request| request.target > sent[request.block.index()])
        {
            let target = self.targets[tier as usize].entry(request.block).or_default();
            *target = request.target.max(*target);
        }
    }

    /// A block that some host needs, and how many packets of it.
    ///
    /// Blocks that are nearly served come first, so that receivers decode them and free their
    /// spools. The others take turns, which keeps hosts that joined at different times in step.
    pub(super) fn next(&mut self, geometry: &Geometry, sent: &[u64]) -> Option<(BlockNo, u64)> {
        let nearly_served = |block, due| due <= u64::from(geometry.source_packets(block) / 8);
        for targets in &mut self.targets {
            targets.retain(|block, target| *target > sent[block.index()]);
            let mut in_turn = (targets.range(self.cursor..).chain(targets.range(..self.cursor)))
                .map(|(&block, target)| (block, target - sent[block.index()]));
            let top_up = in_turn.clone().find(|&(block, due)| nearly_served(block, due));
            let Some((block, due)) = top_up.or_else(|| in_turn.next()) else { continue };
            if top_up.is_none() {
                self.cursor = block;
            }
            return Some((block, due));
        }
        None
    }
}
