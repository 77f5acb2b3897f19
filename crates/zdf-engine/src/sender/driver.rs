//! The sender's loop: it drives the state machine with the clock, the socket and the pool.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use zdf_proto::{Mode, Name, Next, Sender, SenderConfig};

use super::advice::Advice;
use super::pipeline::Pipeline;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Ending, Event, SenderCounters, SenderStatus, emit};
use crate::net::{Batch, SendError, SendSocket};
use crate::source::{Content, Publisher, Update};
use crate::worker::Link;

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// The size of datagrams is fixed for a run, so only a passing fall of the MTU is worth waiting
/// out. A new start fits them to the path.
const TOO_LARGE_PATIENCE: Duration = Duration::from_secs(5);
/// A flood of reports must not stop the sending.
const REPORTS_PER_TURN: usize = 256;

/// Where the loop leaves its latest status.
pub(super) type StatusSlot = watch::Sender<Option<Arc<SenderStatus>>>;

pub(super) struct Driver<P> {
    sender: Sender<Arc<Content>>,
    mode: Mode,
    socket: SendSocket,
    publisher: P,
    pipeline: Pipeline,
    /// The first of the pipeline's ready batches: those that the rate has been charged for.
    charged: VecDeque<Charged>,
    /// How many of their bytes have gone.
    gone: usize,
    too_large_since: Option<Instant>,
    /// The UDP payload that has left.
    bytes_sent: u64,
    /// Whether sending has failed since a batch last left.
    failing: bool,
    advice: Advice,
    /// The interface that was last told of.
    interface_name: String,
    started: Instant,
    counters: SenderCounters,
    status: StatusSlot,
}

/// A batch that the socket has yet to take in full.
struct Charged {
    len: usize,
    datagrams: usize,
    wire_bytes: usize,
}

impl<P: Publisher> Driver<P> {
    pub(super) fn new(
        config: SenderConfig,
        socket: SendSocket,
        publisher: P,
        status: StatusSlot,
    ) -> Self {
        let started = Instant::now();
        Self {
            mode: config.mode,
            advice: Advice::new(&config, socket.control().port()),
            sender: Sender::with_sources(started, config),
            interface_name: socket.interface().name,
            socket,
            publisher,
            pipeline: Pipeline::default(),
            charged: VecDeque::new(),
            gone: 0,
            too_large_since: None,
            bytes_sent: 0,
            failing: false,
            started,
            counters: SenderCounters::default(),
            status,
        }
    }

    pub(super) async fn run(
        mut self,
        time_left: Option<Duration>,
        link: &Link,
    ) -> Result<Ending, Error> {
        let ending =
            self.send(time_left.and_then(|time| self.started.checked_add(time)), link).await;
        self.publish_status(Instant::now());
        ending
    }

    async fn send(&mut self, deadline: Option<Instant>, link: &Link) -> Result<Ending, Error> {
        let mut next_refresh = Instant::now();
        loop {
            let now = Instant::now();
            if now >= next_refresh {
                next_refresh = now + REFRESH_INTERVAL;
                self.refresh(now);
            }
            self.read_reports(now);
            // Behind a blocked socket the pipeline stays full, and the state machine is not asked.
            if self.has_enough_hosts() && self.socket.is_blocked() {
                return Ok(Ending::Delivered);
            }
            let mut wake = next_refresh;
            match self.order(now) {
                Some(Next::End(zdf_proto::Ending::Delivered)) => return Ok(Ending::Delivered),
                Some(Next::End(_)) if self.pipeline.is_empty() => return Ok(Ending::Spent),
                Some(Next::Wait(until)) => wake = wake.min(until),
                _ => {}
            }
            match deadline {
                Some(deadline) if now >= deadline => return Ok(self.time_up()),
                Some(deadline) => wake = wake.min(deadline),
                None => {}
            }
            let blocked = self.socket.is_blocked();
            if !blocked && self.pipeline.ready().next().is_some() {
                wake = wake.min(self.sender.free_at());
            }
            // No handler below awaits, so nothing keeps the loop from its clock or from being cancelled.
            tokio::select! {
                biased;
                () = link.cancelled() => return Ok(Ending::Cancelled),
                update = self.publisher.next() => self.update(update)?,
                encoded = self.pipeline.encoded() => {
                    encoded.or_else(|(content, error)| self.broken(&content, error))?;
                }
                // tokio's timer would round even a time that has passed up to a millisecond.
                () = consume_budget(), if wake <= now && !blocked => self.transmit(now)?,
                unblocked = self.socket.unblocked() => match unblocked {
                    Ok(()) => self.transmit(Instant::now())?,
                    Err(error) => self.send_failed(Instant::now(), error)?,
                },
                () = self.socket.control().readable() => {}
                () = tokio::time::sleep_until(wake.into()) => {}
            }
        }
    }

