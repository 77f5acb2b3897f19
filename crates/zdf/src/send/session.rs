//! The sender's loop: it drives the state machine with the clock, the socket and the pool.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::coop::consume_budget;
use zdf_proto::{Ending, Name, Next, Sender};

use super::feed::{Feed, News};
use super::pipeline::Pipeline;
use super::view::View;
use crate::exit::Failure;
use crate::net::{Batch, SendError, SendSocket};
use crate::service::supervisor::{Interruption, Supervisor};
use crate::settings::SendSettings;
use crate::source::{Source, SourceError};

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// The size of datagrams is fixed for a session, so only a passing fall of the MTU is worth waiting
/// out. A new start fits them to the path.
const TOO_LARGE_PATIENCE: Duration = Duration::from_secs(5);
/// A flood of reports must not stop the sending.
const REPORTS_PER_TURN: usize = 256;

pub(super) enum Stopped {
    Ended,
    TimeUp,
    Interrupted(Interruption),
}

pub(super) struct Session<'a> {
    pub(super) sender: Sender,
    pub(super) view: View<'a>,
    socket: SendSocket,
    feed: Feed,
    sources: HashMap<Name, Arc<Source>>,
    pipeline: Pipeline,
    /// The first of the pipeline's ready runs: those that the rate has been charged for.
    charged: VecDeque<Charged>,
    /// How many of their bytes have gone.
    gone: usize,
    too_large_since: Option<Instant>,
    /// The UDP payload that has left.
    bytes_sent: u64,
    /// Whether sending has failed since a run last left.
    failing: bool,
}

/// A run that the socket has yet to take in full.
struct Charged {
    len: usize,
    datagrams: usize,
    wire_bytes: usize,
}

impl<'a> Session<'a> {
    pub(super) fn new(sender: Sender, socket: SendSocket, feed: Feed, view: View<'a>) -> Self {
        let (sources, pipeline, charged, gone, too_large_since) = Default::default();
        Self {
            sender,
            view,
            socket,
            feed,
            sources,
            pipeline,
            charged,
            gone,
            too_large_since,
            bytes_sent: 0,
            failing: false,
        }
    }

    pub(super) async fn run(
        &mut self,
        deadline: Option<Instant>,
        receivers: Option<u32>,
        supervisor: &mut Supervisor<SendSettings>,
    ) -> Result<Stopped, Failure> {
        let mut next_refresh = Instant::now();
        loop {
            let now = Instant::now();
            if now >= next_refresh {
                next_refresh = now + REFRESH_INTERVAL;
                supervisor.status(&self.view.refresh(now, &self.sender, self.sources.len()));
                self.pipeline.shrink_if_idle(now);
            }
            self.read_reports(now);
            // Behind a blocked socket the pipeline stays full, and the state machine is not asked.
            let done = receivers.is_some_and(|wanted| self.sender.hosts_done() >= wanted as usize);
            if done && self.socket.is_blocked() {
                return Ok(Stopped::Ended);
            }
            let mut wake = next_refresh;
            match self.order(now) {
                Some(Next::End(Ending::Spent)) if !self.pipeline.is_empty() => {}
                Some(Next::End(_)) => return Ok(Stopped::Ended),
                Some(Next::Wait(until)) => wake = wake.min(until),
                _ => {}
            }
            match deadline {
                Some(deadline) if now >= deadline => return Ok(Stopped::TimeUp),
                Some(deadline) => wake = wake.min(deadline),
                None => {}
            }
            let blocked = self.socket.is_blocked();
            if !blocked && self.pipeline.ready().next().is_some() {
                wake = wake.min(self.sender.free_at());
            }
            // No handler below awaits, so nothing keeps the loop from its signals and its clock.
            tokio::select! {
                biased;
                why = supervisor.interruption() => return Ok(Stopped::Interrupted(why)),
                news = self.feed.next() => self.take(news)?,
                encoded = self.pipeline.encoded() => {
                    encoded.or_else(|(source, error)| self.take(News::Broken(source, error)))?;
                }
                // tokio's timer would round even a time that has passed up to a millisecond.
                () = consume_budget(), if wake <= now && !blocked => self.transmit(now)?,
                unblocked = self.socket.unblocked() => match unblocked {
                    Ok(()) => self.transmit(Instant::now())?,
                    Err(error) => self.send_failed(Instant::now(), &error)?,
                },
                () = self.socket.mailbox().readable() => {}
                () = tokio::time::sleep_until(wake.into()) => {}
            }
        }
    }

