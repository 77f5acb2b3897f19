//! Turning reports into demand.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::catalog::Catalog;
use super::config::{Mode, SenderConfig};
use super::demand::{Ability, BlockRequest, Need};
use super::history::History;
use super::hosts::{Heard, Hosts, Request};
use super::parcels::packer::Packer;
use super::parcels::{Asker, Crowd};
use super::report_interval::ReportInterval;
use super::throttle::Throttle;
use crate::Rejected;
use crate::ids::PublicationId;
use crate::wire::control::{
    COLLECTING_PER_REPORT, LACKS_PER_REPORT, Lack, Repairable, Report, Status, Unwanted,
};
use crate::wire::notes::{Note, Reused};

/// Hosts that were started together are all heard within about this long of the first.
const ARRIVAL_TIME: Duration = Duration::from_secs(2);
/// With nothing to do, the table of hosts needs no closer look than this.
const IDLE_REVIEW: Duration = Duration::from_millis(500);

/// The hosts that report.
pub(super) struct Audience {
    mode: Mode,
    pub(super) hosts: Hosts,
    pub(super) interval: ReportInterval,
    pub(super) packer: Packer,
    first_report: Option<Instant>,
    last_report: Option<Instant>,
    /// How many hosts were collecting at the last review.
    collecting: usize,
    next_review: Instant,
    some_host_is_finishing: bool,
}

impl Audience {
    pub(super) fn new(now: Instant, config: &SenderConfig) -> Self {
        Self {
            mode: config.mode,
            hosts: Hosts::default(),
            interval: ReportInterval::new(now),
            packer: Packer::new(config.compress, config.packers.get()),
            first_report: None,
            last_report: None,
            collecting: 0,
            next_review: now,
            some_host_is_finishing: false,
        }
    }

    pub(super) fn has_reported(&self) -> bool {
        self.last_report.is_some()
    }

    /// Whether a host asks for nothing more, and has yet to say that it is done.
    pub(super) fn some_host_is_finishing(&self) -> bool {
        self.some_host_is_finishing
    }

    pub(super) fn crowd(&self, now: Instant) -> Crowd {
        let expected = match self.mode {
            Mode::Once { receivers, .. } => receivers.unwrap_or(0) as usize,
            Mode::Continuous { .. } => 0,
        };
        let is_early = self.first_report.is_some_and(|first| now - first < ARRIVAL_TIME);
        Crowd {
            size: self.collecting.max(1),
            is_arriving: is_early && self.hosts.iter().len() < expected,
            interval: self.interval.current(),
            timeout: self.interval.timeout(),
        }
    }

    pub(super) fn next_review(&self) -> Instant {
        self.next_review
    }

