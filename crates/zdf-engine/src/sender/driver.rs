//! The sender's loop: it drives the state machine with the clock, the socket and the pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use zdf_proto::{Mode, Name, Next, Sender, SenderConfig};

use super::journal::JournalFile;
use super::outlet::Outlet;
use super::packers::Packers;
use super::pipeline::Pipeline;
use super::queue::Queue;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Ending, Event, SenderStatus, Warning, emit, warn};
use crate::net::SendSocket;
use crate::source::{Content, Publisher, Update};
use crate::worker::Link;

pub(super) const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// A journal's last pages take a quarter of a second, unless the socket is blocked.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// What keeps track of what has been sent, beyond this run.
pub(super) struct Records {
    pub(super) journal: Option<JournalFile>,
    pub(super) queue: Option<Queue>,
}

/// Where the loop leaves its latest status.
pub(super) type StatusSlot = watch::Sender<Option<Arc<SenderStatus>>>;

pub(super) struct Driver<P> {
    sender: Sender<Arc<Content>>,
    mode: Mode,
    outlet: Outlet,
    publisher: P,
    packers: Packers,
    pipeline: Pipeline,
    journal: Option<JournalFile>,
    queue: Option<Queue>,
    started: Instant,
    status: StatusSlot,
}

impl<P: Publisher> Driver<P> {
    pub(super) fn new(
        config: SenderConfig,
        socket: SendSocket,
        publisher: P,
        Records { journal, queue }: Records,
        status: StatusSlot,
    ) -> Self {
        let started = Instant::now();
        Self {
            mode: config.mode,
            packers: Packers::new(config.packers),
            outlet: Outlet::new(&config, socket),
            sender: Sender::with_sources(started, config),
            publisher,
            pipeline: Pipeline::default(),
            journal,
            queue,
            started,
            status,
        }
    }

    pub(super) async fn run(
        mut self,
        time_left: Option<Duration>,
        link: &Link,
    ) -> Result<Ending, Error> {
        if let Some(journal) = &self.journal {
            self.sender.announce_journal(self.started, journal.journal().clone());
        }
        let ending =
            self.send(time_left.and_then(|time| self.started.checked_add(time)), link).await;
        self.close_journal().await.unwrap_or_else(|error| warn(Warning::JournalUnwritten(error)));
        self.publish_status(Instant::now());
        ending
    }

