//! The senders that a receiver hears, and what is still to be reported to each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::heartbeats::Heartbeats;
use super::inventory::Inventory;
use super::publications::{PublicationKey, Publications, State};
use crate::block::packet::Arrival;
use crate::ids::RunId;
use crate::meter::Meter;
use crate::wire::control::{Acknowledgement, Announcement, CHECK_IN_INTERVAL};
use crate::wire::data::Data;
use crate::wire::notes::Offer;
use crate::wire::parcel::MAP;
use crate::{BlockNo, Rejected, TransferId};

const MAX_SENDERS: usize = 64;
/// Whatever a sender announces, the interval between reports stays within these.
const REPORT_INTERVALS: (Duration, Duration) =
    (Duration::from_millis(10), Duration::from_secs(3600));
/// A fast sender asks for a shorter interval, to keep within this host's buffer. It gets one only for
/// so many datagrams, so that a forged announcement draws no more reports than it otherwise would.
const DATAGRAMS_PER_EARLY_REPORT: u32 = 512;
/// A sender that goes unheard for this long after the first announcement is missed. Even one that
/// idles at 12 kbit/s is heard sooner.
const LISTENING_TIME: Duration = Duration::from_secs(1);
/// How long a sender may be silent before it is taken to have ended, beyond three times its longest
/// silence so far. One that is known to have more on the air gets longer.
const ENDED_AFTER: Duration = Duration::from_secs(2);
const ENDED_AFTER_WITH_MORE: Duration = Duration::from_secs(15);
/// A longer silence is an outage, and says nothing about the sender's pace.
const MAX_SILENCE: Duration = Duration::from_secs(20);

pub(super) type PassedOver = BTreeMap<PublicationKey, bool>;

pub(super) struct RemoteSender {
    pub(super) meter: Meter,
    /// Repair datagrams are numbered apart.
    pub(super) repair_meter: Option<Meter>,
    /// How much of the meters' loss has been put down to some transfer.
    lost_so_far: u64,
    last_heard: Instant,
    longest_silence: Duration,
    /// `None` until it has announced something.
    pub(super) run: Option<RunId>,
    pub(super) interval: Duration,
    /// `None` while there is nothing to report.
    pub(super) next_report: Option<Instant>,
    next_check_in: Instant,
    /// The interval as it was announced, the time of the last report, and the datagrams since.
    asked_interval: Duration,
    last_report: (Instant, u32),
    /// The publications whose final status it has not acknowledged.
    pub(super) pending: BTreeMap<PublicationKey, Pending>,
    /// What an earlier receiver took from this run, and whether the run has acknowledged it since.
    pub(super) passed_over: PassedOver,
    /// Kept only by a receiver of a single transfer.
    pub(super) inventory: Inventory,
}

#[derive(Default)]
pub(super) struct Pending {
    /// The block that the sender last sent.
    pub(super) cursor: Option<BlockNo>,
    /// What the sender last offered beyond the blocks' own packets.
    pub(super) offer: Option<Offer>,
    /// The bytes that were taken from this host's own files.
    pub(super) reused: u64,
    /// How often, and when first and last, the final status has been sent.
    pub(super) sent: Option<(u32, Instant, Instant)>,
}

impl RemoteSender {
    fn new(now: Instant, sequence: u32) -> Self {
        Self {
            meter: Meter::starting_at(sequence),
            repair_meter: None,
            lost_so_far: 0,
            last_heard: now,
            run: None,
            interval: REPORT_INTERVALS.0,
            next_report: None,
            next_check_in: now + CHECK_IN_INTERVAL,
            asked_interval: REPORT_INTERVALS.0,
            last_report: (now, 0),
            pending: BTreeMap::new(),
            passed_over: PassedOver::new(),
            inventory: Inventory::default(),
            longest_silence: Duration::ZERO,
        }
    }

    /// The change in the count of lost datagrams since the last call.
    fn take_lost(&mut self) -> i64 {
        let total = self.meter.lost() + self.repair_meter.as_ref().map_or(0, Meter::lost);
        total as i64 - std::mem::replace(&mut self.lost_so_far, total) as i64
    }

    /// Takes the run and the interval. `phase`, from 0 to 1, spreads hosts over a new interval.
    pub(super) fn hear(&mut self, now: Instant, announcement: &Announcement, phase: f64) {
        self.run = Some(announcement.run);
        self.asked_interval = Duration::from_millis(announcement.report_interval_ms.into());
        let interval = self.asked_interval.clamp(REPORT_INTERVALS.0, REPORT_INTERVALS.1);
        let before = std::mem::replace(&mut self.interval, interval);
        if let Some(due) = &mut self.next_report
            && (interval >= 2 * before || *due > now + interval)
        {
            *due = now + interval.mul_f64(phase);
        }
    }

