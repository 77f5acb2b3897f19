//! The senders that a receiver hears, and what is still to be reported to each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::publications::{PublicationKey, Publications};
use crate::ids::RunId;
use crate::meter::Meter;
use crate::wire::control::{Acknowledgement, Announcement};
use crate::wire::data::Data;
use crate::{BlockNo, Rejected};

const MAX_SENDERS: usize = 64;
/// Whatever a sender announces, the interval between reports stays within these.
const REPORT_INTERVALS: (Duration, Duration) =
    (Duration::from_millis(10), Duration::from_secs(3600));

pub(super) struct RemoteSender {
    pub(super) meter: Meter,
    /// How much of the meter's loss has been put down to some transfer.
    lost_so_far: u64,
    last_heard: Instant,
    /// `None` until it has announced something.
    pub(super) run: Option<RunId>,
    pub(super) interval: Duration,
    /// `None` while there is nothing to report.
    pub(super) next_report: Option<Instant>,
    /// The publications whose final status it has not acknowledged.
    pub(super) pending: BTreeMap<PublicationKey, Pending>,
}

#[derive(Default)]
pub(super) struct Pending {
    /// The block that the sender last sent.
    pub(super) cursor: Option<BlockNo>,
    /// How often, and when first and last, the final status has been sent.
    pub(super) sent: Option<(u32, Instant, Instant)>,
}

impl RemoteSender {
    fn new(now: Instant, sequence: u32) -> Self {
        Self {
            meter: Meter::starting_at(sequence),
            lost_so_far: 0,
            last_heard: now,
            run: None,
            interval: REPORT_INTERVALS.0,
            next_report: None,
            pending: BTreeMap::new(),
        }
    }

    /// Takes the run and the interval. `phase`, from 0 to 1, spreads hosts over a new interval.
    pub(super) fn hear(&mut self, now: Instant, announcement: &Announcement, phase: f64) {
        self.run = Some(announcement.run);
        let interval = Duration::from_millis(announcement.report_interval_ms.into());
        let interval = interval.clamp(REPORT_INTERVALS.0, REPORT_INTERVALS.1);
        let before = std::mem::replace(&mut self.interval, interval);
        if let Some(due) = &mut self.next_report
            && (interval >= 2 * before || *due > now + interval)
        {
            *due = now + interval.mul_f64(phase);
        }
    }

    /// Reports on a publication from now on, until its final status is acknowledged.
    pub(super) fn report_on(&mut self, now: Instant, key: PublicationKey, phase: f64) {
        self.pending.entry(key).or_default();
        self.next_report.get_or_insert(now + self.interval.mul_f64(phase));
    }

    /// A running sender is heard ten times a second. A silent one is told no lacks.
    pub(super) fn is_alive(&self, now: Instant) -> bool {
        now - self.last_heard < Duration::from_millis(500) + 2 * self.interval
    }
}

#[derive(Default)]
pub(super) struct Senders {
    pub(super) by_address: BTreeMap<SocketAddr, RemoteSender>,
    /// Of all senders that have ever been heard. A late datagram takes one off again.
    packets_lost: i64,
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
        sender.last_heard = now;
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
        let total = sender.meter.lost();
        let lost = total as i64 - std::mem::replace(&mut sender.lost_so_far, total) as i64;
        self.packets_lost += lost;
        Ok(lost)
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
                }
                !answered
            });
        }
    }

    /// Stops reporting on the publications that have been forgotten.
    pub(super) fn forget_stale(&mut self, publications: &Publications) {
        for sender in self.by_address.values_mut() {
            sender.pending.retain(|&key, _| publications.state(key).is_some());
        }
    }
}
