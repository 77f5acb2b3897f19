//! A stream in memory, and what a sender's driver does with it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use super::hash_tree;
use crate::reuse::{Compressibility, Packed, Packing};
use crate::*;

/// A file, ready to be sent.
pub(crate) struct Content {
    pub(crate) bytes: Vec<u8>,
    pub(crate) publication: Publication,
    tree: HashTree,
    compressibility: Arc<Compressibility>,
    encoders: Vec<BlockEncoder>,
}

impl Content {
    pub(crate) fn of(name: &str, bytes: Vec<u8>, geometry: Geometry, version: u64) -> Self {
        let (tree, compressibility) = (hash_tree(geometry, &bytes), Compressibility::new(geometry));
        let blocks = bytes.chunks(geometry.block_len()).zip((0..).step_by(geometry.block_len()));
        blocks.for_each(|(block, offset)| compressibility.observe(offset, block));
        let encoder = |block| BlockEncoder::of(&tree, block, &bytes);
        let encoders = (0..geometry.block_count()).map(BlockNo).map(encoder).collect();
        let (manifest, name) =
            (Manifest::new(Shape::File, &tree), Name::new(name.as_bytes()).unwrap());
        let publication = Publication::new(manifest, name, Version(version), Attributes::default());
        Self { bytes, publication, tree, compressibility: compressibility.into(), encoders }
    }

    pub(crate) fn publish(&self, sender: &mut Sender) {
        sender.publish_with_parcels(
            self.publication.clone(),
            Arc::clone(&self.compressibility),
            (),
        );
    }

    pub(crate) fn encode(&self, order: Order) -> Burst {
        let (mut burst, parcel) = (Burst::default(), order.parcel());
        let encoder = parcel.as_deref().unwrap_or_else(|| &self.encoders[order.block().index()]);
        order.encode(encoder, &mut burst);
        burst
    }

    /// `alter` may change each block that is read.
    pub(crate) fn pack(&self, packing: Packing, mut alter: impl FnMut(&mut [u8])) -> Packed {
        let Ok(packed) = packing.run(&self.tree, |block, data| {
            let start = self.tree.geometry().range(block).start as usize;
            data.copy_from_slice(&self.bytes[start..][..data.len()]);
            alter(data);
            Ok::<_, Infallible>(())
        });
        packed
    }
}

/// Does all the packing that `sender` asks for, in no time.
pub(crate) fn pack_all(now: Instant, sender: &mut Sender, mut pack: impl FnMut(Packing) -> Packed) {
    while let Some((packing, ())) = sender.next_packing(now) {
        let packed = pack(packing);
        sender.finish_packing(now, packed);
    }
}
