//! The slow part of making a map or a parcel, as a value that can run on any thread.

use std::sync::Arc;
use std::time::Instant;

use super::choice::{self, Fallback};
use super::shelf::{Contents, Recipe};
use crate::delta::map;
use crate::delta::parcel::{self, Level};
use crate::delta::ranges::Ranges;
use crate::ids::PublicationId;
use crate::wire::parcel::{Label, MAP};
use crate::{BlockEncoder, BlockNo, HashTree, Publication, SigningKey, TransferId};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::sender) enum Purpose {
    Asked,
    Unasked,
    /// A host needs more of a parcel that is no longer in memory.
    Remake,
}

pub(in crate::sender) struct Work {
    pub(super) block: BlockNo,
    /// Those of some hosts.
    pub(super) lacks: Vec<Ranges>,
    pub(super) level: Option<Level>,
    /// With `None`, a parcel is made whatever it costs.
    pub(super) fallback: Option<Fallback>,
    pub(super) purpose: Purpose,
}

impl Work {
    pub(super) fn of(block: BlockNo, Recipe { ranges, level }: Recipe, purpose: Purpose) -> Self {
        Self { block, lacks: vec![ranges], level, fallback: None, purpose }
    }
}

pub(in crate::sender) struct Made {
    pub(super) recipe: Recipe,
    pub(super) contents: Contents,
    pub(super) geometry: crate::Geometry,
}

/// Work that blocks. Give what [`run`](Self::run) returns to
/// [`Sender::finish_packing`](crate::Sender::finish_packing).
pub struct Packing {
    pub(in crate::sender) id: PublicationId,
    pub(in crate::sender) publication: Publication,
    pub(in crate::sender) signing_key: Option<SigningKey>,
    pub(in crate::sender) issued: Instant,
    pub(in crate::sender) work: Work,
}

/// What came of a [`Packing`].
pub struct Packed {
    pub(in crate::sender) id: PublicationId,
    pub(in crate::sender) issued: Instant,
    pub(in crate::sender) work: (BlockNo, Purpose),
    /// The length of the block, if all of it was compressed.
    pub(in crate::sender) compressed: usize,
    /// `None` if the block's own packets are the cheaper way.
    pub(in crate::sender) made: Option<Made>,
}

impl Packing {
    /// The transfer that it reads.
    pub fn transfer(&self) -> TransferId {
        self.publication.manifest.transfer()
    }

    /// Does the work. `read` fills in a block of the stream that `tree` was built from.
    pub fn run<E>(
        self,
        tree: &HashTree,
        mut read: impl FnMut(BlockNo, &mut [u8]) -> Result<(), E>,
    ) -> Result<Packed, E> {
        let Work { block, mut lacks, level, fallback, purpose } = self.work;
        let (geometry, Publication { manifest, zeros, .. }) = (tree.geometry(), &self.publication);
        let chosen = if block == MAP {
            let map = map::build((manifest, tree, *zeros), self.signing_key.as_ref(), read)?;
            Some((Ranges::default(), map))
        } else {
            let (mut data, proof) = (vec![0; geometry.data_len(block)], tree.proof(block));
            read(block, &mut data)?;
            let pack = |ranges: &Ranges| parcel::pack(&data, &proof, ranges, level);
            match fallback {
                Some(it) => choice::choose(&lacks, (data.len(), geometry.packet_len()), it, pack),
                None => lacks.pop().map(|ranges| (ranges.clone(), pack(&ranges))),
            }
        };
        let made = chosen.and_then(|(ranges, bytes)| {
            let geometry = geometry.of_parcel(bytes.len())?;
            let encoder = Arc::new(BlockEncoder::of_parcel(&geometry, &bytes));
            let contents = Contents { block, label: Label::of(&bytes), encoder };
            Some(Made { recipe: Recipe { ranges, level }, contents, geometry })
        });
        let bytes = made.as_ref().map_or(0, |made| made.recipe.ranges.bytes());
        let compressed = if level.is_some() && bytes == geometry.block_len() { bytes } else { 0 };
        Ok(Packed { id: self.id, issued: self.issued, work: (block, purpose), compressed, made })
    }
}
