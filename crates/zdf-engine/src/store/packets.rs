//! The packets of a spool's unverified blocks. Each block has a file of its own, which gives the
//! space back the moment the block is verified.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::sync::{Mutex, MutexGuard, Once};

use zdf_proto::{BlockNo, Geometry};

use super::filesystem;
use super::folder::{Access, Folder};
use super::space;
use crate::error::store::Result;
use crate::event::{Warning, warn};

const SUFFIX: &str = ".packets";

pub(super) struct PacketFiles {
    geometry: Geometry,
    usage: Mutex<Usage>,
    warning: Once,
}

#[derive(Default)]
struct Usage {
    lens: BTreeMap<BlockNo, u64>,
    total: u64,
}

impl Usage {
    fn len(&self, block: BlockNo) -> u64 {
        self.lens.get(&block).copied().unwrap_or(0)
    }

    /// Adds to a block's length, unless that takes the total past `budget`.
    fn grow(&mut self, block: BlockNo, bytes: u64, budget: u64) -> bool {
        let before = self.len(block);
        let total = self.total - space::file_cost(before) + space::file_cost(before + bytes);
        if total <= budget {
            self.total = total;
            self.lens.insert(block, before + bytes);
        }
        total <= budget
    }

    fn clear(&mut self, block: BlockNo) {
        self.total -= space::file_cost(self.lens.remove(&block).unwrap_or(0));
    }
}

fn file(block: BlockNo) -> String {
    format!("{block}{SUFFIX}")
}

fn block_of(file: &OsStr) -> Option<BlockNo> {
    file.to_str()?.strip_suffix(SUFFIX)?.parse().ok().map(BlockNo)
}

impl PacketFiles {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self { geometry, usage: Mutex::default(), warning: Once::new() }
    }

    fn usage(&self) -> MutexGuard<'_, Usage> {
        self.usage.lock().expect("nothing panics under this lock")
    }

    fn reserve(&self, block: BlockNo, bytes: u64) -> bool {
        self.usage().grow(block, bytes, space::packet_budget(&self.geometry))
    }

    /// Returns the blocks that have packets, and removes the files that are of no use.
    pub(super) fn survey(
        &self,
        spool: &Folder,
        is_verified: impl Fn(BlockNo) -> bool,
    ) -> Result<Vec<BlockNo>> {
        *self.usage() = Usage::default();
        for file in spool.names()? {
            let Some(block) = block_of(&file) else { continue };
            let bytes = spool.look_at(&file)?.map_or(0, |found| found.len());
            // An attempt reads the file whole, and no sound one is many times its block's size.
            let sound = bytes <= 4 * self.geometry.block_len() as u64 + (4 << 20);
            let wanted = block.0 < self.geometry.block_count() && !is_verified(block);
            if !(sound && wanted && self.reserve(block, bytes)) {
                spool.remove(&file)?;
            }
        }
        Ok(self.usage().lens.keys().copied().collect())
    }

    /// A block that would take the spool past its budget loses its packets, and is collected
    /// afresh. The receiver notices at its next attempt, as it does with a damaged file.
    pub(super) fn append(&self, spool: &Folder, block: BlockNo, chunks: &[&[u8]]) -> Result<()> {
        if !self.reserve(block, chunks.iter().map(|chunk| chunk.len() as u64).sum()) {
            self.warning.call_once(|| warn(Warning::TooManyPackets));
            return self.clear(spool, block);
        }
        let handle = spool.open(file(block), Access::Append)?;
        let written = write_all(&handle, chunks).and_then(|()| filesystem::close(handle));
        spool.blame("write", file(block), written)
    }

    pub(super) fn read(&self, spool: &Folder, block: BlockNo, out: &mut Vec<u8>) -> Result<()> {
        spool.read(file(block), out).map(drop)
    }

    pub(super) fn clear(&self, spool: &Folder, block: BlockNo) -> Result<()> {
        self.usage().clear(block);
        spool.remove(file(block))
    }
}

fn write_all(mut file: &File, chunks: &[&[u8]]) -> io::Result<()> {
    let mut slices: Vec<_> = chunks.iter().copied().map(IoSlice::new).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match file.write_vectored(rest)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    Ok(())
}
