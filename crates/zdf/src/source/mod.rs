//! What a sender sends: paths scanned into one stream, hashed once, then read block by block.

mod change_time;
mod error;
mod exclude;
mod history;
mod scan;
mod stream;
mod walk;

use std::ops::ControlFlow;
use std::sync::Arc;

use zdf_proto::{BlockEncoder, BlockNo, Geometry, HashTree, Link, Manifest, Profile, Publication};

pub(crate) use self::change_time::may_renumber_inodes;
pub(crate) use self::error::SourceError;
pub(crate) use self::exclude::{Filter, Pattern};
pub(crate) use self::history::History;
pub(crate) use self::scan::Scanned;
use self::stream::Stream;
pub(crate) use self::walk::ScanOptions;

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
        history: &History,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self, SourceError> {
        let Scanned { stream, name, dating, attributes, .. } = &*scanned;
        let geometry = Geometry::choose(stream.len(), coding.profile, coding.link, coding.sealed)
            .map_err(|cause| SourceError::Geometry { name: name.clone(), cause })?;
        let read = |offset, buffer: &mut [u8]| {
            stream.read(offset, buffer)?;
            progress(buffer.len()).continue_value().ok_or(SourceError::Cancelled)
        };
        let tree = HashTree::build(geometry, crate::runtime::cores(), read)?;
        check(stream, &tree)?;
        let publication = Publication::new(
            Manifest::new(stream.shape(), &tree),
            name.clone(),
            history.version(dating, tree.root(), *attributes),
            *attributes,
        );
        Ok(Self { scanned, tree, publication })
    }

    pub(crate) fn publication(&self) -> &Publication {
        &self.publication
    }

    /// Reads a block, into `memory` if that is large enough, and precodes it.
    ///
    /// Each read is checked against the hash, because a write through a mapping leaves no other
    /// trace. It also keeps a change during the hashing from going out as a mixture.
    pub(crate) fn load(
        &self,
        block: BlockNo,
        memory: Vec<u8>,
    ) -> Result<BlockEncoder, SourceError> {
        BlockEncoder::read(&self.tree, block, memory, |data| {
            let stream = &self.scanned.stream;
            stream.read(self.tree.geometry().range(block).start, data)?;
            if stream.is_shared() && !self.tree.matches(block, data) {
                return Err(SourceError::Changed(self.publication.name.as_os_str().into()));
            }
            Ok(())
        })
    }

    /// Looks for changes that no read would notice, since the blocks are all in memory.
    pub(crate) fn check(&self) -> Result<(), SourceError> {
        check(&self.scanned.stream, &self.tree)
    }

    /// Whether entries were left out because they could not be read.
    pub(crate) fn has_skipped(&self) -> bool {
        !self.scanned.skipped.is_empty()
    }

    /// Fails if one of those entries can be read now.
    pub(crate) fn check_skipped(&self) -> Result<(), SourceError> {
        let readable = self.scanned.skipped.iter().find(|path| walk::is_readable(path));
        readable.map_or(Ok(()), |path| Err(SourceError::Changed(path.clone())))
    }
}

fn check(stream: &Stream, tree: &HashTree) -> Result<(), SourceError> {
    let geometry = tree.geometry();
    let (mut blocks, mut data) = ((0..geometry.block_count()).map(BlockNo).peekable(), Vec::new());
    stream.check(|wanted| {
        while let Some(block) = blocks.next_if(|block| geometry.range(*block).start < wanted.end) {
            let range = geometry.range(block);
            if range.end > wanted.start {
                data.resize(geometry.data_len(block), 0);
                stream.read(range.start, &mut data)?;
                if !tree.matches(block, &data) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    })
}
