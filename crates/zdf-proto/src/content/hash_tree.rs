//! Proofs that tie each block to the plain BLAKE3 hash of the whole stream.
//!
//! BLAKE3 is a binary tree inside. A block is a run of its subtrees, the *leaves* here, and its
//! proof holds the neighbours that the run lacks on its way up to the root. So a block can be
//! checked the moment it is decoded, in any order, and the stream is hashed only once.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::thread;

use blake3::Hasher;
use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

use super::READ_SKEW;
use super::geometry::Geometry;
use super::publication::Manifest;
use crate::ids::{BlockNo, ContentHash};

/// A left and a right neighbour, each all zeros where none is needed.
pub(crate) const PROOF_BYTES_PER_LEVEL: usize = 2 * blake3::OUT_LEN;

/// Small enough to stay in a core's own cache between the read and the hash.
const READ_LEN: usize = 256 << 10;

/// The upper part of a stream's BLAKE3 tree, from which any block's proof can be read.
#[derive(Debug)]
pub struct HashTree {
    geometry: Geometry,
    /// From the leaves up to the root's two children. Empty for a stream of one block.
    levels: Vec<Vec<ChainingValue>>,
    root: ContentHash,
}

impl HashTree {
    /// Hashes a stream on `threads` threads. `read` fills a buffer from an offset.
    pub fn build<E: Send>(
        geometry: Geometry,
        threads: NonZeroUsize,
        read: impl Fn(u64, &mut [u8]) -> Result<(), E> + Sync,
    ) -> Result<Self, E> {
        let absorb = |hasher: &mut Hasher, range: Range<u64>, buffer: &mut Vec<u8>| {
            range.clone().step_by(READ_LEN).try_for_each(|offset| {
                buffer.resize(READ_SKEW + (range.end - offset).min(READ_LEN as u64) as usize, 0);
                read(offset, &mut buffer[READ_SKEW..])?;
                hasher.update(&buffer[READ_SKEW..]);
                Ok(())
            })
        };
        if geometry.block_count() == 1 {
            let mut hasher = Hasher::new();
            absorb(&mut hasher, 0..geometry.size(), &mut Vec::new())?;
            let root = ContentHash(hasher.finalize().into());
            return Ok(Self { geometry, levels: Vec::new(), root });
        }

        let leaf_len = geometry.leaf_len() as u64;
        let hash_leaves = |first: usize, leaves: &mut [ChainingValue]| {
            let mut buffer = Vec::new();
            leaves.iter_mut().zip(first as u64..).try_for_each(|(leaf, number)| {
                let start = number * leaf_len;
                let mut hasher = hasher_at(start);
                absorb(&mut hasher, start..(start + leaf_len).min(geometry.size()), &mut buffer)?;
                *leaf = hasher.finalize_non_root();
                Ok(())
            })
        };
        let mut level = vec![ChainingValue::default(); geometry.leaf_count()];
        let share = level.len().div_ceil(threads.get());
        thread::scope(|scope| {
            let workers: Vec<_> = (level.chunks_mut(share).enumerate())
                .map(|(n, leaves)| scope.spawn(move || hash_leaves(n * share, leaves)))
                .collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().expect("hashing does not panic"))
        })?;

        Ok(Self::above(geometry, level))
    }

    /// `None` unless these are the [leaves](Self::leaves) of the manifest's stream.
    pub(crate) fn from_leaves(manifest: &Manifest, leaves: &[ChainingValue]) -> Option<Self> {
        let (geometry, root) = (manifest.geometry(), manifest.hash());
        if geometry.block_count() == 1 {
            return Some(Self { geometry, levels: Vec::new(), root });
        }
        let tree =
            (leaves.len() == geometry.leaf_count()).then(|| Self::above(geometry, leaves.into()));
        tree.filter(|tree| tree.root == root)
    }

    /// A stream of one block has none.
    pub(crate) fn leaves(&self) -> &[ChainingValue] {
        self.levels.first().map_or(&[], Vec::as_slice)
    }

    fn above(geometry: Geometry, mut level: Vec<ChainingValue>) -> Self {
        let mut levels = Vec::new();
        while level.len() > 2 {
            let above = parents(&level);
            levels.push(std::mem::replace(&mut level, above));
        }
        let root = root(&level[0], &level[1]);
        levels.push(level);
        Self { geometry, levels, root }
    }

    /// How the stream is cut up.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The BLAKE3 hash of the whole stream.
    pub fn root(&self) -> ContentHash {
        self.root
    }

    /// Whether `data` is still what `block` held when the tree was built.
    pub fn matches(&self, block: BlockNo, data: &[u8]) -> bool {
        proven_root(&self.geometry, block, data, &self.proof(block)) == Some(self.root)
    }

    pub(crate) fn proof(&self, block: BlockNo) -> Vec<u8> {
        let (mut proof, mut run) = (Vec::new(), leaves_of(&self.geometry, block));
        for level in &self.levels {
            let (left, right) = missing_neighbours(&run, level.len());
            for neighbour in [left, right] {
                proof.extend(neighbour.map_or_else(ChainingValue::default, |at| level[at]));
            }
            run = run_above(&run);
        }
        proof
    }
}

