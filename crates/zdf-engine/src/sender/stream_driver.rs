//! The loop that sends a stream.
//!
//! Most of its packets are plain copies, so it makes them itself, just before they leave.

use std::sync::Arc;
use std::time::{Duration, Instant};

use zdf_proto::stream::{self, Block, SenderOptions, Step};
use zdf_proto::{Burst, SenderConfig};

use super::driver::{REFRESH_INTERVAL, StatusSlot};
use super::outlet::Outlet;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Ending, Event, SenderStatus, Warning, emit, warn};
use crate::net::SendSocket;
use crate::source::{Feed, StreamSource};
use crate::worker::Link;

/// Time to tell the receivers that the stream stops before its end.
const ABORTING_TIME: Duration = Duration::from_millis(500);

pub(super) struct StreamDriver {
    sender: stream::Sender,
    outlet: Outlet,
    feed: Feed,
    burst: Burst,
    /// How many of its batches have gone.
    batches_sent: usize,
    /// When sending began, once it has.
    began: Option<Instant>,
    last_busy: Instant,
    next_refresh: Instant,
    status: StatusSlot,
}

impl StreamDriver {
    pub(super) fn new(
        (config, options): (SenderConfig, SenderOptions),
        socket: SendSocket,
        source: StreamSource,
        status: StatusSlot,
    ) -> Result<Self, Error> {
        let (now, outlet) = (Instant::now(), Outlet::new(&config, socket));
        let sender = stream::Sender::new(now, source.description.clone(), config, options);
        emit(Event::StreamAnnounced(source.description.clone()));
        Ok(Self {
            feed: source.feed(sender.cutter()).map_err(Error::Start)?,
            sender,
            outlet,
            burst: Burst::default(),
            batches_sent: 0,
            began: None,
            last_busy: now,
            next_refresh: now,
            status,
        })
    }

    pub(super) async fn run(
        mut self,
        time_left: Option<Duration>,
        link: &Link,
    ) -> Result<Ending, Error> {
        let time_up = tokio::time::sleep(time_left.unwrap_or(Duration::MAX));
        let ending = tokio::select! {
            biased;
            () = link.cancelled() => Ok(Ending::Cancelled),
            () = time_up => Ok(Ending::TimeUp),
            ending = self.send() => ending,
        };
        if let Ok(Ending::Cancelled | Ending::TimeUp) | Err(_) = ending {
            self.sender.abort();
            let _ = tokio::time::timeout(ABORTING_TIME, self.send()).await;
        }
        self.publish_status(Instant::now());
        ending
    }

    /// Cancel-safe.
    async fn send(&mut self) -> Result<Ending, Error> {
        loop {
            let now = Instant::now();
            self.outlet.read_reports(|from, datagram| self.sender.handle(now, from, datagram));
            let step = self.step(now);
            self.tell(now);
            let wake = match step {
                Step::Send => self.sender.free_at(),
                Step::Wait(until) => until,
                Step::End(stream::Ending::Delivered) => return Ok(Ending::Delivered),
                Step::End(stream::Ending::Spent) => return Ok(Ending::Spent),
                Step::End(stream::Ending::LeftBehind(hosts)) => {
                    return Ok(Ending::LeftBehind { hosts });
                }
                Step::End(stream::Ending::Aborted) => return Ok(Ending::Cancelled),
            };
            self.feed.set_hungry(self.sender.is_hungry());
            self.feed.offer(|| self.sender.take_spare());

            let is_blocked = self.outlet.socket.is_blocked();
            let wake = if is_blocked { self.next_refresh } else { wake.min(self.next_refresh) };
            tokio::select! {
                biased;
                Some(block) = self.feed.blocks.recv(), if self.sender.has_room() => self.take(block)?,
                // tokio's timer would round even a time that has passed up to a millisecond.
                () = tokio::task::yield_now(), if wake <= now && !is_blocked => self.transmit()?,
                unblocked = self.outlet.socket.unblocked() => match unblocked {
                    Ok(()) => self.transmit()?,
                    Err(error) => self.outlet.send_failed(Instant::now(), error)?,
                },
                () = self.outlet.socket.control().readable(), if wake > now => {}
                () = tokio::time::sleep_until(wake.into()), if wake > now => {}
            }
        }
    }

    /// Asks the state machine for more once all has gone, and the rate allows more.
    fn step(&mut self, now: Instant) -> Step {
        if self.batches_sent < self.burst.batches().count() {
            self.last_busy = now;
            return Step::Send;
        }
        if now < self.sender.free_at() {
            return Step::Wait(self.sender.free_at());
        }
        let step = self.sender.poll(now, &mut self.burst);
        if step == Step::Send {
            self.batches_sent = 0;
        }
        step
    }

    fn transmit(&mut self) -> Result<(), Error> {
        let (now, sender) = (Instant::now(), &mut self.sender);
        let charge = |batch| (now >= sender.free_at()).then(|| sender.count_sent(now, batch));
        let ready = self.burst.batches().skip(self.batches_sent);
        self.batches_sent += self.outlet.transmit(now, ready, charge)?;
        Ok(())
    }

    fn take(&mut self, block: Result<Block, SourceError>) -> Result<(), Error> {
        let block = block?;
        if let Some((bytes, hash)) = block.end() {
            emit(Event::StreamRead { bytes, hash });
        }
        self.sender.push(block);
        Ok(())
    }

    fn tell(&mut self, now: Instant) {
        if self.began.is_none() && self.sender.has_started() {
            self.began = Some(now);
            emit(Event::StreamBegun { hosts: self.sender.hosts().len() });
        }
        while let Some((host, reason)) = self.sender.take_departure() {
            warn(Warning::HostLeftBehind { host, reason });
        }
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH_INTERVAL;
            let (sender, advice) = (&self.sender, &mut self.outlet.advice);
            advice.check_reports(now, sender.hosts().len() > 0, true);
            advice.check_rate(now, sender.slow_host(now), sender.rate());
            self.outlet.watch_interface();
            self.publish_status(now);
        }
    }

    fn publish_status(&self, now: Instant) {
        let status = Arc::new(SenderStatus {
            time: now,
            started: self.began.unwrap_or(now),
            last_busy: self.last_busy,
            publications: 1,
            rate: self.sender.rate(),
            hosts: self.sender.hosts().cloned().collect(),
            hosts_done: self.sender.hosts_done(),
            host_timeout: self.sender.host_timeout(),
            on_air: Vec::new(),
            preparing: 0,
            folder_unreadable: false,
            fleet: self.sender.fleet(now),
            slow_host: self.sender.slow_host(now).cloned(),
            blocked: self.outlet.failing,
            counters: self.outlet.counters.clone(),
        });
        self.status.send_replace(Some(Arc::clone(&status)));
        emit(Event::SenderStatus(status));
    }
}
