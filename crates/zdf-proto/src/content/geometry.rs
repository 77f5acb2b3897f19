//! How a stream is cut into blocks and packets.

use std::ops::Range;

use zdf_codec::{BLOCK_PACKETS, EDGE_ROOM, LANE, MAX_PACKETS};

use super::hash_tree::PROOF_BYTES_PER_LEVEL;
use crate::Profile;
use crate::ids::BlockNo;
use crate::wire::{data, envelope};

/// Bounds what either side keeps per transfer to some tens of megabytes.
const MAX_BLOCKS: u64 = 1 << 20;
/// Bounds the sender's hash tree, which costs 64 bytes a leaf.
const MAX_LEAVES: u64 = 1 << 22;
/// Bounds the memory that one block takes to decode. Only jumbo frames reach it.
const MAX_BLOCK_LEN: usize = 12 << 20;
/// No packet is longer than the largest MTU.
const MAX_PACKET_LEN: usize = 9000;
/// Room for the proof in the deepest hash tree.
const MAX_PROOF_LEN: usize = MAX_LEAVES.ilog2() as usize * PROOF_BYTES_PER_LEVEL;

/// A parcel holds at most a block, its proof and their ranges.
const MAX_PARCEL_LEN: usize = MAX_BLOCK_LEN + (256 << 10);

/// The paper's *k*, and its ℓ of 1000 bits.
const PAPER_PACKETS: u32 = 900;
const PAPER_PACKET_LEN: usize = 125;
/// The most whole 4 KiB leaves that leave room for a proof in *k* packets.
const PAPER_BLOCK_LEN: usize = 108 << 10;

/// What the path to the receivers allows a datagram to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    mtu: u16,
    ipv6: bool,
}

impl Link {
    /// An MTU outside 576 to 9000 counts as the nearer of the two.
    pub fn new(mtu: u16, ipv6: bool) -> Self {
        Self { mtu: mtu.clamp(576, 9000), ipv6 }
    }

    fn ip_and_udp_headers(self) -> usize {
        if self.ipv6 { 48 } else { 28 }
    }

    /// The largest datagram that needs no fragments.
    pub(crate) fn datagram_len(self) -> usize {
        usize::from(self.mtu) - self.ip_and_udp_headers()
    }

    /// The bytes that an interface counts for a datagram beyond its own: Ethernet, IP and UDP.
    pub fn frame_overhead(self) -> usize {
        14 + self.ip_and_udp_headers()
    }
}

/// Why a stream cannot be cut up as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GeometryError {
    /// The stream has more blocks than a transfer may.
    #[error("it is {size} bytes long, and one transfer holds at most {limit}")]
    TooLarge {
        /// The stream's length.
        size: u64,
        /// The most that these blocks can hold.
        limit: u64,
    },
    /// The packet and block lengths are not ones that the code can work with.
    #[error("its packet and block lengths do not fit its code")]
    Unworkable,
}

/// The lengths of a stream, its blocks and its packets.
///
/// Each block is coded together with its proof against the stream's hash. All blocks but the
/// last have the same length, and even an empty stream has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    profile: Profile,
    size: u64,
    packet_len: usize,
    block_len: usize,
}

impl Geometry {
    /// Chooses the longest packets that fit `link`. Equal arguments give equal geometries, which
    /// is what lets independent senders add up.
    pub fn choose(
        size: u64,
        profile: Profile,
        link: Link,
        sealed: bool,
    ) -> Result<Self, GeometryError> {
        if profile == Profile::Paper {
            return Self::new(profile, size, PAPER_PACKET_LEN, PAPER_BLOCK_LEN);
        }
        let room = link.datagram_len() - envelope::overhead(sealed) - data::HEADER - EDGE_ROOM;
        let packet_len = room / LANE * LANE;
        // Three significant bits keep a block within a fifth of the aim, and at most seven leaves.
        let aim = (BLOCK_PACKETS * packet_len - MAX_PROOF_LEN).min(MAX_BLOCK_LEN);
        let block_len = aim & (usize::MAX << (aim.ilog2() - 2));
        let whole_stream = (size.clamp(1, packet_len as u64) as usize).next_multiple_of(LANE);
        Self::new(profile, size, whole_stream, block_len)
    }

    /// Checks lengths that may have come from the wire.
    pub(crate) fn new(
        profile: Profile,
        size: u64,
        packet_len: usize,
        block_len: usize,
    ) -> Result<Self, GeometryError> {
        let geometry = Self { profile, size, packet_len, block_len };
        if !(1..=MAX_PACKET_LEN).contains(&packet_len)
            || !(1..=MAX_BLOCK_LEN).contains(&block_len)
            || !block_len.is_multiple_of(blake3::CHUNK_LEN)
        {
            return Err(GeometryError::Unworkable);
        }
        let limit = (MAX_BLOCKS * block_len as u64).min(MAX_LEAVES * geometry.leaf_len() as u64);
        if size > limit {
            return Err(GeometryError::TooLarge { size, limit });
        }
        let packets = geometry.coded_len(BlockNo(0)).div_ceil(packet_len);
        let workable = match profile {
            Profile::Fast => packet_len.is_multiple_of(LANE) && packets <= MAX_PACKETS,
            Profile::Paper => packet_len == PAPER_PACKET_LEN && packets <= PAPER_PACKETS as usize,
        };
        workable.then_some(geometry).ok_or(GeometryError::Unworkable)
    }

