//! The stream that is being taken: from the opening of its sink to its end.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::assembly::Assembly;
use super::event::{Event, Failure};
use super::job::{Destination, ErrorOf, Finished, Task};
use super::peer::Peer;
use super::writer::{Stop, Verifier, Writer};
use crate::ids::PublicationId;
use crate::stream::Description;
use crate::wire::stream::{Phase, Status};
use crate::{Fault, PublicKey, Publication, Summary};

pub(super) type Events<D> = VecDeque<Event<ErrorOf<D>>>;

/// The rules for one stream.
pub(super) struct Terms {
    pub(super) signer: Option<PublicKey>,
    pub(super) max_size: Option<u64>,
    pub(super) skip_gaps: bool,
    /// Whether packets had gone out before the first announcement that was heard.
    pub(super) joined_midway: bool,
    /// A sender that is silent for this long has died.
    pub(super) patience: Duration,
}

/// Why a stream is no longer taken.
pub(super) enum End<D: Destination> {
    Complete(Box<(Publication, Summary)>),
    Failed(Failure<ErrorOf<D>>),
    /// Before any of it was written.
    Withdrawn,
    Refused(crate::Refusal),
    /// The sink cannot be opened now.
    Deferred,
}

impl<D: Destination> From<Failure<ErrorOf<D>>> for End<D> {
    fn from(failure: Failure<ErrorOf<D>>) -> Self {
        Self::Failed(failure)
    }
}

enum Stage<D: Destination> {
    Opening,
    /// The writer is here unless a job has it.
    Writing(Option<Box<Writer<D::Sink>>>),
    /// The task is here until it is given out.
    Flushing(Option<Task<D>>, Summary),
}

pub(super) struct Download<D: Destination> {
    pub(super) id: PublicationId,
    pub(super) description: Description,
    pub(super) peer: Peer,
    pub(super) assembly: Assembly,
    pub(super) terms: Terms,
    stage: Stage<D>,
    /// How many blocks have been written, and how many bytes.
    pub(super) passed: u64,
    written: Arc<AtomicU64>,
    /// How many had been written at the last look, and since when.
    standing: (u64, Instant),
    /// When the sender was first heard to be sending.
    pub(super) began: Option<Instant>,
}

impl<D: Destination> Download<D> {
    pub(super) fn new(
        (id, description): (PublicationId, Description),
        peer: Peer,
        assembly: Assembly,
        terms: Terms,
    ) -> Self {
        let (stage, written) = (Stage::Opening, Arc::default());
        let (passed, standing, began) = (0, (0, peer.last_heard), None);
        Self { id, description, peer, assembly, terms, stage, passed, written, standing, began }
    }

    pub(super) fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    /// `None` until the sink is open, so that no sender counts a host that then refuses.
    pub(super) fn status(&self) -> Option<Status> {
        match self.stage {
            Stage::Opening => None,
            Stage::Writing(_) => Some(Status::Receiving),
            Stage::Flushing(..) => Some(Status::Flushing),
        }
    }

