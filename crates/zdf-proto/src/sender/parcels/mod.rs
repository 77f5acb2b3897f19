//! Sending a publication's map and parcels.
//!
//! Each lack in a report is first [routed](Parcels::route): to the block's own packets, to a parcel
//! on the [`Shelf`], or to a [`Gathering`] of what the hosts lack of that block. A gathering ends in a
//! [`Packing`](packing::Packing), which makes a parcel if that is the cheaper way.

mod choice;
mod gathering;
pub(crate) mod packer;
pub(crate) mod packing;
mod shelf;
mod windows;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::choice::Fallback;
pub(super) use self::gathering::Crowd;
use self::gathering::Gathering;
use self::packer::Effort;
use self::packing::{Made, Purpose, Work};
pub(super) use self::shelf::{Contents, is_slot};
use self::shelf::{Recipe, Shelf};
use self::windows::Windows;
use super::config::SenderConfig;
use super::demand::{Ability, BlockRequest, Tier};
use super::packets::Packets;
use crate::delta::compressibility::Compressibility;
use crate::delta::map;
use crate::delta::ranges::Ranges;
use crate::wire::control::Lack;
use crate::wire::notes::{Note, Offer};
use crate::wire::parcel::MAP;
use crate::{BlockNo, Compress, Geometry, HostId};

/// Less content than this takes a handful of packets either way.
const LEAST_SIZE: u64 = 8 << 10;
/// Hosts that are far apart list different blocks. Those past this number wait for their turn.
const MAX_WAYS: usize = 256;
/// Enough parcels are made ahead to keep the link busy.
const AHEAD_BYTES: usize = 6 << 20;
/// Hosts that are ready wait for the others' scans for this long, or as long again as their own took.
const SCAN_PATIENCE: Duration = Duration::from_secs(10);

/// What has been made is kept this long after the last request, for a host that was held up.
const LINGER: Duration = Duration::from_secs(10);

/// A lack, and how many source packets its host knows.
pub(super) type Counts = (Lack, Option<u16>);

/// The host whose lack is being routed.
#[derive(Clone, Copy)]
pub(super) struct Asker<F> {
    pub(super) host: HostId,
    pub(super) ability: Ability,
    /// How many packets of a block or slot it cannot have heard yet.
    pub(super) in_flight: F,
    pub(super) effort: Effort,
}

/// How a block goes to the hosts that list it now.
enum Way {
    OwnPackets,
    Gathering(Gathering),
    Packing,
}

pub(super) struct Parcels {
    geometry: Geometry,
    compressibility: Arc<Compressibility>,
    offer: Offer,
    /// Each with when a host last listed its block.
    ways: BTreeMap<BlockNo, (Way, Instant)>,
    /// The block that was last packed.
    cursor: BlockNo,
    shelf: Shelf,
    windows: Option<Windows>,
    /// When hosts first and last asked for the map or were using it.
    scanning: Option<(Instant, Instant)>,
    first_description: Option<Instant>,
    last_request: Option<Instant>,
}

impl Parcels {
    /// `None` if neither a map nor a parcel can be of use.
    pub(super) fn new(
        geometry: Geometry,
        compressibility: Arc<Compressibility>,
        config: &SenderConfig,
        seed: u64,
    ) -> Option<Self> {
        geometry.of_parcel(1).filter(|_| geometry.size() >= LEAST_SIZE)?;
        let shrinks = (0..geometry.block_count()).map(BlockNo).any(|block| {
            compressibility.is_sparse(block)
                || config.compress != Compress::Off && compressibility.is_compressible(block)
        });
        let takes_requests = config.budget().allows_more();
        let offer = Offer {
            map: takes_requests && map::suits(&geometry),
            whole_blocks: takes_requests && shrinks,
            is_preparing: false,
        };
        let windows = Windows::new(geometry.block_count(), config.budget(), seed)
            .filter(|_| shrinks && config.compress == Compress::On);
        (offer.map || offer.whole_blocks || windows.is_some()).then(|| Self {
            geometry,
            compressibility,
            offer,
            ways: BTreeMap::new(),
            cursor: BlockNo(0),
            shelf: Shelf::new(seed as u16),
            windows,
            scanning: None,
            first_description: None,
            last_request: None,
        })
    }

    pub(super) fn takes_requests(&self) -> bool {
        self.offer.map || self.offer.whole_blocks
    }

    pub(super) fn offer(&self) -> Option<Offer> {
        self.takes_requests().then(|| Offer { is_preparing: self.is_preparing(), ..self.offer })
    }

    fn is_preparing(&self) -> bool {
        self.ways.values().any(|(way, _)| !matches!(way, Way::OwnPackets))
    }

