//! The list of a stream's chunks and runs of zeros, with the leaves of its hash tree.

use std::ops::{ControlFlow, Range};

use super::chunker::{ChunkId, ChunkSize, Chunker, HASH_LEN, Piece};
use super::leb128;
use crate::{
    BlockNo, EntryKind, Geometry, HashTree, Index, Manifest, Profile, PublicKey, Shape, SigningKey,
};

/// The first byte of a map.
const FORMAT: u8 = 1;
/// Keeps a signature over a map from meaning anything elsewhere.
const SIGNATURE_CONTEXT: &[u8] = b"zdf 1 map\0";
/// The format, and a signature after its length.
const MAX_HEAD: usize = 2 + 64;
/// A run's header, of a length of up to 2⁴⁷, and a hash.
const MAX_RUN_LEN: usize = 7 + HASH_LEN;

/// Bounds a receiver's tables to about 50 MiB.
const MAX_RUNS: usize = 3 << 17;
/// Chunks grow with the content, so that a large file has at most about this many.
const USUAL_CHUNKS: u64 = 1 << 17;
/// A map then takes 0.35% of the content. Smaller chunks find little more in updates of software.
const LEAST_CHUNK_SIZE: u64 = 2048;
/// Less content than this goes out in about the time that it takes to ask for a map.
const LEAST_MAPPED: u64 = 128 << 10;

/// The low bits of a run's header, below its length.
const CHUNK: u64 = 0b1;
const ZEROS: u64 = 0b00;
const UNLISTED: u64 = 0b10;

pub(crate) struct Map {
    pub(crate) chunk_size: ChunkSize,
    /// Checked against the manifest, so it gives every block's proof.
    pub(crate) tree: HashTree,
    /// Both in the order of the stream. A chunk comes with its offset.
    pub(crate) chunks: Vec<(u64, ChunkId)>,
    pub(crate) zeros: Vec<Range<u64>>,
}

/// Whether a transfer is worth a map, and its leaves leave room in one for chunks.
pub(crate) fn suits(geometry: &Geometry) -> bool {
    geometry.profile() == Profile::Fast
        && geometry.size() >= LEAST_MAPPED
        && geometry.leaf_count() * blake3::OUT_LEN <= geometry.max_parcel_len() * 3 / 4
}

/// Makes the map of a stream that has so many bytes of `zeros`. `read` fills in a block.
pub(crate) fn build<E>(
    (manifest, tree, zeros): (&Manifest, &HashTree, u64),
    key: Option<&SigningKey>,
    read: impl FnMut(BlockNo, &mut [u8]) -> Result<(), E>,
) -> Result<Vec<u8>, E> {
    let geometry = manifest.geometry();
    let mut stream = Stream { geometry, read, block: None, data: Vec::new() };
    let mut files = vec![geometry.size()];
    if let Shape::Tree { index_len } = manifest.shape() {
        let mut index = vec![0; index_len as usize];
        stream.read(0, &mut index)?;
        let sizes = |index: Index| {
            let size = |entry: crate::Entry| match entry.kind {
                EntryKind::File { size } => Some(size),
                _ => None,
            };
            std::iter::once(index_len).chain(index.entries().filter_map(size)).collect()
        };
        files = Index::parse(index, geometry.size()).map_or(files, sizes);
    }

    let data = geometry.size().saturating_sub(zeros);
    let size = ChunkSize::at_least((data / USUAL_CHUNKS).max(LEAST_CHUNK_SIZE));
    let mut writer = Writer {
        body: [&[size.log2()], tree.leaves().as_flattened()].concat(),
        room: geometry.max_parcel_len() - MAX_HEAD,
        runs: 0,
        zeros: 0,
        unlisted: geometry.size(),
    };
    let (mut chunker, mut start) = (Chunker::new(size), 0);
    for len in files {
        let read = |offset, buffer: &mut [u8]| match stream.read(start + offset, buffer) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        };
        if let ControlFlow::Break(error) = chunker.cut(len, read, |_, piece| writer.add(piece)) {
            return Err(error);
        }
        start += len;
    }
    let body = writer.finish();
    let signature = key.map_or_else(Vec::new, |key| key.sign(&signed(manifest, &body)).into());
    Ok([&[FORMAT, signature.len() as u8][..], &signature, &body].concat())
}

