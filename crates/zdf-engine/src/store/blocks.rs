//! The verified blocks of a spool.
//!
//! `data` is the stream, with holes where blocks are missing. `proofs` has a slot for each block,
//! so that a later run can verify what it finds. On a file system without holes, `data` grows from
//! its start instead, and a block that comes early waits in a file of its own.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::Advice;
use zdf_proto::{BlockNo, Manifest, Shape};

use super::folder::{Access, Folder};
use super::space::SLOT_HEAD;
use super::{filesystem, sparse};
use crate::error::store::{Result, StoreError};

const DATA: &str = "data";
const PROOFS: &str = "proofs";
const EARLY_SUFFIX: &str = ".block";
/// How the name of `data` begins while it is being delivered.
const PRIVATE_PREFIX: &str = "data-";
/// Longer than what a file system allots to an empty file.
const HOLE_PROBE_LEN: u64 = 256 << 10;

pub(super) struct BlockFiles {
    manifest: Manifest,
    data: File,
    proofs: File,
    len: u64,
    /// The blocks that lie past the end of `data`.
    early: BTreeSet<BlockNo>,
    /// The state in which our last write left `data`. `None` once anyone else may have written.
    expected: Option<Stat>,
}

/// Inode number, length and change time.
type Stat = (u64, u64, i64, i64);

/// The whole stream, verified, under a name that no other receiver uses. If it is dropped before
/// it has been moved away, it goes back for the next attempt.
pub(super) struct Stream<'a> {
    pub(super) spool: &'a Folder,
    pub(super) name: String,
}

impl Drop for Stream<'_> {
    fn drop(&mut self) {
        let _ = self.spool.rename(&self.name, self.spool, DATA);
    }
}

fn early_file(block: BlockNo) -> String {
    format!("{block}{EARLY_SUFFIX}")
}

fn early_block(file: &OsStr) -> Option<BlockNo> {
    file.to_str()?.strip_suffix(EARLY_SUFFIX)?.parse().ok().map(BlockNo)
}

impl BlockFiles {
    pub(super) fn open(spool: &Folder, manifest: Manifest) -> Result<Self> {
        let (names, geometry) = (spool.names()?, manifest.geometry());
        // A run that was killed while delivering leaves the file renamed, and perhaps read-only.
        for name in names.iter().filter(|name| name.to_string_lossy().starts_with(PRIVATE_PREFIX)) {
            spool.rename(name, spool, DATA)?;
        }
        if spool.look_at(DATA)?.is_some_and(|found| found.is_file()) {
            spool.unprotect(DATA);
        }
        let (data, proofs) =
            (spool.open(DATA, Access::Update)?, spool.open(PROOFS, Access::Update)?);
        let len = spool.blame("write", DATA, Self::extend(spool, &data, geometry.size()))?;
        let early = names.iter().filter_map(|name| early_block(name));
        let early = early.filter(|block| block.0 < geometry.block_count()).collect();
        let mut files = Self { manifest, data, proofs, len, early, expected: None };
        files.expected = files.stat().filter(|_| spool.file_system.is_unix());
        files.append_early(spool)?;
        Ok(files)
    }

    /// Gives `data` its full length if that takes no space. Returns its length.
    fn extend(spool: &Folder, data: &File, size: u64) -> std::io::Result<u64> {
        let len = data.metadata()?.len();
        if !spool.file_system.is_unix() && len < size {
            if len > 0 || size <= HOLE_PROBE_LEN {
                return Ok(len);
            }
            data.set_len(HOLE_PROBE_LEN)?;
            if data.metadata()?.blocks() * 512 >= HOLE_PROBE_LEN {
                return data.set_len(0).map(|()| 0);
            }
        }
        data.set_len(size).map(|()| size)
    }

    fn stat(&self) -> Option<Stat> {
        let found = self.data.metadata().ok()?;
        Some((found.ino(), found.len(), found.ctime(), found.ctime_nsec()))
    }

    fn is_as_expected(&self) -> bool {
        self.expected.is_some() && self.expected == self.stat()
    }

    fn slot_offset(&self, block: BlockNo) -> u64 {
        u64::from(block.0) * (SLOT_HEAD + self.manifest.geometry().proof_len()) as u64
    }

    /// How many packets a block took, if it is there and intact. `data` is scratch memory.
    pub(super) fn verify(&self, spool: &Folder, block: BlockNo, data: &mut Vec<u8>) -> Option<u32> {
        let geometry = self.manifest.geometry();
        let mut slot = vec![0; SLOT_HEAD + geometry.proof_len()];
        self.proofs.read_exact_at(&mut slot, self.slot_offset(block)).ok()?;
        let (&head, proof) = slot.split_first_chunk::<SLOT_HEAD>()?;
        let packets_used = Some(u32::from_le_bytes(head)).filter(|&used| used > 0)?;
        data.resize(geometry.data_len(block), 0);
        match self.early.contains(&block) {
            true => spool.open(early_file(block), Access::Read).ok()?.read_exact_at(data, 0),
            false => self.data.read_exact_at(data, geometry.range(block).start),
        }
        .ok()?;
        self.manifest.verifies(block, data, proof).then_some(packets_used)
    }

