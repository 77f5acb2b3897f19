//! The part of the receiver's loop that takes streams.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::JoinSet;
use zdf_proto::stream::{self, Action, Event as Told, Failure, Outcome, ReceiverOptions};
use zdf_proto::{Receiver, ReceiverConfig, Rejected};

use super::driver::Options;
use crate::event::{Event, RefusalReason, StreamProgress};
use crate::net::ControlSocket;
use crate::pool;
use crate::store::Destination;

/// A daemon takes a stream beside its transfers. A single run takes one or the other.
pub(super) struct Streams<D: Destination> {
    pub(super) receiver: stream::Receiver<D>,
    pub(super) jobs: JoinSet<Outcome<D>>,
    /// When a stream was last being taken.
    pub(super) last_busy: Instant,
    is_exclusive: bool,
    /// Whether a stream may have written to the output.
    has_started: bool,
}

impl<D: Destination> Streams<D> {
    pub(super) fn new(options: &Options, config: ReceiverConfig, output: Arc<D>) -> Self {
        let mut own = ReceiverOptions::default();
        (own.skip_gaps, own.patience) = (options.skip_gaps, options.timeout);
        own.needs_start = options.next;
        Self {
            receiver: stream::Receiver::new(config, own, output),
            jobs: JoinSet::new(),
            last_busy: Instant::now(),
            is_exclusive: !options.daemon,
            has_started: false,
        }
    }

    /// Whether transfers must stand still.
    pub(super) fn has_the_output(&self) -> bool {
        self.is_exclusive && (self.has_started || self.receiver.is_busy() || !self.jobs.is_empty())
    }

    /// Takes no stream while a single run is at work on a transfer.
    pub(super) fn give_way_to(&mut self, transfers: &Receiver<D>) {
        let is_taken = transfers.is_working() || transfers.progress().next().is_some();
        self.receiver.set_accepting(!(self.is_exclusive && is_taken));
    }

    pub(super) fn has_wound_down(&self) -> bool {
        self.jobs.is_empty() && !self.receiver.is_busy() && self.receiver.has_reported()
    }

    /// Opens a datagram, and passes it on if it is of a transfer.
    pub(super) fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
        transfers: &mut Receiver<D>,
    ) -> Result<(), Rejected> {
        match self.receiver.handle(now, from, datagram)? {
            Some(other) if !self.has_the_output() => transfers.hear(now, from, other),
            _ => Ok(()),
        }
    }

    pub(super) fn progress(&self) -> Option<StreamProgress> {
        let of = |it: stream::Progress<'_>| StreamProgress {
            stream: it.description.clone(),
            bytes: it.bytes,
        };
        self.receiver.progress().map(of)
    }

    /// Does what is due, up to the next event.
    pub(super) fn act(&mut self, now: Instant, control: &ControlSocket) -> Option<Event> {
        while let Some(outcome) = self.jobs.try_join_next() {
            self.receiver.finish(now, pool::joined(outcome));
        }
        if self.receiver.progress().is_some() {
            self.last_busy = now;
        }
        loop {
            match self.receiver.poll(now)? {
                Action::Run(job) => drop(self.jobs.spawn_blocking(|| job.run())),
                Action::Report(to, datagram) => drop(control.try_send(to, &datagram)),
                Action::Tell(event) => {
                    self.has_started = match event {
                        Told::Started(_) => true,
                        Told::Withdrawn(_) | Told::Failed { failure: Failure::Late, .. } => false,
                        _ => self.has_started,
                    };
                    return Some(translate(event));
                }
            }
        }
    }
}

fn translate(event: Told<crate::StoreError>) -> Event {
    match event {
        Told::Started(stream) => Event::StreamStarted(stream),
        Told::Withdrawn(name) => Event::StreamWithdrawn(name),
        Told::Spoiled { name, block } => {
            Event::Spoiled { name, block: zdf_proto::BlockNo(block as u32) }
        }
        Told::Gap { name, offset, bytes } => Event::Gap { name, offset, bytes },
        Told::Complete { publication, summary } => Event::Complete { publication, summary },
        Told::PassedOver(name) => Event::StreamPassedOver(name),
        Told::Refused { name, reason } => Event::Refused { name, reason: RefusalReason(reason) },
        Told::Failed { name, failure } => Event::StreamFailed { name, failure: Arc::new(failure) },
    }
}
