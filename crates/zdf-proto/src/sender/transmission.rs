//! One publication on the air: what has been sent of it, and which of its blocks comes next.

use std::time::Instant;

use super::announcer::Announcer;
use super::carousel::{Carousel, Quota};
use super::config::{Budget, SenderConfig};
use super::demand::{BlockRequest, Demand, Tier};
use crate::content::publication;
use crate::ids::PublicationId;
use crate::wire::encoding;
use crate::{BlockNo, Geometry, Publication, TransferId};

/// Some packets of one block.
#[derive(Clone, Copy)]
pub(super) struct Packets {
    pub(super) block: BlockNo,
    pub(super) count: u32,
}

pub(super) struct Transmission {
    pub(super) publication: Publication,
    pub(super) id: PublicationId,
    pub(super) transfer: TransferId,
    pub(super) encoded: Vec<u8>,
    pub(super) signature: Vec<u8>,
    pub(super) announcer: Announcer,
    pub(super) demand: Demand,
    carousel: Carousel,
    /// How much goes out at full rate without being asked for. `None` is no end.
    quota: Option<Quota>,
    /// The packets sent of each block, and of all.
    sent: Vec<u64>,
    total_sent: u64,
    header_len: usize,
}

impl Transmission {
    pub(super) fn new(publication: Publication, config: &SenderConfig, random: u32) -> Self {
        let geometry = publication.manifest.geometry();
        let encoded = encoding::encode(&publication.claim());
        let sign = |key| publication::sign(key, &encoded);
        let signature = config.signing_key.as_ref().map_or_else(Vec::new, sign);
        let quota = match config.budget() {
            Budget::Endless => None,
            Budget::Total { redundancy } | Budget::ThenIdle { unasked: redundancy, .. } => {
                Some(Quota { redundancy, outage: 0 })
            }
        };
        let unasked = quota.map(|quota| quota.of_transfer(&geometry));
        let start = BlockNo(random % geometry.block_count());
        Self {
            id: PublicationId::of(&encoded, &signature),
            transfer: publication.manifest.transfer(),
            publication,
            encoded,
            signature,
            announcer: Announcer::new(unasked.filter(|_| !config.budget().allows_more())),
            demand: Demand::starting_at(start),
            carousel: Carousel::starting_after(start),
            quota,
            sent: vec![0; geometry.block_count() as usize],
            total_sent: 0,
            header_len: config.header_len(),
        }
    }

    pub(super) fn geometry(&self) -> Geometry {
        self.publication.manifest.geometry()
    }

    /// The most that one of its data datagrams usually takes on the wire.
    pub(super) fn frame_len(&self) -> usize {
        self.header_len + zdf_codec::EDGE_ROOM + self.geometry().packet_len()
    }

    /// The most that its announcement takes on the wire.
    pub(super) fn announcement_len(&self) -> usize {
        // Its own fields are so much longer than a data message's, at most.
        const FIELDS: usize = 12;
        self.header_len + FIELDS + self.encoded.len() + self.signature.len()
    }

    /// `None` if there is no such block.
    pub(super) fn sent(&self, block: BlockNo) -> Option<u64> {
        self.sent.get(block.index()).copied()
    }

    pub(super) fn quota_left(&self) -> u64 {
        let left =
            |quota: Quota| quota.of_transfer(&self.geometry()).saturating_sub(self.total_sent);
        self.quota.map_or(u64::MAX, left)
    }

    /// Raises the quota by what an outage of so many bytes takes. `None` is any number of them.
    pub(super) fn cover_outage(&mut self, wire_bytes: Option<usize>) {
        let shortest_frame = self.header_len + self.geometry().packet_len();
        let packets = wire_bytes.and_then(|bytes| bytes.div_ceil(shortest_frame).try_into().ok());
        if let Some(quota) = &mut self.quota {
            quota.outage = packets.unwrap_or(u32::MAX);
        }
    }

    pub(super) fn request(&mut self, now: Instant, tier: Tier, blocks: &[BlockRequest]) {
        self.demand.add(now, tier, blocks, &self.sent);
    }

    /// Takes at most `limit` packets that some host has asked for.
    pub(super) fn take_demanded(&mut self, now: Instant, limit: u32) -> Option<Packets> {
        let (block, due) = self.demand.next(&self.geometry(), &self.sent)?;
        self.demand.last_asked = Some(now);
        Some(self.take(block, due.min(limit.into()) as u32))
    }

    /// Takes at most `limit` packets in the interleaved order.
    pub(super) fn take_interleaved(&mut self, limit: u32) -> Packets {
        let geometry = self.geometry();
        let rationed = self.quota.filter(|_| self.quota_left() > 0);
        let room = |block: BlockNo| {
            rationed.map_or(u32::MAX, |quota| {
                let quota = quota.of_block(&geometry, geometry.source_packets(block));
                u64::from(quota).saturating_sub(self.sent[block.index()]) as u32
            })
        };
        let (block, count) = self.carousel.next(&geometry, limit, room);
        self.take(block, count)
    }

    fn take(&mut self, block: BlockNo, count: u32) -> Packets {
        self.sent[block.index()] += u64::from(count);
        self.total_sent += u64::from(count);
        self.announcer.count_packets(count);
        Packets { block, count }
    }
}
