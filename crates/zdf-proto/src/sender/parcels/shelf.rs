//! The parcels that have been made of one publication, and what hosts still need of each.
//!
//! A parcel has a *slot*, a number past those of all blocks. So requests, orders and their history
//! treat it as they do a block.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use zdf_codec::repair::Policy;

use super::Counts;
use super::packing::Made;
use crate::block::fast_code;
use crate::delta::parcel::Level;
use crate::delta::ranges::Ranges;
use crate::ids::ParcelId;
use crate::sender::demand::{BlockRequest, Need, Tier};
use crate::sender::packets::{Kind, Packets};
use crate::wire::control::Lack;
use crate::wire::parcel::{Label, MAP};
use crate::{BlockEncoder, BlockNo};

const FIRST_SLOT: u32 = MAP.0 + 1;
/// A parcel that has left memory can be made again, as long as it is among so many of the latest.
const MAX_PARCELS: usize = 512;

pub(in crate::sender) fn is_slot(number: BlockNo) -> bool {
    number.0 >= FIRST_SLOT
}

/// What a parcel is made of.
#[derive(Clone, Default)]
pub(super) struct Recipe {
    pub(super) ranges: Ranges,
    pub(super) level: Option<Level>,
}

/// What an order for a parcel's packets needs.
#[derive(Clone)]
pub(in crate::sender) struct Contents {
    pub(in crate::sender) block: BlockNo,
    pub(in crate::sender) label: Label,
    pub(in crate::sender) encoder: Arc<BlockEncoder>,
}

enum Memory {
    Held(Contents),
    Dropped,
    Remaking,
}

struct Shelved {
    block: BlockNo,
    label: Label,
    recipe: Recipe,
    memory: Memory,
    k: u32,
    policy: Policy,
    /// How many windows have yet to send it.
    pins: u32,
    last_use: u64,
    sent: u64,
    /// What `sent` is at the end of the latest pass over the source packets.
    pass_end: u64,
    /// For each tier of hosts, the count that would satisfy them all, and by what means.
    targets: [(u64, Need); 2],
}

impl Shelved {
    fn is_due(&self) -> bool {
        self.sent < self.pass_end || self.targets.iter().any(|&(target, _)| self.sent < target)
    }

    fn held_bytes(&self) -> usize {
        if matches!(self.memory, Memory::Held(_)) { self.label.len as usize } else { 0 }
    }

    /// Top-ups come first, so that hosts can decode and free their memory. Hosts with heavy loss
    /// come last.
    fn rank(&self) -> u8 {
        match self.sent {
            sent if sent < self.pass_end => 1,
            sent if sent < self.targets[Tier::First as usize].0 => 0,
            _ => 2,
        }
    }

    fn next(&mut self, limit: u32) -> (u32, Kind) {
        if let left @ 1.. = self.pass_end.saturating_sub(self.sent) as u32 {
            return (left.min(limit), Kind::Source { first: (self.k - left) as u16 });
        }
        let (target, need) = self.targets[usize::from(self.rank() != 0)];
        let count = (target - self.sent).min(limit.into()) as u32;
        let headers = match need {
            Need::Repair { missing } => self.policy.take(missing.into(), count as usize),
            Need::Source | Need::Output => None,
        };
        (count, headers.map_or(Kind::Output, Kind::Repair))
    }
}

pub(in crate::sender) struct Shelf {
    parcels: BTreeMap<BlockNo, Shelved>,
    /// The slots of which some host needs packets.
    due: BTreeSet<BlockNo>,
    next_slot: u32,
    /// Goes up with each use of a parcel.
    clock: u64,
    seed: u16,
}

