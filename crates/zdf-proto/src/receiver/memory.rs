//! What a receiver keeps in memory for its downloads, each kind within a bound.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use zdf_codec::repair::Header;

use super::assembly::Assembly;
use super::attempt::{Decoder, Scratch};
use crate::block::chunk::Chunk;
use crate::block::packet::{AnyPacket, Arrival, RepairableBlock};
use crate::wire::data::Packet;
use crate::wire::parcel::Label;
use crate::wire::repair::RepairPacket;
use crate::{BlockNo, TransferId};

/// The most memory in chunks. Past it packets are dropped, which costs only time.
const MAX_CHUNKS: usize = (96 << 20) / Chunk::CAPACITY;
/// Enough for the block that is arriving, those that are being decoded, and one that waits for its
/// repair. Past it, source packets go into chunks like any others.
const MAX_ASSEMBLIES: usize = 6;
const MAX_ASSEMBLY_BYTES: usize = 32 << 20;
/// A sender announces at least once in every 1024 packets; this also covers the time that it takes
/// to open a spool while they arrive at several gigabits a second.
const MAX_EARLY_BYTES: usize = 16 << 20;
/// What an early packet costs beyond its bytes.
const EARLY_OVERHEAD: usize = 96;
/// How long the packets of a transfer that has fallen silent wait for its announcement.
const UNANNOUNCED_TIME: Duration = Duration::from_secs(30);

/// Decoders that have fallen short keep their state, at about half a megabyte each.
const DECODERS_KEPT: usize = 8;

/// Lends out memory for the packets of blocks that are being collected.
#[derive(Default)]
pub(super) struct Pool {
    free: Vec<Chunk>,
    lent: usize,
    free_assemblies: Vec<Vec<u8>>,
    assemblies_lent: usize,
}

impl Pool {
    pub(super) fn lend(&mut self) -> Option<Chunk> {
        (self.lent < MAX_CHUNKS).then(|| {
            self.lent += 1;
            self.free.pop().unwrap_or_else(Chunk::new)
        })
    }

    pub(super) fn take_back(&mut self, chunks: impl IntoIterator<Item = Chunk>) {
        for mut chunk in chunks {
            chunk.clear();
            self.lent -= 1;
            self.free.push(chunk);
        }
    }

    pub(super) fn lend_assembly(&mut self, block: RepairableBlock) -> Option<Assembly> {
        let most = MAX_ASSEMBLIES.min(MAX_ASSEMBLY_BYTES / Assembly::memory_for(block));
        (self.assemblies_lent < most).then(|| {
            self.assemblies_lent += 1;
            Assembly::new(block, self.free_assemblies.pop().unwrap_or_default())
        })
    }

    pub(super) fn take_back_assembly(&mut self, assembly: Option<Assembly>) {
        self.assemblies_lent -= usize::from(assembly.is_some());
        self.free_assemblies.extend(assembly.map(Assembly::into_memory));
    }

    /// Whether so much is out that nothing more should wait to be written.
    pub(super) fn is_tight(&self) -> bool {
        self.lent > MAX_CHUNKS / 2
    }

    pub(super) fn release_free(&mut self) {
        (self.free, self.free_assemblies) = Default::default();
    }
}

/// What attempts leave for later ones.
#[derive(Default)]
pub(super) struct DecoderCache {
    scratch: Vec<Scratch>,
    /// Newest first.
    decoders: VecDeque<(TransferId, BlockNo, Decoder)>,
}

impl DecoderCache {
    pub(super) fn scratch(&mut self) -> Scratch {
        self.scratch.pop().unwrap_or_default()
    }

    pub(super) fn return_scratch(&mut self, scratch: Scratch) {
        self.scratch.push(scratch);
    }

    pub(super) fn decoder(&mut self, transfer: TransferId, block: BlockNo) -> Option<Decoder> {
        let at = self.decoders.iter().position(|kept| (kept.0, kept.1) == (transfer, block))?;
        self.decoders.remove(at).map(|(.., decoder)| decoder)
    }