fn signed(manifest: &Manifest, body: &[u8]) -> Vec<u8> {
    [SIGNATURE_CONTEXT, &manifest.hash().0, blake3::hash(body).as_bytes()].concat()
}

/// Reads a stream at rising offsets, with one read of each block.
struct Stream<R> {
    geometry: Geometry,
    read: R,
    block: Option<BlockNo>,
    data: Vec<u8>,
}

impl<E, R: FnMut(BlockNo, &mut [u8]) -> Result<(), E>> Stream<R> {
    fn read(&mut self, mut offset: u64, mut buffer: &mut [u8]) -> Result<(), E> {
        while !buffer.is_empty() {
            let block = BlockNo((offset / self.geometry.block_len() as u64) as u32);
            if self.block.replace(block) != Some(block) {
                self.data.resize(self.geometry.data_len(block), 0);
                (self.read)(block, &mut self.data)?;
            }
            let rest = &self.data[(offset - self.geometry.range(block).start) as usize..];
            let (own, later) = buffer.split_at_mut(rest.len().min(buffer.len()));
            own.copy_from_slice(&rest[..own.len()]);
            (offset, buffer) = (offset + own.len() as u64, later);
        }
        Ok(())
    }
}

/// Lists pieces until the map is full, and leaves the rest of the stream unlisted.
struct Writer {
    body: Vec<u8>,
    room: usize,
    runs: usize,
    /// The length of a run that may go on.
    zeros: u64,
    unlisted: u64,
}

impl Writer {
    fn add(&mut self, piece: Piece) {
        // A chunk may end a run of zeros, and the unlisted rest takes a run too.
        if self.runs + 3 > MAX_RUNS || self.body.len() + 3 * MAX_RUN_LEN > self.room {
            return;
        }
        self.unlisted -= piece.len() as u64;
        match piece {
            Piece::Zeros(len) => self.zeros += len as u64,
            Piece::Chunk(id) => {
                self.end_zeros();
                self.put(u64::from(id.len) << 1 | CHUNK);
                self.body.extend(id.hash);
            }
        }
    }

    fn end_zeros(&mut self) {
        if let len @ 1.. = std::mem::take(&mut self.zeros) {
            self.put(len << 2 | ZEROS);
        }
    }

    fn put(&mut self, header: u64) {
        leb128::put(header, &mut self.body);
        self.runs += 1;
    }

    fn finish(mut self) -> Vec<u8> {
        self.end_zeros();
        if self.unlisted > 0 {
            self.put(self.unlisted << 2 | UNLISTED);
        }
        self.body
    }
}