impl Shelf {
    pub(super) fn new(seed: u16) -> Self {
        Self {
            parcels: BTreeMap::new(),
            due: BTreeSet::new(),
            next_slot: FIRST_SLOT,
            clock: 0,
            seed,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parcels.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.parcels.clear();
        self.due.clear();
    }

    pub(in crate::sender) fn held_bytes(&self) -> usize {
        self.parcels.values().map(Shelved::held_bytes).sum()
    }

    pub(super) fn due_bytes(&self) -> usize {
        self.due.iter().map(|slot| self.parcels[slot].label.len as usize).sum()
    }

    /// How many packets have been ordered of a slot, and its *k*.
    pub(in crate::sender) fn counts(&self, slot: BlockNo) -> Option<(u64, u32)> {
        self.parcels.get(&slot).map(|parcel| (parcel.sent, parcel.k))
    }

    pub(in crate::sender) fn contents(&self, slot: BlockNo) -> Option<&Contents> {
        let Memory::Held(contents) = &self.parcels.get(&slot)?.memory else { return None };
        Some(contents)
    }

    pub(super) fn block_of(&self, slot: BlockNo) -> Option<BlockNo> {
        Some(self.parcels.get(&slot)?.block)
    }

    fn of_block(&self, block: BlockNo) -> impl Iterator<Item = (BlockNo, &Shelved)> {
        self.parcels.iter().filter(move |(_, it)| it.block == block).map(|(&slot, it)| (slot, it))
    }

    pub(super) fn find(&self, block: BlockNo, id: ParcelId) -> Option<BlockNo> {
        self.of_block(block).find(|(_, parcel)| parcel.label.id == id).map(|(slot, _)| slot)
    }

    /// Whether a host has yet to hear or lose the source packets of some parcel of the block.
    pub(super) fn is_on_its_way(&self, block: BlockNo, in_flight: impl Fn(BlockNo) -> u64) -> bool {
        self.of_block(block).any(|(slot, it)| it.sent.saturating_sub(in_flight(slot)) < it.pass_end)
    }

    /// A lack of all of a parcel that holds the `ranges`, and not much else.
    pub(super) fn covering(&self, block: BlockNo, ranges: Option<&Ranges>) -> Option<Counts> {
        let suits = |held: &Ranges, wanted: &Ranges| {
            held.covers(wanted) && held.bytes() <= wanted.bytes() + wanted.bytes() / 4
        };
        let (slot, parcel) = (self.of_block(block))
            .find(|(_, parcel)| ranges.is_none_or(|wanted| suits(&parcel.recipe.ranges, wanted)))?;
        Some((Lack { block: slot, packets: parcel.k as u16 }, Some(0)))
    }

    /// Returns the parcel's slot, which it may have had before.
    pub(super) fn add(
        &mut self,
        block: BlockNo,
        Made { recipe, contents, geometry }: Made,
    ) -> BlockNo {
        let slot = self.find(block, contents.label.id).unwrap_or_else(|| {
            self.next_slot = self.next_slot.wrapping_add(1).max(FIRST_SLOT);
            BlockNo(self.next_slot)
        });
        self.seed = self.seed.wrapping_add(0x9e37);
        let parcel = self.parcels.entry(slot).or_insert_with(|| Shelved {
            block,
            label: contents.label,
            recipe,
            memory: Memory::Dropped,
            k: geometry.source_packets(BlockNo(0)),
            policy: Policy::new(&fast_code(&geometry, BlockNo(0)), self.seed),
            pins: 0,
            last_use: 0,
            sent: 0,
            pass_end: 0,
            targets: [(0, Need::Output); 2],
        });
        (parcel.memory, parcel.last_use) = (Memory::Held(contents), self.clock);
        slot
    }

    /// Sends a parcel's source packets, unless they are going out already.
    pub(super) fn start_pass(&mut self, slot: BlockNo) {
        if let Some(parcel) = self.parcels.get_mut(&slot).filter(|it| it.sent >= it.pass_end) {
            parcel.pass_end = parcel.sent + u64::from(parcel.k);
            self.due.insert(slot);
        }
    }

    pub(super) fn request(&mut self, tier: Tier, request: &BlockRequest) {
        let &BlockRequest { block: slot, base, target, need, .. } = request;
        // A host cannot know what it has lost until the last source packet has passed it.
        let is_open = |it: &&mut Shelved| base >= it.pass_end && target > it.sent;
        let Some(parcel) = self.parcels.get_mut(&slot).filter(is_open) else { return };
        if need == Need::Source {
            return self.start_pass(slot);
        }
        let all = &mut parcel.targets[tier as usize];
        *all =
            if all.0 > parcel.sent { (all.0.max(target), all.1.max(need)) } else { (target, need) };
        self.due.insert(slot);
    }

    pub(super) fn take_demanded(&mut self, limit: u32) -> Option<Packets> {
        let held = self.due.iter().filter(|&&slot| self.contents(slot).is_some());
        let slot = *held.min_by_key(|slot| self.parcels[slot].rank())?;
        let (count, kind) = self.parcels.get_mut(&slot)?.next(limit);
        Some(self.count(Packets { block: slot, count, kind }))
    }

    /// Whether other packets would come between a parcel's source packets.
    pub(super) fn is_in_pass(&self, slot: BlockNo) -> bool {
        self.parcels.get(&slot).is_some_and(|parcel| parcel.sent < parcel.pass_end)
    }

    pub(super) fn count(&mut self, packets: Packets) -> Packets {
        self.clock += 1;
        if let Some(parcel) = self.parcels.get_mut(&packets.block) {
            (parcel.sent, parcel.last_use) = (parcel.sent + u64::from(packets.count), self.clock);
            if !parcel.is_due() {
                self.due.remove(&packets.block);
            }
        }
        packets
    }

    /// Keeps a parcel in memory, or undoes one such call. Returns its length.
    pub(super) fn pin(&mut self, slot: BlockNo, pinned: bool) -> usize {
        self.parcels.get_mut(&slot).map_or(0, |parcel| {
            parcel.pins = if pinned { parcel.pins + 1 } else { parcel.pins - 1 };
            parcel.label.len as usize
        })
    }

    /// A parcel that is needed and has left memory. One is remade at a time, and only while less
    /// than `ahead` bytes wait in memory to be sent.
    pub(super) fn next_to_remake(&mut self, ahead: usize) -> Option<(BlockNo, Recipe)> {
        let waiting: usize = self.due.iter().map(|slot| self.parcels[slot].held_bytes()).sum();
        let memory = |slot| &self.parcels[slot].memory;
        if waiting >= ahead || self.due.iter().any(|slot| matches!(memory(slot), Memory::Remaking))
        {
            return None;
        }
        let slot = *self.due.iter().find(|slot| matches!(memory(slot), Memory::Dropped))?;
        let parcel = self.parcels.get_mut(&slot)?;
        parcel.memory = Memory::Remaking;
        Some((parcel.block, parcel.recipe.clone()))
    }

    /// Forgets a parcel that came out differently when it was made again. Its hosts start over.
    pub(super) fn drop_unmade(&mut self, block: BlockNo) {
        self.parcels.retain(|_, it| it.block != block || !matches!(it.memory, Memory::Remaking));
        self.due.retain(|slot| self.parcels.contains_key(slot));
    }

    /// Drops the parcels that have gone unused longest, as far as nothing needs them.
    pub(super) fn trim(&mut self, room: usize) {
        let idle = self.parcels.iter().filter(|(_, it)| it.pins == 0 && !it.is_due());
        let mut idle: Vec<_> = idle.map(|(&slot, parcel)| (parcel.last_use, slot)).collect();
        idle.sort_unstable();
        let mut held = self.held_bytes();
        for (_, slot) in idle {
            let is_crowded = self.parcels.len() > MAX_PARCELS;
            let Some(parcel) = self.parcels.get_mut(&slot).filter(|_| is_crowded || held > room)
            else {
                break;
            };
            held -= parcel.held_bytes();
            parcel.memory = Memory::Dropped;
            if is_crowded {
                self.parcels.remove(&slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Geometry, Profile};

    const LEN: usize = 10_000;

    fn made(block: BlockNo) -> Made {
        let whole = Geometry::new(Profile::Fast, 1 << 30, 1408, 1 << 20).unwrap();
        let (geometry, bytes) = (whole.of_parcel(LEN).unwrap(), [1; LEN]);
        let encoder = Arc::new(BlockEncoder::of_parcel(&geometry, &bytes));
        let contents = Contents { block, label: Label::of(&bytes), encoder };
        Made { recipe: Recipe::default(), contents, geometry }
    }

    #[test]
    fn parcels_for_a_late_host_are_remade_no_faster_than_they_are_sent() {
        let mut shelf = Shelf::new(1);
        let slots: Vec<_> = (0..30).map(BlockNo).map(|it| shelf.add(it, made(it))).collect();
        shelf.trim(0);
        slots.iter().for_each(|&slot| shelf.start_pass(slot));
        for _ in &slots {
            while let Some((block, _)) = shelf.next_to_remake(2 * LEN) {
                shelf.add(block, made(block));
                shelf.trim(0);
                assert!(shelf.held_bytes() <= 2 * LEN);
            }
            assert!(shelf.take_demanded(u32::MAX).is_some());
        }
        assert_eq!(shelf.due_bytes(), 0);
    }
}
