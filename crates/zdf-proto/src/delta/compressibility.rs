//! A guess at which blocks are worth compressing, made while the stream is being hashed anyway.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::zeros;
use crate::{BlockNo, Geometry};

/// Each stretch of this length is judged by a sample of a few short runs, which takes about a
/// hundredth of the time that hashing it does.
const STRETCH: usize = 256 << 10;
const SAMPLE_RUNS: usize = 8;
const RUN_LEN: usize = 64;
/// A block is worth the effort if one part in so many of it looks compressible, or is zeros.
const PARTS: usize = 16;

/// What each block of a stream seems to hold. A wrong guess costs only time.
#[derive(Debug)]
pub struct Compressibility {
    geometry: Geometry,
    blocks: Box<[Counts]>,
}

/// The bytes of one block that are whole pages of zeros, and those that look compressible.
#[derive(Debug, Default)]
pub(crate) struct Counts {
    zeros: AtomicU32,
    compressible: AtomicU32,
}

impl Counts {
    pub(crate) fn of(block: &[u8]) -> Self {
        let counts = Self::default();
        counts.add(0, block);
        counts
    }

    fn add(&self, offset: u64, bytes: &[u8]) {
        for (run, is_hole) in zeros::runs(offset, bytes) {
            if is_hole {
                self.zeros.fetch_add(run.len() as u32, Relaxed);
                continue;
            }
            for stretch in bytes[run].chunks(STRETCH).filter(|stretch| is_uneven(stretch)) {
                self.compressible.fetch_add(stretch.len() as u32, Relaxed);
            }
        }
    }

    fn zeros(&self) -> usize {
        self.zeros.load(Relaxed) as usize
    }

    pub(crate) fn is_sparse(&self, len: usize) -> bool {
        self.zeros() * PARTS > len
    }

    /// Whether what is not zeros is worth compressing.
    pub(crate) fn is_compressible(&self, len: usize) -> bool {
        self.compressible.load(Relaxed) as usize * PARTS > len.saturating_sub(self.zeros())
    }
}

impl Compressibility {
    /// Of a stream of which nothing has been seen yet.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, blocks: (0..geometry.block_count()).map(|_| Counts::default()).collect() }
    }

    /// Takes bytes that lie within one block, as [`HashTree::build`](crate::HashTree::build) reads them.
    pub fn observe(&self, offset: u64, bytes: &[u8]) {
        self.blocks[(offset / self.geometry.block_len() as u64) as usize].add(offset, bytes);
    }

    /// What to give as [`Publication::zeros`](crate::Publication::zeros). A few are not worth a
    /// longer announcement.
    pub fn zeros(&self) -> u64 {
        let zeros: u64 = self.blocks.iter().map(|counts| counts.zeros() as u64).sum();
        if zeros * PARTS as u64 > self.geometry.size() { zeros } else { 0 }
    }

    pub(crate) fn is_sparse(&self, block: BlockNo) -> bool {
        self.blocks[block.index()].is_sparse(self.geometry.data_len(block))
    }

    pub(crate) fn is_compressible(&self, block: BlockNo) -> bool {
        self.blocks[block.index()].is_compressible(self.geometry.data_len(block))
    }
}

/// Whether equal bytes meet in a sample clearly more often than they do among random ones.
fn is_uneven(bytes: &[u8]) -> bool {
    let (mut seen, mut len, mut pairs) = ([0_u32; 256], 0, 0);
    for part in bytes.chunks(bytes.len().div_ceil(SAMPLE_RUNS).max(RUN_LEN)) {
        for &byte in &part[part.len().saturating_sub(RUN_LEN)..] {
            pairs += seen[usize::from(byte)];
            seen[usize::from(byte)] += 1;
            len += 1;
        }
    }
    let by_chance: u32 = len * len / 512;
    pairs > by_chance + 6 * by_chance.isqrt() + 6
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;
    use crate::sim::random_bytes;

    #[test]
    fn text_zeros_and_random_bytes_are_told_apart() {
        let geometry = Geometry::new(Profile::Fast, 102 << 18, 64, STRETCH).unwrap();
        let seen = Compressibility::new(geometry);
        let text = include_bytes!("compressibility.rs").repeat(100);
        let blocks = [text[..STRETCH].to_vec(), vec![0; STRETCH]].into_iter();
        let blocks = blocks.chain((0..100).map(|seed| random_bytes(STRETCH, seed)));
        blocks.zip((0..).step_by(STRETCH)).for_each(|(bytes, offset)| seen.observe(offset, &bytes));
        let blocks = || (0..102).map(BlockNo);
        assert!(blocks().filter(|&block| seen.is_compressible(block)).eq([BlockNo(0)]));
        assert!(blocks().filter(|&block| seen.is_sparse(block)).eq([BlockNo(1)]));
        assert_eq!(seen.blocks[1].zeros(), STRETCH);
    }
}