    /// Whether hosts are being served by a map or parcels, and not by the blocks' packets alone.
    pub(super) fn is_in_use(&self) -> bool {
        self.scanning.is_some() || !self.shelf.is_empty() || self.is_preparing()
    }

    pub(super) fn shelf(&self) -> &Shelf {
        &self.shelf
    }

    /// Restates a lack as one of a block, of a slot on the shelf, or of no packets of [`MAP`] while
    /// its host is not ready. `None` if nothing is to be sent for it yet.
    pub(super) fn route(
        &mut self,
        now: Instant,
        asker: Asker<impl Fn(BlockNo) -> u64>,
        counts @ (lack, known): Counts,
        note: &Note,
    ) -> Option<Counts> {
        let block = lack.block;
        self.last_request = Some(now);
        if let Note::Parcel(id) = *note {
            return Some((Lack { block: self.shelf.find(block, id)?, ..lack }, known));
        }
        if block == MAP {
            return self.offer.map.then(|| self.route_map(now, asker, note));
        }
        let len = (block.0 < self.geometry.block_count()).then(|| self.geometry.data_len(block))?;
        let ranges = match note {
            Note::Ranges(description) => Some(description.ranges(len)?),
            Note::Whole => Some((0..len).into()),
            _ => None,
        };
        let wants_own_packets = asker.ability != Ability::AllKinds
            || matches!(note, Note::Packets | Note::Scanning)
            || *note == Note::Whole && !asker.effort.shrinks(&self.compressibility, block);
        if wants_own_packets {
            // Whatever other hosts lack of the block is among so many of its packets.
            if self.is_in_use() && u32::from(lack.packets) > self.geometry.source_packets(block) / 2
            {
                self.way(now, block, || Way::OwnPackets);
            }
            return Some(counts);
        }
        if let Some((way, listed)) = self.ways.get_mut(&block) {
            *listed = now;
            match way {
                Way::OwnPackets => return Some(counts),
                Way::Packing => return None,
                Way::Gathering(gathering) if ranges.is_none() => gathering.expect(asker.host),
                Way::Gathering(_) => {}
            }
        }
        let ranges = ranges.filter(|_| !self.shelf.is_on_its_way(block, &asker.in_flight))?;
        if let Some(all_of_a_parcel) = self.shelf.covering(block, Some(&ranges)) {
            return Some(all_of_a_parcel);
        }
        self.first_description.get_or_insert(now);
        if let Way::Gathering(it) = self.way(now, block, || Way::Gathering(Gathering::new(now)))? {
            it.add(asker.host, ranges, asker.effort);
        }
        None
    }

    fn route_map(
        &mut self,
        now: Instant,
        asker: Asker<impl Fn(BlockNo) -> u64>,
        note: &Note,
    ) -> Counts {
        let not_ready = (Lack { block: MAP, packets: 0 }, None);
        if *note != Note::Whole || self.shelf.is_on_its_way(MAP, &asker.in_flight) {
            return not_ready;
        }
        self.shelf.covering(MAP, None).unwrap_or_else(|| {
            self.way(now, MAP, || Way::Gathering(Gathering::new(now)));
            not_ready
        })
    }

    /// The way of a block that has just been listed. `None` if it has none, and there is no room.
    fn way(&mut self, now: Instant, block: BlockNo, new: impl FnOnce() -> Way) -> Option<&mut Way> {
        if self.ways.len() >= MAX_WAYS && !self.ways.contains_key(&block) {
            let decided = self.ways.iter().filter(|(_, (way, _))| matches!(way, Way::OwnPackets));
            let (&oldest, _) = decided.min_by_key(|(_, (_, listed))| *listed)?;
            self.ways.remove(&oldest);
        }
        let (way, listed) = self.ways.entry(block).or_insert_with(|| (new(), now));
        *listed = now;
        Some(way)
    }

    /// Takes a request that has been routed to the shelf or to the map.
    pub(super) fn request(&mut self, now: Instant, tier: Tier, request: &BlockRequest) {
        if request.block == MAP || self.shelf.block_of(request.block) == Some(MAP) {
            self.scanning = Some((self.scanning.map_or(now, |(first, _)| first), now));
        }
        self.shelf.request(tier, request);
    }

    /// At most `limit` packets that some host needs.
    pub(super) fn take_demanded(&mut self, limit: u32) -> Option<Packets> {
        self.shelf.take_demanded(limit)
    }

    /// What goes out unasked, if that goes as parcels.
    pub(super) fn windows(&self) -> Option<&Windows> {
        self.windows.as_ref()
    }