impl Map {
    /// `None` unless it is a whole map of this transfer. If any key is `trusted`, one of them must
    /// have signed it, since what a host reports of a map tells which of those chunks it has.
    pub(crate) fn parse(bytes: &[u8], manifest: &Manifest, trusted: &[PublicKey]) -> Option<Self> {
        let (&[FORMAT, signature_len], rest) = bytes.split_first_chunk()? else { return None };
        let (signature, body) = rest.split_at_checked(signature_len.into())?;
        if !trusted.is_empty() {
            let (message, signature) = (signed(manifest, body), signature.try_into().ok()?);
            trusted.iter().find(|key| key.signed(&message, signature))?;
        }
        let (&log2, mut rest) = body.split_first()?;
        let (chunk_size, geometry) = (ChunkSize::from_log2(log2)?, manifest.geometry());
        let leaf_count = if geometry.block_count() == 1 { 0 } else { geometry.leaf_count() };
        let leaves = rest.split_off(..leaf_count * blake3::OUT_LEN)?.as_chunks().0;
        let tree = HashTree::from_leaves(manifest, leaves)?;

        let (mut chunks, mut zeros, mut offset) = (Vec::new(), Vec::new(), 0);
        for _ in 0..MAX_RUNS {
            let header = leb128::take(&mut rest)?;
            let len = if header & 1 == CHUNK { header >> 1 } else { header >> 2 };
            if !(1..=geometry.size() - offset).contains(&len) {
                return None;
            }
            match header & 0b11 {
                ZEROS => zeros.push(offset..offset + len),
                UNLISTED => {}
                _ if len > chunk_size.longest() as u64 => return None,
                _ => {
                    let hash = rest.split_off(..HASH_LEN)?.try_into().ok()?;
                    chunks.push((offset, ChunkId { hash, len: len as u32 }));
                }
            }
            offset += len;
            if offset == geometry.size() {
                return rest.is_empty().then_some(Self { chunk_size, tree, chunks, zeros });
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;
    use crate::sim::{hash_tree, random_bytes};

    fn map_of(stream: &[u8], key: Option<&SigningKey>) -> (Manifest, Vec<u8>) {
        let geometry = Geometry::new(Profile::Fast, stream.len() as u64, 64, 3 << 16).unwrap();
        let tree = hash_tree(geometry, stream);
        let manifest = Manifest::new(Shape::File, &tree);
        let Ok(map) = build((&manifest, &tree, 0), key, |block, data| {
            data.copy_from_slice(&stream[geometry.range(block).start as usize..][..data.len()]);
            Ok::<_, Infallible>(())
        });
        (manifest, map)
    }

    #[test]
    fn a_map_names_every_byte_in_under_half_a_percent_of_them() {
        let mut stream = random_bytes(1 << 20, 1);
        stream[100_000..600_000].fill(0);
        let (manifest, bytes) = map_of(&stream, None);
        let map = Map::parse(&bytes, &manifest, &[]).unwrap();
        let [zeros] = &map.zeros[..] else { panic!("{:?}", map.zeros) };
        assert!(
            zeros.start >= 100_000 && zeros.end <= 600_000 && zeros.end - zeros.start > 480_000
        );
        let is_right =
            |&(at, id): &(u64, ChunkId)| id == ChunkId::of(&stream[at as usize..][..id.len()]);
        assert!(map.chunks.iter().all(is_right));
        let listed: usize = map.chunks.iter().map(|(_, id)| id.len()).sum();
        assert_eq!(listed as u64 + zeros.end - zeros.start, 1 << 20);
        assert!(bytes.len() < listed / 200);
    }

    #[test]
    fn a_map_of_other_content_or_from_another_signer_is_refused() {
        let [ours, theirs] = [1, 2].map(|byte| SigningKey::from_bytes([byte; 32]));
        let (stream, trusted) = (random_bytes(500_000, 1), [ours.public_key()]);
        let passes = |key| {
            let (manifest, map) = map_of(&stream, key);
            Map::parse(&map, &manifest, &trusted).is_some()
        };
        assert_eq!([Some(&ours), Some(&theirs), None].map(passes), [true, false, false]);
        let other = map_of(&random_bytes(500_000, 2), None).0;
        assert!(Map::parse(&map_of(&stream, None).1, &other, &[]).is_none());
    }

    #[test]
    fn a_full_map_leaves_the_rest_unlisted() {
        let mut writer =
            Writer { body: Vec::new(), room: 100, runs: 0, zeros: 0, unlisted: 20_000 };
        (0..20).for_each(|_| writer.add(Piece::Chunk(ChunkId::of(&[1; 1000]))));
        let (body, mut last) = (writer.finish(), Vec::new());
        leb128::put(12_000 << 2 | UNLISTED, &mut last);
        assert!(body.len() <= 100 && body.ends_with(&last));
    }
}
