//! Bursts on their way to the socket: encoded in parallel, sent in order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{JoinHandle, spawn_blocking};
use zdf_proto::{Batch, BlockEncoder, Burst, Order};

use super::cache::{Block, Cache};
use crate::error::source::SourceError;
use crate::pool;
use crate::source::Content;

/// The kernel copies fastest to the start of one.
const CACHE_LINE: usize = 64;
/// Enough to keep the socket busy while a block is being read, and still only some 20 ms ahead.
const DEPTH: usize = 8;
/// Whatever goes out at full rate keeps the pipeline full. After this long with room, it is idle.
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// An idle sender keeps the blocks that it has used within this time. At the usual idle rate that
/// is one or two, and at a high one it is as many as would otherwise be read over and over.
const IDLE_KEEPS: Duration = Duration::from_millis(500);

/// After a block has been needed whole, the next ones are likely to be for this long.
const REPAIRING: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Pipeline {
    queue: VecDeque<Stage>,
    /// How many batches of the first burst have gone.
    batches_sent: usize,
    /// How many bursts have ever been queued.
    queued: u64,
    spare: Vec<Burst>,
    last_full: Option<Instant>,
    /// When an order was last for anything but source packets.
    last_coded: Option<Instant>,
    pub(super) cache: Cache,
}

type Encoding = JoinHandle<Result<Burst, Arc<SourceError>>>;

enum Stage {
    Encoding(Arc<Content>, Encoding),
    Ready(Burst),
}

impl Pipeline {
    pub(super) fn has_room(&self) -> bool {
        self.queue.len() < DEPTH
    }

    /// Notes that more could be sent than the rate or the socket allows.
    pub(super) fn note_full(&mut self, now: Instant) {
        self.last_full = Some(now);
    }

    pub(super) fn last_full(&self) -> Option<Instant> {
        self.last_full
    }

    /// Frees the memory that only a sender at full rate has a use for.
    pub(super) fn shrink_if_idle(&mut self, now: Instant) {
        let last_full = *self.last_full.get_or_insert(now);
        if now - last_full >= IDLE_AFTER {
            self.spare.clear();
            self.cache.drop_older_than(now.checked_sub(IDLE_KEEPS).unwrap_or(now));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Stands for all that is queued now.
    pub(super) fn mark(&self) -> u64 {
        self.queued
    }

    pub(super) fn has_passed(&self, mark: u64) -> bool {
        self.queued - self.queue.len() as u64 >= mark
    }

    pub(super) fn push(&mut self, burst: Burst) {
        self.queued += 1;
        self.queue.push_back(Stage::Ready(burst));
    }

    pub(super) fn start_encoding(&mut self, now: Instant, content: &Arc<Content>, order: Order) {
        let work = self.spawn_encoding(now, Arc::clone(content), order);
        self.queued += 1;
        self.queue.push_back(Stage::Encoding(Arc::clone(content), work));
    }

    fn spawn_encoding(&mut self, now: Instant, content: Arc<Content>, order: Order) -> Encoding {
        let mut burst = self.spare.pop().unwrap_or_default();
        if let Some(parcel) = order.parcel() {
            return spawn_blocking(move || {
                order.encode(&parcel, &mut burst);
                Ok(burst)
            });
        }
        let (number, geometry) = (order.block(), content.hash_tree().geometry());
        let (range, verify) = (order.source_range(&geometry), content.needs_verifying(number));
        if range.is_none() {
            self.last_coded = Some(now);
        }
        let repairing = self.last_coded.is_some_and(|at| now - at < REPAIRING);
        match range.filter(|_| !repairing && !verify && !content.is_in_doubt()) {
            Some(range) => spawn_blocking(move || encode_source(&content, range, order, burst)),
            None => {
                let block = self.cache.block(now, order.transfer(), number, geometry, verify);
                spawn_blocking(move || encode(&content, &block, order, burst))
            }
        }
    }

    /// Waits for the first burst to be encoded; for ever if none is being encoded. Cancel-safe.
    pub(super) async fn encoded(&mut self) -> Result<(), (Arc<Content>, Arc<SourceError>)> {
        let Some(Stage::Encoding(content, work)) = self.queue.front_mut() else {
            return std::future::pending().await;
        };
        let result = pool::joined(work.await).map_err(|error| (Arc::clone(content), error));
        self.queue.pop_front();
        result.map(|burst| self.queue.push_front(Stage::Ready(burst)))
    }

    /// The batches that can go now.
    pub(super) fn ready(&self) -> impl Iterator<Item = Batch<'_>> {
        let first = match self.queue.front() {
            Some(Stage::Ready(burst)) => Some(burst),
            _ => None,
        };
        first.into_iter().flat_map(Burst::batches).skip(self.batches_sent)
    }

    /// Notes that the first of the ready batches has gone.
    pub(super) fn advance(&mut self) {
        self.batches_sent += 1;
        if self.ready().next().is_none()
            && let Some(Stage::Ready(burst)) = self.queue.pop_front()
        {
            self.batches_sent = 0;
            self.spare.truncate(DEPTH);
            self.spare.push(burst);
        }
    }
}

/// A block's way from its source to datagrams. The first two steps are skipped while it is cached.
fn encode(
    content: &Content,
    block: &Block,
    order: Order,
    mut burst: Burst,
) -> Result<Burst, Arc<SourceError>> {
    let number = order.block();
    // The bytes are read straight into the encoder's memory, and precoded there.
    let read = |data: &mut [u8]| content.read(number, data, block.verified);
    let precode = |memory| BlockEncoder::read(content.hash_tree(), number, memory, read);
    order.encode(block.get_or_load(precode)?, &mut burst);
    content.count_sent(number, burst.batches().map(|batch| batch.bytes.len()).sum());
    Ok(burst)
}

/// The short way for source packets that no host is likely to lose: they never leave the core's cache.
fn encode_source(
    content: &Content,
    range: Range<u64>,
    order: Order,
    mut burst: Burst,
) -> Result<Burst, Arc<SourceError>> {
    thread_local!(static MEMORY: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    let (number, len) = (order.block(), (range.end - range.start) as usize);
    MEMORY.with_borrow_mut(|memory| {
        memory.resize(memory.len().max(len + CACHE_LINE), 0);
        let start = memory.as_ptr().align_offset(CACHE_LINE);
        let data = &mut memory[start..][..len];
        content.read_part(number, range.start, data)?;
        order.encode_source(content.hash_tree(), data, &mut burst);
        content.count_sent(number, burst.batches().map(|batch| batch.bytes.len()).sum());
        Ok(burst)
    })
}
