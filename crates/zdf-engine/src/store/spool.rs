//! The work in progress on one transfer, as files.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::{Arc, Mutex, MutexGuard};

use zdf_proto::reuse::Finds;
use zdf_proto::{BlockNo, Held, Manifest, Shape, Spool};

use super::blocks::BlockFiles;
use super::folder::Folder;
use super::packets::PacketFiles;
use super::referred::Referred;
use super::spools::Claimed;
use crate::error::store::{Result, StoreError};

pub(crate) struct FileSpool {
    manifest: Manifest,
    /// `None` once delivery has begun. FUSE and NFS cannot remove a folder that has open files.
    blocks: Mutex<Option<BlockFiles>>,
    packets: PacketFiles,
    referred: Mutex<Referred>,
    /// Whether the delivery may count on the host's old files staying as they are.
    pub(super) relies_on_old_files: bool,
    pub(super) claimed: Claimed,
}

impl FileSpool {
    pub(super) fn open(
        claimed: Claimed,
        manifest: Manifest,
        relies_on_old_files: bool,
    ) -> Result<Self> {
        let blocks = Mutex::new(Some(BlockFiles::open(&claimed.folder, manifest)?));
        let (packets, referred) = (PacketFiles::new(manifest.geometry()), Mutex::default());
        Ok(Self { manifest, blocks, packets, referred, relies_on_old_files, claimed })
    }

    pub(super) fn referred(&self) -> MutexGuard<'_, Referred> {
        self.referred.lock().expect("nothing panics under this lock")
    }

    pub(super) fn folder(&self) -> &Folder {
        &self.claimed.folder
    }

    fn blocks(&self) -> MutexGuard<'_, Option<BlockFiles>> {
        self.blocks.lock().expect("nothing panics under this lock")
    }

    /// Hands the blocks over for delivery.
    pub(super) fn take_blocks(&self) -> Result<BlockFiles> {
        self.claimed.lease.renew()?;
        self.blocks().take().map_or_else(|| BlockFiles::open(self.folder(), self.manifest), Ok)
    }

    fn with_blocks<T>(&self, work: impl FnOnce(&mut BlockFiles) -> Result<T>) -> Result<T> {
        match &mut *self.blocks() {
            Some(blocks) => work(blocks),
            closed => work(closed.insert(BlockFiles::open(self.folder(), self.manifest)?)),
        }
    }

    /// Does `work` only while the spool is ours. If it fails because the spool has just been
    /// taken away, the error says that.
    fn while_ours<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.claimed.lease.check()?;
        work().or_else(|error| self.claimed.lease.renew().and(Err(error)))
    }
}

impl Spool for FileSpool {
    type Error = StoreError;

    fn survey(&self) -> Result<Vec<(BlockNo, Held)>> {
        let (mut held, mut data) = (BTreeMap::new(), Vec::new());
        self.with_blocks(|blocks| {
            for block in (0..self.manifest.geometry().block_count()).map(BlockNo) {
                if let Some(packets_used) = blocks.verify(self.folder(), block, &mut data) {
                    held.insert(block, Held::Verified { packets_used });
                }
            }
            Ok(())
        })?;
        let started = self.packets.survey(self.folder(), |block| held.contains_key(&block))?;
        held.extend(started.into_iter().map(|block| (block, Held::Packets)));
        Ok(held.into_iter().collect())
    }

    fn append(&self, block: BlockNo, chunks: &[&[u8]]) -> Result<()> {
        self.while_ours(|| self.packets.append(self.folder(), block, chunks))
    }

    fn read(&self, block: BlockNo, out: &mut Vec<u8>) -> Result<()> {
        self.while_ours(|| self.packets.read(self.folder(), block, out))
    }

    /// Only a local file system with holes has places: on others, small writes are slow.
    fn place(&self, block: BlockNo, offset: usize, packets: &[&[u8]]) -> Result<bool> {
        let has_places = self.folder().file_system.is_unix();
        if has_places {
            let place =
                |blocks: &mut BlockFiles| blocks.place(self.folder(), block, offset, packets);
            self.while_ours(|| self.with_blocks(place))?;
        }
        Ok(has_places)
    }

    fn read_placed(&self, block: BlockNo, data: &mut [u8]) -> Result<()> {
        if !self.folder().file_system.is_unix() {
            return Ok(());
        }
        self.while_ours(|| {
            self.with_blocks(|blocks| blocks.read_placed(self.folder(), block, data))
        })
    }

    fn clear(&self, block: BlockNo) -> Result<()> {
        self.while_ours(|| self.packets.clear(self.folder(), block))
    }

    fn keep(&self, block: BlockNo, data: &[u8], proof: &[u8], packets_used: u32) -> Result<()> {
        let folder = self.folder();
        let keep = |blocks: &mut BlockFiles| {
            match blocks.keep(folder, block, data, proof, packets_used) {
                // The check for free space does not count a block and its packets both.
                Err(error) if error.is(ErrorKind::StorageFull) => {
                    self.packets.clear(folder, block)?;
                    blocks.keep(folder, block, data, proof, packets_used)?;
                }
                kept => kept?,
            }
            blocks.append_early(folder)
        };
        self.while_ours(|| self.with_blocks(keep))
    }

    /// A single file is delivered by renaming the stream, so that must be whole. So must a stream
    /// that can have no holes, since it grows only at its end.
    fn refer(&self, block: BlockNo, _: &[u8], finds: &Arc<Finds>) -> bool {
        let refers = self.relies_on_old_files
            && self.manifest.shape() != Shape::File
            && self.folder().file_system.is_unix();
        if refers {
            self.referred().add(block, finds);
        }
        refers
    }

    fn discard(&self) {
        drop(self.blocks().take());
        self.claimed.remove();
    }
}
