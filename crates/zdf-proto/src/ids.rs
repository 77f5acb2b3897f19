//! Names for the things that datagrams refer to.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Eight bytes of a hash that is separated from every other use of BLAKE3 by `context`.
fn short_hash(context: &str, parts: &[&[u8]]) -> [u8; 8] {
    let mut hasher = blake3::Hasher::new_derive_key(context);
    for part in parts {
        hasher.update(part);
    }
    let mut id = [0; 8];
    hasher.finalize_xof().fill(&mut id);
    id
}

/// Names a stream of bytes and the way it is cut up. Packets with one id add up, whoever sent them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TransferId(pub(crate) [u8; 8]);

impl TransferId {
    pub(crate) fn of(encoded_manifest: &[u8]) -> Self {
        Self(short_hash("zdf 1 transfer", &[encoded_manifest]))
    }
}

impl fmt::Display for TransferId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

/// Names one offer of a transfer: under one name, version and signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct PublicationId(pub(crate) [u8; 8]);

impl PublicationId {
    pub(crate) fn of(encoded_publication: &[u8], signature: &[u8]) -> Self {
        Self(short_hash("zdf 1 publication", &[encoded_publication, signature]))
    }
}

/// Names a parcel by its bytes, so that those of different senders add up only if they are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ParcelId(pub(crate) [u8; 8]);

impl ParcelId {
    pub(crate) fn of(parcel: &[u8]) -> Self {
        Self(short_hash("zdf 1 parcel", &[parcel]))
    }
}

/// Tells one receiver from all others, and stays the same when it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostId([u8; 8]);

impl HostId {
    /// Derives an id from facts that no other receiver shares all of.
    pub fn of(facts: &[&[u8]]) -> Self {
        Self(short_hash("zdf 1 host", &[&facts.join(&0)]))
    }
}

/// Random for each run of a sender, so that a report to an earlier run counts for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RunId(pub(crate) [u8; 8]);

/// A block's place in its transfer, from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockNo(pub u32);

impl BlockNo {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for BlockNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A datagram's place among all that one sender has sent. The wire carries the low 32 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub(crate) u64);

impl Sequence {
    /// Reserves `count` numbers and returns the first.
    pub(crate) fn take(&mut self, count: u32) -> Self {
        let first = *self;
        self.0 += u64::from(count);
        first
    }

    /// The latest number before this one that looks like `on_wire`, if there is one.
    pub(crate) fn latest_like(self, on_wire: u32) -> Option<Self> {
        let last = self.0.checked_sub(1)?;
        last.checked_sub((last as u32).wrapping_sub(on_wire).into()).map(Self)
    }
}

/// Orders the publications of one name: nanoseconds from 1970 to the source's last inode change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u64);

/// The BLAKE3 hash of a transfer's stream. For a single file it is what `b3sum` prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContentHash(pub [u8; 32]);

impl fmt::Display for ContentHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from_bytes(self.0).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_are_recognised_across_the_wrap() {
        let next = Sequence((1 << 32) + 5);
        assert_eq!(next.latest_like(4), Some(Sequence((1 << 32) + 4)));
        assert_eq!(next.latest_like(u32::MAX), Some(Sequence((1 << 32) - 1)));
        assert_eq!(Sequence(5).latest_like(5), None);
    }
}
