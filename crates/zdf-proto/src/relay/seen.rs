//! Recognising the datagrams that a relay has passed on of late.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

/// At least this many are remembered. That is over two seconds at 1 Gbit/s, and more than the
/// sockets on a loop can hold.
const GENERATION: usize = 200_000;
/// The start of a datagram has its number and session, and the end its checksum or its tag.
const END_BYTES: usize = 16;

#[derive(Default)]
pub(super) struct Seen {
    hasher: RandomState,
    newer: HashSet<u64>,
    older: HashSet<u64>,
}

impl Seen {
    pub(super) fn contains(&self, datagram: &[u8]) -> bool {
        let fingerprint = self.fingerprint(datagram);
        self.newer.contains(&fingerprint) || self.older.contains(&fingerprint)
    }

    pub(super) fn insert(&mut self, datagram: &[u8]) {
        if self.newer.len() == GENERATION {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(self.fingerprint(datagram));
    }

    fn fingerprint(&self, datagram: &[u8]) -> u64 {
        let end = END_BYTES.min(datagram.len());
        self.hasher.hash_one((&datagram[..end], &datagram[datagram.len() - end..]))
    }
}
