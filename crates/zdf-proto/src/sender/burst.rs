//! Datagrams that are ready for the socket.

use std::ops::Range;

use super::position::Position;

/// Datagrams in the order in which they go out. It can be filled again and again.
#[derive(Debug, Default)]
pub struct Burst {
    /// Never shrinks, so that reuse zeroes nothing.
    memory: Vec<u8>,
    batches: Vec<Extent>,
}

#[derive(Debug)]
struct Extent {
    range: Range<usize>,
    datagram_len: usize,
    position: Option<Position>,
}

/// Datagrams of one length, end to end, as segmentation offload takes them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Batch<'a> {
    /// All of them.
    pub bytes: &'a [u8],
    /// The length of each.
    pub datagram_len: usize,
    /// That of the first, unless they are numbered apart.
    pub(super) position: Option<Position>,
}

impl<'a> Batch<'a> {
    #[cfg(test)]
    pub(crate) fn unnumbered(bytes: &'a [u8], datagram_len: usize) -> Self {
        Self { bytes, datagram_len, position: None }
    }

    /// The datagrams, one by one.
    pub fn datagrams(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.bytes.chunks_exact(self.datagram_len)
    }
}

impl Burst {
    /// The batches, in order. None is longer than Linux takes in one piece, or than the rate that it
    /// was made for allows in a millisecond.
    pub fn batches(&self) -> impl Iterator<Item = Batch<'_>> {
        self.batches.iter().map(|&Extent { ref range, datagram_len, position }| Batch {
            bytes: &self.memory[range.clone()],
            datagram_len,
            position,
        })
    }

    /// The first release's name for [`batches`](Self::batches).
    #[doc(hidden)]
    pub fn runs(&self) -> impl Iterator<Item = Batch<'_>> {
        self.batches()
    }

    pub(super) fn clear(&mut self) {
        self.batches.clear();
    }

    pub(super) fn push(&mut self, position: Option<Position>, datagram: &[u8]) {
        self.add_batch(position, 1, datagram.len()).for_each(|room| room.copy_from_slice(datagram));
    }

    /// Returns the room for each datagram, which holds old bytes.
    pub(super) fn add_batch(
        &mut self,
        position: Option<Position>,
        count: usize,
        datagram_len: usize,
    ) -> impl Iterator<Item = &mut [u8]> {
        let start = self.batches.last().map_or(0, |extent| extent.range.end);
        let range = start..start + count * datagram_len;
        if self.memory.len() < range.end {
            self.memory.resize(range.end, 0);
        }
        self.batches.push(Extent { range: range.clone(), datagram_len, position });
        self.memory[range].chunks_exact_mut(datagram_len)
    }
}
