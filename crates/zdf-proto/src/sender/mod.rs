//! The sender's state machine: what to send next, and when.
//!
//! Each part decides one thing. The [`Catalog`] holds what is on the air. The [`Audience`] turns
//! reports into demand for it, and the [`Scheduler`] chooses what goes next. The [`Sequencer`]
//! numbers that choice, and the [`Throttle`] says when it may leave.

mod announcer;
mod audience;
pub(crate) mod burst;
mod carousel;
mod catalog;
pub(crate) mod config;
mod congestion;
mod demand;
pub(crate) mod fleet;
mod history;
pub(crate) mod hosts;
pub(crate) mod order;
mod pacer;
mod packets;
mod packings;
mod pages;
pub(crate) mod parcels;
mod position;
mod report_interval;
mod responder;
mod scheduler;
mod sequencer;
mod slots;
pub(crate) mod stream;
mod tally;
mod throttle;
mod transmission;
mod window;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::audience::Audience;
use self::burst::{Batch, Burst};
use self::catalog::Catalog;
use self::config::{Budget, Mode, SenderConfig};
use self::fleet::{Circumstances, Fleet};
use self::hosts::HostStatus;
use self::order::Order;
use self::pages::Pages;
use self::scheduler::{Choice, Conditions, Scheduler};
use self::sequencer::Sequencer;
use self::throttle::Throttle;
use self::transmission::Transmission;
use crate::delta::compressibility::Compressibility;
use crate::wire::Message;
use crate::wire::envelope::Opener;
use crate::{Journal, Name, Publication, Rate, Rejected};

/// After the last packet, hosts that are still verifying get this long to say that they are done.
const MAX_GRACE: Duration = Duration::from_secs(60);

/// What to do next. Datagrams must go out in the order in which they were asked for.
pub enum Next {
    /// Send these announcements, pages of the journal, or this heartbeat.
    Announce(Burst),
    /// Encode these packets and send them.
    Encode(Order),
    /// Ask again at this time, or after a report or a publication.
    Wait(Instant),
    /// The run is over.
    End(Ending),
}

/// Why a run is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// Enough hosts are done. Whatever has not been sent yet may be dropped.
    Delivered,
    /// All the redundancy has been ordered. Whatever has not been sent yet still should be.
    Spent,
}

/// Decides what goes on the air.
///
/// Its driver asks [`poll`](Self::poll) for a few orders ahead, carries them out in parallel, and
/// sends each batch once [`free_at`](Self::free_at) has come.
///
/// With each publication it can keep an `S`, such as the source to read its blocks from. The driver
/// then needs no table of its own.
pub struct Sender<S = ()> {
    config: SenderConfig,
    opener: Opener,
    catalog: Catalog<S>,
    audience: Audience,
    scheduler: Scheduler,
    sequencer: Sequencer,
    throttle: Throttle,
    /// When the last of the redundancy was ordered.
    spent_at: Option<Instant>,
    pages: Option<Pages>,
    /// When hosts were last told of something after nothing, and when last of something new.
    busy_since: Instant,
    last_published: Instant,
}

impl Sender {
    /// A sender with nothing on the air yet.
    pub fn new(now: Instant, config: SenderConfig) -> Self {
        Self::with_sources(now, config)
    }

    /// Puts a publication on the air, in place of any other of its name.
    pub fn publish(&mut self, publication: Publication) {
        self.publish_from(publication, ());
    }
}

impl<S> Sender<S> {
    /// Like [`new`](Sender::new), for a sender that keeps each publication's source.
    pub fn with_sources(now: Instant, config: SenderConfig) -> Self {
        Self {
            opener: Opener::new(config.key.clone()),
            catalog: Catalog::default(),
            audience: Audience::new(now, &config),
            scheduler: Scheduler::new(now),
            sequencer: Sequencer::new(config.key.as_ref(), config.seed),
            throttle: Throttle::new(now, &config),
            config,
            spent_at: None,
            pages: None,
            busy_since: now,
            last_published: now,
        }
    }

