//! Completing a download's blocks from what the host has already, and from parcels.
//!
//! The map arrives as a parcel does, in the [`Inbox`]. A [`Scan`] finds its chunks in the store's
//! [`Basis`](finds::Basis). A [`Patch`] then puts those of one block in place, as it does the ranges
//! of a parcel. Whatever is still missing, the [`notes`] in reports ask for.

pub(crate) mod finds;
mod inbox;
pub(super) mod notes;
pub(super) mod patch;
pub(super) mod scan;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use self::finds::Finds;
use self::inbox::Inbox;
use self::patch::{Effect, Origin, Patch, Patched};
use self::scan::{Scan, Scanned};
use super::attempt::Attempted;
use super::counts::PacketCounts;
use crate::block::packet::AnyPacket;
use crate::delta::ranges::Ranges;
use crate::wire::parcel::{Label, MAP};
use crate::{BlockNo, Geometry, Manifest, PublicKey, Publication, Rejected};

/// The most memory in the parcels of all downloads. It holds a sender's window.
pub(super) const MAX_PARCEL_BYTES: usize = 40 << 20;
/// A block that so many patches have not finished gets its own packets, which always do.
const MAX_PATCHES: u8 = 5;

#[derive(Default)]
enum MapStage {
    #[default]
    Missing,
    Scanning(Arc<()>),
    /// Blocks are filled in one at a time, since one may be read where the next is written.
    Filling {
        finds: Arc<Finds>,
        blocks: VecDeque<BlockNo>,
        is_busy: bool,
    },
    Used,
}

/// An unfinished block that has been patched.
#[derive(Default)]
struct Part {
    /// `None` if nothing of it is in place.
    missing: Option<Ranges>,
    /// The source packets that it had after the latest patch.
    packets: u16,
    reused: usize,
    patches: u8,
}

#[derive(Default)]
pub(super) struct Patching {
    inbox: Inbox,
    map: MapStage,
    parts: BTreeMap<BlockNo, Part>,
    reused: u64,
    /// The blocks take turns to have their ranges reported, from this one on.
    next_described: u32,
    memory: Vec<u8>,
}

/// What a patch means for the block's packets.
pub(super) enum Consequence {
    None,
    /// The spool has more of them.
    Spooled,
    /// The same as that of an attempt.
    Like(Attempted),
}

impl Patching {
    /// The bytes that were taken from the host's own files.
    pub(super) fn reused(&self) -> u64 {
        self.reused
    }

    pub(super) fn parcel_bytes(&self) -> usize {
        self.inbox.bytes()
    }

    pub(super) fn backlog(&self) -> usize {
        self.inbox.backlog()
    }

    /// Drops an unfinished parcel. Returns false if there is none.
    pub(super) fn make_room(&mut self) -> bool {
        self.inbox.make_room()
    }

    /// Whether it is at work on the map, with no need of packets.
    pub(super) fn is_scanning(&self) -> bool {
        matches!(self.map, MapStage::Scanning(_) | MapStage::Filling { .. })
    }

    /// Takes a packet of a parcel. Returns whether it was of use.
    pub(super) fn take(
        &mut self,
        now: Instant,
        (block, label): (BlockNo, Label),
        packet: AnyPacket<'_>,
        (geometry, counts): (&Geometry, &PacketCounts),
    ) -> Result<bool, Rejected> {
        let is_wanted = match block {
            MAP => matches!(self.map, MapStage::Missing | MapStage::Scanning(_)),
            _ if block.0 >= geometry.block_count() => return Err(Rejected::Malformed),
            _ => counts.is_open(block),
        };
        Ok(is_wanted && self.inbox.take(now, ((block, label), geometry), packet)?)
    }

    pub(super) fn next_scan(
        &mut self,
        publication: &Publication,
        trusted: &[PublicKey],
    ) -> Option<Scan> {
        if self.inbox.is_empty() || !matches!(self.map, MapStage::Missing) {
            return None;
        }
        let (map, interest) = (self.inbox.lend(|block| block == MAP)?, Arc::new(()));
        let (publication, trusted) = (publication.clone(), trusted.into());
        let scan = Scan { publication, map, trusted, interest: Arc::downgrade(&interest) };
        self.map = MapStage::Scanning(interest);
        Some(scan)
    }

