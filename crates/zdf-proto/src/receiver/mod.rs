//! The receiver's state machine: from datagrams to jobs, reports and events.
//!
//! [`Receiver`] only passes news between its parts, and each part decides one thing:
//!
//! | Part | Decides |
//! |---|---|
//! | [`Senders`] | who is on the air, and what each has yet to acknowledge |
//! | [`Publications`] | which publications are wanted, and when to ask the store again |
//! | [`Downloads`] | which transfers are being collected |
//! | [`Scheduler`] | which job goes out next |
//! | [`Reporter`] | what a report says, and when |
//! | [`Watchdog`] | what is not arriving |

mod assembly;
mod attempt;
mod config;
mod counts;
mod download;
mod downloads;
mod event;
pub(crate) mod heartbeats;
mod inventory;
pub(crate) mod job;
pub(crate) mod liveness;
mod memory;
mod missed;
pub(crate) mod patching;
mod publications;
mod reporter;
mod rounds;
mod scheduler;
mod senders;
mod stalls;
pub(crate) mod store;
pub(crate) mod stream;
mod thresholds;
mod unwritten;
mod watchdog;

use std::collections::btree_map::Entry;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::config::ReceiverConfig;
use self::downloads::Downloads;
use self::event::Events;
pub use self::event::{Event, Progress, Summary};
use self::job::{Finished, Job, Outcome};
use self::publications::{PublicationKey, Publications, State};
use self::reporter::Reporter;
use self::scheduler::Scheduler;
use self::senders::Senders;
use self::store::{Fault, Presence, Store};
use self::watchdog::Watchdog;
use crate::block::packet::Arrival;
use crate::content::publication::UncheckedPublication;
use crate::ids::PublicationId;
use crate::wire::control::{Announcement, Lasting, OnAir};
use crate::wire::envelope::Opener;
use crate::wire::notes::Offer;
use crate::wire::{Message, encoding};
use crate::{HostId, Publication, Rejected, TransferId};

const TIDY_INTERVAL: Duration = Duration::from_millis(500);
/// To try a delivery again means to unpack again, so that takes at most one part in so many.
const REDELIVERY_PARTS: u32 = 20;

/// What a receiver needs done.
pub enum Action<S: Store> {
    /// Run this, on any thread.
    Run(Job<S>),
    /// Send this datagram, or drop it if that would block.
    Report(SocketAddr, Vec<u8>),
    /// Tell the user.
    Tell(Event<S::Error>),
}

/// Collects transfers into a [`Store`].
///
/// Its driver calls [`handle`](Self::handle) and [`finish`](Self::finish) as datagrams and outcomes
/// come, then [`poll`](Self::poll) until there is nothing to do, and again at
/// [`wake_at`](Self::wake_at). None of these blocks.
pub struct Receiver<S: Store> {
    config: ReceiverConfig,
    store: Arc<S>,
    opener: Opener,
    senders: Senders,
    publications: Publications,
    downloads: Downloads<S::Spool>,
    scheduler: Scheduler,
    reporter: Reporter,
    watchdog: Watchdog,
    events: Events<S::Error>,
    next_tidy: Instant,
}

impl<S: Store> Receiver<S> {
    /// A receiver that has heard nothing yet.
    pub fn new(now: Instant, config: ReceiverConfig, store: Arc<S>) -> Self {
        Self {
            store,
            opener: Opener::new(config.key.clone()),
            senders: Senders::default(),
            publications: Publications::new(now),
            downloads: Downloads::new(now, &config),
            scheduler: Scheduler::new(&config),
            reporter: Reporter::new(&config),
            watchdog: Watchdog::default(),
            events: Events::new(),
            next_tidy: now,
            config,
        }
    }

    /// Takes a datagram from the group, or a reply to a report. A sealed one is decrypted in place.
    pub fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<(), Rejected> {
        let opened = self.opener.open(datagram)?;
        self.hear(now, from, stream::Other(opened))
    }

