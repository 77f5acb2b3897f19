//! The job that takes a map, and looks for its chunks.

use std::sync::{Arc, Weak};

use super::finds::Finds;
use super::inbox::{Collected, Short};
use crate::delta::map::{self, Map};
use crate::receiver::store::Store;
use crate::{BlockNo, PublicKey, Publication};

/// A basis of less than one part in so many of the content saves little more than the map costs.
const BASIS_PARTS: u64 = 64;

/// It only reads, so its download goes on meanwhile, and may end.
pub(in crate::receiver) struct Scan {
    pub(in crate::receiver) publication: Publication,
    pub(super) map: Collected,
    pub(super) trusted: Vec<PublicKey>,
    /// Lives as long as the download wants the result.
    pub(super) interest: Weak<()>,
}

pub(in crate::receiver) enum Scanned {
    /// With the blocks to fill in, in order.
    Found(Arc<Finds>, Vec<BlockNo>),
    /// The map needs more packets.
    Short(Short),
    /// It is not a map of this transfer, or no trusted key has signed it.
    Unsound,
}

/// Whether the store has enough that might be reused to make a map worth asking for.
pub(in crate::receiver) fn has_basis(store: &impl Store, publication: &Publication) -> bool {
    let geometry = publication.manifest.geometry();
    let enough = geometry.size().saturating_sub(publication.zeros).div_ceil(BASIS_PARTS).max(1);
    map::suits(&geometry)
        && store
            .basis(publication, enough)
            .is_some_and(|it| it.lens().iter().sum::<u64>() >= enough)
}

impl Scan {
    pub(in crate::receiver) fn run(&self, store: &impl Store) -> Scanned {
        let parse = |bytes: Vec<u8>| Map::parse(&bytes, &self.publication.manifest, &self.trusted);
        let map = match self.map.decode().map(|bytes| bytes.and_then(parse)) {
            Ok(Some(map)) => map,
            Ok(None) => return Scanned::Unsound,
            Err(short) => return Scanned::Short(short),
        };
        let basis = store.basis(&self.publication, u64::MAX);
        let finds = Finds::scan(map, basis, || self.interest.strong_count() > 0);
        let blocks = finds.blocks();
        Scanned::Found(finds.into(), blocks)
    }
}