    pub(super) fn keep_decoder(&mut self, transfer: TransferId, block: BlockNo, decoder: Decoder) {
        self.decoders.truncate(DECODERS_KEPT - 1);
        self.decoders.push_front((transfer, block, decoder));
    }

    pub(super) fn forget(&mut self, transfer: TransferId) {
        self.decoders.retain(|kept| kept.0 != transfer);
    }
}

/// The newest packets of transfers that are not being collected yet.
#[derive(Default)]
pub(super) struct EarlyPackets {
    packets: VecDeque<EarlyPacket>,
    /// How many each transfer has, and when its last came.
    counts: HashMap<TransferId, (usize, Instant)>,
    bytes: usize,
}

pub(super) struct EarlyPacket {
    transfer: TransferId,
    block: BlockNo,
    parcel: Option<Label>,
    /// The change in the sender's count of lost datagrams since its packet before.
    pub(super) lost: i64,
    /// With a header, `bytes` are the payload of a repair packet.
    header: Option<Header>,
    bytes: Box<[u8]>,
}

impl EarlyPacket {
    pub(super) fn arrival(&self) -> Arrival<'_> {
        Arrival {
            transfer: self.transfer,
            block: self.block,
            parcel: self.parcel,
            packet: self.packet(),
        }
    }

    fn packet(&self) -> AnyPacket<'_> {
        match self.header {
            Some(header) => AnyPacket::Repair(RepairPacket { header, payload: &self.bytes }),
            None => AnyPacket::Output(
                Packet::parse(&self.bytes).expect("it was one when it was stored"),
            ),
        }
    }

    fn cost(&self) -> usize {
        self.bytes.len() + EARLY_OVERHEAD
    }
}

impl EarlyPackets {
    pub(super) fn push(&mut self, now: Instant, arrival: Arrival<'_>, lost: i64) {
        let Arrival { transfer, block, parcel, packet } = arrival;
        let (header, bytes) = match packet {
            AnyPacket::Output(packet) => (None, packet.as_bytes()),
            AnyPacket::Repair(packet) => (Some(packet.header), packet.payload),
        };
        let early = EarlyPacket { transfer, block, parcel, lost, header, bytes: bytes.into() };
        self.bytes += early.cost();
        self.counts.insert(transfer, (self.count(transfer) + 1, now));
        self.packets.push_back(early);
        while self.bytes > MAX_EARLY_BYTES
            && let Some(oldest) = self.packets.pop_front()
        {
            self.bytes -= oldest.cost();
            match self.counts.get_mut(&oldest.transfer) {
                Some((count @ 2.., _)) => *count -= 1,
                _ => drop(self.counts.remove(&oldest.transfer)),
            }
        }
    }

    pub(super) fn count(&self, transfer: TransferId) -> usize {
        self.counts.get(&transfer).map_or(0, |&(count, _)| count)
    }

    /// Drops the packets of transfers that have fallen silent, and that nothing `is_needed` of.
    pub(super) fn expire(&mut self, now: Instant, is_needed: impl Fn(TransferId) -> bool) {
        let before = self.counts.len();
        self.counts.retain(|&transfer, &mut (_, last)| {
            now - last < UNANNOUNCED_TIME || is_needed(transfer)
        });
        if self.counts.len() < before {
            self.packets.retain(|early| self.counts.contains_key(&early.transfer));
            self.bytes = self.packets.iter().map(EarlyPacket::cost).sum();
            self.packets.shrink_to_fit();
            self.counts.shrink_to_fit();
        }
    }

    pub(super) fn take(&mut self, transfer: TransferId) -> VecDeque<EarlyPacket> {
        if self.counts.remove(&transfer).is_none() {
            return VecDeque::new();
        }
        let taken: VecDeque<_>;
        let all = std::mem::take(&mut self.packets);
        (taken, self.packets) = all.into_iter().partition(|early| early.transfer == transfer);
        self.bytes -= taken.iter().map(EarlyPacket::cost).sum::<usize>();
        taken
    }
}
