//! Finding a map's chunks in what a host has, and reading them from there.

use std::collections::HashMap;
use std::ops::{ControlFlow, Range};

use crate::BlockNo;
use crate::delta::chunker::{ChunkId, Chunker, Piece};
use crate::delta::map::Map;
use crate::delta::ranges::Ranges;

/// Chunks that lie end to end are read together, up to about this length.
const READ_LEN: usize = 256 << 10;

/// Files that may hold parts of a transfer, numbered from zero. They may change at any time.
pub trait Basis: Send + Sync {
    /// The length of each, the likeliest first.
    fn lens(&self) -> &[u64];

    /// Fills `buffer` from an offset in a file. Returns false if that fails for any reason.
    fn read(&self, file: usize, offset: u64, buffer: &mut [u8]) -> bool;

    /// Whether the transfer is being written over the first file.
    fn is_overwritten(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Place {
    file: u32,
    offset: u64,
}

/// Where a host has the chunks of a transfer.
pub struct Finds {
    pub(super) map: Map,
    basis: Option<Box<dyn Basis>>,
    places: HashMap<ChunkId, Option<Place>>,
}

/// The parts of a block that a host has without being sent them.
pub(super) struct Found {
    pub(super) chunks: Ranges,
    pub(super) zeros: Ranges,
}

impl Finds {
    /// Reads the basis until it has found every chunk, or `goes_on` says no.
    pub(super) fn scan(
        map: Map,
        basis: Option<Box<dyn Basis>>,
        goes_on: impl Fn() -> bool,
    ) -> Self {
        let mut places: HashMap<_, _> = map.chunks.iter().map(|&(_, id)| (id, None)).collect();
        let (mut chunker, left) =
            (Chunker::new(map.chunk_size), std::cell::Cell::new(places.len()));
        let is_wanted = || left.get() > 0 && goes_on();
        let lens = basis.iter().flat_map(|basis| basis.lens().iter().map(move |&len| (basis, len)));
        for (file, (basis, len)) in lens.enumerate().take_while(|_| is_wanted()) {
            let read =
                |offset, buffer: &mut [u8]| match is_wanted() && basis.read(file, offset, buffer) {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                };
            // What was found in a file before it failed may still be there.
            let _ = chunker.cut(len, read, |offset, piece| {
                if let Piece::Chunk(id) = piece
                    && let Some(place @ None) = places.get_mut(&id)
                {
                    *place = Some(Place { file: file as u32, offset });
                    left.set(left.get() - 1);
                }
            });
        }
        Self { map, basis, places }
    }

    fn is_overwritten(&self) -> bool {
        self.basis.as_ref().is_some_and(|basis| basis.is_overwritten())
    }

    /// The blocks of which anything was found. In place, they come in the order that overwrites the
    /// least before it is read: from the end, if most has moved that way.
    pub(super) fn blocks(&self) -> Vec<BlockNo> {
        let geometry = self.map.tree.geometry();
        let mut blocks: Vec<_> = (0..geometry.block_count()).map(BlockNo).collect();
        blocks.retain(|&block| {
            let range = geometry.range(block);
            self.zeros_in(&range).next().is_some() || self.chunks_in(&range).next().is_some()
        });
        let lean = |(start, id, place): (u64, ChunkId, Place)| match place.file {
            0 => start.cmp(&place.offset) as i64 * id.len() as i64,
            _ => 0,
        };
        if self.is_overwritten() && self.chunks_in(&(0..geometry.size())).map(lean).sum::<i64>() > 0
        {
            blocks.reverse();
        }
        blocks
    }

    fn zeros_in(&self, range: &Range<u64>) -> impl Iterator<Item = &Range<u64>> {
        let from = self.map.zeros.partition_point(|run| run.end <= range.start);
        self.map.zeros[from..].iter().take_while(|run| run.start < range.end)
    }

    /// Those that were found, each with its offset in the stream.
    fn chunks_in(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, ChunkId, Place)> {
        let chunks = &self.map.chunks;
        let from = chunks.partition_point(|&(start, id)| start + id.len() as u64 <= range.start);
        (chunks[from..].iter().take_while(|(start, _)| *start < range.end))
            .filter_map(|&(start, id)| Some((start, id, self.places[&id]?)))
    }

    /// Fills in what was found of a block and is still there, and leaves the rest of `data` alone.
    pub(super) fn write_to(&self, block: BlockNo, data: &mut [u8]) -> Found {
        let range = self.map.tree.geometry().range(block);
        let within = |start: u64, end: u64| {
            (start.max(range.start) - range.start) as usize
                ..(end.min(range.end) - range.start) as usize
        };
        let zeros: Ranges = self.zeros_in(&range).map(|run| within(run.start, run.end)).collect();
        zeros.iter().for_each(|run| data[run].fill(0));

        let (mut chunks, mut buffer) = (Ranges::default(), Vec::new());
        let mut put = |start: u64, id: ChunkId, bytes: &[u8]| {
            let (part, is_same) =
                (within(start, start + id.len() as u64), ChunkId::of(bytes) == id);
            if is_same {
                let skipped = range.start.saturating_sub(start) as usize;
                data[part.clone()].copy_from_slice(&bytes[skipped..][..part.len()]);
                chunks.push(part);
            }
            is_same
        };
        let found: Vec<_> = self.chunks_in(&range).collect();
        let follows = |a: &(u64, ChunkId, Place), b: &(u64, ChunkId, Place)| {
            let same_stretch = a.0 / READ_LEN as u64 == b.0 / READ_LEN as u64;
            same_stretch && b.2 == Place { offset: a.2.offset + a.1.len() as u64, ..a.2 }
        };
        for run in found.chunk_by(follows) {
            let len = run.iter().map(|(_, id, _)| id.len()).sum();
            let mut bytes = self.read(run[0].2, len, &mut buffer);
            for &(start, id, _) in run {
                let own = bytes.as_mut().and_then(|bytes| bytes.split_off(..id.len()));
                // A chunk that occurs twice may be overwritten where it was found, and be in place.
                if !own.is_some_and(|own| put(start, id, own)) && self.is_overwritten() {
                    let in_place = Place { file: 0, offset: start };
                    self.read(in_place, id.len(), &mut Vec::new()).map(|own| put(start, id, own));
                }
            }
        }
        Found { chunks, zeros }
    }

    fn read<'b>(&self, place: Place, len: usize, buffer: &'b mut Vec<u8>) -> Option<&'b [u8]> {
        buffer.resize(buffer.len().max(len), 0);
        let bytes = &mut buffer[..len];
        self.basis.as_ref()?.read(place.file as usize, place.offset, bytes).then_some(bytes)
    }

    /// Reads a block again that was found whole. Returns false if some of it has gone since. True
    /// is no proof: only the stream's hash is.
    pub fn read_block(&self, block: BlockNo, data: &mut [u8]) -> bool {
        let Found { chunks, zeros } = self.write_to(block, data);
        chunks.bytes() + zeros.bytes() == data.len()
    }
}
