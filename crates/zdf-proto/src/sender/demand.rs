//! What the hosts lack of one publication, and which block to serve first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use zdf_codec::repair;

use super::tally::Tally;
use crate::{BlockNo, Geometry};

#[derive(Clone, Copy)]
pub(super) enum Tier {
    First,
    HeavyLoss,
}

/// What a host can use, from the most to the least.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ability {
    #[default]
    AllKinds,
    /// It hears other senders too, whose source packets would be the same ones.
    NoSource,
    /// It does not understand repair packets.
    OutputOnly,
}

/// What serves a host best in one block. Each serves the hosts of those before it too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    /// It has most of the source packets.
    Repair {
        missing: u16,
    },
    /// It has next to nothing.
    Source,
    Output,
}

impl Need {
    /// From a host's counts for a block of `k` source packets.
    pub(super) fn of(k: u16, packets: u16, known: Option<u16>) -> Self {
        match known.map(|known| k.saturating_sub(known)) {
            Some(missing) if is_about_all(packets.min(missing), k.into()) => Self::Source,
            Some(missing) if repair::suits(k.into(), missing.into()) => Self::Repair { missing },
            _ => Self::Output,
        }
    }
}

/// Whether so many source packets take no more bytes than the coded ones that a host is `lacking`.
fn is_about_all(lacking: u16, source_packets: u64) -> bool {
    u64::from(lacking) >= source_packets - source_packets / 32
}

/// What a host lacks of a block, restated in the sender's own count of that block's packets.
#[derive(Clone, Copy)]
pub(super) struct BlockRequest {
    pub(super) block: BlockNo,
    /// The count when the host looked.
    pub(super) base: u64,
    /// The count that should satisfy it.
    pub(super) target: u64,
    /// The packets that must arrive.
    pub(super) lacking: u16,
    pub(super) need: Need,
}

/// What would satisfy all hosts in one block.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub(super) block: BlockNo,
    pub(super) packets: u64,
    pub(super) need: Need,
}

pub(super) struct Demand {
    /// For each tier of hosts, the counts that would satisfy them all, and by what means.
    targets: [BTreeMap<BlockNo, (u64, Need)>; 2],
    /// That of the least able host.
    ability: Ability,
    /// Whether any host lists a block, and the blocks whose pass of source packets one still needs.
    is_listed: bool,
    passes: BTreeSet<BlockNo>,
    /// The block that is being sent in earnest.
    cursor: BlockNo,
    /// When a host last asked for packets, while some host is still collecting.
    pub(super) last_asked: Option<Instant>,
}

impl Demand {
    pub(super) fn starting_at(cursor: BlockNo) -> Self {
        let (targets, ability, passes) = Default::default();
        Self { targets, ability, is_listed: false, passes, cursor, last_asked: None }
    }

    pub(super) fn ability(&self) -> Ability {
        self.ability
    }

    /// Returns when a host last asked.
    pub(super) fn clear(&mut self) -> Option<Instant> {
        self.targets.iter_mut().for_each(BTreeMap::clear);
        (self.ability, self.is_listed, self.passes) = Default::default();
        self.last_asked.take()
    }

    pub(super) fn add(
        &mut self,
        now: Instant,
        (tier, ability): (Tier, Ability),
        blocks: &[BlockRequest],
        tally: &Tally,
    ) {
        if !blocks.is_empty() || self.last_asked.is_none() {
            self.last_asked = Some(now);
        }
        // A report lists only some blocks, and its host may well lack all the others too.
        self.ability = self.ability.max(ability);
        self.is_listed |= !blocks.is_empty();
        for &BlockRequest { block, base, target, lacking, need } in blocks {
            match tally.source_unseen(block, base) {
                // The host cannot know yet which of them it will lose.
                unseen @ 1.. => self.passes.extend(is_about_all(lacking, unseen).then_some(block)),
                0 if target > tally.sent(block) => {
                    let all = self.targets[tier as usize].entry(block).or_insert((target, need));
                    *all = (all.0.max(target), all.1.max(need));
                }
                0 => {}
            }
        }
    }

    /// Turns the requests for a block into one for its source packets.
    pub(super) fn start_pass(&mut self, block: BlockNo) {
        self.targets.iter_mut().for_each(|targets| _ = targets.remove(&block));
        self.passes.insert(block);
    }

    /// Whether the rest of a pass is of use. `None` while no host says what it lacks.
    pub(super) fn needs_pass(&self, block: BlockNo) -> Option<bool> {
        self.is_listed.then(|| self.passes.contains(&block))
    }

    /// A nearly served block. These come first, so that receivers decode them and free their spools.
    pub(super) fn next_top_up(&mut self, geometry: &Geometry, tally: &Tally) -> Option<Due> {
        self.in_turn(tally).find(|due| match due.need {
            Need::Repair { .. } => true,
            Need::Source => false,
            Need::Output => due.packets <= u64::from(geometry.source_packets(due.block) / 8),
        })
    }

    /// The other blocks take turns, which keeps hosts that joined at different times in step.
    pub(super) fn next_in_turn(&mut self, tally: &Tally) -> Option<Due> {
        let due = self.in_turn(tally).next()?;
        self.cursor = due.block;
        Some(due)
    }

    /// Whether only hosts with heavy loss are waiting.
    pub(super) fn is_all_heavy_loss(&self) -> bool {
        self.targets[Tier::First as usize].is_empty()
    }

    /// What is due to the first tier of hosts that lacks anything.
    fn in_turn(&mut self, tally: &Tally) -> impl Iterator<Item = Due> {
        for targets in &mut self.targets {
            targets.retain(|&block, (target, _)| *target > tally.sent(block));
        }
        let targets = &self.targets[usize::from(self.is_all_heavy_loss())];
        (targets.range(self.cursor..).chain(targets.range(..self.cursor))).map(
            |(&block, &(target, need))| Due { block, packets: target - tally.sent(block), need },
        )
    }
}