    /// Takes a report, and returns the publications of which its host need say no more.
    pub(super) fn hear<S>(
        &mut self,
        now: Instant,
        from: SocketAddr,
        report: Report,
        catalog: &mut Catalog<S>,
        history: &History,
        throttle: &mut Throttle,
    ) -> Result<Vec<PublicationId>, Rejected> {
        let repairable = report.options.get::<Repairable>();
        let ability = match &repairable {
            None => Ability::OutputOnly,
            Some(Repairable { several_senders: true, .. }) => Ability::NoSource,
            Some(_) => Ability::AllKinds,
        };
        let Repairable { reception: repair, known, .. } = repairable.unwrap_or_default();
        let position = history.locate(report.reception, repair).ok_or(Rejected::Malformed)?;
        let heard = Heard { position, main: report.reception, repair };

        self.first_report.get_or_insert(now);
        self.last_report = Some(now);
        let timeout = self.interval.timeout();
        let host = self.hosts.admit(now, from, report.host, heard)?;
        host.round_trip = history.round_trip(now, position);
        if let Some(sample) = host.observe(now, from, &report.name, heard, timeout) {
            throttle.observe(now, &mut host.path, sample, history.next());
        }
        host.least_age = history.age(now, position).into_iter().fold(host.least_age, Duration::min);
        // The first release reports no more often than this.
        let slowest = Duration::from_millis(if ability == Ability::OutputOnly { 12 } else { 0 });
        throttle.open_window(
            now,
            position.main,
            host.least_age + self.interval.current().max(slowest),
        );

        // A report that was overtaken must not undo a count that may end the run.
        let stays_done = host.status.done && matches!(self.mode, Mode::Once { .. });
        let (mut settled, mut requests) = (Vec::new(), Vec::new());
        let (mut lacks_left, mut known) = (LACKS_PER_REPORT, known.into_iter());
        let unwanted: Unwanted = report.options.get().unwrap_or_default();
        let (mut notes, reused) = (report.options.notes().into_iter(), report.options.get());
        let effort = self.packer.effort(throttle.capacity(), reused.is_some());
        if let Some(Reused(bytes)) = reused {
            host.status.reused_bytes = bytes;
        }
        for (entry, (publication, status)) in report.entries.into_iter().enumerate() {
            let lacks = status
                .lacks()
                .iter()
                .map(|&lack| ((lack, known.next()), notes.next().unwrap_or_default()));
            let lacks: Vec<_> = lacks.collect();
            let Some(slot) = catalog.slot(publication) else {
                settled.push(publication);
                continue;
            };
            host.set_copy(slot, stays_done || status == Status::Done);
            host.status.declined = status == Status::Declined;
            if host.status.declined {
                host.decline(slot, unwanted.has(entry));
            }
            match status {
                Status::Done | Status::Declined => settled.push(publication),
                Status::Collecting { .. } if requests.len() == COLLECTING_PER_REPORT => {}
                Status::Collecting { share, taken, .. } => {
                    let transmission = &mut catalog[publication];
                    let in_flight = |block| history.in_flight(publication, block, position);
                    let asker = Asker { host: report.host, ability, in_flight, effort };
                    let restate = |(counts, note): &((Lack, Option<u16>), Note)| {
                        let (lack, known) = transmission.route(now, asker, *counts, note)?;
                        let Lack { block, packets } = lack;
                        let (sent, k) = transmission.counts(block)?;
                        let base = sent.saturating_sub(in_flight(block));
                        let (target, need) =
                            (base + host.packets_for(lack), Need::of(k as u16, packets, known));
                        Some(BlockRequest { block, base, target, lacking: packets, need })
                    };
                    let blocks = lacks.iter().take(lacks_left).filter_map(restate).collect();
                    lacks_left = lacks_left.saturating_sub(lacks.len());
                    if reused.is_none() {
                        host.status.reused_bytes = 0;
                    }
                    requests.push(Request { publication, ability, taken, blocks });
                    host.status.progress = (f64::from(share) / 10_000.0).min(1.0);
                }
            }
        }
        host.set_requests(now, requests);
        for request in host.live_requests(now, timeout) {
            catalog.request(now, host.tier(), request);
        }
        self.hosts.recount(report.host, catalog.slots());

        self.adjust_interval(now, throttle);
        self.next_review = self.next_review.min(now + self.interval.current());
        Ok(settled)
    }

    /// Works out the demand afresh, without what hosts no longer want or are not there to take.
    pub(super) fn review_if_due<S>(
        &mut self,
        now: Instant,
        catalog: &mut Catalog<S>,
        throttle: &mut Throttle,
    ) {
        if now < self.next_review {
            return;
        }
        let timeout = self.interval.timeout();
        let requests = self.hosts.iter().flat_map(|host| {
            host.live_requests(now, timeout).iter().map(|request| (host.tier(), request))
        });
        self.some_host_is_finishing = (requests.clone()).any(|(_, request)| {
            request.blocks.is_empty() && catalog.slot(request.publication).is_some()
        });
        catalog.replace_demand(now, requests);

        self.hosts.make_room(now);
        if matches!(self.mode, Mode::Continuous { .. }) {
            self.hosts.forget_absent(now);
        }
        let heard = self.last_report.is_some_and(|at| now - at <= 2 * timeout);
        let collecting =
            self.hosts.iter().filter(|host| !host.live_requests(now, timeout).is_empty());
        self.collecting = collecting.clone().count();
        let round_trip = collecting.map(|host| host.round_trip).max().unwrap_or_default();
        throttle.review(now, self.interval.current(), heard.then_some(round_trip));
        self.adjust_interval(now, throttle);
        self.next_review = now + if heard { self.interval.current() } else { IDLE_REVIEW };
    }

    fn adjust_interval(&mut self, now: Instant, throttle: &Throttle) {
        let known = self.hosts.iter().len();
        let reporting = match self.mode {
            Mode::Once { receivers, .. } => {
                known.max(receivers.unwrap_or(0) as usize) - self.hosts.done()
            }
            Mode::Continuous { .. } => known,
        };
        self.interval.set(now, throttle.report_interval(reporting));
    }
}
