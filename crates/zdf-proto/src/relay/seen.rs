//! Recognising the datagrams that a relay has passed on of late.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

/// At least this many are remembered. That is over two seconds at 1 Gbit/s, and more than the
/// sockets on a loop can hold.
const GENERATION: usize = 200_000;
/// The start of a datagram has its number and session, and the end its checksum or its tag.
const END_BYTES: usize = 16;

/// By which stream a datagram last went on, and which was the newest then. Streams are numbered as
/// they open.
#[derive(Clone, Copy)]
pub(super) struct Passing {
    pub(super) stream: u32,
    pub(super) newest: u32,
}

#[derive(Default)]
pub(super) struct Seen {
    hasher: RandomState,
    newer: HashMap<u64, Passing>,
    older: HashMap<u64, Passing>,
}

impl Seen {
    pub(super) fn get(&self, datagram: &[u8]) -> Option<Passing> {
        let fingerprint = self.fingerprint(datagram);
        self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).copied()
    }

    pub(super) fn insert(&mut self, datagram: &[u8], passing: Passing) {
        if self.newer.len() == GENERATION {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(self.fingerprint(datagram), passing);
    }

    fn fingerprint(&self, datagram: &[u8]) -> u64 {
        let end = END_BYTES.min(datagram.len());
        self.hasher.hash_one((&datagram[..end], &datagram[datagram.len() - end..]))
    }
}
