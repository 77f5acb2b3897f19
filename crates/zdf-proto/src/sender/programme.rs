//! Choosing what goes out next: announcements, then what is asked for or new, then the rest.

use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use super::burst::Burst;
use super::carousel;
use super::pacer::Pacer;
use super::{Ending, Mode, Next, Sender};
use crate::ids::PublicationId;
use crate::wire::{data, envelope};
use crate::{BlockNo, Rate};

const BEACON_INTERVAL: Duration = Duration::from_millis(100);
const ITEMS_PER_BEACON: usize = 8;
/// Beacons take at most one part in so many of the rate.
const BEACON_PARTS: u32 = 10;
/// Hosts that are busy decoding get this long to ask again before silent hosts have their turn.
const HOLD: Duration = Duration::from_secs(1);
/// After the last packet, hosts that are still verifying get this long to say that they are done.
const MAX_GRACE: Duration = Duration::from_secs(60);
/// Idle packets go in bursts this far apart, so that receivers mostly sleep.
const IDLE_BURST: Duration = Duration::from_millis(50);
/// An idle turn is long enough for a small transfer to arrive whole, but no longer than this.
const MAX_IDLE_TURN: u64 = 1024;
const IDLE_REDUNDANCY: f64 = 1.3;

/// Whose turn it was last, in each of the three rounds over the items.
pub(super) struct Turns {
    beacon: PublicationId,
    urgent: PublicationId,
    idle: PublicationId,
    idle_packets_left: u32,
    idle_pacer: Pacer,
}

impl Turns {
    pub(super) fn new(now: Instant) -> Self {
        let none = PublicationId([0; 8]);
        Self {
            beacon: none,
            urgent: none,
            idle: none,
            idle_packets_left: 0,
            idle_pacer: Pacer::new(now),
        }
    }
}

impl Sender {
    /// Says what to do next.
    pub fn poll(&mut self, now: Instant) -> Next {
        if now >= self.next_review {
            self.review(now);
        }
        if let Some(ending) = self.ending(now) {
            return Next::End(ending);
        }
        if now >= self.next_beacon
            && let Some(burst) = self.beacon(now)
        {
            return Next::Announce(burst);
        }
        if let Some(next) = self.next_urgent(now) {
            return next;
        }
        let mut wake = self.next_review.min(self.next_beacon);
        if let Mode::Continuous { idle_rate } = self.config.mode
            && !self.items.is_empty()
        {
            if now >= self.turns.idle_pacer.free_at() {
                return self.next_idle(now, idle_rate);
            }
            wake = wake.min(self.turns.idle_pacer.free_at());
        }
        Next::Wait(wake)
    }

    fn ending(&mut self, now: Instant) -> Option<Ending> {
        let Mode::Once { receivers, .. } = self.config.mode else { return None };
        if receivers.is_some_and(|wanted| self.hosts_done >= wanted as usize) {
            return Some(Ending::Delivered);
        }
        if self.items.first_key_value()?.1.quota_left() > 0 {
            return None;
        }
        let waited = now - *self.spent_at.get_or_insert(now);
        let hopeful =
            waited < 2 * self.patience() || self.some_host_is_finishing && waited < MAX_GRACE;
        (receivers.is_none() || !hopeful).then_some(Ending::Spent)
    }

    /// Announces the next few items.
    fn beacon(&mut self, now: Instant) -> Option<Burst> {
        let mut burst = Burst::default();
        if self.items.is_empty() {
            self.outbox.heartbeat(&mut burst);
            self.next_beacon = now + Duration::from_secs(1);
            return Some(burst);
        }
        for _ in 0..ITEMS_PER_BEACON.min(self.items.len()) {
            self.turns.beacon = self.item_after(self.turns.beacon);
            self.announce(self.turns.beacon, &mut burst);
        }
        let overhead = self.config.link.frame_overhead();
        let wire_bytes = burst.runs().map(|run| run.bytes.len() + overhead).sum();
        let rate = match self.config.mode {
            Mode::Continuous { idle_rate } if self.urgent.is_empty() => {
                self.turns.idle_pacer.charge(now, wire_bytes, idle_rate);
                idle_rate
            }
            _ => self.throttle.rate(),
        };
        self.next_beacon = now + BEACON_INTERVAL.max(BEACON_PARTS * rate.time_for(wire_bytes));
        (wire_bytes > 0).then_some(burst)
    }

