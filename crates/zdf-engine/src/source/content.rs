//! A source that has been hashed, and can be read block by block.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use zdf_proto::reuse::Compressibility;
use zdf_proto::{BlockNo, Geometry, HashTree, Link, Manifest, Profile, Publication};

use super::history::History;
use super::interface::{Certainty, Source};
use super::scan::Scanned;
use super::walk::{self, ScanOptions};
use crate::error::source::SourceError;

/// A write through a mapping leaves no trace but in the bytes. So a block is compared with its hash
/// each time that it has been sent this many times over. Most transfers end before that, and a
/// sender that goes on hashes at most one byte for this many that it sends.
const SENDS_PER_VERIFICATION: u64 = 2;

/// What decides how a source is cut up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Coding {
    pub(crate) profile: Profile,
    pub(crate) link: Link,
    pub(crate) sealed: bool,
}

pub(crate) struct Content {
    scanned: Arc<Scanned>,
    hashes: HashTree,
    compressibility: Arc<Compressibility>,
    publication: Publication,
    /// The bytes that have been sent of each block since it was last compared with its hash.
    sent_unverified: Box<[AtomicU64]>,
    in_doubt: AtomicBool,
}

impl Content {
    /// Hashes the source on all cores. `progress` hears of each piece, and may call the work off.
    pub(crate) fn hash(
        scanned: Arc<Scanned>,
        coding: Coding,
        history: &History,
        progress: impl Fn(usize) -> ControlFlow<()> + Sync,
    ) -> Result<Self, SourceError> {
        let Scanned { source, name, dating, attributes, .. } = &*scanned;
        let geometry = Geometry::choose(source.len(), coding.profile, coding.link, coding.sealed)
            .map_err(|cause| SourceError::Geometry { name: name.clone(), cause })?;
        let compressibility = Arc::new(Compressibility::new(geometry));
        let read = |offset, buffer: &mut [u8]| {
            source.read(offset, buffer)?;
            compressibility.observe(offset, buffer);
            progress(buffer.len()).continue_value().ok_or(SourceError::Cancelled)
        };
        let hashes = HashTree::build(geometry, crate::pool::cores(), read)?;
        check(&**source, &hashes)?;
        let mut publication = Publication::new(
            Manifest::new(source.shape(), &hashes),
            name.clone(),
            history.version(dating, hashes.root(), *attributes),
            *attributes,
        );
        publication.zeros = compressibility.zeros();
        let sent_unverified = (0..geometry.block_count()).map(|_| AtomicU64::new(0)).collect();
        Ok(Self {
            scanned,
            hashes,
            compressibility,
            publication,
            sent_unverified,
            in_doubt: false.into(),
        })
    }

    pub(crate) fn publication(&self) -> &Publication {
        &self.publication
    }

    pub(crate) fn hash_tree(&self) -> &HashTree {
        &self.hashes
    }

    pub(crate) fn compressibility(&self) -> Arc<Compressibility> {
        Arc::clone(&self.compressibility)
    }

    /// Fills `data` with a block. It is compared with its hash if `verify` is set, or if the source
    /// is in doubt.
    pub(crate) fn read(
        &self,
        block: BlockNo,
        data: &mut [u8],
        verify: bool,
    ) -> Result<(), SourceError> {
        let certainty =
            self.scanned.source.read(self.hashes.geometry().range(block).start, data)?;
        if verify || certainty == Certainty::Doubtful {
            if !self.hashes.matches(block, data) {
                return Err(SourceError::Changed(self.publication.name.as_os_str().into()));
            }
            self.sent_unverified[block.0 as usize].store(0, Relaxed);
        }
        Ok(())
    }

    /// Fills `data` from `offset` in the stream, within `block`. If the source is in doubt, that
    /// takes all of the block.
    pub(crate) fn read_part(
        &self,
        block: BlockNo,
        offset: u64,
        data: &mut [u8],
    ) -> Result<(), SourceError> {
        if self.scanned.source.read(offset, data)? == Certainty::Doubtful {
            self.in_doubt.store(true, Relaxed);
            let range = self.hashes.geometry().range(block);
            let mut whole = vec![0; (range.end - range.start) as usize];
            self.read(block, &mut whole, true)?;
            data.copy_from_slice(&whole[(offset - range.start) as usize..][..data.len()]);
        }
        Ok(())
    }

    /// Whether [`Self::read_part`] has had to read a whole block.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.in_doubt.load(Relaxed)
    }

    pub(crate) fn count_sent(&self, block: BlockNo, bytes: usize) {
        self.sent_unverified[block.0 as usize].fetch_add(bytes as u64, Relaxed);
    }

    /// Whether the block must be compared with its hash before more of it is sent. A transfer of
    /// one block always is, since that is cheaper than reading it a second time.
    pub(crate) fn needs_verifying(&self, block: BlockNo) -> bool {
        let (geometry, sent) = (self.hashes.geometry(), &self.sent_unverified[block.0 as usize]);
        geometry.block_count() == 1
            || sent.load(Relaxed) >= SENDS_PER_VERIFICATION * geometry.data_len(block) as u64
    }

    /// Looks for changes that no read would notice, since the blocks are all in memory.
    pub(crate) fn check(&self) -> Result<(), SourceError> {
        check(&*self.scanned.source, &self.hashes)
    }

    /// Fails unless the entry at `path` has the same files, folders and links, and no others.
    pub(crate) fn check_listing(
        &self,
        path: &Path,
        options: &ScanOptions,
    ) -> Result<(), SourceError> {
        self.scanned.check_listing(path, options)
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

fn check(source: &dyn Source, hashes: &HashTree) -> Result<(), SourceError> {
    let geometry = hashes.geometry();
    let (mut blocks, mut data) = ((0..geometry.block_count()).map(BlockNo).peekable(), Vec::new());
    source.check(&mut |wanted| {
        while let Some(block) = blocks.next_if(|block| geometry.range(*block).start < wanted.end) {
            let range = geometry.range(block);
            if range.end > wanted.start {
                data.resize(geometry.data_len(block), 0);
                source.read(range.start, &mut data)?;
                if !hashes.matches(block, &data) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    })
}
