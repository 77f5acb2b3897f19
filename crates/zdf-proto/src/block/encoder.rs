//! A block that is ready to give packets.

use rand::Rng;
use zdf_codec::repair::{self, Header, SourceBlock};
use zdf_codec::{Edge, Sampler, Sweep, paper};

use super::BlockCode;
use crate::{BlockNo, Geometry, HashTree};

/// A block, together with its proof. An [`Order`](crate::Order) draws packets from it.
pub struct BlockEncoder {
    code: BlockCode,
    kind: Kind,
}

enum Kind {
    Fast(SourceBlock, Sampler),
    Paper(paper::Encoder, paper::Sampler),
}

impl BlockEncoder {
    /// Takes a block that has no proof, since it is of no transfer.
    pub(crate) fn standalone(block: SourceBlock) -> Self {
        let (code, sampler) = (block.code().clone(), Sampler::tuned(block.code()));
        Self { code: BlockCode::Fast(code), kind: Kind::Fast(block, sampler) }
    }

    /// Takes `block` of the stream that `tree` was built from. `read` fills in its bytes, in
    /// `memory` if that is large enough.
    pub fn read<E>(
        tree: &HashTree,
        block: BlockNo,
        memory: Vec<u8>,
        read: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let fill = |source: &mut [u8]| {
            let (data, rest) = source.split_at_mut(tree.geometry().data_len(block));
            let proof = tree.proof(block);
            rest.fill(0);
            rest[..proof.len()].copy_from_slice(&proof);
            read(data)
        };
        let code = BlockCode::of(&tree.geometry(), block);
        let kind = match &code {
            BlockCode::Fast(code) => {
                Kind::Fast(SourceBlock::read(code, memory, fill)?, Sampler::tuned(code))
            }
            BlockCode::Paper(code) => {
                let mut source = vec![0; code.source_len()];
                fill(&mut source)?;
                let encoder =
                    paper::Encoder::new(code, &source).expect("it has the code's own length");
                Kind::Paper(encoder, paper::Sampler::standard(code))
            }
        };
        Ok(Self { code, kind })
    }

    /// Takes a parcel, which travels in this `geometry`.
    pub(crate) fn of_parcel(geometry: &Geometry, parcel: &[u8]) -> Self {
        let code = super::fast_code(geometry, BlockNo(0));
        let source = SourceBlock::new(&code, parcel).expect("the geometry was made for it");
        Self { kind: Kind::Fast(source, Sampler::tuned(&code)), code: BlockCode::Fast(code) }
    }

    /// Takes a block of a stream that is in memory.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn of(tree: &HashTree, block: BlockNo, stream: &[u8]) -> Self {
        let Ok(encoder) = Self::read(tree, block, Vec::new(), |data| {
            data.copy_from_slice(
                &stream[tree.geometry().range(block).start as usize..][..data.len()],
            );
            Ok::<_, std::convert::Infallible>(())
        });
        encoder
    }

    /// Gives back the memory, for the next block to be read into.
    pub fn into_buffer(self) -> Vec<u8> {
        match self.kind {
            Kind::Fast(block, _) => block.into_buffer(),
            Kind::Paper(..) => Vec::new(),
        }
    }

    /// Appends the edges of a fresh output packet.
    pub(crate) fn draw(&self, rng: &mut impl Rng, edges: &mut Vec<Edge>) {
        match &self.kind {
            Kind::Fast(_, sampler) => sampler.draw(rng, edges),
            Kind::Paper(_, sampler) => sampler.draw(rng, edges),
        }
    }

    /// `None` in the paper's profile, which has its own distribution.
    pub(crate) fn sweep(&self, seed: u64) -> Option<Sweep> {
        match &self.code {
            BlockCode::Fast(code) => Some(Sweep::new(code, seed)),
            BlockCode::Paper(_) => None,
        }
    }

    pub(crate) fn payload_len(&self, edges: &[Edge]) -> usize {
        self.code.payload_len(edges)
    }

    /// Writes the payload for `edges`, and zeros in the rest of `out`.
    pub(crate) fn write(&self, edges: &[Edge], out: &mut [u8]) {
        let (payload, padding) = out.split_at_mut(self.payload_len(edges));
        padding.fill(0);
        match &self.kind {
            Kind::Fast(block, _) => block.write_output(edges, payload),
            Kind::Paper(encoder, _) => encoder.write(edges, payload),
        }
    }

    pub(crate) fn source_packet(&self, index: u16) -> &[u8] {
        self.source().packet(index.into())
    }

    pub(crate) fn repair_len(&self) -> usize {
        repair::payload_len(self.source().code())
    }

    pub(crate) fn write_repair(&self, header: Header, out: &mut [u8]) {
        self.source().write_repair(header, out);
    }

    fn source(&self) -> &SourceBlock {
        match &self.kind {
            Kind::Fast(block, _) => block,
            Kind::Paper(..) => unreachable!("the paper's profile sends only output packets"),
        }
    }
}