    fn has_enough_hosts(&self) -> bool {
        matches!(self.mode, Mode::Once { receivers: Some(wanted), .. } if self.sender.hosts_done() >= wanted as usize)
    }

    /// With less than one copy sent, no new host can have it all.
    fn time_up(&self) -> Ending {
        let sizes = self.sender.publications().map(|(it, _)| it.manifest.geometry().size());
        let too_little = matches!(self.mode, Mode::Once { redundancy: Some(_), .. })
            || self.bytes_sent < sizes.sum();
        if self.failing && too_little { Ending::Blocked } else { Ending::TimeUp }
    }

    fn refresh(&mut self, now: Instant) {
        let interface = self.socket.interface();
        if interface.name != self.interface_name {
            self.interface_name.clone_from(&interface.name);
            emit(Event::InterfaceChanged(interface));
        }
        self.advice.give(now, &self.sender);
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
            counters: self.counters.clone(),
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

    /// Sends as many batches as the rate allows and the socket takes now. Each is charged once, and
    /// counted once it has gone.
    fn transmit(&mut self, now: Instant) -> Result<(), Error> {
        let mut batches = Vec::new();
        for batch in self.pipeline.ready() {
            if batches.len() == self.charged.len() {
                if now < self.sender.free_at() {
                    break;
                }
                let (len, datagrams) = (batch.bytes.len(), batch.datagrams().len());
                let wire_bytes = self.sender.count_sent(now, batch);
                self.charged.push_back(Charged { len, datagrams, wire_bytes });
            }
            batches.push(Batch { bytes: batch.bytes, segment_len: batch.datagram_len });
        }
        if batches.is_empty() {
            return Ok(());
        }
        let result = self.socket.try_send(&batches, &mut self.gone);
        while let Some(batch) = self.charged.front().filter(|batch| batch.len <= self.gone) {
            self.gone -= batch.len;
            self.bytes_sent += batch.len as u64;
            self.failing = false;
            self.counters.datagrams += batch.datagrams as u64;
            self.counters.wire_bytes += batch.wire_bytes as u64;
            self.advice.sent(now);
            self.charged.pop_front();
            self.pipeline.advance();
            self.too_large_since = None;
        }
        result.or_else(|error| self.send_failed(now, error))
    }

    fn send_failed(&mut self, now: Instant, error: SendError) -> Result<(), Error> {
        let error = Arc::new(error);
        self.counters.send_errors += 1;
        self.advice.send_failed(now, &error);
        self.failing = self.socket.is_blocked();
        if matches!(*error, SendError::TooLarge(_))
            && now - *self.too_large_since.get_or_insert(now) >= TOO_LARGE_PATIENCE
        {
            return Err(Error::Send(error));
        }
        Ok(())
    }

    fn read_reports(&mut self, now: Instant) {
        let (control, mut buffer) = (self.socket.control(), [0; 1500]);
        for _ in 0..REPORTS_PER_TURN {
            let Some((from, datagram)) = control.try_recv(&mut buffer) else { break };
            let handled = self.sender.handle(now, from, datagram);
            if let Ok(Some(reply)) = &handled {
                control.try_send(from, reply);
            }
            match handled {
                Ok(_) => self.counters.reports += 1,
                Err(reason) => {
                    *self.counters.rejected.entry(reason.label()).or_default() += 1;
                    tracing::debug!("dropped a datagram from {from}: {reason}");
                }
            }
        }
    }

    fn update(&mut self, update: Update) -> Result<(), Error> {
        match update {
            Update::Publish(content) => {
                let publication = content.publication().clone();
                self.withdraw(&publication.name);
                emit(Event::Published(publication.clone()));
                self.sender.publish_from(publication, content);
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
            self.pipeline.cache.forget(transfer);
            emit(Event::Withdrawn(name.clone()));
        }
    }
}
