//! Datagrams that are ready for the socket.

use std::ops::Range;

/// Datagrams in the order in which they go out. It can be filled again and again.
#[derive(Debug, Default)]
pub struct Burst {
    /// Never shrinks, so that reuse zeroes nothing.
    memory: Vec<u8>,
    batches: Vec<(Range<usize>, usize)>,
}

/// Datagrams of one length, end to end, as segmentation offload takes them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Batch<'a> {
    /// All of them.
    pub bytes: &'a [u8],
    /// The length of each.
    pub datagram_len: usize,
}

impl<'a> Batch<'a> {
    /// The datagrams, one by one.
    pub fn datagrams(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.bytes.chunks_exact(self.datagram_len)
    }
}

impl Burst {
    /// The batches, in order. None is longer than Linux takes in one piece, or than the rate that it
    /// was made for allows in a millisecond.
    pub fn batches(&self) -> impl Iterator<Item = Batch<'_>> {
        (self.batches.iter())
            .map(|(range, len)| Batch { bytes: &self.memory[range.clone()], datagram_len: *len })
    }

    /// The first release's name for [`batches`](Self::batches).
    #[doc(hidden)]
    pub fn runs(&self) -> impl Iterator<Item = Batch<'_>> {
        self.batches()
    }

    pub(super) fn clear(&mut self) {
        self.batches.clear();
    }

    pub(super) fn push(&mut self, datagram: &[u8]) {
        self.add_batch(1, datagram.len()).for_each(|room| room.copy_from_slice(datagram));
    }

    /// Returns the room for each datagram, which holds old bytes.
    pub(super) fn add_batch(
        &mut self,
        count: usize,
        len: usize,
    ) -> impl Iterator<Item = &mut [u8]> {
        let start = self.batches.last().map_or(0, |(range, _)| range.end);
        let range = start..start + count * len;
        if self.memory.len() < range.end {
            self.memory.resize(range.end, 0);
        }
        self.batches.push((range.clone(), len));
        self.memory[range].chunks_exact_mut(len)
    }
}
