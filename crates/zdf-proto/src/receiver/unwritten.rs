//! The packets of one block that are still in memory, and how they go to the spool.

use std::sync::Arc;

use super::assembly::Assembly;
use super::store::Spool;
use crate::block::chunk::{Chunk, Entry, Placed};
use crate::block::packet::RepairableBlock;
use crate::{BlockNo, Geometry, TransferId};

pub(super) struct Unwritten<P> {
    pub(super) transfer: TransferId,
    pub(super) block: BlockNo,
    /// It has the block's other packets.
    pub(super) spool: Arc<P>,
    pub(super) chunks: Vec<Chunk>,
    pub(super) assembly: Option<Assembly>,
}

impl<P: Spool> Unwritten<P> {
    /// Writes the packets to the spool. With a geometry, source packets go to their place in it.
    pub(super) fn flush(&mut self, place_in: Option<Geometry>) -> Result<(), P::Error> {
        let placed = place_in.map(|geometry| self.place(&geometry)).transpose()?.flatten();
        let (own, mut rest) = match placed {
            Some(rest) => (&mut [][..], rest),
            None => {
                let mut rest = Vec::new();
                for (index, payload) in self.assembly.iter().flat_map(Assembly::packets) {
                    push(&mut rest, |chunk| chunk.push_source(index, payload));
                }
                (&mut self.chunks[..], rest)
            }
        };
        let chunks: Vec<_> = own.iter_mut().chain(&mut rest).map(Chunk::finish).collect();
        self.spool.append(self.block, &chunks)
    }

    /// Returns the other packets and a note of those that it placed, unless the spool places none.
    fn place(&self, geometry: &Geometry) -> Result<Option<Vec<Chunk>>, P::Error> {
        let Some(block) = RepairableBlock::of(geometry, self.block) else { return Ok(None) };
        // The last packets hold the proof, which has no place in the stream.
        let within_data = geometry.data_len(self.block) / block.packet_len;
        let (mut source, mut rest) = (Vec::new(), Vec::new());
        for entry in self.chunks.iter().flat_map(Chunk::entries) {
            let Entry::Packet(packet) = entry else { continue };
            match packet.source_index(block).filter(|&index| usize::from(index) < within_data) {
                Some(index) => source.push((index, packet.payload())),
                None => push(&mut rest, |chunk| chunk.push(entry)),
            }
        }
        for (index, payload) in self.assembly.iter().flat_map(Assembly::packets) {
            match usize::from(index) < within_data {
                true => source.push((index, payload)),
                false => push(&mut rest, |chunk| chunk.push_source(index, payload)),
            }
        }

        source.sort_unstable_by_key(|&(index, _)| index);
        let mut ranges = Vec::new();
        for neighbours in source.chunk_by(|a, b| a.0 + 1 == b.0) {
            let (first, payloads): (_, Vec<_>) =
                (neighbours[0].0, neighbours.iter().map(|it| it.1).collect());
            if !self.spool.place(self.block, usize::from(first) * block.packet_len, &payloads)? {
                return Ok(None);
            }
            ranges.push(Placed::encode(first..first + payloads.len() as u16));
        }
        // Even a range for every source packet fits in a chunk.
        if !ranges.is_empty() {
            push(&mut rest, |chunk| chunk.push(Entry::Placed(Placed(&ranges))));
        }
        Ok(Some(rest))
    }
}

/// Has `add` put an entry in the last chunk, or else in a new one.
fn push(chunks: &mut Vec<Chunk>, add: impl Fn(&mut Chunk) -> bool) {
    if !chunks.last_mut().is_some_and(&add) {
        let mut chunk = Chunk::new();
        add(&mut chunk);
        chunks.push(chunk);
    }
}
