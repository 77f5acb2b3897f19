//! Decoding and verifying a stream's blocks in order, and writing those that hold.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use zdf_codec::repair::Workspace;

use super::collector::Collector;
use super::event::Failure;
use super::job::Sink;
use crate::delta::parcel::Parcel;
use crate::ids::PublicationId;
use crate::stream::description::MAX_BLOCK_LEN;
use crate::stream::header::{self, Header};
use crate::wire::stream::Mark;
use crate::{ContentHash, PublicKey};

/// A write to a pipe returns only when its reader has made room for all of it. In pieces of this
/// length, a slow reader is seen to get further.
const PIECE_LEN: usize = 128 << 10;

/// Checks that blocks are a stream's own, and in their places.
pub(super) struct Verifier {
    pub(super) stream: PublicationId,
    pub(super) signer: Option<PublicKey>,
    /// Where the last verified block ends.
    pub(super) next: Mark,
    /// Of the stream so far. After a gap there is none.
    hasher: Option<blake3::Hasher>,
}

impl Verifier {
    pub(super) fn new(stream: PublicationId, signer: Option<PublicKey>) -> Self {
        Self { stream, signer, next: Mark::default(), hasher: Some(blake3::Hasher::new()) }
    }

    pub(super) fn has_gaps(&self) -> bool {
        self.hasher.is_none()
    }

    /// The header and what follows it, if the header is that of block `number`.
    fn split<'a>(&self, number: u64, block: &'a [u8]) -> Option<(Header, &'a [u8])> {
        let (head, rest) = block.split_first_chunk()?;
        let header = Header::from_bytes(head, self.stream, self.signer)?;
        let Mark { block, offset } = header.start;
        let is_in_place = match number == self.next.block {
            true => offset == self.next.offset,
            false => offset >= self.next.offset,
        };
        (block == number && is_in_place).then_some((header, rest))
    }

    /// Moves past a block, if `bytes` are the ones that its header names.
    fn pass(&mut self, header: &Header, bytes: &[u8]) -> Option<()> {
        let Mark { block, offset } = header.start;
        let end =
            Mark { block: block.checked_add(1)?, offset: offset.checked_add(header.len.into())? };
        let mut hasher = self.hasher.clone().filter(|_| header.start == self.next);
        let is_genuine = match &mut hasher {
            Some(hasher) => hasher.update(bytes).finalize() == header.running_hash.0,
            None => header.hash.matches(bytes, self.signer),
        };
        (is_genuine && bytes.len() == header.len as usize)
            .then(|| (self.next, self.hasher) = (end, hasher))
    }
}

/// Why a job stopped at a block.
pub(super) enum Stop<E> {
    Spoiled(u64),
    /// It was the last, and has the stream's hash.
    Ended(ContentHash),
    Failed(Failure<E>),
}

/// All that is needed to write a stream. It travels with each job.
pub(super) struct Writer<S> {
    pub(super) sink: S,
    pub(super) verifier: Verifier,
    max_size: Option<u64>,
    /// The bytes that the sink has taken.
    written: Arc<AtomicU64>,
    /// The gaps that have been skipped and not yet told.
    pub(super) gaps: Vec<Range<u64>>,
    pub(super) source_packets: u64,
    pub(super) packets_used: u64,
    pub(super) received_bytes: u64,
    scratch: Vec<u8>,
    workspace: Workspace,
}

impl<S: Sink> Writer<S> {
    pub(super) fn new(
        sink: S,
        verifier: Verifier,
        max_size: Option<u64>,
        written: Arc<AtomicU64>,
    ) -> Self {
        let (gaps, source_packets, packets_used, received_bytes, scratch, workspace) =
            Default::default();
        Self {
            sink,
            verifier,
            max_size,
            written,
            gaps,
            source_packets,
            packets_used,
            received_bytes,
            scratch,
            workspace,
        }
    }

    pub(super) fn write(
        &mut self,
        number: u64,
        block: &mut Collector,
    ) -> Result<(), Stop<S::Error>> {
        let (source_packets, packets) = (block.source_packets(), block.packets());
        let received_bytes = packets * block.packet_len();
        let decoded = block.decode(&mut self.scratch, &mut self.workspace);
        let split = decoded.and_then(|block| self.verifier.split(number, block));
        let (header, bytes) = split.ok_or(Stop::Spoiled(number))?;
        let bytes = &*match (header.encoding, header.len as usize) {
            (header::PLAIN, _) => Cow::Borrowed(bytes),
            (header::PARCEL, len) => {
                let unpacked = (len <= MAX_BLOCK_LEN).then(|| Parcel::unpack(bytes, len));
                Cow::Owned(unpacked.flatten().ok_or(Stop::Spoiled(number))?)
            }
            (unknown, _) => return Err(Stop::Failed(Failure::Encoding(unknown))),
        };
        let gap = self.verifier.next.offset..header.start.offset;
        self.verifier.pass(&header, bytes).ok_or(Stop::Spoiled(number))?;
        self.gaps.extend(Some(gap).filter(|gap| !gap.is_empty()));
        if let Some(limit) = self.max_size.filter(|&limit| self.verifier.next.offset > limit) {
            return Err(Stop::Failed(Failure::TooLong(limit)));
        }
        let mut offset = header.start.offset;
        for piece in bytes.chunks(PIECE_LEN) {
            self.sink.write(offset, piece).map_err(|error| Stop::Failed(Failure::Sink(error)))?;
            offset += piece.len() as u64;
            self.written.fetch_add(piece.len() as u64, Relaxed);
        }
        self.source_packets += source_packets as u64;
        self.packets_used += packets as u64;
        self.received_bytes += received_bytes as u64;
        if header.is_last { Err(Stop::Ended(header.running_hash)) } else { Ok(()) }
    }
}