    /// Whether datagrams cannot leave now.
    pub(super) fn is_failing(&self) -> bool {
        self.failing
    }

    /// Whether at least as much has left as is on the air. With less, no new host can have it all.
    pub(super) fn has_sent_a_copy(&self) -> bool {
        let size = |source: &Arc<Source>| source.publication().manifest.geometry().size();
        self.bytes_sent >= self.sources.values().map(size).sum()
    }

    /// Fills the pipeline, and returns what kept the state machine from giving more.
    fn order(&mut self, now: Instant) -> Option<Next> {
        while self.pipeline.has_room() {
            match self.sender.poll(now) {
                Next::Announce(burst) => self.pipeline.push(burst),
                Next::Encode(visit) => {
                    self.pipeline.encode(now, &self.sources[visit.name()], visit)
                }
                other => return Some(other),
            }
        }
        self.pipeline.note_full(now);
        None
    }

    /// Sends as many runs as the rate allows and the socket takes now. Each is charged once, and
    /// counted once it has gone.
    fn transmit(&mut self, now: Instant) -> Result<(), Failure> {
        let mut batches = Vec::new();
        for run in self.pipeline.ready() {
            if batches.len() == self.charged.len() {
                if now < self.sender.free_at() {
                    break;
                }
                let (len, datagrams) = (run.bytes.len(), run.datagrams().len());
                let wire_bytes = self.sender.count_sent(now, run);
                self.charged.push_back(Charged { len, datagrams, wire_bytes });
            }
            batches.push(Batch { bytes: run.bytes, segment_len: run.datagram_len });
        }
        if batches.is_empty() {
            return Ok(());
        }
        let result = self.socket.try_send(&batches, &mut self.gone);
        while let Some(run) = self.charged.front().filter(|run| run.len <= self.gone) {
            self.gone -= run.len;
            self.bytes_sent += run.len as u64;
            self.failing = false;
            self.view.count_sent(now, run.datagrams, run.wire_bytes);
            self.charged.pop_front();
            self.pipeline.advance();
            self.too_large_since = None;
        }
        result.or_else(|error| self.send_failed(now, &error))
    }

    fn send_failed(&mut self, now: Instant, error: &SendError) -> Result<(), Failure> {
        self.view.send_failed(now, error);
        self.failing = self.socket.is_blocked();
        if matches!(error, SendError::TooLarge(_))
            && now - *self.too_large_since.get_or_insert(now) >= TOO_LARGE_PATIENCE
        {
            return Err(Failure::system("go on sending")(io::Error::other(error.to_string())));
        }
        Ok(())
    }

    fn read_reports(&mut self, now: Instant) {
        let (mailbox, mut buffer) = (self.socket.mailbox(), [0; 1500]);
        for _ in 0..REPORTS_PER_TURN {
            let Some((from, datagram)) = mailbox.try_recv(&mut buffer) else { break };
            let handled = self.sender.handle(now, from, datagram);
            if let Ok(Some(reply)) = &handled {
                mailbox.try_send(from, reply);
            }
            self.view.count_report(from, handled.map(drop));
        }
    }

    fn take(&mut self, news: News) -> Result<(), Failure> {
        match news {
            News::Publish(source) => {
                let publication = source.publication().clone();
                self.withdraw(&publication.name);
                self.view.published(&publication);
                self.sources.insert(publication.name.clone(), source);
                self.sender.publish(publication);
            }
            News::Withdraw(name) => self.withdraw(&name),
            News::Broken(source, error) => self.broken(&source, error)?,
        }
        Ok(())
    }

    fn broken(&mut self, source: &Arc<Source>, error: Arc<SourceError>) -> Result<(), Failure> {
        let name = &source.publication().name;
        // Another name may have the same content, and must not inherit the failed block.
        self.pipeline.cache.forget(source.publication().manifest.transfer());
        if self.sources.get(name).is_some_and(|current| Arc::ptr_eq(current, source)) {
            self.withdraw(name);
            self.feed.give_back(name, error)?;
        }
        Ok(())
    }

    fn withdraw(&mut self, name: &Name) {
        if let Some(source) = self.sources.remove(name) {
            self.sender.withdraw(name);
            self.pipeline.cache.forget(source.publication().manifest.transfer());
            self.view.withdrawn(name);
        }
    }
}