    /// Gives each urgent item one visit in turn, so that a large one cannot starve a small one.
    fn next_urgent(&mut self, now: Instant) -> Option<Next> {
        let hold = HOLD.max(self.patience());
        let mut holding = false;
        for _ in 0..self.urgent.len() {
            let mut after = self.urgent.range((Excluded(self.turns.urgent), Unbounded));
            let id = *after.next().or(self.urgent.first())?;
            let (limit, _) = self.throttle.batch_sizes(self.frame_len(id));
            let item = self.items.get_mut(&id).expect("urgent items are on the air");
            let spent = item.quota_left() == 0;
            let limit = match self.config.mode {
                Mode::Once { .. } => item.quota_left().min(limit.into()) as u32,
                Mode::Continuous { .. } => limit,
            };
            if limit > 0 && item.needs_announcing() {
                return Some(self.announcement(id));
            }
            self.turns.urgent = id;
            let limit = limit.min(item.opening_limit());
            let awaited = item.last_asked.is_some_and(|asked| now - asked < hold);
            if let Some(packets) = item.next_demanded(limit).filter(|_| limit > 0) {
                item.last_asked = Some(now);
                return Some(self.encode(id, packets));
            } else if !spent && !awaited {
                let packets = item.next_interleaved(limit);
                return Some(self.encode(id, packets));
            } else if item.last_asked.is_none() {
                self.urgent.remove(&id);
            }
            holding |= awaited;
        }
        if holding {
            // A beacon also tells the hosts that nothing else is on its way to them.
            let soon = self.report_interval.max(BEACON_INTERVAL / 10);
            self.next_beacon = self.next_beacon.min(now + soon);
        }
        None
    }

    fn next_idle(&mut self, now: Instant, idle_rate: Rate) -> Next {
        if self.turns.idle_packets_left == 0 || !self.items.contains_key(&self.turns.idle) {
            let id = self.item_after(self.turns.idle);
            let geometry = self.items[&id].geometry();
            let whole = geometry.sum_over_blocks(|k| carousel::quota(k, IDLE_REDUNDANCY));
            (self.turns.idle, self.turns.idle_packets_left) = (id, whole.min(MAX_IDLE_TURN) as u32);
            let announcement_len = self.items[&id].encoded.len() + self.items[&id].signature.len();
            self.turns.idle_pacer.charge(now, announcement_len + self.header_len(), idle_rate);
            return self.announcement(id);
        }
        let (id, frame_len) = (self.turns.idle, self.frame_len(self.turns.idle));
        let burst = (idle_rate.bytes_in(IDLE_BURST) / frame_len).clamp(1, MAX_IDLE_TURN as usize);
        let item = self.items.get_mut(&id).expect("checked above");
        let (block, packets) =
            item.next_interleaved(self.turns.idle_packets_left.min(burst as u32));
        self.turns.idle_packets_left -= packets;
        self.turns.idle_pacer.charge(now, packets as usize * frame_len, idle_rate);
        self.encode(id, (block, packets))
    }

    fn encode(&mut self, id: PublicationId, packets: (BlockNo, u32)) -> Next {
        let (_, run) = self.throttle.batch_sizes(self.frame_len(id));
        let item = self.items.get_mut(&id).expect("only items on the air are chosen");
        Next::Encode(self.outbox.visit(
            id,
            item,
            packets,
            if self.config.offload { run } else { 1 },
        ))
    }

    fn announcement(&mut self, id: PublicationId) -> Next {
        let mut burst = Burst::default();
        self.announce(id, &mut burst);
        Next::Announce(burst)
    }

    fn announce(&mut self, id: PublicationId, burst: &mut Burst) {
        let on_air = self.items.len();
        let item = self.items.get_mut(&id).expect("only items on the air are chosen");
        self.announced_interval = self.report_interval;
        self.outbox.announce(item, self.report_interval, on_air, burst);
    }

    /// The next item in a round. There must be one.
    fn item_after(&self, id: PublicationId) -> PublicationId {
        let mut round = self.items.range((Excluded(id), Unbounded)).chain(&self.items);
        *round.next().expect("something is on the air").0
    }

    fn header_len(&self) -> usize {
        self.config.link.frame_overhead()
            + envelope::overhead(self.config.key.is_some())
            + data::HEADER
    }

    /// The most that one of an item's datagrams usually takes on the wire.
    fn frame_len(&self, id: PublicationId) -> usize {
        self.header_len() + zdf_codec::EDGE_ROOM + self.items[&id].geometry().packet_len()
    }
}
