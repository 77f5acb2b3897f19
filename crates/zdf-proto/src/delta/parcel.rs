//! Some ranges of a block and its proof, without their runs of zeros and perhaps compressed.

use super::ranges::Ranges;
use super::zeros::{self, PAGE};
use crate::{BlockNo, Geometry};

/// The first byte of a parcel.
const FORMAT: u8 = 1;
/// The second.
const STORED: u8 = 0;
const ZSTD: u8 = 1;
/// Of either kind. Sixteen reports hold fewer, and so do the pages of the longest block.
const MAX_RANGES: usize = 16_384;

/// How hard zstd tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Level(pub(crate) i32);

/// One Zstandard frame, unless that saves nothing.
fn compress(bytes: &[u8], level: Level) -> Option<Vec<u8>> {
    zstd::bulk::compress(bytes, level.0).ok().filter(|frame| frame.len() < bytes.len())
}

/// `None` unless `frame` expands to exactly `len` bytes. It never takes more memory than that.
fn expand(frame: &[u8], len: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    zstd::bulk::Decompressor::new().ok()?.decompress_to_buffer(frame, &mut bytes).ok()?;
    (bytes.len() == len).then_some(bytes)
}

/// Makes a parcel of these `ranges` of a block.
pub(crate) fn pack(data: &[u8], proof: &[u8], ranges: &Ranges, level: Option<Level>) -> Vec<u8> {
    let ranges = ranges.coarsened(MAX_RANGES - data.len().div_ceil(PAGE));
    let holes = zeros::runs(0, data).filter_map(|(run, is_hole)| is_hole.then_some(run));
    let zeros = ranges.intersection(&holes.collect());
    let literal = ranges.without(&zeros);

    let mut body = Vec::with_capacity(literal.bytes() + proof.len());
    literal.iter().for_each(|range| body.extend_from_slice(&data[range]));
    body.extend_from_slice(proof);
    let (method, mut body) = match level.and_then(|level| compress(&body, level)) {
        Some(frame) => (ZSTD, frame),
        None => (STORED, body),
    };
    let mut head = vec![FORMAT, method];
    literal.encode(&mut head);
    zeros.encode(&mut head);
    body.splice(..0, head);
    body
}

/// What a parcel says of its block, none of it verified.
pub(crate) struct Parcel {
    literal: Ranges,
    zeros: Ranges,
    /// The bytes of `literal`, and then the proof.
    body: Vec<u8>,
}

impl Parcel {
    /// `None` unless it lies within the block.
    pub(crate) fn parse(bytes: Vec<u8>, geometry: &Geometry, block: BlockNo) -> Option<Self> {
        Self::within(bytes, geometry.data_len(block), geometry.proof_len())
    }

    /// The `len` bytes that a parcel with no proof holds. `None` unless it holds them all.
    pub(crate) fn unpack(bytes: &[u8], len: usize) -> Option<Vec<u8>> {
        let parcel = Self::within(bytes.into(), len, 0).filter(|it| it.ranges().bytes() == len)?;
        if parcel.body.len() == len {
            return Some(parcel.body);
        }
        let mut data = vec![0; len];
        parcel.write_to(&mut data);
        Some(data)
    }

    fn within(mut bytes: Vec<u8>, data_len: usize, proof_len: usize) -> Option<Self> {
        let (&[FORMAT, method], mut rest) = bytes.split_first_chunk()? else { return None };
        let mut ranges = || Ranges::take(&mut rest, MAX_RANGES, data_len);
        let (literal, zeros) = (ranges()?, ranges()?);
        let len = literal.bytes() + proof_len;
        let body = match method {
            STORED if rest.len() == len => bytes.split_off(bytes.len() - len),
            ZSTD => expand(rest, len)?,
            _ => return None,
        };
        Some(Self { literal, zeros, body })
    }

    pub(crate) fn ranges(&self) -> Ranges {
        self.literal.union(&self.zeros)
    }

    pub(crate) fn proof(&self) -> &[u8] {
        &self.body[self.literal.bytes()..]
    }

    /// Fills in its ranges of the block.
    pub(crate) fn write_to(&self, data: &mut [u8]) {
        self.zeros.iter().for_each(|range| data[range].fill(0));
        let mut rest = &self.body[..];
        for range in self.literal.iter() {
            let bytes;
            (bytes, rest) = rest.split_at(range.len());
            data[range].copy_from_slice(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;
    use crate::sim::random_bytes;

    const LEN: usize = 64 << 10;

    fn parse(bytes: Vec<u8>) -> Option<Parcel> {
        Parcel::parse(
            bytes,
            &Geometry::new(Profile::Fast, LEN as u64, 64, LEN).unwrap(),
            BlockNo(0),
        )
    }

    #[test]
    fn zeros_do_not_travel_even_without_compression() {
        let mut data = random_bytes(LEN, 1);
        data[PAGE..15 * PAGE].fill(0);
        let ranges = Ranges::from_iter([10..20, 4000..LEN - 4000]);
        let bytes = pack(&data, &[], &ranges, None);
        assert!(bytes.len() < 10 + 2 * 96 + 24);

        let (parcel, mut copy) = (parse(bytes).unwrap(), vec![1; LEN]);
        parcel.write_to(&mut copy);
        assert_eq!(parcel.ranges(), ranges);
        assert!(ranges.iter().all(|range| copy[range.clone()] == data[range]));
    }

    #[test]
    fn the_format_stays_as_released() {
        let mut data = [0; 2 * PAGE];
        data[..4].copy_from_slice(b"abcd");
        let bytes = pack(&data, b"proof", &Ranges::from_iter([1..3, 5000..5200]), None);
        assert_eq!(bytes, b"\x01\x00\x01\x01\x02\x01\x88\x27\xc8\x01bcproof");
    }

    #[test]
    fn a_parcel_expands_to_its_ranges_and_no_further() {
        let with_frame_of = |len| {
            let mut bytes = vec![FORMAT, ZSTD];
            Ranges::from(0..1000).encode(&mut bytes);
            Ranges::default().encode(&mut bytes);
            parse([bytes, compress(&vec![7; len], Level(1)).unwrap()].concat()).is_some()
        };
        assert_eq!([999, 1000, 1001, 1 << 24].map(with_frame_of), [false, true, false, false]);
    }
}
