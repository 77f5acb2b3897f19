//! The packets of a device's unverified blocks, kept with no scratch space.
//!
//! Where blocks complete in order, there are few, and they stay in memory. An interleaved stream
//! leaves every block unfinished until the end. Then a block's packets wait in the block's own
//! place, and only the few percent that do not fit there take memory.

use std::collections::BTreeMap;
use std::ops::Range;

use zdf_proto::{BlockNo, Geometry};

use super::disk::Disk;
use crate::error::store::Result;
use crate::event::{Warning, warn};

/// How much memory the packets may take.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    /// Up to this, none go to the disk, so that what it holds can still be reused.
    pub(super) usual: usize,
    pub(super) most: usize,
}

impl Budget {
    pub(super) fn of_this_host() -> Self {
        let usual = 16 << 20;
        let memory = nix::sys::sysinfo::sysinfo().map_or(0, |host| host.ram_total() as usize);
        Self { usual, most: (memory / 4).max(2 * usual) }
    }
}

pub(super) struct Backlog {
    geometry: Geometry,
    budget: Budget,
    blocks: BTreeMap<BlockNo, Packets>,
    memory: usize,
    has_dropped: bool,
}

#[derive(Default)]
struct Packets {
    /// In the order in which they came.
    chunks: Vec<Chunk>,
    place: Place,
}

enum Chunk {
    InMemory(Box<[u8]>),
    OnDisk(Range<u64>),
}

/// What the block's own place on the disk is used for.
#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Nothing,
    SourcePackets,
    /// So many bytes of chunks.
    Chunks(u64),
}

impl Packets {
    fn memory(&self) -> usize {
        let len = |chunk: &Chunk| if let Chunk::InMemory(bytes) = chunk { bytes.len() } else { 0 };
        self.chunks.iter().map(len).sum()
    }
}

impl Backlog {
    pub(super) fn new(geometry: Geometry, budget: Budget) -> Self {
        Self { geometry, budget, blocks: BTreeMap::new(), memory: 0, has_dropped: false }
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = BlockNo> {
        self.blocks.keys().copied()
    }

    /// Gives the block's place to its source packets, unless chunks have taken it.
    pub(super) fn reserve_place(&mut self, block: BlockNo) -> bool {
        let place = &mut self.blocks.entry(block).or_default().place;
        if let Place::Nothing = place {
            *place = Place::SourcePackets;
        }
        matches!(place, Place::SourcePackets)
    }

    pub(super) fn append(&mut self, disk: &Disk, block: BlockNo, bytes: &[u8]) -> Result<()> {
        let chunk = if let Some(range) = self.room_on_disk(block, bytes.len()) {
            disk.write(range.start, &[bytes])?;
            Chunk::OnDisk(range)
        } else if self.make_room(block, bytes.len()) {
            self.memory += bytes.len();
            Chunk::InMemory(bytes.into())
        } else {
            return Ok(());
        };
        self.blocks.entry(block).or_default().chunks.push(chunk);
        Ok(())
    }

    fn room_on_disk(&mut self, block: BlockNo, len: usize) -> Option<Range<u64>> {
        let (place, whole) =
            (&mut self.blocks.entry(block).or_default().place, self.geometry.range(block));
        let used = match *place {
            _ if self.memory + len <= self.budget.usual => return None,
            Place::SourcePackets => return None,
            Place::Nothing => 0,
            Place::Chunks(used) => used,
        };
        let range = whole.start + used..whole.start + used + len as u64;
        (range.end <= whole.end).then(|| {
            *place = Place::Chunks(used + len as u64);
            range
        })
    }

    /// Earlier blocks take memory from later ones, so that some block always gets finished. The
    /// receiver notices what was dropped at its next attempt, and waits for more.
    fn make_room(&mut self, block: BlockNo, len: usize) -> bool {
        let mut later = self.blocks.range_mut(BlockNo(block.0 + 1)..).rev();
        while self.memory + len > self.budget.most {
            if !std::mem::replace(&mut self.has_dropped, true) {
                warn(Warning::BacklogFull);
            }
            let Some((_, packets)) = later.next() else { return false };
            self.memory -= packets.memory();
            packets.chunks.retain(|chunk| matches!(chunk, Chunk::OnDisk(_)));
        }
        true
    }

    pub(super) fn read(&self, disk: &Disk, block: BlockNo, out: &mut Vec<u8>) -> Result<()> {
        for chunk in self.blocks.get(&block).into_iter().flat_map(|packets| &packets.chunks) {
            match chunk {
                Chunk::InMemory(bytes) => out.extend_from_slice(bytes),
                Chunk::OnDisk(range) => {
                    let start = out.len();
                    out.resize(start + (range.end - range.start) as usize, 0);
                    disk.read(range.start, &mut out[start..])?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn clear(&mut self, block: BlockNo) {
        self.memory -= self.blocks.remove(&block).map_or(0, |packets| packets.memory());
    }
}

#[cfg(test)]
mod tests {
    use zdf_proto::{Link, Profile};

    use super::*;

    const CHUNK: usize = 64 << 10;

    /// Three blocks, on a file of sevens that is longer than they are.
    fn backlog(budget: Budget) -> (tempfile::NamedTempFile, Disk, Backlog) {
        let link = Link::new(576, false);
        let geometry = Geometry::choose(4 << 20, Profile::Fast, link, false).unwrap();
        assert_eq!(geometry.block_count(), 3);
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, vec![7; 5 << 20]).unwrap();
        let disk = Disk::claim(file.path()).unwrap();
        (file, disk, Backlog::new(geometry, budget))
    }

    fn read(backlog: &Backlog, disk: &Disk, block: u32) -> Vec<u8> {
        let mut out = Vec::new();
        backlog.read(disk, BlockNo(block), &mut out).unwrap();
        out
    }

    #[test]
    fn interleaved_packets_wait_in_their_blocks_place_and_nothing_is_written_past_the_image() {
        let (file, disk, mut backlog) = backlog(Budget { usual: 2 * CHUNK, most: usize::MAX });
        let mut given = [(); 3].map(|()| Vec::new());
        for (turn, block) in (0..3).cycle().take(3 * 30).enumerate() {
            let chunk = [turn as u8; CHUNK];
            backlog.append(&disk, BlockNo(block), &chunk).unwrap();
            given[block as usize].extend(chunk);
        }
        assert!((0..3).all(|block| read(&backlog, &disk, block) == given[block as usize]));
        assert!(backlog.memory <= 3 * 30 * CHUNK - (4 << 20) + 3 * CHUNK);
        assert!(!backlog.reserve_place(BlockNo(0)));
        assert!(std::fs::read(file).unwrap()[4 << 20..].iter().all(|&byte| byte == 7));
    }

    #[test]
    fn when_memory_runs_out_the_first_block_keeps_its_packets() {
        let (file, disk, mut backlog) = backlog(Budget { usual: 0, most: 4 * CHUNK });
        assert!((0..3).all(|block| backlog.reserve_place(BlockNo(block))));
        for block in (0..3).cycle().take(3 * 4) {
            backlog.append(&disk, BlockNo(block), &[1; CHUNK]).unwrap();
            assert!(backlog.memory <= 4 * CHUNK);
        }
        assert_eq!(read(&backlog, &disk, 0).len(), 4 * CHUNK);
        assert!(std::fs::read(file).unwrap().iter().all(|&byte| byte == 7));
    }
}
