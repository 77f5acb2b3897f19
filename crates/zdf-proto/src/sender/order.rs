//! Turning an order for some packets of a block into datagrams.

use std::ops::Range;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use zdf_codec::{Edge, Sweep};

use super::burst::Burst;
use super::packets::{Kind, Packets};
use super::parcels::Contents;
use super::position::Position;
use crate::ids::PublicationId;
use crate::wire::data::{self, Data};
use crate::wire::envelope::Sealer;
use crate::wire::parcel;
use crate::wire::repair::{self, Repair};
use crate::wire::stream::Address;
use crate::{BlockEncoder, BlockNo, Geometry, HashTree, Name, TransferId};

/// Linux refuses an offloaded batch that is larger than one UDP datagram may be.
pub(super) const MAX_BATCH_BYTES: usize = 65_507;
/// The limit of every kernel that has offload.
pub(super) const MAX_BATCH_DATAGRAMS: usize = 64;

/// Another batch takes the kernel about as long as so many bytes take on a fast link.
const BATCH_COST: usize = 256;

/// An order for some packets of one block. It can be carried out on any thread, and only
/// once, because it owns its sequence numbers.
pub struct Order {
    pub(super) publication: PublicationId,
    pub(super) name: Name,
    pub(super) transfer: TransferId,
    /// Set for a block of a stream, whose packets differ from a transfer's only in their address.
    pub(super) stream: Option<Address>,
    pub(super) packets: Packets,
    /// Set if the packets are a parcel's.
    pub(super) parcel: Option<Contents>,
    /// That of the next datagram to be made.
    pub(super) position: Position,
    pub(super) seed: u64,
    pub(super) sealer: Arc<Sealer>,
    /// How many datagrams may share a batch.
    pub(super) batch_len: usize,
}

struct Draft {
    len: usize,
    edges: Range<usize>,
}

impl Order {
    /// The name under which the block was published.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The transfer that the block is in.
    pub fn transfer(&self) -> TransferId {
        self.transfer
    }

    /// The block.
    pub fn block(&self) -> BlockNo {
        self.parcel.as_ref().map_or(self.packets.block, |parcel| parcel.block)
    }

    /// What to [`encode`](Self::encode) from in place of a block, if the order is for a parcel.
    #[doc(hidden)]
    pub fn parcel(&self) -> Option<Arc<BlockEncoder>> {
        self.parcel.as_ref().map(|parcel| Arc::clone(&parcel.encoder))
    }

    #[cfg(test)]
    pub(crate) fn packets(&self) -> usize {
        self.packets.count as usize
    }

    /// Replaces the contents of `burst` with the datagrams. `encoder` holds [`Self::block`].
    pub fn encode(mut self, encoder: &BlockEncoder, burst: &mut Burst) {
        let (transfer, block) = (self.transfer, self.block());
        burst.clear();
        match self.packets.kind.clone() {
            Kind::Source { first } => {
                let packet_len = encoder.source_packet(first).len();
                self.add_source(burst, first, packet_len, |index| encoder.source_packet(index));
            }
            Kind::Repair(headers) => {
                self.add_all(
                    burst,
                    repair::HEADER + encoder.repair_len(),
                    headers,
                    |header, room| {
                        encoder.write_repair(
                            header,
                            Repair::write_header(transfer, block, header, room),
                        );
                    },
                );
            }
            Kind::Output => self.encode_output(encoder, burst, None),
            Kind::Sweep { seed, first } => {
                self.encode_output(encoder, burst, encoder.sweep(seed).map(|sweep| (sweep, first)));
            }
        }
    }

    /// The part of the stream that is all that the order needs, if it is for source packets.
    #[doc(hidden)]
    pub fn source_range(&self, geometry: &Geometry) -> Option<Range<u64>> {
        let Kind::Source { first } = self.packets.kind else { return None };
        let (block, first) = (geometry.range(self.block()), u32::from(first));
        let at =
            |index| (block.start + u64::from(index) * geometry.packet_len() as u64).min(block.end);
        Some(at(first)..at(first + self.packets.count))
    }

