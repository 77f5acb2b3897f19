//! The slow part of receiving, as values that can run on any thread.

use std::sync::Arc;
use std::time::Instant;

use zdf_codec::Workspace;

use super::publications::PublicationKey;
use super::store::{Fault, Held, Presence, Spool, Store};
use crate::block::chunk::{self, Chunk};
use crate::block::decoder::{BlockDecoder, Decoded};
use crate::content::READ_SKEW;
use crate::{BlockNo, Manifest, Publication, TransferId};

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
    Flush(Batch<P>),
    Attempt(Batch<P>, Box<Attempt>),
    Deliver(TransferId, Arc<P>, Publication),
    Discard(Arc<P>),
}

/// A spool, and what earlier receivers left in it.
pub(super) struct Opened<P> {
    pub(super) spool: P,
    /// How many packets each verified block took.
    pub(super) verified: Vec<(BlockNo, u32)>,
    /// How many intact packets each of the others has.
    pub(super) started: Vec<(BlockNo, u16)>,
}

impl<P: Spool> Opened<P> {
    fn survey(spool: P) -> Result<Self, P::Error> {
        let (mut verified, mut started, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        for (block, held) in spool.survey()? {
            match held {
                Held::Verified { packets_used } => verified.push((block, packets_used)),
                Held::Packets => {
                    bytes.resize(READ_SKEW, 0);
                    spool.read(block, &mut bytes)?;
                    let packets = chunk::spooled_packets(&bytes[READ_SKEW..]).count();
                    started.push((block, packets.try_into().unwrap_or(u16::MAX)));
                }
            }
        }
        Ok(Self { spool, verified, started })
    }
}

pub(super) enum Finished<P, E> {
    Examined(PublicationKey, Result<Presence, Fault<E>>),
    Opened(PublicationKey, Result<Opened<P>, Fault<E>>),
    Flushed(Batch<P>, Result<(), E>),
    Attempted(Batch<P>, Box<Attempt>, Result<Attempted, E>),
    Delivered(TransferId, Result<(), Fault<E>>),
    Discarded,
}

/// The packets of one block that are still in memory, and the spool that has the others.
pub(super) struct Batch<P> {
    pub(super) transfer: TransferId,
    pub(super) block: BlockNo,
    pub(super) spool: Arc<P>,
    pub(super) chunks: Vec<Chunk>,
}

pub(super) struct Attempt {
    pub(super) manifest: Manifest,
    pub(super) decoder: Option<BlockDecoder>,
    /// Whether the spool has any packets of the block.
    pub(super) spooled: bool,
    /// How many packets the receiver believes there are.
    pub(super) counted: u16,
    /// The fewest packets to try, and the most to keep if they fail.
    pub(super) least: u16,
    pub(super) most: u16,
    pub(super) scratch: Scratch,
}

/// The memory of one attempt. Reusing it spares page faults that cost more than the decoding.
#[derive(Default)]
pub(super) struct Scratch {
    spooled: Vec<u8>,
    workspace: Workspace,
}

pub(super) enum Attempted {
    Verified {
        packets_used: u32,
    },
    Short {
        packets: u16,
    },
    /// The packets are gone, because they gave a wrong block or will never give one.
    Spoiled,
}

impl<S: Store> Job<S> {
    /// Does the work.
    pub fn run(self) -> Outcome<S> {
        let result = match self.task {
            Task::Examine(key, publication) => {
                Finished::Examined(key, self.store.examine(&publication))
            }
            Task::Open(key, publication) => {
                let survey = |spool| Ok(Opened::survey(spool)?);
                Finished::Opened(key, self.store.open(&publication).and_then(survey))
            }
            Task::Flush(mut batch) => {
                let sealed: Vec<_> = batch.chunks.iter_mut().map(Chunk::seal).collect();
                let result = batch.spool.append(batch.block, &sealed);
                Finished::Flushed(batch, result)
            }
            Task::Attempt(batch, mut attempt) => {
                let result = attempt.run(&batch);
                Finished::Attempted(batch, attempt, result)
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

impl Attempt {
    fn run<P: Spool>(&mut self, batch: &Batch<P>) -> Result<Attempted, P::Error> {
        let Batch { block, ref spool, ref chunks, .. } = *batch;
        let Scratch { spooled, workspace } = &mut self.scratch;
        let geometry = self.manifest.geometry();
        spooled.resize(READ_SKEW, 0);
        if self.spooled {
            spool.read(block, spooled)?;
        }
        let packets = chunk::spooled_packets(&spooled[READ_SKEW..])
            .chain(chunks.iter().flat_map(Chunk::packets));
        let decoder = self.decoder.get_or_insert_with(|| BlockDecoder::new(&geometry, block));

        let attempted =
            match decoder.attempt(packets.take(self.most.into()), self.least.into(), workspace) {
                Decoded::Short { packets, offered } if offered < self.most.into() => {
                    return Ok(Attempted::Short { packets: packets as u16 });
                }
                Decoded::Short { .. } | Decoded::Unsound => Attempted::Spoiled,
                Decoded::Block { bytes, packets_used } => {
                    let (data, proof) =
                        bytes[..geometry.coded_len(block)].split_at(geometry.data_len(block));
                    if self.manifest.verifies(block, data, proof) {
                        spool.keep(block, data, proof, packets_used as u32)?;
                        Attempted::Verified { packets_used: packets_used as u32 }
                    } else {
                        Attempted::Spoiled
                    }
                }
            };
        if self.spooled {
            spool.clear(block)?;
        }
        Ok(attempted)
    }
}