    /// Like [`publish`](Sender::publish), and keeps `source` while the publication is on the air.
    pub fn publish_from(&mut self, publication: Publication, source: S) {
        self.put_on_air(publication, None, source);
    }

    fn put_on_air(
        &mut self,
        publication: Publication,
        compressibility: Option<Arc<Compressibility>>,
        source: S,
    ) {
        let random = self.sequencer.random();
        let transmission = Transmission::new(publication, compressibility, &self.config, random);
        let new = self.catalog.insert(transmission, source);
        self.audience.hosts.follow(new, self.catalog.slots());
    }

    /// Takes the publication of this name off the air, if there is one.
    pub fn withdraw(&mut self, name: &Name) {
        self.catalog.remove(name);
        self.audience.hosts.follow(None, self.catalog.slots());
    }

    /// Notes that a publication is about to be withdrawn for good, though hosts should have it. One
    /// that has not answered it [is behind](FleetHost::is_behind) until it reports again.
    #[doc(hidden)]
    pub fn note_last_chance(&mut self, name: &Name) {
        if let Some((slot, _)) = self.catalog.names().find(|(_, on_air)| *on_air == name) {
            self.audience.hosts.note_missed(slot, self.last_published);
        }
    }

    /// What is on the air, each with its source.
    pub fn publications(&self) -> impl ExactSizeIterator<Item = (&Publication, &S)> {
        self.catalog.publications()
    }

    /// The sources of the publications that have been ordered as often as they go out unasked, and
    /// that no host is collecting.
    pub fn spent(&self) -> impl Iterator<Item = &S> {
        self.catalog.spent()
    }

    /// Repeats the latest entries of a journal from now on.
    pub fn announce_journal(&mut self, now: Instant, journal: Journal) {
        self.pages = Some(Pages::new(now, journal, &self.config));
    }

    /// Adds the entry that the journal has got next. Its file must have it first, or after a crash
    /// the number would stand for two transfers.
    pub fn add_to_journal(&mut self, ended: Publication) {
        self.pages.iter_mut().for_each(|pages| pages.add(ended.clone()));
    }

    /// The pages with which to end a run, if there is a journal.
    pub fn closing_pages(&mut self) -> Option<Burst> {
        Some(self.sequencer.pages(&self.pages.as_ref()?.closing(self.throttle.rate())))
    }

    /// The source of an order's block, unless its publication has been withdrawn since.
    pub fn source_of(&self, order: &Order) -> Option<&S> {
        self.catalog.source(order.publication)
    }

    /// Takes a datagram that came to the sender's own port. Returns the reply, if one is due.
    pub fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<Option<Vec<u8>>, Rejected> {
        let wire_bytes = datagram.len() + self.config.link.frame_overhead();
        let (_, Message::Report(report)) = self.opener.open(datagram)? else {
            return Err(Rejected::Unexpected);
        };
        if report.run != self.sequencer.run() {
            return Err(Rejected::Unexpected);
        }
        self.throttle.count_report(wire_bytes);
        let (history, throttle) = (&self.sequencer.history, &mut self.throttle);
        let settled =
            self.audience.hear(now, from, report, &mut self.catalog, history, throttle)?;
        Ok((!settled.is_empty()).then(|| self.sequencer.acknowledge(settled)))
    }