    /// Sets the time of the next report, as one goes out.
    pub(super) fn schedule_report(&mut self, now: Instant, gap: Option<Duration>) {
        (self.last_report, self.next_report) = ((now, 0), gap.map(|gap| now + gap));
    }

    fn count_towards_report(&mut self) {
        let (last, datagrams) = &mut self.last_report;
        *datagrams = datagrams.saturating_add(1);
        if *datagrams == DATAGRAMS_PER_EARLY_REPORT && self.asked_interval < self.interval {
            self.next_report = self.next_report.map(|due| due.min(*last + self.asked_interval));
        }
    }

    pub(super) fn needs_report(
        &self,
        key: PublicationKey,
        run: RunId,
        publications: &Publications,
    ) -> bool {
        match self.passed_over.get(&key) {
            Some(acknowledged) => !acknowledged,
            None => publications.needs_report(key, run),
        }
    }

    /// Whether it is time to show the sender that this host is still there. `phase`, from 0 to 1,
    /// draws apart the hosts that first heard it together.
    pub(super) fn take_check_in(&mut self, now: Instant, phase: f64) -> bool {
        let is_due = now >= self.next_check_in;
        if is_due {
            self.next_check_in =
                now + CHECK_IN_INTERVAL.mul_f64(1.0 - phase / 4.0).max(self.interval);
        }
        is_due
    }

    /// Reports on a publication from now on, until its final status is acknowledged.
    pub(super) fn report_on(&mut self, now: Instant, key: PublicationKey, phase: f64) {
        self.pending.entry(key).or_default();
        self.next_report.get_or_insert(now + self.interval.mul_f64(phase));
    }

    /// Where the receiver stands on a publication, as far as this sender is concerned.
    pub(super) fn state(&self, key: PublicationKey, publications: &Publications) -> Option<State> {
        state(&self.passed_over, key, publications)
    }

    /// Whether it has ended, or is known to have nothing on the air that is needed.
    fn has_nothing_needed(&mut self, now: Instant, publications: &Publications) -> bool {
        let (heard, lost) = (self.meter.heard() as f64, self.meter.lost() as f64);
        let loss = lost / (heard + lost);
        let is_needed = |key| Some(!state(&self.passed_over, key, publications)?.is_final());
        let needed = self.inventory.has_needed(loss, is_needed);
        let has_more = needed || self.inventory.may_have_several();
        let patience = if has_more { ENDED_AFTER_WITH_MORE } else { ENDED_AFTER };
        let has_ended = now - self.last_heard > patience + 3 * self.longest_silence;
        has_ended || !needed && self.inventory.is_complete(loss)
    }

    /// A running sender is heard ten times a second. A silent one is told no lacks.
    pub(super) fn is_alive(&self, now: Instant) -> bool {
        now - self.last_heard < Duration::from_millis(500) + 2 * self.interval
    }
}

pub(super) fn state(
    passed_over: &PassedOver,
    key: PublicationKey,
    publications: &Publications,
) -> Option<State> {
    if passed_over.contains_key(&key) { Some(State::Held) } else { publications.state(key) }
}

#[derive(Default)]
pub(super) struct Senders {
    pub(super) by_address: BTreeMap<SocketAddr, RemoteSender>,
    /// Of all senders that have ever been heard. A late datagram takes one off again.
    packets_lost: i64,
    first_announcement: Option<Instant>,
    heartbeats: Heartbeats,
}

impl Senders {
    pub(super) fn iter(&self) -> impl Iterator<Item = &RemoteSender> {
        self.by_address.values()
    }

    pub(super) fn packets_lost(&self) -> u64 {
        self.packets_lost.max(0) as u64
    }

    /// Counts a datagram, with the run that it names if it is an announcement.
    pub(super) fn count(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        run: Option<RunId>,
    ) -> Result<&mut RemoteSender, Rejected> {
        let all = &mut self.by_address;
        if all.len() == MAX_SENDERS && !all.contains_key(&from) {
            let quietest = all.iter().min_by_key(|(_, it)| it.last_heard).map(|(at, _)| *at);
            all.retain(|&address, _| Some(address) != quietest);
        }
        let sender = all.entry(from).or_insert_with(|| RemoteSender::new(now, sequence));
        if sender.run.zip(run).is_some_and(|(old, new)| old != new) {
            *sender = RemoteSender::new(now, sequence);
        }
        sender.meter.count(sequence)?;
        sender.count_towards_report();
        let silence = now - std::mem::replace(&mut sender.last_heard, now);
        sender.longest_silence = sender.longest_silence.max(silence).min(MAX_SILENCE);
        self.first_announcement = self.first_announcement.or(run.map(|_| now));
        Ok(sender)
    }

