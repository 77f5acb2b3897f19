//! One publication on the air: what has been sent of it, and which of its blocks comes next.

use std::sync::Arc;
use std::time::Instant;

use super::announcer::Announcer;
use super::carousel::{Carousel, Quota};
use super::config::{Budget, SenderConfig};
use super::demand::{Ability, BlockRequest, Demand, Tier};
use super::packets::{Kind, Packets};
use super::parcels::{Asker, Contents, Counts, Parcels, is_slot};
use super::responder::Responder;
use super::tally::Tally;
use crate::content::publication;
use crate::delta::compressibility::Compressibility;
use crate::ids::PublicationId;
use crate::wire::encoding;
use crate::wire::notes::{Note, Zeros};
use crate::wire::options::Options;
use crate::wire::parcel::MAP;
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
    pub(super) parcels: Option<Parcels>,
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
    pub(super) fn new(
        publication: Publication,
        compressibility: Option<Arc<Compressibility>>,
        config: &SenderConfig,
        random: u64,
    ) -> Self {
        let geometry = publication.manifest.geometry();
        let encoded = encoding::encode(&publication.unchecked());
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
            parcels: compressibility.and_then(|it| Parcels::new(geometry, it, config, random)),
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
        // So are an offer and a count of zeros.
        let options =
            self.parcels.as_ref().map_or(0, |_| 5) + 11 * usize::from(self.zeros_left_out() > 0);
        self.header_len + FIELDS + options + self.encoded.len() + self.signature.len()
    }

    /// Only parcels and maps leave zeros out.
    fn zeros_left_out(&self) -> u64 {
        self.parcels.as_ref().map_or(0, |_| self.publication.zeros)
    }

    /// Adds to an announcement's options those of this publication.
    pub(super) fn add_options(&self, options: Options) -> Options {
        let options = match self.parcels.as_ref().and_then(Parcels::offer) {
            Some(offer) => options.with(&offer),
            None => options,
        };
        match self.zeros_left_out() {
            0 => options,
            zeros => options.with(&Zeros(zeros)),
        }
    }

    /// How many packets have been ordered of a block or a slot, and its *k*. `None` if there is no
    /// such thing.
    pub(super) fn counts(&self, block: BlockNo) -> Option<(u64, u32)> {
        match block {
            MAP => Some((0, 1)),
            _ if is_slot(block) => self.parcels.as_ref()?.shelf().counts(block),
            _ => (block.0 < self.geometry().block_count())
                .then(|| (self.tally.sent(block), self.geometry().source_packets(block))),
        }
    }

    pub(super) fn parcel(&self, slot: BlockNo) -> Option<&Contents> {
        self.parcels.as_ref()?.shelf().contents(slot)
    }

    /// Restates a lack as [`Parcels::route`] does.
    pub(super) fn route(
        &mut self,
        now: Instant,
        asker: Asker<impl Fn(BlockNo) -> u64>,
        counts: Counts,
        note: &Note,
    ) -> Option<Counts> {
        let ability = asker.ability.max(self.demand.ability());
        match self.parcels.as_mut().filter(|parcels| parcels.takes_requests()) {
            Some(parcels) => parcels.route(now, Asker { ability, ..asker }, counts, note),
            None => (counts.0.block.0 < self.geometry().block_count()).then_some(counts),
        }
    }

    /// Output packets that must go out in any case serve the hosts that report at no cost.
    pub(super) fn is_all_coded(&self) -> bool {
        self.quota_left() > 0 || self.geometry().profile() == Profile::Paper
    }

    /// It is any amount while parcels go out in place of the blocks' own packets.
    pub(super) fn quota_left(&self) -> u64 {
        match self.parcels.as_ref().and_then(Parcels::windows) {
            Some(windows) if windows.is_spent() => 0,
            Some(_) => u64::MAX,
            None => self.own_quota_left(),
        }
    }

    fn own_quota_left(&self) -> u64 {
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
            self.parcels.iter_mut().for_each(|parcels| parcels.cover_outage(quota.outage));
        }
    }

    pub(super) fn request(&mut self, now: Instant, host: (Tier, Ability), blocks: &[BlockRequest]) {
        let Some(parcels) = &mut self.parcels else {
            return self.demand.add(now, host, blocks, &self.tally);
        };
        let (own, others): (Vec<_>, Vec<_>) = blocks.iter().partition(|it| it.block < MAP);
        others.iter().for_each(|request| parcels.request(now, host.0, request));
        // A fixed amount of parcels leaves only the hosts that cannot read them anything to ask for.
        if parcels.takes_requests() || host.1 == Ability::OutputOnly && self.own_quota_left() > 0 {
            self.demand.add(now, host, &own, &self.tally);
        }
    }

    /// Takes at most `limit` packets that some host has asked for.
    pub(super) fn take_demanded(&mut self, now: Instant, limit: u32) -> Option<Packets> {
        // Hosts list the blocks near the one that they last heard of, so a parcel waits for a pass.
        let packets = match self.responder.is_in_pass() {
            true => self.take_own(limit).or_else(|| self.take_of_parcel(limit)),
            false => self.take_of_parcel(limit).or_else(|| self.take_own(limit)),
        };
        packets.inspect(|_| self.demand.last_asked = Some(now))
    }

    fn take_own(&mut self, limit: u32) -> Option<Packets> {
        let ability = if self.is_all_coded() { Ability::OutputOnly } else { self.demand.ability() };
        let packets = self.responder.next(&mut self.demand, &mut self.tally, ability, limit)?;
        Some(self.count(packets))
    }

    fn take_of_parcel(&mut self, limit: u32) -> Option<Packets> {
        let packets = self.parcels.as_mut()?.take_demanded(limit)?;
        self.announcer.count_packets(packets.count);
        Some(packets)
    }

    /// Takes at most `limit` packets for hosts that do not ask. `None` while they are being packed.
    pub(super) fn take_unasked(&mut self, limit: u32) -> Option<Packets> {
        let has_windows = |it: &&mut Parcels| it.windows().is_some_and(|it| !it.is_spent());
        let Some(parcels) = self.parcels.as_mut().filter(has_windows) else {
            return Some(self.take_interleaved(limit));
        };
        parcels.take_unasked(limit).inspect(|packets| self.announcer.count_packets(packets.count))
    }

    /// Takes at most `limit` packets in the interleaved order.
    pub(super) fn take_interleaved(&mut self, limit: u32) -> Packets {
        let geometry = self.geometry();
        let rationed = self.quota.filter(|_| self.own_quota_left() > 0);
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
