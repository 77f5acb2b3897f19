//! Cutting a file into chunks where its content says, so that an insertion moves no later cut.

use std::ops::ControlFlow;

use fastcdc::v2020::{FastCDC, Normalization};

use super::zeros::are_zeros;

/// How much of a chunk's hash a map holds. A false match must have the same length too, and costs
/// one block.
pub(super) const HASH_LEN: usize = 6;
const READ_LEN: usize = 1 << 20;

/// The length that chunks are cut to aim for: a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ChunkSize(u8);

impl ChunkSize {
    const LOG2: std::ops::RangeInclusive<u8> = 8..=20;

    /// The smallest of at least `len` bytes, or else the largest.
    pub(super) fn at_least(len: u64) -> Self {
        Self((len.next_power_of_two().ilog2() as u8).clamp(*Self::LOG2.start(), *Self::LOG2.end()))
    }

    pub(super) fn from_log2(log2: u8) -> Option<Self> {
        Self::LOG2.contains(&log2).then_some(Self(log2))
    }

    pub(super) fn log2(self) -> u8 {
        self.0
    }

    pub(super) fn longest(self) -> usize {
        4 << self.0
    }
}

/// What a chunk is known by. Chunks with one id may differ, though they all but never do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ChunkId {
    pub(super) hash: [u8; HASH_LEN],
    pub(super) len: u32,
}

impl ChunkId {
    /// The hash is XXH3, which is several times as fast as BLAKE3 on so few bytes. Nothing rests on
    /// it but time.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_64(bytes).to_le_bytes();
        Self { hash: std::array::from_fn(|at| hash[at]), len: bytes.len() as u32 }
    }

    pub(crate) fn len(self) -> usize {
        self.len as usize
    }
}

/// The next bytes of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Piece {
    Chunk(ChunkId),
    Zeros(usize),
}

impl Piece {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Chunk(id) => id.len(),
            Self::Zeros(len) => len,
        }
    }
}

pub(crate) struct Chunker {
    size: ChunkSize,
    buffer: Vec<u8>,
}

impl Chunker {
    pub(crate) fn new(size: ChunkSize) -> Self {
        Self { size, buffer: vec![0; READ_LEN + size.longest()] }
    }

    /// Cuts a file of `len` bytes, and gives each piece with its offset to `take`. `read` fills a
    /// buffer from an offset, and gets each byte's only once, in order.
    pub(crate) fn cut<B>(
        &mut self,
        len: u64,
        mut read: impl FnMut(u64, &mut [u8]) -> ControlFlow<B>,
        mut take: impl FnMut(u64, Piece),
    ) -> ControlFlow<B> {
        let longest = self.size.longest();
        // The buffer begins at `offset` in the file, and `held` bytes of it have been read.
        let (mut offset, mut held) = (0, 0);
        while offset < len {
            let end = (len - offset).min(self.buffer.len() as u64) as usize;
            read(offset + held as u64, &mut self.buffer[held..end])?;
            let (bytes, is_last) = (&self.buffer[..end], offset + end as u64 == len);
            let cutter = FastCDC::with_level(
                bytes,
                longest / 16,
                longest / 4,
                longest,
                Normalization::Level1,
            );
            let mut start = 0;
            while start < end && (is_last || end - start >= longest) {
                let most = &bytes[start..end.min(start + longest)];
                let piece = match are_zeros(most) {
                    true => Piece::Zeros(most.len()),
                    false => {
                        Piece::Chunk(ChunkId::of(&bytes[start..cutter.cut(start, most.len()).1]))
                    }
                };
                take(offset + start as u64, piece);
                start += piece.len();
            }
            self.buffer.copy_within(start..end, 0);
            (offset, held) = (offset + start as u64, end - start);
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::random_bytes;

    fn pieces(bytes: &[u8]) -> Vec<Piece> {
        let mut pieces = Vec::new();
        let read = |offset: u64, buffer: &mut [u8]| {
            buffer.copy_from_slice(&bytes[offset as usize..][..buffer.len()]);
            ControlFlow::<()>::Continue(())
        };
        let _ = Chunker::new(ChunkSize(11)).cut(bytes.len() as u64, read, |_, it| pieces.push(it));
        assert_eq!(pieces.iter().map(|piece| piece.len()).sum::<usize>(), bytes.len());
        pieces
    }

    #[test]
    fn an_insertion_changes_only_the_chunks_around_it() {
        let mut bytes = random_bytes(3 * READ_LEN, 1);
        let before = pieces(&bytes);
        bytes.splice(1000..1000, [7; 333]);
        assert!(pieces(&bytes).iter().filter(|piece| !before.contains(piece)).count() <= 4);
    }

    /// Hosts of different releases find each other's chunks only while this holds.
    #[test]
    fn the_cuts_and_hashes_stay_as_released() {
        let mut bytes = vec![0; 30_000];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes[..10_000]);
        let pieces = pieces(&bytes);
        let lens: Vec<_> = pieces.iter().map(|piece| piece.len()).collect();
        assert_eq!(lens, [2920, 671, 3061, 2241, 8192, 8192, 4723]);
        let first = ChunkId { hash: [30, 200, 229, 74, 41, 11], len: 2920 };
        assert_eq!((pieces[0], pieces[5]), (Piece::Chunk(first), Piece::Zeros(8192)));
    }
}