    /// Counts a data message. Returns the change in its sender's count of lost datagrams.
    pub(super) fn count_data(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        data: &Data<'_>,
    ) -> Result<i64, Rejected> {
        let sender = self.count(now, from, sequence, None)?;
        for (_, pending) in sender.pending.range_mut(PublicationKey::all_of(data.transfer)) {
            pending.cursor = Some(data.block);
        }
        let lost = sender.take_lost();
        self.packets_lost += lost;
        Ok(lost)
    }

    /// The same for a repair message, which is only counted if its sender is known.
    pub(super) fn count_repair(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
    ) -> Result<i64, Rejected> {
        let Some(sender) = self.by_address.get_mut(&from) else { return Ok(0) };
        sender.repair_meter.get_or_insert_with(|| Meter::starting_at(sequence)).count(sequence)?;
        sender.last_heard = now;
        let lost = sender.take_lost();
        self.packets_lost += lost;
        Ok(lost)
    }

    /// The same for a parcel's packet, which is numbered with the repair messages.
    pub(super) fn count_parcel(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        arrival: &Arrival<'_>,
    ) -> Result<i64, Rejected> {
        if let Some(sender) = self.by_address.get_mut(&from).filter(|_| arrival.block != MAP) {
            for (_, pending) in sender.pending.range_mut(PublicationKey::all_of(arrival.transfer)) {
                pending.cursor = Some(arrival.block);
            }
        }
        self.count_repair(now, from, sequence)
    }

    /// Has the reports on a publication say how much of it was reused.
    pub(super) fn set_reused(&mut self, key: PublicationKey, bytes: u64) {
        for sender in self.by_address.values_mut() {
            sender.pending.entry(key).and_modify(|pending| pending.reused = bytes);
        }
    }

    /// A heartbeat has a number of its own, so no meter counts it. Returns whether it is news.
    pub(super) fn hear_heartbeat(&mut self, now: Instant, from: SocketAddr, run: RunId) -> bool {
        if let Some(sender) = self.by_address.get_mut(&from).filter(|it| it.run == Some(run)) {
            sender.inventory.empty();
        }
        self.heartbeats.hear(now, from, run)
    }

    pub(super) fn passes_over(&self, from: SocketAddr, transfer: TransferId) -> bool {
        let sender = self.by_address.get(&from);
        sender.is_some_and(|it| {
            it.passed_over.range(PublicationKey::all_of(transfer)).next().is_some()
        })
    }

    pub(super) fn have_nothing_needed(
        &mut self,
        now: Instant,
        publications: &Publications,
    ) -> bool {
        let mut nothing = self.first_announcement.is_some_and(|at| now >= at + LISTENING_TIME);
        // Each is asked, so that each inventory is brought up to date.
        for sender in self.by_address.values_mut() {
            nothing &= sender.has_nothing_needed(now, publications);
        }
        nothing
    }

    /// Makes sure that each sender of a publication gets a report, now that it is held.
    pub(super) fn resume_reports(&mut self, now: Instant, key: PublicationKey) {
        for sender in self.by_address.values_mut().filter(|it| it.pending.contains_key(&key)) {
            sender.next_report.get_or_insert(now);
        }
    }

    pub(super) fn acknowledged(&mut self, ack: &Acknowledgement, publications: &mut Publications) {
        for sender in self.by_address.values_mut().filter(|sender| sender.run == Some(ack.run)) {
            sender.pending.retain(|&key, pending| {
                let answered = ack.publications.contains(&key.id);
                if answered && pending.sent.is_some() {
                    publications.acknowledge(key, ack.run);
                    sender.passed_over.entry(key).and_modify(|acknowledged| *acknowledged = true);
                }
                !answered
            });
        }
    }

    /// Stops reporting on the publications that have been forgotten.
    pub(super) fn forget_stale(&mut self, publications: &Publications) {
        for sender in self.by_address.values_mut() {
            sender
                .pending
                .retain(|&key, _| state(&sender.passed_over, key, publications).is_some());
        }
    }
}