/// The hash that the stream must have if `data` is its `block`. `None` if the lengths are wrong.
pub(crate) fn proven_root(
    geometry: &Geometry,
    block: BlockNo,
    data: &[u8],
    proof: &[u8],
) -> Option<ContentHash> {
    if block.0 >= geometry.block_count()
        || data.len() != geometry.data_len(block)
        || proof.len() != geometry.proof_len()
    {
        return None;
    }
    if geometry.block_count() == 1 {
        return Some(ContentHash(blake3::hash(data).into()));
    }
    let mut nodes: Vec<_> = (data.chunks(geometry.leaf_len()))
        .zip(geometry.range(block).step_by(geometry.leaf_len()))
        .map(|(leaf, offset)| hasher_at(offset).update(leaf).finalize_non_root())
        .collect();
    let (mut run, mut width) = (leaves_of(geometry, block), geometry.leaf_count());
    for given in proof.as_chunks::<{ blake3::OUT_LEN }>().0.chunks(2) {
        let (left, right) = missing_neighbours(&run, width);
        nodes.splice(..0, left.map(|_| given[0]));
        nodes.extend(right.map(|_| given[1]));
        if width == 2 {
            break;
        }
        (nodes, run, width) = (parents(&nodes), run_above(&run), width.div_ceil(2));
    }
    Some(root(&nodes[0], &nodes[1]))
}

fn hasher_at(offset: u64) -> Hasher {
    let mut hasher = Hasher::new();
    hasher.set_input_offset(offset);
    hasher
}

fn leaves_of(geometry: &Geometry, block: BlockNo) -> Range<usize> {
    let (bytes, leaf_len) = (geometry.range(block), geometry.leaf_len() as u64);
    (bytes.start / leaf_len) as usize..bytes.end.div_ceil(leaf_len) as usize
}

/// The nodes that complete the pairs at either end of `run`, in a level of `width` nodes.
fn missing_neighbours(run: &Range<usize>, width: usize) -> (Option<usize>, Option<usize>) {
    let left = (run.start % 2 == 1).then(|| run.start - 1);
    let right = (run.end % 2 == 1 && run.end < width).then_some(run.end);
    (left, right)
}

fn run_above(run: &Range<usize>) -> Range<usize> {
    run.start / 2..run.end.div_ceil(2)
}

/// Merges pairs. A last node with no partner moves up as it is, which gives BLAKE3's shape.
fn parents(nodes: &[ChainingValue]) -> Vec<ChainingValue> {
    let merge = |pair: &[ChainingValue]| match pair {
        [left, right] => hazmat::merge_subtrees_non_root(left, right, Mode::Hash),
        _ => pair[0],
    };
    nodes.chunks(2).map(merge).collect()
}

fn root(left: &ChainingValue, right: &ChainingValue) -> ContentHash {
    ContentHash(hazmat::merge_subtrees_root(left, right, Mode::Hash).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;
    use crate::sim::{hash_tree, random_bytes};

    #[test]
    fn every_block_proves_the_plain_blake3_hash_and_no_altered_one_does() {
        for block_len in [1024, 3 * 1024, 4096, 7 * 2048] {
            for size in (0..40).flat_map(|n| [n * 1024, n * 1024 + 1, n * 1024 + 1023]) {
                let stream = random_bytes(size, 1);
                let geometry = Geometry::new(Profile::Fast, size as u64, 64, block_len).unwrap();
                let tree = hash_tree(geometry, &stream);
                assert_eq!(tree.root().0, *blake3::hash(&stream).as_bytes(), "size {size}");
                for (data, block) in stream.chunks(block_len).zip((0..).map(BlockNo)) {
                    assert!(tree.matches(block, data), "size {size}, block {block}");
                    let mut altered = data.to_vec();
                    altered[data.len() / 2] ^= 1;
                    assert!(!tree.matches(block, &altered));
                }
            }
        }
    }
}
