//! A store in memory, whose spools outlive the receivers that use them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use crate::reuse::Basis;
use crate::{BlockNo, Fault, Held, Name, Presence, Publication, Spool, Store, TransferId};

#[derive(Default)]
pub(crate) struct MemoryStore {
    files: Arc<Mutex<BTreeMap<Name, Vec<u8>>>>,
    spools: Mutex<BTreeMap<TransferId, MemorySpool>>,
    pub(crate) unwanted: OnceLock<Name>,
    /// Set for a store like one on FAT, whose spools cannot hold part of a block.
    pub(crate) lacks_places: OnceLock<()>,
}

#[derive(Clone, Default)]
pub(crate) struct MemorySpool(Arc<Mutex<Blocks>>);

#[derive(Default)]
struct Blocks {
    lacks_places: bool,
    packets: BTreeMap<BlockNo, Vec<u8>>,
    placed: BTreeMap<BlockNo, Vec<u8>>,
    verified: BTreeMap<BlockNo, (Vec<u8>, u32)>,
}

impl MemoryStore {
    pub(crate) fn files(&self) -> MutexGuard<'_, BTreeMap<Name, Vec<u8>>> {
        self.files.lock().unwrap()
    }
}

impl Store for MemoryStore {
    type Error = Infallible;
    type Spool = MemorySpool;

    fn examine(&self, publication: &Publication) -> Result<Presence, Fault<Infallible>> {
        if self.unwanted.get() == Some(&publication.name) {
            return Ok(Presence::Unwanted);
        }
        let same = |file: &Vec<u8>| blake3::hash(file) == publication.manifest.hash().0;
        let present = self.files().get(&publication.name).is_some_and(same);
        Ok(if present { Presence::Present } else { Presence::Missing })
    }

    fn basis(&self, publication: &Publication, _: u64) -> Option<Box<dyn Basis>> {
        let (name, files) = (publication.name.clone(), Arc::clone(&self.files));
        Some(Box::new(OldFile { len: [self.files().get(&name)?.len() as u64], name, files }))
    }

    fn open(&self, publication: &Publication) -> Result<MemorySpool, Fault<Infallible>> {
        let spool =
            self.spools.lock().unwrap().entry(publication.manifest.transfer()).or_default().clone();
        spool.blocks().lacks_places = self.lacks_places.get().is_some();
        Ok(spool)
    }

    fn deliver(
        &self,
        spool: &MemorySpool,
        publication: &Publication,
    ) -> Result<(), Fault<Infallible>> {
        let blocks = std::mem::take(&mut *spool.blocks()).verified;
        let file: Vec<_> = blocks.into_values().map(|(data, _)| data).collect();
        self.files().insert(publication.name.clone(), file.concat());
        Ok(())
    }
}

/// Whatever the store has under a name at the time of each read.
struct OldFile {
    name: Name,
    len: [u64; 1],
    files: Arc<Mutex<BTreeMap<Name, Vec<u8>>>>,
}

impl Basis for OldFile {
    fn lens(&self) -> &[u64] {
        &self.len
    }

    fn read(&self, _: usize, offset: u64, buffer: &mut [u8]) -> bool {
        let (files, range) =
            (self.files.lock().unwrap(), offset as usize..offset as usize + buffer.len());
        files
            .get(&self.name)
            .and_then(|file| file.get(range))
            .map(|it| buffer.copy_from_slice(it))
            .is_some()
    }
}

impl MemorySpool {
    fn blocks(&self) -> MutexGuard<'_, Blocks> {
        self.0.lock().unwrap()
    }
}

impl Spool for MemorySpool {
    type Error = Infallible;

    fn survey(&self) -> Result<Vec<(BlockNo, Held)>, Infallible> {
        let Blocks { packets, verified, .. } = &*self.blocks();
        let packets = packets.keys().map(|&block| (block, Held::Packets));
        let verified = verified
            .iter()
            .map(|(&block, &(_, packets_used))| (block, Held::Verified { packets_used }));
        Ok(packets.chain(verified).collect())
    }

    fn append(&self, block: BlockNo, chunks: &[&[u8]]) -> Result<(), Infallible> {
        self.blocks().packets.entry(block).or_default().extend(chunks.concat());
        Ok(())
    }

    fn read(&self, block: BlockNo, out: &mut Vec<u8>) -> Result<(), Infallible> {
        out.extend_from_slice(self.blocks().packets.get(&block).map_or(&[], Vec::as_slice));
        Ok(())
    }

    fn place(&self, block: BlockNo, offset: usize, packets: &[&[u8]]) -> Result<bool, Infallible> {
        let (mut blocks, bytes) = (self.blocks(), packets.concat());
        if blocks.lacks_places {
            return Ok(false);
        }
        let placed = blocks.placed.entry(block).or_default();
        placed.resize(placed.len().max(offset + bytes.len()), 0);
        placed[offset..][..bytes.len()].copy_from_slice(&bytes);
        Ok(true)
    }

    fn read_placed(&self, block: BlockNo, data: &mut [u8]) -> Result<(), Infallible> {
        if let Some(placed) = self.blocks().placed.get(&block) {
            data[..placed.len()].copy_from_slice(placed);
        }
        Ok(())
    }

    fn clear(&self, block: BlockNo) -> Result<(), Infallible> {
        self.blocks().packets.remove(&block);
        Ok(())
    }

    fn keep(
        &self,
        block: BlockNo,
        data: &[u8],
        _: &[u8],
        packets_used: u32,
    ) -> Result<(), Infallible> {
        self.blocks().verified.insert(block, (data.into(), packets_used));
        Ok(())
    }

    fn discard(&self) {
        *self.blocks() = Blocks::default();
    }
}
