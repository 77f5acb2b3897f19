//! The sender of a stream: what has been heard from it, and when to report to it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::Rejected;
use crate::meter::Meter;
use crate::wire::stream::{Announcement, Mark, Phase};

/// Whatever a sender announces, the interval between reports stays within these.
const REPORT_INTERVALS: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(60));
/// A fast sender asks for a shorter interval, to keep within this host's buffer. It gets one only for
/// so many datagrams, so that a forged announcement draws no more reports than it otherwise would.
const DATAGRAMS_PER_EARLY_REPORT: u32 = 512;
/// A host that has no news still reports this often, to show that it is there.
const QUIET_INTERVAL: Duration = Duration::from_millis(100);
/// A running sender is heard at least once a second.
const ALIVE_FOR: Duration = Duration::from_millis(2500);
/// The last report is repeated until it is acknowledged, at gaps that start here and grow by a
/// third. That takes two seconds in all, unless the sender asks for longer intervals.
const FAREWELLS: i32 = 12;
const FIRST_GAP: Duration = Duration::from_millis(25);

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) phase: Phase,
    pub(super) oldest: Mark,
    pub(super) meter: Meter,
    /// Repair datagrams are numbered apart.
    pub(super) repair_meter: Option<Meter>,
    pub(super) last_heard: Instant,
    interval: Duration,
    /// As it was announced.
    asked_interval: Duration,
    datagrams_since_report: u32,
    /// When the next report may go. `None` if the sender is to get none.
    next_report: Option<Instant>,
    last_report: Option<Instant>,
    farewells: i32,
}

impl Peer {
    /// `phase`, from 0 to 1, spreads the hosts' first reports over an interval. Without one, this
    /// host is silent.
    pub(super) fn new(
        now: Instant,
        (address, sequence): (SocketAddr, u32),
        announcement: &Announcement,
        phase: Option<f64>,
    ) -> Self {
        let interval = interval_of(announcement);
        Self {
            address,
            phase: Phase::Waiting,
            oldest: Mark::default(),
            meter: Meter::starting_at(sequence),
            repair_meter: None,
            last_heard: now,
            interval,
            asked_interval: interval,
            datagrams_since_report: 0,
            next_report: phase.map(|phase| now + interval.mul_f64(phase)),
            last_report: None,
            farewells: 0,
        }
    }

    pub(super) fn count(
        &mut self,
        now: Instant,
        sequence: u32,
        is_repair: bool,
    ) -> Result<(), Rejected> {
        match is_repair {
            true => self.repair_meter.get_or_insert_with(|| Meter::starting_at(sequence)),
            false => &mut self.meter,
        }
        .count(sequence)?;
        self.last_heard = now;
        self.datagrams_since_report = self.datagrams_since_report.saturating_add(1);
        if self.datagrams_since_report == DATAGRAMS_PER_EARLY_REPORT
            && self.asked_interval < self.interval
            && let Some((due, last)) = self.next_report.zip(self.last_report)
        {
            self.next_report = Some(due.min(last + self.asked_interval));
        }
        Ok(())
    }

    /// Announcements may overtake each other, and a stream never goes back.
    pub(super) fn hear(&mut self, now: Instant, from: SocketAddr, announcement: &Announcement) {
        (self.address, self.interval) = (from, interval_of(announcement));
        self.asked_interval = Duration::from_millis(announcement.report_interval_ms.into());
        self.phase = self.phase.max(announcement.phase);
        self.oldest = self.oldest.max(announcement.oldest);
        self.next_report =
            self.next_report.map(|due| due.min(now + self.interval.max(QUIET_INTERVAL)));
        if self.phase >= Phase::Ended {
            self.stop_reports();
        }
    }

    pub(super) fn lost(&self) -> u64 {
        self.meter.lost() + self.repair_meter.as_ref().map_or(0, Meter::lost)
    }

    pub(super) fn is_alive(&self, now: Instant) -> bool {
        now < self.last_heard + ALIVE_FOR
    }

    pub(super) fn gone_at(&self) -> Instant {
        self.last_heard + ALIVE_FOR
    }

    pub(super) fn stop_reports(&mut self) {
        self.next_report = None;
    }

    /// When the next report is due, from a host that `has_news` or has none.
    pub(super) fn report_at(&self, has_news: bool) -> Option<Instant> {
        let quiet = self.last_report.filter(|_| !has_news).map(|at| at + QUIET_INTERVAL);
        self.next_report.map(|due| quiet.map_or(due, |quiet| quiet.max(due)))
    }

    /// `jitter`, from 0 to 1, keeps hosts from falling into step.
    pub(super) fn count_report(&mut self, now: Instant, jitter: f64) {
        (self.last_report, self.datagrams_since_report) = (Some(now), 0);
        self.next_report = Some(now + self.interval.mul_f64(1.0 + 0.2 * jitter));
    }

    pub(super) fn count_farewell(&mut self, now: Instant) {
        let gap = FIRST_GAP.mul_f64((4.0_f64 / 3.0).powi(self.farewells)).max(self.interval);
        self.farewells += 1;
        self.next_report = (self.farewells < FAREWELLS && self.is_alive(now)).then(|| now + gap);
    }
}

fn interval_of(announcement: &Announcement) -> Duration {
    let interval = Duration::from_millis(announcement.report_interval_ms.into());
    interval.clamp(REPORT_INTERVALS.0, REPORT_INTERVALS.1)
}
