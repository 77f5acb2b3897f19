//! From source packets to output packets.

use std::fmt;

use rand::Rng;

use crate::buffer::CACHE_LINE;
use crate::kernel::{Kernel, Lane};
use crate::{Code, Edge, Error, Sampler};

/// An output packet that owns its parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The precoded packets that it sums, with their shifts.
    pub edges: Vec<Edge>,
    /// The sum.
    pub payload: Vec<u8>,
}

/// One precoded block, from which any number of output packets can be made.
#[derive(Clone)]
pub struct Encoder {
    code: Code,
    kernel: Kernel,
    memory: Vec<u8>,
    /// Where in `memory` the precoded packets start.
    start: usize,
}

impl Encoder {
    /// Pads `source` with zeros to a whole block and appends the parity packets to it.
    ///
    /// # Errors
    ///
    /// If `source` is longer than [`Code::source_len`].
    pub fn new(code: &Code, mut source: Vec<u8>) -> Result<Self, Error> {
        if source.len() > code.source_len() {
            return Err(Error::SourceTooLong { len: source.len(), capacity: code.source_len() });
        }
        source.reserve_exact(code.precoded_len() - source.len());
        source.resize(code.precoded_len(), 0);
        Ok(Self::precode(code, source, 0))
    }

    /// Like [`new`](Self::new), but `fill` writes all [`Code::source_len`] bytes, padding included,
    /// straight into `memory`, which may hold anything. They start on a cache line, which speeds
    /// up both a read from a file and the encoding.
    ///
    /// # Errors
    ///
    /// If `fill` fails.
    pub fn read<E>(
        code: &Code,
        mut memory: Vec<u8>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let len = code.precoded_len() + CACHE_LINE;
        if memory.len() < len {
            memory = vec![0; len];
        }
        let start = memory.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        let (source, parity) =
            memory[start..][..code.precoded_len()].split_at_mut(code.source_len());
        fill(source)?;
        parity.fill(0);
        Ok(Self::precode(code, memory, start))
    }

    /// The parity packets must be zero.
    fn precode(code: &Code, mut memory: Vec<u8>, start: usize) -> Self {
        let kernel = Kernel::best();
        let (source, parity) =
            memory[start..][..code.precoded_len()].split_at_mut(code.source_len());
        write_parity(code, kernel, source.as_chunks().0, parity.as_chunks_mut().0);
        Self { code: code.clone(), kernel, memory, start }
    }

    /// The block's [`Code::source_len`] bytes, padding included.
    pub fn source(&self) -> &[u8] {
        &self.memory[self.start..][..self.code.source_len()]
    }

    /// The code that this block is in.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Writes the output packet with these edges to the first [`Code::payload_len`] bytes of `out`.
    ///
    /// # Panics
    ///
    /// If `out` is shorter than that, or an edge names a packet that the block does not have.
    /// Edges from a [`Sampler`] for the same code never do.
    pub fn write(&self, edges: &[Edge], out: &mut [u8]) {
        let (sum, _) = out[..self.code.payload_len(edges)].as_chunks_mut();
        let (packets, _) = self.memory[self.start..][..self.code.precoded_len()].as_chunks();
        self.kernel.set(sum, packets, self.code.lanes(), edges);
    }

    /// An endless stream of output packets from the tuned distributions. Each one allocates;
    /// [`Sampler::draw`] and [`write`](Self::write) do the same work in buffers of your own.
    pub fn packets(&self, mut rng: impl Rng) -> impl Iterator<Item = Packet> {
        let sampler = Sampler::tuned(&self.code);
        std::iter::repeat_with(move || {
            let mut edges = Vec::new();
            sampler.draw(&mut rng, &mut edges);
            let mut payload = vec![0; self.code.payload_len(&edges)];
            self.write(&edges, &mut payload);
            Packet { edges, payload }
        })
    }

    /// Gives the memory back for reuse. After [`new`](Self::new) it holds the precoded packets,
    /// source first.
    pub fn into_buffer(self) -> Vec<u8> {
        self.memory
    }
}

/// Works out a block's parity packets in `parity`, which must hold zeros.
pub(crate) fn write_parity(code: &Code, kernel: Kernel, source: &[Lane], parity: &mut [Lane]) {
    // One pass over the source, in order, sums the source packets of all checks.
    let (k, lanes, precode) = (code.source_packets(), code.lanes(), code.precode());
    for (packet, column) in source.chunks(lanes).zip(precode.columns()) {
        let ranges = column.map(usize::from).map(|check| check * lanes..(check + 1) * lanes);
        let [a, b, c] = parity.get_disjoint_mut(ranges).expect("a packet's checks differ");
        kernel.spread(packet, a, b, c);
    }

    // A check's other parity packets come before its own, so they are finished by then.
    let mut earlier = Vec::new();
    for (own, check) in precode.checks().iter().enumerate() {
        let numbers = check.iter().map_while(|edge| usize::from(edge.index).checked_sub(k));
        earlier.clear();
        earlier.extend(numbers.filter(|&n| n != own).map(|n| Edge { index: n as u16, shift: 0 }));
        let (finished, rest) = parity.split_at_mut(own * lanes);
        kernel.add(&mut rest[..lanes], finished, lanes, &earlier);
    }
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder").field("code", &self.code).finish_non_exhaustive()
    }
}