    /// Lists a single run's transfer, which is now off the air, and sends the last pages. The
    /// entries of a watched folder stay open for the next run.
    async fn close_journal(&mut self) -> Result<(), Error> {
        let Some(journal) = &mut self.journal else { return Ok(()) };
        if let Mode::Once { .. } = self.mode {
            self.sender.publications().for_each(|(publication, _)| journal.end(&publication.name));
        }
        journal.flush().await?.into_iter().for_each(|ended| self.sender.add_to_journal(ended));
        self.pipeline = Pipeline::default();
        self.outlet.forget_unsent();
        self.sender.closing_pages().into_iter().for_each(|pages| self.pipeline.push(pages));
        let deadline = Instant::now() + CLOSING_TIME;
        while self.transmit(Instant::now()).is_ok()
            && !self.pipeline.is_empty()
            && Instant::now() < deadline
        {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    async fn send(&mut self, deadline: Option<Instant>, link: &Link) -> Result<Ending, Error> {
        let mut next_refresh = Instant::now();
        loop {
            let now = Instant::now();
            if now >= next_refresh {
                next_refresh = now + REFRESH_INTERVAL;
                self.refresh(now);
            }
            self.outlet.read_reports(|from, datagram| self.sender.handle(now, from, datagram));
            // Behind a blocked socket the pipeline stays full, and the state machine is not asked.
            if self.has_enough_hosts() && self.outlet.socket.is_blocked() {
                return Ok(Ending::Delivered);
            }
            self.move_sent_entries();
            let on_air = self.sender.publications().len();
            let next_entry = self.queue.as_ref().map_or(Some(now), |it| it.next_entry(on_air));
            let takes_updates = next_entry.is_some_and(|at| at <= now);
            let mut wake =
                next_entry.filter(|&at| at > now).map_or(next_refresh, |at| at.min(next_refresh));
            match self.order(now) {
                Some(Next::End(zdf_proto::Ending::Delivered)) => return Ok(Ending::Delivered),
                Some(Next::End(_)) if self.pipeline.is_empty() => return Ok(Ending::Spent),
                Some(Next::Wait(until)) => wake = wake.min(until),
                _ => {}
            }
            self.packers.start(now, &mut self.sender);
            match deadline {
                Some(deadline) if now >= deadline => return Ok(self.time_up()),
                Some(deadline) => wake = wake.min(deadline),
                None => {}
            }
            let blocked = self.outlet.socket.is_blocked();
            if !blocked && self.pipeline.ready().next().is_some() {
                wake = wake.min(self.sender.free_at());
            }
            // No handler below awaits, so nothing keeps the loop from its clock or from being cancelled.
            tokio::select! {
                biased;
                () = link.cancelled() => return Ok(Ending::Cancelled),
                update = self.publisher.next(), if takes_updates => self.update(update)?,
                Some(ended) = async { Some(self.journal.as_mut()?.written().await) } => {
                    ended.into_iter().for_each(|ended| self.sender.add_to_journal(ended));
                }
                Some(moved) = async { Some(self.queue.as_mut()?.moved().await) } => {
                    moved.or_else(|(name, error)| self.publisher.failed(&name, error.into()))?;
                }
                encoded = self.pipeline.encoded() => {
                    encoded.or_else(|(content, error)| self.broken(&content, error))?;
                }
                packed = self.packers.finished() => match packed {
                    Ok(packed) => self.sender.finish_packing(Instant::now(), packed),
                    Err((content, error)) => self.broken(&content, error)?,
                },
                // tokio's timer would round even a time that has passed up to a millisecond.
                () = consume_budget(), if wake <= now && !blocked => self.transmit(now)?,
                unblocked = self.outlet.socket.unblocked() => match unblocked {
                    Ok(()) => self.transmit(Instant::now())?,
                    Err(error) => self.outlet.send_failed(Instant::now(), error)?,
                },
                () = self.outlet.socket.control().readable() => {}
                () = tokio::time::sleep_until(wake.into()) => {}
            }
        }
    }

    fn move_sent_entries(&mut self) {
        let Some(queue) = &mut self.queue else { return };
        for content in queue.take_sent(self.sender.spent(), &self.pipeline) {
            let name = &content.publication().name;
            self.sender.note_last_chance(name);
            self.withdraw(name);
            let journal = self.journal.as_ref();
            self.queue.iter_mut().for_each(|queue| queue.retire(Arc::clone(&content), journal));
        }
        self.queue.iter_mut().for_each(|queue| queue.move_recorded(self.journal.as_ref()));
    }

    fn has_enough_hosts(&self) -> bool {
        matches!(self.mode, Mode::Once { receivers: Some(wanted), .. } if self.sender.hosts_done() >= wanted as usize)
    }

    /// With less than one copy sent, no new host can have it all.
    fn time_up(&self) -> Ending {
        let sizes = self.sender.publications().map(|(it, _)| it.manifest.geometry().size());
        let too_little = matches!(self.mode, Mode::Once { redundancy: Some(_), .. })
            || self.outlet.bytes_sent < sizes.sum();
        if self.outlet.failing && too_little { Ending::Blocked } else { Ending::TimeUp }
    }

    fn refresh(&mut self, now: Instant) {
        let (sender, advice) = (&self.sender, &mut self.outlet.advice);
        advice.check_reports(now, sender.hosts().len() > 0, sender.publications().len() > 0);
        advice.check_rate(now, sender.slow_host(now), sender.rate());
        self.outlet.watch_interface();
        self.pipeline.shrink_if_idle(now);
        self.publish_status(now);
    }

    fn publish_status(&self, now: Instant) {
        let status = Arc::new(SenderStatus {
            time: now,
            started: self.started,
            last_busy: self.pipeline.last_full().unwrap_or(self.started),
            publications: self.sender.publications().len(),
            rate: self.sender.rate(),
            hosts: self.sender.hosts().cloned().collect(),
            hosts_done: self.sender.hosts_done(),
            host_timeout: self.sender.host_timeout(),
            on_air: self.sender.publications().map(|(it, _)| it.clone()).collect(),
            preparing: self.publisher.count().saturating_sub(self.sender.publications().len()),
            folder_unreadable: self.publisher.is_unreadable(),
            fleet: self.sender.fleet(now),
            slow_host: self.sender.slow_host(now).cloned(),
            blocked: self.outlet.failing,
            counters: self.outlet.counters.clone(),
        });
        self.status.send_replace(Some(Arc::clone(&status)));
        emit(Event::SenderStatus(status));
    }

    /// Fills the pipeline, and returns what kept the state machine from giving more.
    fn order(&mut self, now: Instant) -> Option<Next> {
        while self.pipeline.has_room() {
            match self.sender.poll(now) {
                Next::Announce(burst) => self.pipeline.push(burst),
                Next::Encode(order) => {
                    let content = self.sender.source_of(&order).expect("it has just been ordered");
                    self.pipeline.start_encoding(now, content, order);
                }
                other => return Some(other),
            }
        }
        self.pipeline.note_full(now);
        None
    }

    fn transmit(&mut self, now: Instant) -> Result<(), Error> {
        let sender = &mut self.sender;
        let charge = |batch| (now >= sender.free_at()).then(|| sender.count_sent(now, batch));
        let gone = self.outlet.transmit(now, self.pipeline.ready(), charge)?;
        (0..gone).for_each(|_| self.pipeline.advance());
        Ok(())
    }

    fn update(&mut self, update: Update) -> Result<(), Error> {
        match update {
            Update::Publish(content) => {
                let publication = content.publication().clone();
                self.withdraw(&publication.name);
                emit(Event::Published(publication.clone()));
                self.journal.iter_mut().for_each(|journal| journal.start(&publication));
                self.queue.iter_mut().for_each(|queue| queue.count_entry(Instant::now()));
                self.sender.publish_with_parcels(publication, content.compressibility(), content);
            }
            Update::Withdraw(name) => self.withdraw(&name),
            Update::Broken(content, error) => self.broken(&content, error)?,
        }
        Ok(())
    }

    fn broken(&mut self, content: &Arc<Content>, error: Arc<SourceError>) -> Result<(), Error> {
        let name = &content.publication().name;
        // Another name may have the same content, and must not inherit the failed block.
        self.pipeline.cache.forget(content.publication().manifest.transfer());
        if self.sender.publications().any(|(_, on_the_air)| Arc::ptr_eq(on_the_air, content)) {
            self.withdraw(name);
            self.publisher.failed(name, error)?;
        }
        Ok(())
    }

    fn withdraw(&mut self, name: &Name) {
        let found = self.sender.publications().find(|(publication, _)| publication.name == *name);
        if let Some(transfer) = found.map(|(publication, _)| publication.manifest.transfer()) {
            self.sender.withdraw(name);
            self.journal.iter_mut().for_each(|journal| journal.end(name));
            self.packers.cancel(name);
            self.pipeline.cache.forget(transfer);
            emit(Event::Withdrawn(name.clone()));
        }
    }
}