    pub(super) fn keep(
        &mut self,
        spool: &Folder,
        block: BlockNo,
        data: &[u8],
        proof: &[u8],
        packets_used: u32,
    ) -> Result<()> {
        if self.manifest.geometry().range(block).start <= self.len {
            self.write(spool, block, data)?;
        } else {
            spool.write(early_file(block), Access::Update, data)?;
            self.early.insert(block);
        }
        let slot = [&packets_used.to_le_bytes(), proof].concat();
        let written = self.proofs.write_all_at(&slot, self.slot_offset(block));
        spool.blame("write", PROOFS, written.and_then(|()| filesystem::flush(&self.proofs)))
    }

    /// Writes source packets to their place in a block that is not verified yet.
    pub(super) fn place(
        &mut self,
        spool: &Folder,
        block: BlockNo,
        offset: usize,
        packets: &[&[u8]],
    ) -> Result<()> {
        let offset = self.manifest.geometry().range(block).start + offset as u64;
        spool.blame("write", DATA, self.write_at(spool, offset, packets))
    }

    pub(super) fn read_placed(
        &self,
        spool: &Folder,
        block: BlockNo,
        data: &mut [u8],
    ) -> Result<()> {
        let read = self.data.read_exact_at(data, self.manifest.geometry().range(block).start);
        spool.blame("read", DATA, read)
    }

    fn write_at(&mut self, spool: &Folder, offset: u64, pieces: &[&[u8]]) -> std::io::Result<()> {
        let trusted = self.is_as_expected();
        let written = match pieces {
            [bytes] if spool.file_system.is_unix() => sparse::overwrite(&self.data, offset, bytes),
            _ => filesystem::write_all_at(&self.data, offset, pieces),
        };
        self.expected = self.stat().filter(|_| trusted);
        written
    }

    fn write(&mut self, spool: &Folder, block: BlockNo, data: &[u8]) -> Result<()> {
        let range = self.manifest.geometry().range(block);
        let written = self.write_at(spool, range.start, &[data]);
        spool.blame("write", DATA, written.and_then(|()| filesystem::flush(&self.data)))?;
        self.len = self.len.max(range.end);
        if self.manifest.shape() == Shape::File {
            // This starts the write to disk now, so the final sync has little to wait for.
            let len = (data.len() as u64).try_into().ok();
            let _ = rustix::fs::fadvise(&self.data, range.start, len, Advice::DontNeed);
        }
        Ok(())
    }

    /// Moves into `data` the early blocks that it has caught up with.
    pub(super) fn append_early(&mut self, spool: &Folder) -> Result<()> {
        let (geometry, mut data) = (self.manifest.geometry(), Vec::new());
        while let Some(&block) = self.early.first()
            && geometry.range(block).start <= self.len
        {
            // One that fails is collected again, or else missed when the stream is verified.
            let intact = self.verify(spool, block, &mut data).is_some();
            // The file goes first, so that the block is never on the disk twice.
            spool.remove(early_file(block))?;
            self.early.remove(&block);
            if intact {
                self.write(spool, block, &data)?;
            }
        }
        Ok(())
    }

    /// Closes the files, and opens the stream for reading. Nothing has verified it as a whole.
    pub(super) fn into_unverified(self, spool: &Folder) -> Result<File> {
        spool.blame("write", PROOFS, filesystem::close(self.proofs))?;
        spool.blame("write", DATA, filesystem::close(self.data))?;
        spool.open(DATA, Access::Read).map_err(|error| missing_is_damaged(spool, error))
    }

    /// Closes the files, and returns the stream and a handle on it.
    ///
    /// Each block was verified before it was written. The stream is read back and hashed too,
    /// unless its change time shows that nobody else has written to it.
    pub(super) fn into_stream(self, spool: &Folder) -> Result<(Stream<'_>, File)> {
        let untouched = self.expected.filter(|_| self.is_as_expected());
        spool.blame("write", PROOFS, filesystem::close(self.proofs))?;
        let mut handle = Some(self.data);
        let close = |file| {
            let synced = filesystem::sync(&file).and_then(|()| filesystem::close(file));
            spool.blame("write", DATA, synced)
        };
        // Some file systems cannot rename a file that is open.
        handle.take_if(|_| untouched.is_none()).map(close).transpose()?;

        let name = format!("{PRIVATE_PREFIX}{:016x}", rand::random::<u64>());
        spool.rename(DATA, spool, &name).map_err(|error| missing_is_damaged(spool, error))?;
        let stream = Stream { spool, name };
        let inode = spool.look_at(&stream.name)?.map(|found| cap_std::fs::MetadataExt::ino(&found));
        if let Some(file) = handle.filter(|_| inode == untouched.map(|(inode, ..)| inode)) {
            return Ok((stream, file));
        }
        let file = spool.open(&stream.name, Access::Read)?;
        if spool.blame("read", DATA, filesystem::read_back(&file))? != self.manifest.hash().0 {
            return Err(damaged(spool));
        }
        Ok((stream, file))
    }
}

pub(super) fn damaged(spool: &Folder) -> StoreError {
    StoreError::Damaged(spool.path_of(DATA))
}

fn missing_is_damaged(spool: &Folder, error: StoreError) -> StoreError {
    if error.is(ErrorKind::NotFound) { damaged(spool) } else { error }
}
