//! Choosing what goes out next: beacons, then what is asked for or new, then the rest.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use super::carousel::Quota;
use super::catalog::Catalog;
use super::config::{Mode, SenderConfig};
use super::pacer::Pacer;
use super::packets::Packets;
use super::parcels::Parcels;
use super::report_interval::ReportInterval;
use super::throttle::Throttle;
use super::transmission::Transmission;
use crate::ids::PublicationId;
use crate::{Rate, RatePolicy};

const BEACON_INTERVAL: Duration = Duration::from_millis(100);
const PUBLICATIONS_PER_BEACON: usize = 8;
/// Beacons take at most one part in so many of the rate.
const BEACON_PARTS: u32 = 10;
/// Well within the silence after which a receiver suspects the network.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Hosts that are busy decoding get this long to ask again before silent hosts have their turn.
const HOLD: Duration = Duration::from_secs(1);
/// An update can cost less than the idle packets of the seconds in which its hosts read and write
/// their files. So those get this long.
const QUIET_HOLD: Duration = Duration::from_secs(60);
/// With nothing to send unasked, running hosts get this long to ask before any packet goes out.
const FIRST_HOLD: Duration = Duration::from_millis(100);
/// Idle packets go in bursts this far apart, so that receivers mostly sleep.
const IDLE_BURST: Duration = Duration::from_millis(50);
/// An idle turn is long enough for a small transfer to arrive whole, but no longer than this.
const MAX_IDLE_TURN: u64 = 1024;
const IDLE_TURN: Quota = Quota { redundancy: 1.3, outage: 0 };

/// Comes before any real publication in a round, or as good as.
const START: PublicationId = PublicationId([0; 8]);

pub(super) enum Choice {
    Heartbeat,
    Announce(Vec<PublicationId>),
    Send(PublicationId, Packets),
    Wait(Instant),
}

/// What a choice depends on, besides the catalog.
pub(super) struct Conditions<'a> {
    pub(super) config: &'a SenderConfig,
    pub(super) throttle: &'a Throttle,
    pub(super) interval: &'a ReportInterval,
    /// Whether any host has ever reported.
    pub(super) has_reports: bool,
}

impl Conditions<'_> {
    /// Whether hosts may be listening that have no way back, and so cannot ask.
    fn suspects_one_way(&self) -> bool {
        let once = matches!(self.config.mode, Mode::Once { .. });
        once && self.config.rate == RatePolicy::Auto && !self.has_reports
    }
}

/// What an active publication does with its turn.
enum Turn {
    Announce,
    Send(Packets),
    /// Its hosts are about to ask for more.
    Hold,
    /// It waits for parcels to be packed, or for hosts that take them.
    Quiet,
    /// Its hosts ask for nothing, though some have yet to finish.
    Pass,
    /// It is no longer active.
    Retire,
}

/// Goes round the publications three times over: in beacons, at full rate, and at the idle rate.
pub(super) struct Scheduler {
    next_beacon: Instant,
    /// Whose turn it was last, in each round.
    announced: PublicationId,
    active: PublicationId,
    idle: PublicationId,
    idle_packets_left: u32,
    idle_pacer: Pacer,
}

