//! What the sender knows of each host that reports.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::congestion::{Path, Sample};
use super::demand::{Ability, BlockRequest, Tier};
use super::position::Position;
use super::slots::{Slot, SlotSet};
use crate::ids::PublicationId;
use crate::wire::control::{HOST_NAME_BYTES, Lack, Reception};
use crate::{HostId, Rejected};

pub(super) const MAX_HOSTS: usize = 65_536;
/// A host that has said nothing for this long leaves the table, unless it is being counted. Until
/// then it shows as behind on whatever is new, also to someone who looks after a holiday.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
const FORGET_FROM_FULL_AFTER: Duration = Duration::from_secs(3600);
/// From a full table, an unfinished host goes after this long.
const EVICT_AFTER: Duration = Duration::from_secs(60);
/// A host that takes none of this many packets that it asked for is stalled...
const FUTILE_PACKETS: u64 = 256;
/// ...and its requests are ignored for this long.
const STALL_PENALTY: Duration = Duration::from_secs(2);
/// A host that loses more than this share is served after the others.
const HEAVY_LOSS: f64 = 0.5;
/// The loss figure follows about this many of the latest datagrams.
const LOSS_MEMORY: f64 = 4000.0;

/// Longer than any round trip.
const LONG_AGE: Duration = Duration::from_secs(2);

/// One line of the table of hosts.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct HostStatus {
    /// What the host calls itself, of any bytes.
    pub name: Vec<u8>,
    /// Where its reports come from.
    pub address: SocketAddr,
    /// Whether it holds a verified copy of all that is on the air.
    pub done: bool,
    /// Whether it has said that it will not take the transfer.
    pub declined: bool,
    /// The share of the transfer that it holds.
    pub progress: f64,
    /// The share of recent datagrams that it missed.
    pub loss: f64,
    /// The bytes of what it last received that it took from its own files.
    pub reused_bytes: u64,
    /// When it last reported.
    pub last_heard: Instant,
}

/// A publication that a host is collecting.
pub(super) struct Request {
    pub(super) publication: PublicationId,
    pub(super) ability: Ability,
    pub(super) taken: u32,
    pub(super) blocks: Vec<BlockRequest>,
}

/// A host's counts of each series of datagrams, and how far that is.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) position: Position,
    pub(super) main: Reception,
    pub(super) repair: Option<Reception>,
}

impl Heard {
    /// What happened in the `time` since `before`, which must be no further on.
    fn since(self, before: Self, time: Duration) -> Sample {
        let (first, end) = (before.position, self.position);
        let mut sample = Sample { first, sent: 0, lost: 0, gaps: 0, time };
        let main = (Some((before.main, self.main)), end.main.0 - first.main.0);
        let repair = (before.repair.zip(self.repair), end.repair.0 - first.repair.0);
        for (counts, sent) in [main, repair] {
            let Some((before, after)) = counts else { continue };
            sample.sent += sent;
            sample.lost += sent.saturating_sub(after.heard.wrapping_sub(before.heard).into());
            sample.gaps += u64::from(after.gaps.wrapping_sub(before.gaps));
        }
        sample
    }
}

pub(super) struct Host {
    pub(super) status: HostStatus,
    pub(super) path: Path,
    /// How far its latest report was behind the sender.
    pub(super) round_trip: Duration,
    /// The least [age](super::history::History::age) of what it has reported, in this spell of reports.
    pub(super) least_age: Duration,
    requests: Vec<Request>,
    /// Whether it has ever reported a verified copy, and the publications of which it has yet to.
    has_some_copy: bool,
    lacking: SlotSet,
    /// What it has or does not want, and what it wants but has said that it will not take.
    pub(super) settled: SlotSet,
    pub(super) declined: SlotSet,
    /// Whether it has yet to report since something new went on the air.
    owes_report: bool,
    /// Since when it has said nothing of a publication that has left the air for good.
    pub(super) missed_since: Option<Instant>,
    heard: Heard,
    /// Decaying sums of datagrams, for the loss figure.
    recently_sent: f64,
    recently_lost: f64,
    futile: u64,
    stalled_until: Instant,
}

