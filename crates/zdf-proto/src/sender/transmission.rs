//! One publication on the air: what has been sent of it, and which of its blocks comes next.

use std::time::Instant;

use super::announcer::Announcer;
use super::carousel::{Carousel, Quota};
use super::config::{Budget, SenderConfig};
use super::demand::{Ability, BlockRequest, Demand, Tier};
use super::packets::{Kind, Packets};
use super::responder::Responder;
use super::tally::Tally;
use crate::content::publication;
use crate::ids::PublicationId;
use crate::wire::encoding;
use crate::{BlockNo, Geometry, Profile, Publication, TransferId};

pub(super) struct Transmission {
    pub(super) publication: Publication,
    pub(super) id: PublicationId,
    pub(super) transfer: TransferId,
    pub(super) encoded: Vec<u8>,
    pub(super) signature: Vec<u8>,
    pub(super) announcer: Announcer,
    pub(super) demand: Demand,
    /// When the scheduler first came to it.
    pub(super) first_turn: Option<Instant>,
    carousel: Carousel,
    /// How much goes out at full rate without being asked for. `None` is no end.
    quota: Option<Quota>,
    responder: Responder,
    tally: Tally,
    /// Set if the number of packets is fixed in advance.
    sweep_seed: Option<u64>,
    header_len: usize,
}

impl Transmission {
    pub(super) fn new(publication: Publication, config: &SenderConfig, random: u64) -> Self {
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
        let fixed = quota.filter(|_| !config.budget().allows_more());
        let start = BlockNo(random as u32 % geometry.block_count());
        Self {
            id: PublicationId::of(&encoded, &signature),
            transfer: publication.manifest.transfer(),
            publication,
            encoded,
            signature,
            announcer: Announcer::new(fixed.map(|quota| quota.of_transfer(&geometry))),
            demand: Demand::starting_at(start),
            first_turn: None,
            carousel: Carousel::starting_after(start),
            quota,
            responder: Responder::new(geometry, (random >> 32) as u16),
            tally: Tally::new(geometry.block_count()),
            sweep_seed: fixed.map(|_| random),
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
        const FIELDS: usize = 14;
        self.header_len + FIELDS + self.encoded.len() + self.signature.len()
    }

    /// `None` if there is no such block.
    pub(super) fn sent(&self, block: BlockNo) -> Option<u64> {
        (block.0 < self.geometry().block_count()).then(|| self.tally.sent(block))
    }

    pub(super) fn quota_left(&self) -> u64 {
        let left =
            |quota: Quota| quota.of_transfer(&self.geometry()).saturating_sub(self.tally.total());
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

    pub(super) fn request(&mut self, now: Instant, host: (Tier, Ability), blocks: &[BlockRequest]) {
        self.demand.add(now, host, blocks, &self.tally);
    }

    /// Takes at most `limit` packets that some host has asked for.
    pub(super) fn take_demanded(&mut self, now: Instant, limit: u32) -> Option<Packets> {
        // Output packets that must go out in any case serve the hosts that report at no cost.
        let all_coded = self.quota_left() > 0 || self.geometry().profile() == Profile::Paper;
        let ability = if all_coded { Ability::OutputOnly } else { self.demand.ability() };
        let packets = self.responder.next(&mut self.demand, &mut self.tally, ability, limit)?;
        self.demand.last_asked = Some(now);
        Some(self.count(packets))
    }

    /// Takes at most `limit` packets in the interleaved order.
    pub(super) fn take_interleaved(&mut self, limit: u32) -> Packets {
        let geometry = self.geometry();
        let rationed = self.quota.filter(|_| self.quota_left() > 0);
        let room = |block: BlockNo| {
            rationed.map_or(u32::MAX, |quota| {
                let quota = quota.of_block(&geometry, geometry.source_packets(block));
                u64::from(quota).saturating_sub(self.tally.sent(block)) as u32
            })
        };
        let (block, count) = self.carousel.next(&geometry, limit, room);
        self.count(Packets { block, count, kind: Kind::Output })
    }

    fn count(&mut self, mut packets: Packets) -> Packets {
        if let (Some(seed), Kind::Output) = (self.sweep_seed, &packets.kind) {
            let (seed, first) = (seed ^ u64::from(packets.block.0), self.tally.sent(packets.block));
            packets.kind = Kind::Sweep { seed, first };
        }
        self.tally.add(packets.block, packets.count);
        self.announcer.count_packets(packets.count);
        packets
    }
}