    pub(super) fn finish_scan(&mut self, scan: Scan, scanned: Scanned) {
        // It may be that of an earlier download of the transfer.
        if !matches!(&self.map, MapStage::Scanning(own) if Arc::as_ptr(own) == scan.interest.as_ptr())
        {
            return;
        }
        self.map = match scanned {
            Scanned::Found(finds, blocks) => {
                MapStage::Filling { finds, blocks: blocks.into(), is_busy: false }
            }
            Scanned::Unsound => MapStage::Used,
            Scanned::Short(short) => {
                self.map = MapStage::Missing;
                return self.inbox.fall_short(scan.map, short);
            }
        };
        self.inbox.finish(scan.map.key);
        self.inbox.forget(MAP);
    }

    /// The next patch of a block that `is_free` of other jobs.
    pub(super) fn next_patch(
        &mut self,
        (manifest, counts): (&Manifest, &PacketCounts),
        is_free: impl Fn(BlockNo) -> bool,
        is_spooled: impl Fn(BlockNo) -> bool,
    ) -> Option<Patch> {
        let (block, origin) = self.next_filling(counts, &is_free).or_else(|| {
            let parcel = self.inbox.lend(|block| block != MAP && is_free(block))?;
            Some((parcel.key.0, Origin::Parcel(parcel)))
        })?;
        let missing = self.parts.get(&block).and_then(|part| part.missing.clone());
        let (spooled, memory) = (is_spooled(block), std::mem::take(&mut self.memory));
        Some(Patch { manifest: *manifest, block, origin, missing, spooled, memory })
    }

    fn next_filling(
        &mut self,
        counts: &PacketCounts,
        is_free: impl Fn(BlockNo) -> bool,
    ) -> Option<(BlockNo, Origin)> {
        let MapStage::Filling { finds, blocks, is_busy: is_busy @ false } = &mut self.map else {
            return None;
        };
        while let Some(&block) = blocks.front() {
            if !is_free(block) {
                return None;
            }
            blocks.pop_front();
            if counts.is_open(block) {
                *is_busy = true;
                return Some((block, Origin::Basis(Arc::clone(finds))));
            }
        }
        self.map = MapStage::Used;
        None
    }

    pub(super) fn finish_patch(
        &mut self,
        patch: Patch,
        patched: Patched,
        counts: &mut PacketCounts,
    ) -> Consequence {
        let (Patch { manifest, block, origin, memory, .. }, Patched { result, reused }) =
            (patch, patched);
        self.memory = memory;
        let result = match (origin, result) {
            (Origin::Parcel(parcel), Effect::Short(short)) => {
                self.inbox.fall_short(parcel, short);
                return Consequence::None;
            }
            (Origin::Parcel(parcel), result) => {
                self.inbox.finish(parcel.key);
                result
            }
            (Origin::Basis(_), result) => {
                if let MapStage::Filling { is_busy, .. } = &mut self.map {
                    *is_busy = false;
                }
                result
            }
        };
        let part = self.parts.entry(block).or_default();
        part.patches = part.patches.saturating_add(1);
        let consequence = match result {
            Effect::Unplaced | Effect::Short(_) => return Consequence::None,
            Effect::Unsound => {
                part.patches = MAX_PATCHES;
                return Consequence::None;
            }
            Effect::Placed { missing, packets } => {
                counts.add_source(block, packets.iter().flatten().map(|index| index as u16));
                (part.missing, part.packets) = (Some(missing), counts.source_held(block));
                if packets.is_empty() { Consequence::None } else { Consequence::Spooled }
            }
            Effect::Verified => {
                let packets_used = manifest.geometry().source_packets(block);
                Consequence::Like(Attempted::Verified { packets_used })
            }
            Effect::Spoiled => Consequence::Like(Attempted::Spoiled),
        };
        part.reused += reused;
        self.reused += reused as u64;
        consequence
    }

    /// Notes that a block is finished, by whatever means.
    pub(super) fn verify(&mut self, block: BlockNo) {
        self.parts.remove(&block);
        self.inbox.forget(block);
    }

    /// Notes that all of a block is missing again.
    pub(super) fn start_over(&mut self, block: BlockNo) {
        if let Some(part) = self.parts.get_mut(&block) {
            self.reused -= part.reused as u64;
            // If only parcels went into it, then the same ones would spoil it again.
            let patches = if part.reused == 0 { MAX_PATCHES } else { part.patches };
            *part = Part { patches, ..Part::default() };
        }
    }
}
