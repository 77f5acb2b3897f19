//! Turning an order for some packets of a block into datagrams.

use std::ops::Range;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::burst::Burst;
use crate::ids::{PublicationId, Sequence};
use crate::wire::data::{self, Data};
use crate::wire::envelope::Sealer;
use crate::{BlockEncoder, BlockNo, Name, TransferId};

/// Linux refuses an offloaded batch that is larger than one UDP datagram may be.
pub(super) const MAX_BATCH_BYTES: usize = 65_507;
/// The limit of every kernel that has offload.
pub(super) const MAX_BATCH_DATAGRAMS: usize = 64;

/// Another batch takes the kernel about as long as so many bytes take on a fast link.
const BATCH_COST: usize = 256;

/// An order for some fresh packets of one block. It can be carried out on any thread, and only
/// once, because it owns its sequence numbers.
pub struct Order {
    pub(super) publication: PublicationId,
    pub(super) name: Name,
    pub(super) transfer: TransferId,
    pub(super) block: BlockNo,
    pub(super) packets: usize,
    pub(super) first: Sequence,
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
        self.block
    }

    #[cfg(test)]
    pub(crate) fn packets(&self) -> usize {
        self.packets
    }

    /// Replaces the contents of `burst` with the datagrams. `encoder` holds [`Self::block`].
    pub fn encode(self, encoder: &BlockEncoder, burst: &mut Burst) {
        let mut rng = SmallRng::seed_from_u64(self.seed);
        let mut edges = Vec::with_capacity(8 * self.packets);
        let draft = |_| {
            let start = edges.len();
            encoder.draw(&mut rng, &mut edges);
            let own = &edges[start..];
            let message = data::HEADER + data::EDGE * own.len() + encoder.payload_len(own);
            Draft { len: self.sealer.overhead() + message, edges: start..edges.len() }
        };
        let mut drafts: Vec<_> = (0..self.packets).map(draft).collect();

        let longest = drafts.iter().map(|draft| draft.len).max().unwrap_or(1);
        let group_len = self.batch_len.min(MAX_BATCH_BYTES / longest);
        let mut sequence = self.first;
        burst.clear();
        for group in drafts.chunks_mut(group_len) {
            for class in size_classes(group) {
                let Some(longest) = class.last() else { continue };
                for (room, draft) in burst.add_batch(class.len(), longest.len).zip(class) {
                    let edges = &edges[draft.edges.clone()];
                    self.sealer.seal(sequence.take(1), room, |room| {
                        let payload = Data::write_header(self.transfer, self.block, edges, room);
                        encoder.write(edges, payload);
                    });
                }
            }
        }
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
