//! The packets of one block that are still in memory, and how they go to the spool.

use std::sync::Arc;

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
}

impl<P: Spool> Unwritten<P> {
    /// Writes the packets to the spool. With a geometry, source packets go to their place in it.
    pub(super) fn flush(&mut self, place_in: Option<Geometry>) -> Result<(), P::Error> {
        let mut rest = place_in.map(|geometry| self.place(&geometry)).transpose()?.flatten();
        let chunks = rest.as_mut().unwrap_or(&mut self.chunks);
        self.spool.append(self.block, &chunks.iter_mut().map(Chunk::finish).collect::<Vec<_>>())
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
                None => push(&mut rest, entry),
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
            push(&mut rest, Entry::Placed(Placed(&ranges)));
        }
        Ok(Some(rest))
    }
}

fn push(chunks: &mut Vec<Chunk>, entry: Entry<'_>) {
    if !chunks.last_mut().is_some_and(|chunk| chunk.push(entry)) {
        let mut chunk = Chunk::new();
        chunk.push(entry);
        chunks.push(chunk);
    }
}