impl Scheduler {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            next_beacon: now,
            announced: START,
            active: START,
            idle: START,
            idle_packets_left: 0,
            idle_pacer: Pacer::new(now),
        }
    }

    pub(super) fn choose<S>(
        &mut self,
        now: Instant,
        catalog: &mut Catalog<S>,
        conditions: &Conditions<'_>,
    ) -> Choice {
        if catalog.len() == 0 {
            return self.heartbeat(now);
        }
        // A crowd that is larger than expected must be slowed at once.
        if now >= self.next_beacon || conditions.interval.has_doubled() {
            return self.beacon(now, catalog, conditions);
        }
        let choice = self.serve_active(now, catalog, conditions);
        choice.unwrap_or_else(|| match conditions.config.budget().idle_rate() {
            Some(idle_rate) => self.circulate(now, catalog, idle_rate),
            None => Choice::Wait(self.next_beacon),
        })
    }

    fn heartbeat(&mut self, now: Instant) -> Choice {
        if now < self.next_beacon {
            return Choice::Wait(self.next_beacon);
        }
        self.next_beacon = now + HEARTBEAT_INTERVAL;
        Choice::Heartbeat
    }

    /// Announces the next few publications in turn, and a few new ones besides.
    fn beacon<S>(
        &mut self,
        now: Instant,
        catalog: &mut Catalog<S>,
        conditions: &Conditions<'_>,
    ) -> Choice {
        let mut chosen: BTreeSet<_> =
            catalog.new.iter().copied().take(PUBLICATIONS_PER_BEACON).collect();
        for _ in 0..PUBLICATIONS_PER_BEACON {
            self.announced = catalog.after(self.announced).expect("something is on the air");
            chosen.insert(self.announced);
        }
        let wire_bytes = chosen.iter().map(|&id| catalog[id].announcement_len()).sum();
        let rate = match conditions.config.budget().idle_rate() {
            Some(idle_rate) if catalog.active.is_empty() => {
                self.idle_pacer.charge(now, wire_bytes, idle_rate);
                idle_rate
            }
            _ => conditions.throttle.rate(),
        };
        self.next_beacon = now + BEACON_INTERVAL.max(BEACON_PARTS * rate.time_for(wire_bytes));
        announce(catalog, chosen)
    }

    /// Gives each active publication one order in turn, so that a large one cannot starve a small
    /// one. `None` if there is time for idle packets.
    fn serve_active<S>(
        &mut self,
        now: Instant,
        catalog: &mut Catalog<S>,
        conditions: &Conditions<'_>,
    ) -> Option<Choice> {
        let (mut holding, mut quiet) = (false, false);
        for _ in 0..catalog.active.len() {
            let mut later = catalog.active.range((Excluded(self.active), Unbounded));
            let id = *later.next().or(catalog.active.first())?;
            // An announcement leaves the turn with its publication.
            let before = std::mem::replace(&mut self.active, id);
            match take_turn(now, &mut catalog[id], conditions) {
                Turn::Announce => {
                    self.active = before;
                    self.next_beacon = self.next_beacon.min(now + BEACON_INTERVAL);
                    return Some(announce(catalog, [id]));
                }
                Turn::Send(packets) => return Some(Choice::Send(id, packets)),
                Turn::Hold => holding = true,
                Turn::Quiet => quiet = true,
                Turn::Pass => {}
                Turn::Retire => drop(catalog.active.remove(&id)),
            }
        }
        if holding {
            // A beacon also tells the hosts that nothing else is on its way to them.
            let soon = conditions.interval.current().max(BEACON_INTERVAL / 10);
            self.next_beacon = self.next_beacon.min(now + soon);
        }
        (holding || quiet).then_some(Choice::Wait(self.next_beacon))
    }

    /// Sends each publication in turn at the idle rate, for hosts that cannot ask.
    fn circulate<S>(&mut self, now: Instant, catalog: &mut Catalog<S>, idle_rate: Rate) -> Choice {
        if now < self.idle_pacer.free_at() {
            return Choice::Wait(self.next_beacon.min(self.idle_pacer.free_at()));
        }
        if self.idle_packets_left == 0 || catalog.slot(self.idle).is_none() {
            self.idle = catalog.after(self.idle).expect("something is on the air");
            let transmission = &catalog[self.idle];
            let whole = IDLE_TURN.of_transfer(&transmission.geometry());
            self.idle_packets_left = whole.min(MAX_IDLE_TURN) as u32;
            self.idle_pacer.charge(now, transmission.announcement_len(), idle_rate);
            return announce(catalog, [self.idle]);
        }
        let transmission = &mut catalog[self.idle];
        let frame_len = transmission.frame_len();
        let burst = (idle_rate.bytes_in(IDLE_BURST) / frame_len).clamp(1, MAX_IDLE_TURN as usize);
        let packets = transmission.take_interleaved(self.idle_packets_left.min(burst as u32));
        self.idle_packets_left -= packets.count;
        self.idle_pacer.charge(now, packets.count as usize * frame_len, idle_rate);
        Choice::Send(self.idle, packets)
    }
}

fn take_turn(now: Instant, transmission: &mut Transmission, conditions: &Conditions<'_>) -> Turn {
    let (quota_left, allows_more) =
        (transmission.quota_left(), conditions.config.budget().allows_more());
    let limit = conditions.throttle.order_len(transmission.frame_len());
    let limit = limit.min(transmission.announcer.limit());
    let limit = if allows_more { limit } else { quota_left.min(limit.into()) as u32 };
    if limit > 0 {
        if transmission.announcer.is_due() {
            return Turn::Announce;
        }
        if let Some(packets) = transmission.take_demanded(now, limit) {
            return Turn::Send(packets);
        }
    }
    let hold = HOLD.max(conditions.interval.timeout());
    let age = now - *transmission.first_turn.get_or_insert(now);
    let uses_parcels = transmission.parcels.as_ref().is_some_and(Parcels::is_in_use);
    match transmission.demand.last_asked {
        None if quota_left == 0 && allows_more && age < FIRST_HOLD => Turn::Hold,
        Some(asked) if now - asked < hold => Turn::Hold,
        _ if quota_left > 0 || allows_more && conditions.suspects_one_way() => {
            transmission.take_unasked(limit).map_or(Turn::Quiet, Turn::Send)
        }
        Some(asked) if now - asked < QUIET_HOLD && uses_parcels => Turn::Quiet,
        Some(_) => Turn::Pass,
        None if transmission.parcels.as_mut().is_none_or(|it| it.release(now)) => Turn::Retire,
        None => Turn::Pass,
    }
}

fn announce<S>(catalog: &mut Catalog<S>, ids: impl IntoIterator<Item = PublicationId>) -> Choice {
    let count = |&id: &PublicationId| {
        catalog[id].announcer.count_announcement();
        if !catalog[id].announcer.is_opening() {
            catalog.new.remove(&id);
        }
    };
    Choice::Announce(ids.into_iter().inspect(count).collect())
}