    /// When the sender will count as dead. A reader that is still reading gets what has arrived,
    /// and one that is not may take any time only if all of the stream has.
    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Opening | Stage::Flushing(..) => None,
            Stage::Writing(None) if self.peer.phase == Phase::Ended && self.assembly.is_whole() => {
                None
            }
            Stage::Writing(None) => {
                self.peer.last_heard.max(self.standing.1).checked_add(self.terms.patience)
            }
            Stage::Writing(_) if self.has_begun() => {
                self.peer.last_heard.checked_add(self.terms.patience)
            }
            Stage::Writing(_) => Some(self.peer.gone_at()),
        }
    }

    fn has_begun(&self) -> bool {
        self.began.is_some() || self.peer.oldest.block > 0
    }

    /// The next job, if there is one. All that has arrived is written before the stream fails for
    /// want of more.
    pub(super) fn next_task(
        &mut self,
        now: Instant,
        events: &mut Events<D>,
    ) -> Result<Option<Task<D>>, End<D>> {
        if self.written() != self.standing.0 {
            self.standing = (self.written(), now);
        }
        let is_overdue = self.deadline().is_some_and(|deadline| now >= deadline);
        let (slot, offset) = match &mut self.stage {
            Stage::Flushing(task, _) => return Ok(task.take()),
            Stage::Writing(None) if is_overdue => {
                return Err(End::Failed(match self.peer.phase {
                    Phase::Aborted => Failure::Aborted,
                    Phase::Ended => Failure::LeftBehind,
                    Phase::Waiting | Phase::Sending => Failure::Silence(self.terms.patience),
                }));
            }
            Stage::Opening | Stage::Writing(None) => return Ok(None),
            Stage::Writing(slot) => {
                let offset = slot.as_ref().map_or(0, |writer| writer.verifier.next.offset);
                (slot, offset)
            }
        };
        if self.terms.skip_gaps && self.assembly.is_at_gap() {
            self.assembly.skip_gap();
        }
        let blocks = self.assembly.lend();
        if let Some(writer) = slot.take_if(|_| !blocks.is_empty()) {
            return Ok(Some(Task::Write(writer, blocks)));
        }
        let end = match self.peer.phase {
            Phase::Aborted if !self.has_begun() => End::Withdrawn,
            _ if is_overdue && !self.has_begun() => End::Withdrawn,
            _ if self.assembly.is_at_gap()
                && self.terms.joined_midway
                && !self.assembly.has_lent() =>
            {
                Failure::Late.into()
            }
            _ if self.assembly.is_at_gap() => Failure::Gap.into(),
            Phase::Ended => Failure::Gap.into(),
            Phase::Aborted => Failure::Aborted.into(),
            _ if is_overdue => Failure::Silence(self.terms.patience).into(),
            Phase::Waiting | Phase::Sending => return Ok(None),
        };
        self.tell_gap(offset..self.peer.oldest.offset, events);
        Err(end)
    }

    fn tell_gap(&self, gap: Range<u64>, events: &mut Events<D>) {
        if !gap.is_empty() {
            let name = self.description.name.clone();
            events.push_back(Event::Gap { name, offset: gap.start, bytes: gap.end - gap.start });
        }
    }

    /// Takes what came of a job.
    pub(super) fn finish(
        &mut self,
        now: Instant,
        result: Finished<D>,
        events: &mut Events<D>,
    ) -> Result<(), End<D>> {
        match result {
            Finished::Opened(Ok(sink)) => {
                let verifier = Verifier::new(self.id, self.terms.signer);
                let writer = Writer::new(sink, verifier, self.terms.max_size, self.written.clone());
                self.stage = Stage::Writing(Some(writer.into()));
                events.push_back(Event::Started(self.description.clone()));
                Ok(())
            }
            Finished::Opened(Err(Fault::Refused(reason))) => Err(End::Refused(reason)),
            Finished::Opened(Err(Fault::Busy)) => Err(End::Deferred),
            Finished::Written(mut writer, blocks, stop) => {
                writer.gaps.drain(..).for_each(|gap| self.tell_gap(gap, events));
                let spoiled =
                    if let Some(Stop::Spoiled(block)) = stop { Some(block) } else { None };
                self.assembly.take_back(blocks, spoiled);
                self.passed = writer.verifier.next.block;
                self.go_on(now, writer, stop, events)
            }
            Finished::Flushed(Ok(publication)) => {
                let Stage::Flushing(_, summary) = self.stage else { return Ok(()) };
                let time = now - self.began.unwrap_or(now);
                Err(End::Complete(Box::new((publication, Summary { time, ..summary }))))
            }
            Finished::Opened(Err(Fault::Failed(error))) | Finished::Flushed(Err(error)) => {
                Err(Failure::Sink(error).into())
            }
            Finished::Discarded => Ok(()),
        }
    }

    fn go_on(
        &mut self,
        now: Instant,
        writer: Box<Writer<D::Sink>>,
        stop: Option<Stop<ErrorOf<D>>>,
        events: &mut Events<D>,
    ) -> Result<(), End<D>> {
        let result = match stop {
            Some(Stop::Ended(hash)) if !writer.verifier.has_gaps() => {
                let publication = self.description.publication(writer.verifier.next.offset, hash);
                let Writer { sink, source_packets, packets_used, received_bytes, .. } = *writer;
                let (time, packets_lost) = (now - self.began.unwrap_or(now), self.peer.lost());
                let summary = Summary {
                    time,
                    source_packets,
                    packets_used,
                    packets_lost,
                    reused_bytes: 0,
                    received_bytes,
                };
                self.stage = Stage::Flushing(Some(Task::Finish(sink, publication)), summary);
                return Ok(());
            }
            Some(Stop::Ended(_)) => Err(Failure::Gap.into()),
            Some(Stop::Failed(failure)) => Err(failure.into()),
            Some(Stop::Spoiled(block)) => {
                events.push_back(Event::Spoiled { name: self.description.name.clone(), block });
                Ok(())
            }
            None => Ok(()),
        };
        self.stage = Stage::Writing(Some(writer));
        result
    }

    /// The sink, unless a job has it.
    pub(super) fn take_sink(&mut self) -> Option<D::Sink> {
        match std::mem::replace(&mut self.stage, Stage::Opening) {
            Stage::Writing(writer) => writer.map(|writer| writer.sink),
            Stage::Flushing(Some(Task::Finish(sink, _)), _) => Some(sink),
            Stage::Opening | Stage::Flushing(..) => None,
        }
    }
}
