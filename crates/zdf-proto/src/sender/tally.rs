//! How many packets have been ordered of each block.

use crate::BlockNo;

pub(super) struct Tally {
    blocks: Vec<Counts>,
    total: u64,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    sent: u64,
    /// What `sent` is at the start and at the end of the latest pass over the source packets.
    source_start: u64,
    source_end: u64,
}

impl Tally {
    pub(super) fn new(blocks: u32) -> Self {
        Self { blocks: vec![Counts::default(); blocks as usize], total: 0 }
    }

    pub(super) fn total(&self) -> u64 {
        self.total
    }

    pub(super) fn sent(&self, block: BlockNo) -> u64 {
        self.blocks[block.index()].sent
    }

    pub(super) fn add(&mut self, block: BlockNo, packets: u32) {
        self.blocks[block.index()].sent += u64::from(packets);
        self.total += u64::from(packets);
    }

    /// The next `k` packets of this block are its source packets.
    pub(super) fn start_pass(&mut self, block: BlockNo, k: u32) {
        let counts = &mut self.blocks[block.index()];
        (counts.source_start, counts.source_end) = (counts.sent, counts.sent + u64::from(k));
    }

    pub(super) fn cut_pass_short(&mut self, block: BlockNo) {
        let counts = &mut self.blocks[block.index()];
        counts.source_end = counts.sent;
    }

    /// How many source packets of the latest pass a host had yet to hear or lose, when it looked at
    /// the count of `base`.
    pub(super) fn source_unseen(&self, block: BlockNo, base: u64) -> u64 {
        let Counts { source_start, source_end, .. } = self.blocks[block.index()];
        source_end.saturating_sub(base.max(source_start))
    }
}