    pub(super) fn cover_outage(&mut self, packets: u32) {
        self.windows.iter_mut().for_each(|windows| windows.outage = packets);
    }

    /// `None` while the next window is being packed.
    pub(super) fn take_unasked(&mut self, limit: u32) -> Option<Packets> {
        self.windows.as_mut()?.take(&mut self.shelf, limit)
    }

    /// What to pack next. With `all_coded`, hosts that get no parcel get output packets.
    pub(super) fn next_work(
        &mut self,
        now: Instant,
        crowd: &Crowd,
        (effort, all_coded): (Effort, bool),
    ) -> Option<Work> {
        self.ways.retain(|_, (way, listed)| {
            matches!(way, Way::Packing) || now - *listed <= crowd.timeout
        });
        if let Some((block, recipe)) = self.shelf.next_to_remake(AHEAD_BYTES) {
            return Some(Work::of(block, recipe, Purpose::Remake));
        }
        self.next_gathered(now, crowd, all_coded).or_else(|| {
            let block = self.windows.as_mut()?.next_block()?;
            let ranges = (0..self.geometry.data_len(block)).into();
            let level = effort.level(&self.compressibility, block);
            Some(Work::of(block, Recipe { ranges, level }, Purpose::Unasked))
        })
    }

    fn next_gathered(&mut self, now: Instant, crowd: &Crowd, all_coded: bool) -> Option<Work> {
        let all_ready_since = self.scanning.map(|(first, last)| {
            let described = self.first_description.unwrap_or(now).max(first);
            (last + 2 * crowd.interval).min(described + SCAN_PATIENCE.max(described - first))
        });
        let is_ready = |&(&block, (way, listed)): &(&BlockNo, &(Way, Instant))| match way {
            Way::Gathering(_) if block == MAP => true,
            // Hosts list nothing while they are behind with their writing.
            Way::Gathering(_) if now - *listed > crowd.timeout / 2 => false,
            Way::Gathering(it) => {
                it.is_ready(now, self.geometry.data_len(block), all_ready_since, crowd)
            }
            Way::OwnPackets | Way::Packing => false,
        };
        let map = self.ways.get_key_value(&MAP).into_iter();
        let mut in_turn =
            map.chain(self.ways.range(self.cursor..)).chain(self.ways.range(..self.cursor));
        let (&block, _) =
            in_turn.find(is_ready).filter(|_| self.shelf.due_bytes() < AHEAD_BYTES)?;
        let (Way::Gathering(gathering), _) = self.ways.insert(block, (Way::Packing, now))? else {
            return None;
        };
        if block == MAP {
            return Some(Work::of(MAP, Recipe::default(), Purpose::Asked));
        }
        self.cursor = block;
        let (lacks, effort): (Vec<Ranges>, _) = gathering.into_lacks()?;
        Some(Work {
            block,
            lacks,
            level: effort.level(&self.compressibility, block),
            fallback: Some(if all_coded { Fallback::AllCoded } else { Fallback::Repair }),
            purpose: Purpose::Asked,
        })
    }

    /// Takes what came of some [`Work`], and keeps about so many bytes of parcels in memory.
    pub(super) fn finish(
        &mut self,
        now: Instant,
        (block, purpose): (BlockNo, Purpose),
        made: Option<Made>,
        room: usize,
    ) {
        let slot = made.map(|made| self.shelf.add(block, made));
        match (purpose, slot) {
            (Purpose::Asked, Some(slot)) => {
                self.ways.remove(&block);
                self.shelf.start_pass(slot);
            }
            (Purpose::Asked, None) => _ = self.ways.insert(block, (Way::OwnPackets, now)),
            (Purpose::Unasked, Some(slot)) => {
                self.windows.iter_mut().for_each(|it| it.add(block, slot, &mut self.shelf));
            }
            (Purpose::Remake, _) => self.shelf.drop_unmade(block),
            (Purpose::Unasked, None) => unreachable!("work with no fallback gives a parcel"),
        }
        self.trim(room);
    }

    /// Keeps about so many bytes of parcels in memory, and any more that are still to be sent.
    pub(super) fn trim(&mut self, room: usize) {
        self.shelf.trim(room);
    }

    /// Lets go of all that was made, while no host is collecting. Returns false if it is too soon.
    pub(super) fn release(&mut self, now: Instant) -> bool {
        let is_packing = self.ways.values().any(|(way, _)| matches!(way, Way::Packing));
        let is_recent = self.last_request.is_some_and(|at| now - at < LINGER);
        if is_packing || is_recent && self.is_in_use() {
            return false;
        }
        self.ways.clear();
        self.shelf.clear();
        (self.scanning, self.first_description) = (None, None);
        true
    }
}