impl Host {
    pub(super) fn new(now: Instant, address: SocketAddr, heard: Heard) -> Self {
        let status = HostStatus {
            name: Vec::new(),
            address,
            done: false,
            declined: false,
            progress: 0.0,
            loss: 0.0,
            reused_bytes: 0,
            last_heard: now,
        };
        Self {
            status,
            path: Path::default(),
            round_trip: Duration::ZERO,
            least_age: LONG_AGE,
            requests: Vec::new(),
            has_some_copy: false,
            lacking: SlotSet::default(),
            settled: SlotSet::default(),
            declined: SlotSet::default(),
            owes_report: false,
            missed_since: None,
            heard,
            recently_sent: 0.0,
            recently_lost: 0.0,
            futile: 0,
            stalled_until: now,
        }
    }

    /// Takes the counters from a report, and returns what happened since the one before. There is
    /// no telling after a restart, or after a gap longer than `timeout`, which is an outage.
    pub(super) fn observe(
        &mut self,
        now: Instant,
        from: SocketAddr,
        name: &[u8],
        heard: Heard,
        timeout: Duration,
    ) -> Option<Sample> {
        let restarted = std::mem::replace(&mut self.status.address, from) != from;
        let time = now - std::mem::replace(&mut self.status.last_heard, now);
        (self.owes_report, self.missed_since) = (false, None);
        self.status.name = name.iter().copied().take(HOST_NAME_BYTES).collect();
        if !restarted && self.heard.position.is_past(heard.position) {
            return None;
        }
        let before = std::mem::replace(&mut self.heard, heard);
        if restarted || time > timeout {
            self.least_age = LONG_AGE;
            return None;
        }
        let sample @ Sample { sent, lost, .. } = heard.since(before, time);
        let kept = LOSS_MEMORY / (LOSS_MEMORY + sent as f64);
        self.recently_sent = self.recently_sent * kept + sent as f64;
        self.recently_lost = self.recently_lost * kept + lost as f64;
        self.status.loss = self.recently_lost / self.recently_sent.max(1.0);
        Some(sample)
    }

    /// How many packets to send for a lack.
    ///
    /// A later report corrects a large shortfall for free, while an excess is wasted; so a large
    /// lack gets a little less than the loss calls for. A small one gets a little more, since
    /// another round would cost more time than the packets do.
    pub(super) fn packets_for(&self, lack: Lack) -> u64 {
        let (needed, loss) = (f64::from(lack.packets), self.status.loss.min(0.9));
        let packets = if lack.packets > 128 {
            needed / (1.0 - 0.8 * loss)
        } else {
            (needed + (needed * loss).sqrt()) / (1.0 - loss)
        };
        packets.ceil() as u64
    }

    /// Replaces what the host wants, and notices if serving it has been of no use.
    pub(super) fn set_requests(&mut self, now: Instant, requests: Vec<Request>) {
        for request in &requests {
            let Some(old) = self.requests.iter().find(|old| old.publication == request.publication)
            else {
                continue;
            };
            if old.taken != request.taken {
                (self.futile, self.stalled_until) = (0, now);
                break;
            }
            for (old, new) in old.blocks.iter().zip(&request.blocks) {
                if old.block == new.block {
                    self.futile += new.base.saturating_sub(old.base);
                }
            }
        }
        if self.futile >= FUTILE_PACKETS {
            (self.futile, self.stalled_until) = (0, now + STALL_PENALTY);
        }
        self.requests = requests;
    }

    /// What the host wants, unless it is dead or stalled.
    pub(super) fn live_requests(&self, now: Instant, timeout: Duration) -> &[Request] {
        let live = now - self.status.last_heard <= timeout && now >= self.stalled_until;
        if live { &self.requests } else { &[] }
    }

    /// Notes whether the host has a verified copy of a publication.
    pub(super) fn set_copy(&mut self, slot: Slot, has_copy: bool) {
        self.has_some_copy |= has_copy;
        self.lacking.set(slot, !has_copy);
        self.settled.set(slot, has_copy);
        self.declined.set(slot, false);
    }

