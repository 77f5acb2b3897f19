//! The work in progress on the one transfer that a device takes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use zdf_proto::reuse::Finds;
use zdf_proto::{BlockNo, Held, Manifest, Spool};

use super::backlog::{Backlog, Budget};
use super::disk::Disk;
use crate::error::store::{Result, StoreError};

/// Clones share the work, so that it outlasts a pause of its sender.
#[derive(Clone)]
pub(crate) struct Image {
    pub(super) manifest: Manifest,
    disk: Arc<Disk>,
    progress: Arc<Mutex<Progress>>,
}

struct Progress {
    /// How many packets each verified block took.
    verified: BTreeMap<BlockNo, u32>,
    backlog: Backlog,
}

impl Image {
    pub(super) fn new(disk: Arc<Disk>, manifest: Manifest) -> Self {
        let backlog = Backlog::new(manifest.geometry(), Budget::of_this_host());
        let progress = Arc::new(Mutex::new(Progress { verified: BTreeMap::new(), backlog }));
        Self { manifest, disk, progress }
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().expect("nothing panics under this lock")
    }

    fn start_of(&self, block: BlockNo) -> u64 {
        self.manifest.geometry().range(block).start
    }
}

impl Spool for Image {
    type Error = StoreError;

    fn survey(&self) -> Result<Vec<(BlockNo, Held)>> {
        let Progress { verified, backlog } = &*self.progress();
        let verified =
            verified.iter().map(|(&block, &packets_used)| (block, Held::Verified { packets_used }));
        Ok(verified.chain(backlog.blocks().map(|block| (block, Held::Packets))).collect())
    }

    fn append(&self, block: BlockNo, chunks: &[&[u8]]) -> Result<()> {
        let backlog = &mut self.progress().backlog;
        chunks.iter().try_for_each(|chunk| backlog.append(&self.disk, block, chunk))
    }

    fn read(&self, block: BlockNo, out: &mut Vec<u8>) -> Result<()> {
        self.progress().backlog.read(&self.disk, block, out)
    }

    fn place(&self, block: BlockNo, offset: usize, packets: &[&[u8]]) -> Result<bool> {
        let has_place = self.progress().backlog.reserve_place(block);
        if has_place {
            self.disk.write(self.start_of(block) + offset as u64, packets)?;
        }
        Ok(has_place)
    }

    fn read_placed(&self, block: BlockNo, data: &mut [u8]) -> Result<()> {
        self.disk.read(self.start_of(block), data)
    }

    fn clear(&self, block: BlockNo) -> Result<()> {
        self.progress().backlog.clear(block);
        Ok(())
    }

    fn keep(&self, block: BlockNo, data: &[u8], _: &[u8], packets_used: u32) -> Result<()> {
        self.clear(block)?;
        self.disk.write_through(self.start_of(block), data)?;
        self.progress().verified.insert(block, packets_used);
        Ok(())
    }

    /// A block that lies in its place already is not written again.
    fn refer(&self, block: BlockNo, data: &[u8], _: &Arc<Finds>) -> bool {
        let is_in_place = self.disk.holds(self.start_of(block), data);
        if is_in_place {
            let progress = &mut *self.progress();
            progress.backlog.clear(block);
            progress
                .verified
                .insert(block, data.len().div_ceil(self.manifest.geometry().packet_len()) as u32);
        }
        is_in_place
    }

    /// What has been written cannot be taken back.
    fn discard(&self) {}
}
