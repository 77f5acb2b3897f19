//! A block at the sender.

use std::fmt;
use std::sync::OnceLock;

use super::{Header, payload_len};
use crate::buffer::{Buffer, CACHE_LINE};
use crate::encoder::write_parity;
use crate::kernel::{Kernel, Lane};
use crate::{Code, Edge, Error};

/// How many edges go to a kernel at once. They lie on the stack.
const BATCH: usize = 64;

/// One block's source packets, from which any thread can make source, repair and output packets.
///
/// Unlike an [`Encoder`](crate::Encoder), it runs the precode only once an output packet needs it.
pub struct SourceBlock {
    code: Code,
    kernel: Kernel,
    memory: Vec<u8>,
    /// Where in `memory` the source packets start.
    start: usize,
    parity: OnceLock<Buffer>,
}

impl SourceBlock {
    /// Copies `source`, and pads it with zeros to a whole block.
    ///
    /// # Errors
    ///
    /// If `source` is longer than [`Code::source_len`].
    pub fn new(code: &Code, source: &[u8]) -> Result<Self, Error> {
        Self::read(code, Vec::new(), |block| {
            let too_long = Error::SourceTooLong { len: source.len(), capacity: block.len() };
            block.get_mut(..source.len()).ok_or(too_long)?.copy_from_slice(source);
            Ok(())
        })
    }

    /// Has `fill` write all [`Code::source_len`] bytes, padding included, straight into `memory`,
    /// which may hold anything. They start on a cache line.
    ///
    /// # Errors
    ///
    /// If `fill` fails.
    pub fn read<E>(
        code: &Code,
        mut memory: Vec<u8>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let len = code.source_len() + CACHE_LINE;
        if memory.len() < len {
            memory = vec![0; len];
        }
        let start = memory.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        fill(&mut memory[start..][..code.source_len()])?;
        let (code, kernel) = (code.clone(), Kernel::best());
        Ok(Self { code, kernel, memory, start, parity: OnceLock::new() })
    }

    /// The code that this block is in.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// The block's [`Code::source_len`] bytes, padding included.
    pub fn source(&self) -> &[u8] {
        &self.memory[self.start..][..self.code.source_len()]
    }

    /// One source packet.
    ///
    /// # Panics
    ///
    /// If the block has no such packet.
    pub fn packet(&self, index: usize) -> &[u8] {
        &self.source()[index * self.code.packet_len()..][..self.code.packet_len()]
    }

    /// Writes a repair packet to the first [`payload_len`] bytes of `out`. It reads only the source
    /// packets of that group.
    ///
    /// # Panics
    ///
    /// If `out` is shorter than that.
    pub fn write_repair(&self, header: Header, out: &mut [u8]) {
        let sum = &mut out[..payload_len(&self.code)];
        sum.fill(0);
        in_batches(header.edges(self.code.source_packets()), |edges| {
            self.kernel.add_words(sum, self.source().as_chunks().0, self.code.lanes(), edges);
        });
    }

    /// Writes the same output packet as [`Encoder::write`](crate::Encoder::write). The first one
    /// that names a parity packet runs the precode, and other threads that need it wait.
    ///
    /// # Panics
    ///
    /// As `Encoder::write` does.
    pub fn write_output(&self, edges: &[Edge], out: &mut [u8]) {
        let (sum, _) = out[..self.code.payload_len(edges)].as_chunks_mut();
        let (k, lanes) = (self.code.source_packets() as u16, self.code.lanes());
        let (source, _) = self.source().as_chunks();
        if edges.iter().all(|edge| edge.index < k) {
            return self.kernel.set(sum, source, lanes, edges);
        }
        sum.as_flattened_mut().fill(0);
        in_batches(edges.iter().copied().filter(|edge| edge.index < k), |edges| {
            self.kernel.add(sum, source, lanes, edges);
        });
        for &Edge { index, shift } in edges.iter().filter(|edge| edge.index >= k) {
            self.kernel.add(sum, self.parity(), lanes, &[Edge { index: index - k, shift }]);
        }
    }

    fn parity(&self) -> &[Lane] {
        let count = (self.code.precoded_packets() - self.code.source_packets()) * self.code.lanes();
        let parity = self.parity.get_or_init(|| {
            let mut parity = Buffer::default();
            write_parity(&self.code, self.kernel, self.source().as_chunks().0, parity.lanes(count));
            parity
        });
        parity.filled(count)
    }

    /// Gives the memory back, for the next block to be read into.
    pub fn into_buffer(self) -> Vec<u8> {
        self.memory
    }
}

fn in_batches(mut edges: impl Iterator<Item = Edge>, mut add: impl FnMut(&[Edge])) {
    let mut batch = [Edge { index: 0, shift: 0 }; BATCH];
    loop {
        let mut count = 0;
        for (place, edge) in batch.iter_mut().zip(&mut edges) {
            *place = edge;
            count += 1;
        }
        add(&batch[..count]);
        if count < BATCH {
            return;
        }
    }
}

impl fmt::Debug for SourceBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceBlock").field("code", &self.code).finish_non_exhaustive()
    }
}