    /// The geometry in which `len` bytes travel beside this transfer, as a stream of one block. Its
    /// packets are a lane shorter, which leaves room for a label.
    pub(crate) fn of_parcel(&self, len: usize) -> Option<Self> {
        let packet_len = self.parcel_packet_len().min(len.next_multiple_of(LANE));
        (self.profile == Profile::Fast && (1..=self.max_parcel_len()).contains(&len))
            .then_some(Self { size: len as u64, packet_len, block_len: MAX_PARCEL_LEN, ..*self })
    }

    pub(crate) fn max_parcel_len(&self) -> usize {
        (MAX_PACKETS * self.parcel_packet_len()).min(MAX_PARCEL_LEN)
    }

    fn parcel_packet_len(&self) -> usize {
        self.packet_len.saturating_sub(LANE)
    }

    /// One that only stands for the length of what came as a stream, which no limit applies to.
    pub(crate) fn nominal(size: u64) -> Self {
        Self { profile: Profile::Fast, size, packet_len: 8 << 10, block_len: 8 << 20 }
    }

    /// Which code the blocks are in.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// The stream's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// A source packet's length in bytes.
    pub fn packet_len(&self) -> usize {
        self.packet_len
    }

    /// How many bytes of the stream each block but the last holds.
    pub fn block_len(&self) -> usize {
        self.block_len
    }

    /// How many blocks there are.
    pub fn block_count(&self) -> u32 {
        self.size.div_ceil(self.block_len as u64).max(1) as u32
    }

    /// The part of the stream that a block holds.
    pub fn range(&self, block: BlockNo) -> Range<u64> {
        let start = (u64::from(block.0) * self.block_len as u64).min(self.size);
        start..(start + self.block_len as u64).min(self.size)
    }

    /// The length of [`Self::range`].
    pub fn data_len(&self, block: BlockNo) -> usize {
        let range = self.range(block);
        (range.end - range.start) as usize
    }

    /// The length of each block's proof.
    pub fn proof_len(&self) -> usize {
        match self.block_count() {
            1 => 0,
            _ => self.leaf_count().next_power_of_two().ilog2() as usize * PROOF_BYTES_PER_LEVEL,
        }
    }

    /// The largest power of two that divides a block, which makes each leaf a BLAKE3 subtree.
    pub(crate) fn leaf_len(&self) -> usize {
        1 << self.block_len.trailing_zeros()
    }

    pub(crate) fn leaf_count(&self) -> usize {
        self.size.div_ceil(self.leaf_len() as u64).max(1) as usize
    }

    pub(crate) fn coded_len(&self, block: BlockNo) -> usize {
        self.data_len(block) + self.proof_len()
    }

    /// The block's *k*.
    pub(crate) fn source_packets(&self, block: BlockNo) -> u32 {
        match self.profile {
            Profile::Fast => self.coded_len(block).div_ceil(self.packet_len).max(1) as u32,
            Profile::Paper => PAPER_PACKETS,
        }
    }

    /// Adds up a function of each block's *k*.
    pub(crate) fn sum_over_blocks(&self, f: impl Fn(u32) -> u32) -> u64 {
        let last = self.block_count() - 1;
        let of = |block| u64::from(f(self.source_packets(BlockNo(block))));
        u64::from(last) * of(0) + of(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tebibyte_fits_at_every_mtu() {
        for mtu in 576..=9000 {
            for (ipv6, sealed) in [(false, false), (true, true)] {
                let geometry =
                    Geometry::choose(1 << 40, Profile::Fast, Link::new(mtu, ipv6), sealed);
                assert!(geometry.is_ok(), "MTU {mtu}: {geometry:?}");
            }
        }
    }

    #[test]
    fn an_exabyte_is_refused_with_the_limit() {
        let refused = Geometry::choose(1 << 60, Profile::Fast, Link::new(1500, false), false);
        assert!(matches!(refused, Err(GeometryError::TooLarge { limit, .. }) if limit >= 1 << 40));
    }

    #[test]
    fn the_largest_paper_transfer_still_has_room_for_its_proofs() {
        let geometry = Geometry::choose(16 << 30, Profile::Paper, Link::new(576, false), true);
        assert_eq!(geometry.unwrap().source_packets(BlockNo(0)), 900);
    }

    #[test]
    fn an_empty_stream_has_one_block_of_one_packet() {
        let geometry = Geometry::choose(0, Profile::Fast, Link::new(1500, false), false).unwrap();
        assert_eq!((geometry.block_count(), geometry.sum_over_blocks(|k| k)), (1, 1));
    }
}
