//! Making a stream's announcements and packets into datagrams.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::Rng;

use super::Sender;
use crate::sender::packets::Packets;
use crate::sender::position::Series;
use crate::stream::WINDOW_BLOCKS;
use crate::wire::stream::Address;
use crate::{BlockNo, Burst, Order, TransferId};

/// Blocks with a fixed amount share at least this much time, so that a burst costs each a little...
const INTERLEAVING_TIME: Duration = Duration::from_secs(1);
/// ...and so many outages, so that allowing for one costs 6%.
const OUTAGES_INTERLEAVED: u32 = 16;

impl Sender {
    pub(super) fn announce(&mut self, now: Instant, burst: &mut Burst) {
        let announcement = &mut self.announcement;
        let interval = self.interval.announce().as_millis();
        announcement.report_interval_ms = interval.try_into().unwrap_or(u32::MAX);
        (announcement.oldest, announcement.begun) = (self.window.oldest(), self.window.begun());
        let position = self.history.number_announcement();
        burst.clear();
        burst.push(Some(position), &self.sealer.seal_control(position.main, announcement));
        self.announcer.count_announcement(now);
    }

    /// `None` if no packet is due.
    pub(super) fn order(&mut self, now: Instant, burst: &mut Burst) -> Option<()> {
        let config = &self.plan.config;
        let frame_len = config.header_len() + zdf_codec::EDGE_ROOM + self.layout.packet_len;
        let shared = config.outage.saturating_mul(OUTAGES_INTERLEAVED).max(INTERLEAVING_TIME);
        let depth = (self.throttle.rate().bytes_in(shared) / frame_len) as u64;
        let (block, kind, count) =
            self.window.take(now, self.throttle.order_len(frame_len), depth)?;
        let number = block.header.start.block;
        let packets = Packets { block: place(number), count, kind };
        let order = Order {
            publication: self.id,
            name: self.plan.description.name.clone(),
            transfer: TransferId(self.id.0),
            parcel: None,
            stream: Some(Address::new(self.id, number, block.len)),
            position: self.history.number_packets(self.id, &packets),
            seed: self.rng.random(),
            sealer: Arc::clone(match packets.series() {
                Series::Main => &self.sealer,
                Series::Repair => &self.repair_sealer,
            }),
            packets,
            batch_len: if config.offload { self.throttle.batch_len(frame_len) } else { 1 },
        };
        order.encode(&block.encoder, burst);
        self.announcer.count_packets(now, count);
        Some(())
    }
}

/// What the history calls a block. No two in the window have the same.
pub(super) fn place(number: u64) -> BlockNo {
    BlockNo((number % (2 * WINDOW_BLOCKS as u64)) as u32)
}