    /// Like [`encode`](Self::encode), from the bytes of [`source_range`](Self::source_range) alone.
    #[doc(hidden)]
    pub fn encode_source(mut self, tree: &HashTree, data: &[u8], burst: &mut Burst) {
        let Kind::Source { first } = self.packets.kind else { panic!("it has no source range") };
        let (geometry, block) = (tree.geometry(), self.block());
        let packet_len = geometry.packet_len();
        // A block's last packets go on with its proof, and then with zeros.
        let (whole, part) = data.split_at(data.len() / packet_len * packet_len);
        let (len, mut rest) = (self.packets.count as usize * packet_len, Vec::new());
        if whole.len() < len {
            let skipped =
                (usize::from(first) * packet_len).saturating_sub(geometry.data_len(block));
            rest = [part, &tree.proof(block)[skipped..]].concat();
            rest.resize(len - whole.len(), 0);
        }
        burst.clear();
        self.add_source(burst, first, packet_len, |index| {
            let at = usize::from(index - first) * packet_len;
            &at.checked_sub(whole.len()).map_or_else(|| &whole[at..], |at| &rest[at..])
                [..packet_len]
        });
    }

    fn add_source<'a>(
        &mut self,
        burst: &mut Burst,
        first: u16,
        packet_len: usize,
        packet: impl Fn(u16) -> &'a [u8],
    ) {
        let (transfer, block) = (self.transfer, self.block());
        let indices = first..first + self.packets.count as u16;
        self.add_all(burst, data::HEADER + data::EDGE + packet_len, indices, |index, room| {
            let payload = Data::write_header(transfer, block, &[Edge { index, shift: 0 }], room);
            payload.copy_from_slice(packet(index));
        });
    }

    /// Output packets differ in length, so they are sorted into batches and padded.
    fn encode_output(
        &mut self,
        encoder: &BlockEncoder,
        burst: &mut Burst,
        sweep: Option<(Sweep, u64)>,
    ) {
        let (transfer, block, count) = (self.transfer, self.block(), self.packets.count);
        let mut rng = SmallRng::seed_from_u64(self.seed);
        let mut edges = Vec::with_capacity(8 * count as usize);
        let draft = |number| {
            let start = edges.len();
            match &sweep {
                Some((sweep, first)) => sweep.draw(first + u64::from(number), &mut rng, &mut edges),
                None => encoder.draw(&mut rng, &mut edges),
            }
            let own = &edges[start..];
            let len = data::HEADER + data::EDGE * own.len() + encoder.payload_len(own);
            Draft { len, edges: start..edges.len() }
        };
        let mut drafts: Vec<_> = (0..count).map(draft).collect();

        let longest = drafts.iter().map(|draft| draft.len).max().unwrap_or(1);
        for class in drafts.chunks_mut(self.batch_len_for(longest)).flat_map(size_classes) {
            let Some(longest) = class.last() else { continue };
            self.add_all(burst, longest.len, class.iter(), |draft, room| {
                let edges = &edges[draft.edges.clone()];
                encoder.write(edges, Data::write_header(transfer, block, edges, room));
            });
        }
    }

    /// Adds a datagram for each of `packets`, whose message of `message_len` bytes `write` fills in.
    fn add_all<P>(
        &mut self,
        burst: &mut Burst,
        message_len: usize,
        mut packets: impl ExactSizeIterator<Item = P>,
        write: impl Fn(P, &mut [u8]),
    ) {
        let (series, len) = (self.packets.series(), self.datagram_len(message_len));
        let label = self.parcel.as_ref().map(|parcel| parcel.label);
        while let count @ 1.. = packets.len().min(self.batch_len_for(message_len)) {
            for (room, packet) in burst.add_batch(Some(self.position), count, len).zip(&mut packets)
            {
                let sequence = self.position.take(series, 1).of(series);
                self.sealer.seal(sequence, room, |room| match label {
                    Some(label) => write(packet, label.write(room)),
                    None => {
                        write(packet, room);
                        self.stream.inspect(|address| address.stamp(room));
                    }
                });
            }
        }
    }

    fn batch_len_for(&self, message_len: usize) -> usize {
        self.batch_len.min(MAX_BATCH_BYTES / self.datagram_len(message_len))
    }

    fn datagram_len(&self, message_len: usize) -> usize {
        self.sealer.overhead() + self.parcel.as_ref().map_or(0, |_| parcel::HEADER) + message_len
    }
}

/// Sorts the drafts and splits them where padding each side to its longest costs least.
///
/// A full buffer drops whole batches. Splitting each small group by itself keeps such a loss from
/// starving a block of one degree.
fn size_classes(drafts: &mut [Draft]) -> [&[Draft]; 2] {
    drafts.sort_unstable_by_key(|draft| draft.len);
    let longest = drafts[drafts.len() - 1].len;
    let saving = |&short: &usize| short * (longest - drafts[short - 1].len);
    let best = (1..=drafts.len()).max_by_key(saving).filter(|short| saving(short) >= BATCH_COST);
    drafts.split_at(best.unwrap_or(0)).into()
}
