//! Interleaving a transfer's blocks, for hosts that say nothing.

use crate::{BlockNo, Geometry};

/// The turn of a block that is not in memory costs a read and a precoding, which a sixteenth of its
/// packets repays. A late joiner waits at most one pass too long, so smaller transfers, which stay
/// in memory, take finer passes.
const PASSES: u32 = 16;
const FINE_PASSES: u32 = 32;
const FINE_UP_TO: u64 = 64 << 20;

/// The packets beyond *k* that make a block all but certain to decode.
fn margin(k: u32) -> u32 {
    4 * k.isqrt() + 12
}

/// What a small block gets on top of its *k*, to be as safe as a full-sized one is without.
fn allowance(k: u32) -> u32 {
    let full = zdf_codec::BLOCK_PACKETS as u32 * 4 / 5;
    margin(k).saturating_sub((k * margin(full)).div_ceil(full))
}

/// The packets that a block of `k` source packets gets at this redundancy.
pub(super) fn quota(k: u32, redundancy: f64) -> u32 {
    (f64::from(k + allowance(k)) * redundancy).ceil() as u32
}

/// The packets that a block of `k` source packets gets in each pass.
fn turn_len(geometry: &Geometry, k: u32) -> u32 {
    let passes = if geometry.size() <= FINE_UP_TO { FINE_PASSES } else { PASSES };
    (k + allowance(k)).div_ceil(passes)
}

/// How many packets each block gets without being asked for.
#[derive(Clone, Copy)]
pub(super) struct Quota {
    pub(super) redundancy: f64,
    /// The packets in a row whose loss must be made up for.
    pub(super) outage: u32,
}

impl Quota {
    /// An outage costs a block at most its own packets in each pass that the outage touches.
    pub(super) fn of_block(self, geometry: &Geometry, k: u32) -> u32 {
        let pass_len = geometry.sum_over_blocks(|k| turn_len(geometry, k));
        let passes = u64::from(self.outage).div_ceil(pass_len) as u32;
        let lost = passes.saturating_mul(turn_len(geometry, k)).min(self.outage);
        quota(k, self.redundancy).saturating_add(lost)
    }

    pub(super) fn of_transfer(self, geometry: &Geometry) -> u64 {
        geometry.sum_over_blocks(|k| self.of_block(geometry, k))
    }
}

pub(super) struct Carousel {
    block: BlockNo,
    /// What remains of the turn of `block`.
    left: u32,
}

impl Carousel {
    /// Independent senders should start at different blocks.
    pub(super) fn starting_after(block: BlockNo) -> Self {
        Self { block, left: 0 }
    }

    /// The next block and at most `limit` packets. Some block must have `room` for a packet.
    pub(super) fn next(
        &mut self,
        geometry: &Geometry,
        limit: u32,
        room: impl Fn(BlockNo) -> u32,
    ) -> (BlockNo, u32) {
        while self.left.min(room(self.block)) == 0 {
            self.block = BlockNo((self.block.0 + 1) % geometry.block_count());
            self.left = turn_len(geometry, geometry.source_packets(self.block));
            if geometry.block_count() == 1 {
                self.left = u32::MAX;
            }
        }
        let packets = self.left.min(room(self.block)).min(limit);
        self.left -= packets;
        (self.block, packets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_blocks_get_more_than_the_redundancy_says() {
        let k = zdf_codec::BLOCK_PACKETS as u32;
        assert_eq!(quota(k, 1.5), (3 * k).div_ceil(2));
        assert_eq!(quota(1, 1.5), 24);
    }
}
