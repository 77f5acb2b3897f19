//! The name of a repair packet, and the source packets that it stands for.
//!
//! Everything here is wire format, and `docs/codec.md` specifies it.

use super::SHIFTS;
use crate::splitmix::SplitMix64;
use crate::{Code, Edge, Error};

/// Primes above any number of groups, so that multiplying by one permutes the groups.
const MULTIPLIERS: [u32; 16] = [
    4099, 5003, 6007, 7001, 8009, 9001, 10007, 11003, 12007, 13001, 14009, 15013, 16001, 17011,
    18013, 19001,
];

/// Names one repair packet: a round, by its seed and its number of groups, and one of the groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    seed: u16,
    groups: u16,
    group: u16,
}

impl Header {
    /// The length of a header on the wire, in bytes.
    pub const LEN: usize = 5;

    /// The most groups in a round. A round also has no more groups than its block has packets.
    pub const MAX_GROUPS: u16 = (1 << 12) - 1;

    /// The header of one group, counted from 0.
    ///
    /// # Errors
    ///
    /// Unless `group` is below `groups`, and that is at most [`MAX_GROUPS`](Self::MAX_GROUPS).
    pub fn new(seed: u16, groups: u16, group: u16) -> Result<Self, Error> {
        Self { seed, groups, group }.within(Self::MAX_GROUPS.into())
    }

    /// Reads a header from the wire.
    ///
    /// # Errors
    ///
    /// If it names a group that its round does not have.
    pub fn from_bytes([a, b, c, d, e]: [u8; Self::LEN]) -> Result<Self, Error> {
        let counts = u32::from_le_bytes([c, d, e, 0]);
        Self::new(u16::from_le_bytes([a, b]), (counts >> 12) as u16, (counts & 0xfff) as u16)
    }

    /// The header as it goes on the wire.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [a, b] = self.seed.to_le_bytes();
        let [c, d, e, _] = (u32::from(self.groups) << 12 | u32::from(self.group)).to_le_bytes();
        [a, b, c, d, e]
    }

    /// Checks that the header suits a block of this code.
    ///
    /// # Errors
    ///
    /// If its round has more groups than the block has source packets.
    pub fn check(self, code: &Code) -> Result<(), Error> {
        self.within(code.source_packets()).map(drop)
    }

    fn within(self, most: usize) -> Result<Self, Error> {
        let Self { groups, group, .. } = self;
        let is_valid = group < groups && usize::from(groups) <= most;
        is_valid.then_some(self).ok_or(Error::Group { group, groups, most })
    }

    /// The seed of its round.
    pub fn seed(self) -> u16 {
        self.seed
    }

    /// The number of groups in its round.
    pub fn groups(self) -> u16 {
        self.groups
    }

    /// Its group, counted from 0.
    pub fn group(self) -> u16 {
        self.group
    }

    /// The header that comes `count` packets later, where each round follows the last with the
    /// next seed.
    pub(super) fn advanced(self, count: usize) -> Self {
        let groups = usize::from(self.groups);
        let position = usize::from(self.group) + count % groups;
        let rounds = (count / groups).wrapping_add(position / groups) as u16;
        Self { seed: self.seed.wrapping_add(rounds), group: (position % groups) as u16, ..self }
    }

    /// The group's source packets in a block of `k`, in rising order, with their shifts in words.
    ///
    /// The block is cut into rows of one packet for each group, and each row is permuted by itself.
    /// So a group costs only its own members, and a burst of loss spreads evenly over the groups.
    pub(super) fn edges(self, k: usize) -> impl Iterator<Item = Edge> {
        let (groups, group) = (u32::from(self.groups), u32::from(self.group));
        let mut generator = SplitMix64(u64::from(self.seed) << 16 | u64::from(groups));
        (0..k.div_ceil(groups as usize) as u32).filter_map(move |row| {
            let word = generator.next();
            let multiplier = MULTIPLIERS[word as usize % MULTIPLIERS.len()];
            let index = row * groups + (multiplier * group + (word as u32 >> 4)) % groups;
            let fraction = word.wrapping_mul(u64::from(2 * group + 1)) >> 32;
            let shift = ((fraction * SHIFTS as u64) >> 32) as u8;
            (index < k as u32).then_some(Edge { index: index as u16, shift })
        })
    }
}

/// The headers of some consecutive repair packets, which may span several rounds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Headers {
    pub(super) next: Header,
    pub(super) left: usize,
}

impl Iterator for Headers {
    type Item = Header;

    fn next(&mut self) -> Option<Header> {
        self.left = self.left.checked_sub(1)?;
        let following = self.next.advanced(1);
        Some(std::mem::replace(&mut self.next, following))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Headers {}
