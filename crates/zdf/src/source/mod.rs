//! What a sender sends: paths scanned into one stream, hashed once, then read block by block.

mod error;
mod exclude;
mod scan;
mod stream;

use std::ops::ControlFlow;
use std::sync::Arc;

use zdf_proto::{BlockEncoder, BlockNo, Geometry, HashTree, Link, Manifest, Profile, Publication};

pub(crate) use self::error::SourceError;
pub(crate) use self::exclude::Pattern;
pub(crate) use self::scan::Scanned;
use self::stream::Certainty;

/// What decides how a stream is cut up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Coding {
    pub(crate) profile: Profile,
    pub(crate) link: Link,
    pub(crate) sealed: bool,
}

pub(crate) struct Source {
    scanned: Arc<Scanned>,
    tree: HashTree,
    publication: Publication,
}

impl Source {
    /// Hashes the stream on all cores. `progress` hears of each piece, and may call the work off.
    pub(crate) fn hash(
        scanned: Arc<Scanned>,
        coding: Coding,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self, SourceError> {
        let Scanned { stream, name, version, attributes } = &*scanned;
        let geometry = Geometry::choose(stream.len(), coding.profile, coding.link, coding.sealed)
            .map_err(|cause| SourceError::Geometry { name: name.clone(), cause })?;
        let read = |offset, buffer: &mut [u8]| {
            stream.read(offset, buffer)?;
            progress(buffer.len()).continue_value().ok_or(SourceError::Cancelled)
        };
        let tree = HashTree::build(geometry, crate::runtime::cores(), read)?;
        stream.check()?;
        let publication = Publication::new(
            Manifest::new(stream.shape(), &tree),
            name.clone(),
            *version,
            *attributes,
        );
        Ok(Self { scanned, tree, publication })
    }

    pub(crate) fn publication(&self) -> &Publication {
        &self.publication
    }

    /// Reads a block, into `memory` if that is large enough, and precodes it.
    pub(crate) fn load(
        &self,
        block: BlockNo,
        memory: Vec<u8>,
    ) -> Result<BlockEncoder, SourceError> {
        BlockEncoder::read(&self.tree, block, memory, |data| {
            let certainty =
                self.scanned.stream.read(self.tree.geometry().range(block).start, data)?;
            if certainty == Certainty::Doubtful && !self.tree.matches(block, data) {
                return Err(SourceError::Changed(self.publication.name.as_os_str().into()));
            }
            Ok(())
        })
    }

    /// Looks for changes that no read would notice, since the blocks are all in memory.
    pub(crate) fn check(&self) -> Result<(), SourceError> {
        self.scanned.stream.check()
    }
}
