//! The parcels of one transfer that are being collected. They are kept in memory only.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use zdf_codec::{Workspace, repair};

use crate::block::chunk::{Chunk, Entry};
use crate::block::decoder::{BlockDecoder, Decoded};
use crate::block::holdings::Holdings;
use crate::block::packet::{AnyPacket, RepairableBlock};
use crate::block::repairer::{Repairer, Shortfall};
use crate::ids::ParcelId;
use crate::receiver::counts::{Need, PacketCounts};
use crate::wire::control::Lack;
use crate::wire::parcel::Label;
use crate::{BlockNo, Geometry, Rejected};

/// A parcel is a stream of one block.
const ONLY: BlockNo = BlockNo(0);
/// The repair of a parcel goes on for other hosts, and must not start it anew here.
const FINISHED_REMEMBERED: usize = 1024;

/// A parcel's block, and its label.
pub(super) type Key = (BlockNo, Label);

struct Incoming {
    geometry: Geometry,
    counts: PacketCounts,
    chunks: Vec<Chunk>,
    /// How many more a job has.
    lent: usize,
    last_heard: Instant,
}

impl Incoming {
    fn is_ready(&self) -> bool {
        self.counts.ready().len() > 0
    }
}

/// What a report has to say of a block's parcels.
pub(super) enum Standing {
    None,
    Lacks(ParcelId, Need),
    /// One has enough packets for an attempt.
    Ready,
}

#[derive(Default)]
pub(super) struct Inbox {
    parcels: BTreeMap<Key, Incoming>,
    finished: VecDeque<Key>,
    /// In all of them.
    chunks: usize,
}

impl Inbox {
    pub(super) fn is_empty(&self) -> bool {
        self.parcels.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.chunks * Chunk::CAPACITY
    }

    /// The part of those that waits for a job.
    pub(super) fn backlog(&self) -> usize {
        let ready = self.parcels.values().filter(|parcel| parcel.is_ready());
        ready.map(|parcel| parcel.chunks.len() * Chunk::CAPACITY).sum()
    }

    /// Returns whether the packet was of use. The transfer has this `geometry`.
    pub(super) fn take(
        &mut self,
        now: Instant,
        (key, geometry): (Key, &Geometry),
        packet: AnyPacket<'_>,
    ) -> Result<bool, Rejected> {
        let geometry = geometry.of_parcel(key.1.len as usize).ok_or(Rejected::Malformed)?;
        let packet = packet.trimmed(&geometry).ok_or(Rejected::Malformed)?;
        if !self.parcels.contains_key(&key) && self.finished.contains(&key) {
            return Ok(false);
        }
        let parcel = self.parcels.entry(key).or_insert_with(|| Incoming {
            geometry,
            counts: PacketCounts::new(&geometry, None),
            chunks: Vec::new(),
            lent: 0,
            last_heard: now,
        });
        parcel.last_heard = now;
        if !parcel.counts.wants(ONLY) || parcel.counts.is_repeat(ONLY, packet) {
            return Ok(false);
        }
        if !parcel.chunks.last_mut().is_some_and(|chunk| chunk.push(Entry::Packet(packet))) {
            let mut chunk = Chunk::new();
            chunk.push(Entry::Packet(packet));
            parcel.chunks.push(chunk);
            self.chunks += 1;
        }
        parcel.counts.add(ONLY, packet);
        Ok(true)
    }

    /// Drops the unfinished parcel that has been silent longest. Returns false if there is none.
    pub(super) fn make_room(&mut self) -> bool {
        let unfinished = self.parcels.iter().filter(|(_, it)| it.lent == 0 && !it.is_ready());
        let quietest = unfinished.min_by_key(|(_, parcel)| parcel.last_heard).map(|(&key, _)| key);
        quietest.inspect(|&key| self.remove(key)).is_some()
    }

    fn remove(&mut self, key: Key) {
        self.chunks -= self.parcels.remove(&key).map_or(0, |it| it.chunks.len() + it.lent);
    }

    /// Drops the parcels of a block, but for one that a job has.
    pub(super) fn forget(&mut self, block: BlockNo) {
        let idle = self.of_block(block).filter(|(_, parcel)| parcel.lent == 0);
        idle.map(|(&key, _)| key).collect::<Vec<_>>().into_iter().for_each(|key| self.remove(key));
    }

    /// Those of which there is a parcel.
    pub(super) fn blocks(&self) -> BTreeSet<BlockNo> {
        self.parcels.keys().map(|key| key.0).collect()
    }

    fn of_block(&self, block: BlockNo) -> impl Iterator<Item = (&Key, &Incoming)> {
        let least = Label { id: ParcelId([0; 8]), len: 0 };
        self.parcels.range((block, least)..).take_while(move |(key, _)| key.0 == block)
    }