    /// Notes that the host will not take a publication, by its own choice or not.
    pub(super) fn decline(&mut self, slot: Slot, is_unwanted: bool) {
        if is_unwanted { &mut self.settled } else { &mut self.declined }.set(slot, true);
    }

    pub(super) fn is_collecting(&self, now: Instant, timeout: Duration) -> bool {
        now - self.status.last_heard <= timeout && !self.requests.is_empty()
    }

    fn update_done(&mut self, on_air: &SlotSet) {
        let done = self.has_some_copy && !self.lacking.intersects(on_air);
        if done {
            self.status.progress = 1.0;
        } else if self.status.done && self.requests.is_empty() {
            self.status.progress = 0.0;
        }
        self.status.done = done;
    }

    pub(super) fn tier(&self) -> Tier {
        if self.status.loss > HEAVY_LOSS { Tier::HeavyLoss } else { Tier::First }
    }
}

/// The host that holds the rate down, if the others could take more. One that is alone stands out
/// only if the rate `is_slowed` against the sender's own link.
pub(super) fn slowest<'a>(
    hosts: impl ExactSizeIterator<Item = &'a Host> + Clone,
    now: Instant,
    is_slowed: bool,
) -> Option<&'a HostStatus> {
    let congested = hosts.clone().filter(|host| host.path.is_congested(now));
    let stands_out = match hosts.len() {
        1 => is_slowed,
        all => 2 * congested.clone().count() <= all,
    };
    let lasting = congested.filter(|host| host.path.stays_congested());
    let worst = lasting.max_by(|a, b| a.status.loss.total_cmp(&b.status.loss));
    worst.filter(|_| stands_out).map(|host| &host.status)
}

#[derive(Default)]
pub(super) struct Hosts {
    all: BTreeMap<HostId, Host>,
    done: usize,
}

impl Hosts {
    pub(super) fn admit(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: HostId,
        heard: Heard,
    ) -> Result<&mut Host, Rejected> {
        let full = self.all.len() == MAX_HOSTS;
        match self.all.entry(id) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(_) if full => Err(Rejected::Overload),
            Entry::Vacant(new) => Ok(new.insert(Host::new(now, from, heard))),
        }
    }

    /// Counts a host as done or not, after its report.
    pub(super) fn recount(&mut self, id: HostId, on_air: &SlotSet) {
        let Some(host) = self.all.get_mut(&id) else { return };
        self.done -= usize::from(host.status.done);
        host.update_done(on_air);
        self.done += usize::from(host.status.done);
    }

    /// Follows a change in what is on the air. No host has a `new` publication until it says so.
    pub(super) fn follow(&mut self, new: Option<Slot>, on_air: &SlotSet) {
        for host in self.all.values_mut() {
            if let Some(slot) = new {
                host.set_copy(slot, false);
                (host.status.declined, host.owes_report) = (false, true);
            }
            host.update_done(on_air);
        }
        self.count_done();
    }

    /// Notes the hosts that have not answered a publication, which was new at `announced`.
    pub(super) fn note_missed(&mut self, slot: Slot, announced: Instant) {
        let missed = |host: &&mut Host| host.owes_report && !host.settled.contains(slot);
        for host in self.all.values_mut().filter(missed) {
            host.missed_since.get_or_insert(announced);
        }
    }

    fn count_done(&mut self) {
        self.done = self.iter().filter(|host| host.status.done).count();
    }

    pub(super) fn done(&self) -> usize {
        self.done
    }

    /// Keeps a flood of made-up hosts from shutting real ones out for good.
    pub(super) fn make_room(&mut self, now: Instant) {
        if self.all.len() == MAX_HOSTS {
            self.all
                .retain(|_, host| host.status.done || now - host.status.last_heard < EVICT_AFTER);
        }
    }

    pub(super) fn forget_absent(&mut self, now: Instant) {
        let limit = if self.all.len() == MAX_HOSTS { FORGET_FROM_FULL_AFTER } else { FORGET_AFTER };
        self.all.retain(|_, host| now - host.status.last_heard < limit);
        self.count_done();
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Host> + Clone {
        self.all.values()
    }
}