    /// Says what to do next.
    pub fn poll(&mut self, now: Instant) -> Next {
        self.audience.review_if_due(now, &mut self.catalog, &mut self.throttle);
        if let Some(ending) = self.ending(now) {
            return Next::End(ending);
        }
        if let Some(pages) = self.pages.as_mut().filter(|pages| now >= pages.next_round) {
            let idle_rate =
                self.config.budget().idle_rate().filter(|_| self.catalog.active.is_empty());
            let round = pages.round(now, idle_rate.unwrap_or(self.throttle.rate()));
            return Next::Announce(self.sequencer.pages(&round));
        }
        if self.catalog.len() == 0 {
            self.busy_since = now;
        }
        if !self.catalog.new.is_empty() {
            self.last_published = now;
        }
        let conditions = Conditions {
            config: &self.config,
            throttle: &self.throttle,
            interval: &self.audience.interval,
            has_reports: self.audience.has_reported(),
        };
        match self.scheduler.choose(now, &mut self.catalog, &conditions) {
            Choice::Heartbeat => Next::Announce(self.sequencer.heartbeat()),
            Choice::Announce(publications) => {
                let (on_air, interval) = (self.catalog.len(), self.audience.interval.announce());
                let announced = publications.iter().map(|&id| &self.catalog[id]);
                let is_lasting = matches!(self.config.mode, Mode::Continuous { .. });
                Next::Announce(self.sequencer.announce(announced, (on_air, is_lasting), interval))
            }
            Choice::Send(id, packets) => {
                let transmission = &self.catalog[id];
                let batch_len = match self.config.offload {
                    true => self.throttle.batch_len(transmission.frame_len()),
                    false => 1,
                };
                Next::Encode(self.sequencer.order(transmission, packets, batch_len))
            }
            Choice::Wait(until) => {
                let next_round = self.pages.as_ref().map_or(until, |pages| pages.next_round);
                Next::Wait(until.min(self.audience.next_review()).min(next_round))
            }
        }
    }

    fn ending(&mut self, now: Instant) -> Option<Ending> {
        let Mode::Once { receivers, .. } = self.config.mode else { return None };
        if receivers.is_some_and(|wanted| self.hosts_done() >= wanted as usize) {
            return Some(Ending::Delivered);
        }
        let Budget::Total { .. } = self.config.budget() else { return None };
        let transmission = self.catalog.first_mut()?;
        if !self.config.outage.is_zero() {
            transmission.cover_outage(self.throttle.most_bytes_in(self.config.outage));
        }
        if transmission.quota_left() > 0 {
            self.spent_at = None;
            return None;
        }
        let waited = now - *self.spent_at.get_or_insert(now);
        let hopeful = waited < 2 * self.host_timeout()
            || self.audience.some_host_is_finishing() && waited < MAX_GRACE;
        (receivers.is_none() || !hopeful).then_some(Ending::Spent)
    }

    /// When the next batch may leave.
    pub fn free_at(&self) -> Instant {
        self.throttle.free_at()
    }

    /// Charges a batch to the rate, and returns its length on the wire.
    pub fn count_sent(&mut self, now: Instant, batch: Batch<'_>) -> usize {
        let datagrams = batch.datagrams().len();
        let wire_bytes = batch.bytes.len() + datagrams * self.config.link.frame_overhead();
        self.throttle.count_sent(now, datagrams, wire_bytes);
        if let Some(position) = batch.position {
            self.sequencer.history.count_departure(now, position);
            self.throttle.window.count_sent(position.main);
        }
        wire_bytes
    }

    /// The present limit on the rate, or with [`RatePolicy::Max`](crate::RatePolicy::Max) the best recent rate.
    pub fn rate(&self) -> Rate {
        self.throttle.rate()
    }

    /// Every host that has reported.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = &HostStatus> {
        self.audience.hosts.iter().map(|host| &host.status)
    }

    /// Where each of them stands on what is on the air.
    pub fn fleet(&self, now: Instant) -> Fleet {
        let circumstances = Circumstances {
            now,
            on_air: self.catalog.slots(),
            busy_since: self.busy_since,
            last_published: self.last_published,
            host_timeout: self.host_timeout(),
        };
        Fleet::new(self.catalog.names(), self.audience.hosts.iter(), &circumstances)
    }

    /// How many of them hold a verified copy of all that is on the air.
    pub fn hosts_done(&self) -> usize {
        self.audience.hosts.done()
    }

    /// A host that lacks something and has been silent for longer than this is taken to be gone.
    pub fn host_timeout(&self) -> Duration {
        self.audience.interval.timeout()
    }

    /// The host that holds [`RatePolicy::Auto`](crate::RatePolicy::Auto) down, if the others could take more.
    pub fn slow_host(&self, now: Instant) -> Option<&HostStatus> {
        let is_slowed = self.rate() < self.config.start_rate.times(0.5);
        hosts::slowest(self.audience.hosts.iter(), now, is_slowed)
    }
}