    /// A parcel that has been silent for `patience` is taken to be gone from its sender.
    pub(super) fn standing(&self, now: Instant, block: BlockNo, patience: Duration) -> Standing {
        if self.of_block(block).any(|(_, parcel)| parcel.is_ready()) {
            return Standing::Ready;
        }
        let heard = self.of_block(block).filter(|(_, parcel)| now - parcel.last_heard < patience);
        let needs =
            heard.filter_map(|(key, it)| Some((key.1.id, it.counts.needs(ONLY, 1, 1).pop()?)));
        match needs.min_by_key(|(_, (lack, _))| lack.packets) {
            Some((id, (lack, known))) => Standing::Lacks(id, (Lack { block, ..lack }, known)),
            None => Standing::None,
        }
    }

    /// Lends out a parcel that is worth an attempt, of a block that `is_free`.
    pub(super) fn lend(&mut self, is_free: impl Fn(BlockNo) -> bool) -> Option<Collected> {
        let (&key, parcel) = self
            .parcels
            .iter_mut()
            .find(|(key, it)| it.lent == 0 && it.is_ready() && is_free(key.0))?;
        let (thresholds, counted) = (parcel.counts.thresholds(ONLY), parcel.counts.have(ONLY));
        parcel.lent = parcel.chunks.len();
        Some(Collected {
            key,
            geometry: parcel.geometry,
            chunks: std::mem::take(&mut parcel.chunks),
            counted,
            least: thresholds.opening(counted),
            most: thresholds.hopeless,
        })
    }

    /// Takes a parcel back from an attempt that fell short.
    pub(super) fn fall_short(&mut self, collected: Collected, short: Short) {
        if let Some(parcel) = self.parcels.get_mut(&collected.key) {
            parcel.counts.fall_short(ONLY, (collected.counted, short.packets), short.shortfall);
            parcel.chunks.splice(..0, collected.chunks);
            parcel.lent = 0;
        }
    }

    /// Takes no more of a parcel, which has been used or has proved useless.
    pub(super) fn finish(&mut self, key: Key) {
        self.remove(key);
        self.finished.truncate(FINISHED_REMEMBERED - 1);
        self.finished.push_front(key);
    }
}

/// The packets of a parcel, on their way through a job.
pub(super) struct Collected {
    pub(super) key: Key,
    geometry: Geometry,
    chunks: Vec<Chunk>,
    counted: u16,
    /// The fewest output packets to try, and the most packets that can be sound and still fail.
    least: u16,
    most: u16,
}

/// How far an attempt came.
pub(in crate::receiver) struct Short {
    packets: u16,
    shortfall: Option<Shortfall>,
}

impl Collected {
    /// The parcel, or `None` if its packets will never give the one that their label names.
    pub(super) fn decode(&self) -> Result<Option<Vec<u8>>, Short> {
        let entries = || self.chunks.iter().flat_map(Chunk::entries);
        let holdings =
            RepairableBlock::of(&self.geometry, ONLY).map(|it| Holdings::of(it, entries()));
        let decoded = match holdings.filter(Holdings::is_source_first) {
            Some(holdings) => self.repair(&holdings)?,
            None => {
                let (packets, workspace) =
                    (entries().filter_map(Entry::output), &mut Workspace::default());
                match BlockDecoder::new(&self.geometry, ONLY).attempt(
                    packets,
                    self.least.into(),
                    workspace,
                ) {
                    Decoded::Block { bytes, .. } => Some(bytes.into_owned()),
                    Decoded::Short { packets, offered } if offered < self.most.into() => {
                        return Err(Short { packets: packets as u16, shortfall: None });
                    }
                    Decoded::Short { .. } | Decoded::Unsound => None,
                }
            }
        };
        Ok(decoded.and_then(|mut bytes| {
            bytes.truncate(self.key.1.len as usize);
            (Label::of(&bytes) == self.key.1).then_some(bytes)
        }))
    }

    fn repair(&self, holdings: &Holdings<'_>) -> Result<Option<Vec<u8>>, Short> {
        let mut repairer = Repairer::new(&self.geometry, ONLY, holdings);
        let (schedule, payloads) = match repairer.plan(holdings) {
            Ok(plan) => plan,
            Err(_) if holdings.len() >= self.most.into() => return Ok(None),
            Err(it) => {
                return Err(Short { packets: repairer.packets() as u16, shortfall: Some(it) });
            }
        };
        let packet_len = self.geometry.packet_len();
        let mut bytes = vec![0; self.geometry.source_packets(ONLY) as usize * packet_len];
        for &(index, payload) in &holdings.loose {
            bytes[usize::from(index) * packet_len..][..packet_len].copy_from_slice(payload);
        }
        let replayed = schedule.replay(&mut bytes, &payloads, &mut repair::Workspace::default());
        Ok(replayed.ok().map(|()| bytes))
    }
}