    /// Takes a datagram that the receiver of streams has opened.
    #[doc(hidden)]
    pub fn hear(
        &mut self,
        now: Instant,
        from: SocketAddr,
        stream::Other(opened): stream::Other<'_>,
    ) -> Result<(), Rejected> {
        if !matches!(opened.1, Message::Acknowledgement(_) | Message::Report(_)) {
            self.watchdog.liveness.hear(now, from);
        }
        match opened {
            (sequence, Message::Data(data)) => {
                let lost = self.senders.count_data(now, from, sequence, &data)?;
                self.take(now, from, data.into(), lost)
            }
            (sequence, Message::Repair(repair)) => {
                let lost = self.senders.count_repair(now, from, sequence)?;
                self.take(now, from, repair.into(), lost)
            }
            (sequence, Message::Parcel(arrival)) => {
                let lost = self.senders.count_parcel(now, from, sequence, &arrival)?;
                self.take(now, from, arrival, lost)
            }
            (sequence, Message::Announcement(announcement)) => {
                self.hear_announcement(now, from, sequence, &announcement)
            }
            (_, Message::Acknowledgement(ack)) => {
                self.senders.acknowledged(&ack, &mut self.publications);
                Ok(())
            }
            (_, Message::Heartbeat(heartbeat)) => {
                let is_news = self.senders.hear_heartbeat(now, from, heartbeat.run);
                if is_news {
                    self.watchdog.liveness.set_lasting(from, true);
                    self.events.push_back(Event::SenderIdle(from));
                }
                Ok(())
            }
            (_, Message::Journal(page)) => self.hear_page(now, &page),
            (_, Message::Report(_) | Message::Stream(_)) => Err(Rejected::Unexpected),
        }
    }

    /// The next thing to do, if there is any now.
    pub fn poll(&mut self, now: Instant) -> Option<Action<S>> {
        if now >= self.next_tidy {
            self.next_tidy = now + TIDY_INTERVAL;
            self.watch(now);
            self.publications.forget_stale(now);
            self.senders.forget_stale(&self.publications);
            self.downloads.tidy(now, &self.publications);
        }
        let Self { senders, publications, downloads, watchdog, .. } = self;
        if let Some(event) = self.events.pop_front() {
            return Some(Action::Tell(event));
        }
        if let Some(task) = self.scheduler.next(now, publications, downloads, &mut watchdog.missed)
        {
            return Some(Action::Run(Job { issued: now, store: Arc::clone(&self.store), task }));
        }
        let (to, datagram) = self.reporter.next(now, senders, publications, downloads)?;
        Some(Action::Report(to, datagram))
    }

    /// Takes what came of a job.
    pub fn finish(&mut self, now: Instant, Outcome { issued, result }: Outcome<S>) {
        self.scheduler.finish(&result);
        match result {
            Finished::Examined(key, presence, has_basis) => {
                self.publications.set_basis(key, has_basis);
                self.examined(now, key, presence, now - issued);
            }
            Finished::Opened(key, opened) => {
                self.downloads.end_opening(key.transfer);
                let Some(publication) = self.publications.get(key).cloned() else { return };
                match opened {
                    Ok(opened) => {
                        let share = self.downloads.start(now, (key, publication.clone()), opened);
                        self.events.push_back(Event::Started { publication, share });
                    }
                    Err(fault) => self.back_off(now, (key, publication), fault),
                }
            }
            Finished::Flushed(unwritten, result) => {
                let transfer = unwritten.transfer;
                self.downloads.release(unwritten);
                result.unwrap_or_else(|error| self.download_failed(now, transfer, error.into()));
            }
            Finished::Attempted(unwritten, attempt, result) => {
                let transfer = unwritten.transfer;
                match self.downloads.attempted((issued, now), unwritten, *attempt, result) {
                    Ok(event) => self.events.extend(event),
                    Err(error) => self.download_failed(now, transfer, error.into()),
                }
            }
            Finished::Scanned(scan, scanned) => self.downloads.scanned(now, *scan, scanned),
            Finished::Patched(transfer, patch, result) => {
                match self.downloads.patched((issued, now), (transfer, *patch), result) {
                    Ok(event) => self.events.extend(event),
                    Err(error) => self.download_failed(now, transfer, error.into()),
                }
                if let Some(download) = self.downloads.get(transfer) {
                    self.senders.set_reused(download.key, download.patching.reused());
                }
            }
            Finished::Delivered(transfer, Ok(())) => {
                let (key, publication, summary) = self.downloads.delivered(now, transfer);
                self.publications.delivered(now, key, &publication);
                self.watchdog.settle(&publication);
                self.senders.resume_reports(now, key);
                self.events.push_back(Event::Complete { publication, summary });
            }
            Finished::Delivered(transfer, Err(fault)) => {
                self.download_failed(now + REDELIVERY_PARTS * (now - issued), transfer, fault);
            }
            Finished::Discarded => {}
        }
    }

