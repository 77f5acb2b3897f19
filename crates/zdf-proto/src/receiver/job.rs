//! The slow part of receiving, as values that can run on any thread.

use std::sync::Arc;
use std::time::Instant;

use super::attempt::{Attempt, Attempted};
use super::counts::Detail;
use super::patching::patch::{Patch, Patched};
use super::patching::scan::{self, Scan, Scanned};
use super::publications::PublicationKey;
use super::store::{Fault, Held, Presence, Spool, Store};
use super::unwritten::Unwritten;
use crate::block::chunk;
use crate::block::holdings::Holdings;
use crate::block::packet::RepairableBlock;
use crate::content::READ_SKEW;
use crate::{BlockNo, Geometry, Publication, TransferId};

/// Work that blocks. Give what [`run`](Self::run) returns to
/// [`Receiver::finish`](crate::Receiver::finish).
pub struct Job<S: Store> {
    pub(super) issued: Instant,
    pub(super) store: Arc<S>,
    pub(super) task: Task<S::Spool>,
}

/// What came of a [`Job`].
pub struct Outcome<S: Store> {
    pub(super) issued: Instant,
    pub(super) result: Finished<S::Spool, S::Error>,
}

pub(super) enum Task<P> {
    Examine(PublicationKey, Publication),
    Open(PublicationKey, Publication),
    Flush(Unwritten<P>, Option<Geometry>),
    Attempt(Unwritten<P>, Box<Attempt>),
    Scan(Box<Scan>),
    Patch(TransferId, Arc<P>, Box<Patch>),
    Deliver(TransferId, Arc<P>, Publication),
    Discard(Arc<P>),
}

/// A spool, and what earlier receivers left in it.
pub(super) struct Opened<P> {
    pub(super) spool: P,
    /// How many packets each verified block took.
    pub(super) verified: Vec<(BlockNo, u32)>,
    /// How many intact packets each of the others has, and which source packets.
    pub(super) started: Vec<(BlockNo, u16, Option<Detail>)>,
}

impl<P: Spool> Opened<P> {
    fn survey(spool: P, geometry: &Geometry) -> Result<Self, P::Error> {
        let (mut verified, mut started, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        for (block, held) in spool.survey()? {
            match held {
                Held::Verified { packets_used } => verified.push((block, packets_used)),
                Held::Packets => {
                    bytes.resize(READ_SKEW, 0);
                    spool.read(block, &mut bytes)?;
                    let entries = || chunk::spooled_entries(&bytes[READ_SKEW..]);
                    let holdings =
                        RepairableBlock::of(geometry, block).map(|it| Holdings::of(it, entries()));
                    let packets =
                        holdings.as_ref().map_or_else(|| entries().count(), Holdings::len);
                    let detail = holdings.and_then(Detail::of);
                    started.push((block, packets.try_into().unwrap_or(u16::MAX), detail));
                }
            }
        }
        Ok(Self { spool, verified, started })
    }
}

pub(super) enum Finished<P, E> {
    /// With whether the store has a basis for it.
    Examined(PublicationKey, Result<Presence, Fault<E>>, bool),
    Opened(PublicationKey, Result<Opened<P>, Fault<E>>),
    Flushed(Unwritten<P>, Result<(), E>),
    Attempted(Unwritten<P>, Box<Attempt>, Result<Attempted, E>),
    Scanned(Box<Scan>, Scanned),
    Patched(TransferId, Box<Patch>, Result<Patched, E>),
    Delivered(TransferId, Result<(), Fault<E>>),
    Discarded,
}

impl<S: Store> Job<S> {
    /// Does the work.
    pub fn run(self) -> Outcome<S> {
        let result = match self.task {
            Task::Examine(key, publication) => {
                let presence = self.store.examine(&publication);
                let has_basis = matches!(presence, Ok(Presence::Missing))
                    && scan::has_basis(&*self.store, &publication);
                Finished::Examined(key, presence, has_basis)
            }
            Task::Open(key, publication) => {
                let survey = |spool| Ok(Opened::survey(spool, &publication.manifest.geometry())?);
                Finished::Opened(key, self.store.open(&publication).and_then(survey))
            }
            Task::Flush(mut unwritten, place_in) => {
                let result = unwritten.flush(place_in);
                Finished::Flushed(unwritten, result)
            }
            Task::Attempt(mut unwritten, mut attempt) => {
                let result = attempt.run(&mut unwritten);
                Finished::Attempted(unwritten, attempt, result)
            }
            Task::Scan(scan) => {
                let scanned = scan.run(&*self.store);
                Finished::Scanned(scan, scanned)
            }
            Task::Patch(transfer, spool, mut patch) => {
                let result = patch.run(&*spool);
                Finished::Patched(transfer, patch, result)
            }
            Task::Deliver(transfer, spool, publication) => {
                Finished::Delivered(transfer, self.store.deliver(&spool, &publication))
            }
            Task::Discard(spool) => {
                spool.discard();
                Finished::Discarded
            }
        };
        Outcome { issued: self.issued, result }
    }
}
