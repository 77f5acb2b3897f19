//! A block whose source packets are put in their places in memory as they come.
//!
//! It is then repaired, hashed and written where it lies, so each byte is copied only once between
//! the socket's buffer and the file.

use crate::block::packet::RepairableBlock;
use crate::block::source_set::SourceSet;
use crate::content::READ_SKEW;

pub(super) struct Assembly {
    block: RepairableBlock,
    held: SourceSet,
    /// Where a packet is not held, it has old bytes.
    memory: Vec<u8>,
}

impl Assembly {
    pub(super) fn new(block: RepairableBlock, mut memory: Vec<u8>) -> Self {
        if memory.len() < Self::memory_for(block) {
            // Unlike a resize, this touches no page.
            memory = vec![0; Self::memory_for(block)];
        }
        Self { block, held: SourceSet::new(block.source_packets), memory }
    }

    pub(super) fn memory_for(block: RepairableBlock) -> usize {
        READ_SKEW + usize::from(block.source_packets) * block.packet_len
    }

    pub(super) fn put(&mut self, index: u16, payload: &[u8]) {
        self.held.insert(index);
        self.memory[READ_SKEW + usize::from(index) * payload.len()..][..payload.len()]
            .copy_from_slice(payload);
    }

    pub(super) fn held(&self) -> &SourceSet {
        &self.held
    }

    /// The bytes of the packets that it holds.
    pub(super) fn len(&self) -> usize {
        usize::from(self.held.len()) * self.block.packet_len
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let places = self.memory[READ_SKEW..].chunks_exact(self.block.packet_len);
        (0..self.block.source_packets).zip(places).filter(|&(index, _)| self.held.contains(index))
    }

    /// The places of all source packets, end to end.
    pub(super) fn bytes(&mut self) -> &mut [u8] {
        &mut self.memory[READ_SKEW..Self::memory_for(self.block)]
    }

    pub(super) fn into_memory(self) -> Vec<u8> {
        self.memory
    }
}