    /// When to poll again if nothing happens before.
    pub fn wake_at(&self) -> Instant {
        let reports = self.senders.iter().filter_map(|sender| sender.next_report);
        let flush = self.scheduler.may_flush().then(|| self.downloads.next_flush()).flatten();
        reports.chain(flush).fold(self.next_tidy, Instant::min)
    }

    /// The transfers that are being collected.
    pub fn progress(&self) -> impl Iterator<Item = Progress<'_>> {
        self.downloads.progress()
    }

    /// When a packet was last of use, or a block or transfer last completed.
    pub fn last_progress(&self) -> Instant {
        self.downloads.last_progress()
    }

    /// The datagrams that senders have sent and that did not arrive.
    pub fn packets_lost(&self) -> u64 {
        self.senders.packets_lost()
    }

    /// Whether any job is out.
    pub fn is_working(&self) -> bool {
        self.scheduler.is_working()
    }

    /// Whether every sender knows of what has been delivered, or has been told enough.
    pub fn has_reported(&self, now: Instant) -> bool {
        !self.senders.iter().any(|sender| reporter::owes_done(now, sender, &self.publications))
    }

    /// Whether all that is on the air has been heard, and none of it is missing here and wanted.
    /// That takes a second or more from the first announcement. It needs
    /// [`ReceiverConfig::single_transfer`], and is for a few calls a second.
    pub fn lacks_nothing(&mut self, now: Instant) -> bool {
        self.senders.have_nothing_needed(now, &self.publications) && !self.is_working()
    }

    /// A receipt for each publication that has been delivered or found since the last call, and
    /// each run of a sender that announced it. They are for [`ReceiverConfig::pass_over`].
    pub fn take_receipts(&mut self) -> Vec<[u8; 16]> {
        self.publications.take_receipts()
    }

    /// Replaces [`ReceiverConfig::host`], for a driver that learns who it is only once the network
    /// is up. A sender that has had a report under the old id counts a second host.
    pub fn set_host(&mut self, host: HostId) {
        self.reporter.set_host(host);
    }

    /// Takes no more packets, and starts to write out those that it has. They are safe once
    /// [`poll`](Self::poll) has nothing to do and no job is out.
    pub fn close(&mut self) {
        self.note_shares();
        self.downloads.close();
    }

    fn take(
        &mut self,
        now: Instant,
        from: SocketAddr,
        arrival: Arrival<'_>,
        lost: i64,
    ) -> Result<(), Rejected> {
        let may_be_needed = || match self.senders.passes_over(from, arrival.transfer) {
            true => self.publications.is_needed(arrival.transfer),
            false => !self.publications.is_unneeded(arrival.transfer),
        };
        self.downloads.take(now, arrival, lost, may_be_needed)
    }

    fn hear_announcement(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        announcement: &Announcement,
    ) -> Result<(), Rejected> {
        let Announcement { run, publication: encoded, signature, .. } = announcement;
        let unchecked: UncheckedPublication =
            encoding::decode(encoded).ok_or(Rejected::Malformed)?;
        let transfer = unchecked.manifest.transfer();
        let key = PublicationKey { transfer, id: PublicationId::of(encoded, signature) };
        let phase = self.reporter.draw_phase();
        let sender = self.senders.count(now, from, sequence, Some(*run))?;
        sender.hear(now, announcement, phase);
        let is_lasting = announcement.options.get::<Lasting>().is_some();
        self.watchdog.liveness.set_lasting(from, is_lasting);

        let Self { config, publications, downloads, events, .. } = self;
        if config.pass_over.contains(&key.receipt(*run)) {
            if let Entry::Vacant(new) = sender.passed_over.entry(key) {
                publications.admit(now, false)?;
                new.insert(false);
                events.extend(unchecked.check().ok().map(Event::PassedOver));
            }
        } else if config.single_transfer
            && downloads.is_closing()
            && !publications.is_announced_by(key, *run)
        {
            // This is for the next receiver to take, so its sender must not count this one.
            return Ok(());
        } else if !publications.renew(now, key) {
            let data_heard =
                downloads.has_early_packets(transfer) || downloads.get(transfer).is_some();
            publications.admit(now, data_heard)?;
            let checked = config.check(&unchecked, announcement);
            publications.insert(now, key, checked.clone().ok());
            if let Err(reason) = checked {
                events.push_back(Event::Refused { name: unchecked.shown_name(), reason });
            }
        }
        publications.note_run(key, *run);
        let declared = announcement.options.get().map(|OnAir(count)| count);
        publications.note_turn(now, key, declared.unwrap_or(1));
        if config.single_transfer {
            sender.inventory.hear(now, &unchecked.shown_name(), key, declared);
        }
        let checks_in = is_lasting && !config.single_transfer && sender.take_check_in(now, phase);
        if !config.silent && (checks_in || sender.needs_report(key, *run, publications)) {
            sender.report_on(now, key, phase);
        }
        let offer = announcement.options.get::<Offer>();
        sender.pending.entry(key).and_modify(|pending| pending.offer = offer);
        if offer.is_some_and(|it| it.is_preparing) && publications.state(key) == Some(State::Wanted)
        {
            downloads.note_preparation(now, transfer);
        }
        Ok(())
    }

    fn examined(
        &mut self,
        now: Instant,
        key: PublicationKey,
        presence: Result<Presence, Fault<S::Error>>,
        time: Duration,
    ) {
        let Some(publication) = self.publications.get(key).cloned() else {
            return self.examined_entry(now, key, &presence);
        };
        match presence {
            Ok(presence) if self.publications.examined(now, key, presence, time) => {
                self.downloads.reconsider(key.transfer, &self.publications);
                if presence == Presence::Present {
                    if self.config.single_transfer {
                        self.reporter.defer_done(now);
                    }
                    self.senders.resume_reports(now, key);
                    self.watchdog.settle(&publication);
                    self.events.push_back(Event::Present(publication));
                }
            }
            Ok(_) => {}
            Err(fault) => self.back_off(now, (key, publication), fault),
        }
    }

    fn download_failed(&mut self, from: Instant, transfer: TransferId, fault: Fault<S::Error>) {
        let refused = matches!(fault, Fault::Refused(_));
        let Some((key, publication)) = self.downloads.fail(transfer, refused) else { return };
        self.back_off(from, (key, publication), fault);
        if refused {
            // The rule is broken inside the stream, where no later look at the store would see it.
            self.publications.decline_for_good(key);
        }
    }

    fn back_off(
        &mut self,
        from: Instant,
        (key, publication): (PublicationKey, Publication),
        fault: Fault<S::Error>,
    ) {
        self.events.extend(self.publications.back_off(from, (key, publication), fault));
        self.downloads.reconsider(key.transfer, &self.publications);
    }
}
