//! Bursts on their way to the socket: encoded in parallel, sent in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use zdf_proto::{Burst, Run, Visit};

use super::cache::Cache;
use crate::memory::IdleTrim;
use crate::runtime;
use crate::source::{Source, SourceError};

/// Enough to keep the socket busy while a block is being read, and still only some 20 ms ahead.
const DEPTH: usize = 8;
/// Whatever goes out at full rate keeps the pipeline full. After this long with room, it is idle.
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// An idle sender keeps the blocks that it has used within this time. At the usual idle rate that
/// is one or two, and at a high one it is as many as would otherwise be read over and over.
const IDLE_KEEPS: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Pipeline {
    queue: VecDeque<Stage>,
    /// How many runs of the first burst have gone.
    runs_sent: usize,
    spare: Vec<Burst>,
    last_full: Option<Instant>,
    trim: IdleTrim,
    pub(super) cache: Cache,
}

enum Stage {
    Encoding(Arc<Source>, JoinHandle<Result<Burst, Arc<SourceError>>>),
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

    /// Frees the memory that only a sender at full rate has a use for.
    pub(super) fn shrink_if_idle(&mut self, now: Instant) {
        let last_full = *self.last_full.get_or_insert(now);
        if now - last_full >= IDLE_AFTER {
            self.spare.clear();
            self.cache.drop_older_than(now.checked_sub(IDLE_KEEPS).unwrap_or(now));
            self.trim.tend(now, last_full);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn push(&mut self, burst: Burst) {
        self.queue.push_back(Stage::Ready(burst));
    }

    pub(super) fn encode(&mut self, now: Instant, source: &Arc<Source>, visit: Visit) {
        let geometry = source.publication().manifest.geometry();
        let block = self.cache.block(now, visit.transfer(), visit.block(), geometry);
        let (reader, mut burst) = (Arc::clone(source), self.spare.pop().unwrap_or_default());
        let work = tokio::task::spawn_blocking(move || {
            visit.encode(block.load(&reader)?, &mut burst);
            Ok(burst)
        });
        self.queue.push_back(Stage::Encoding(Arc::clone(source), work));
    }

    /// Waits for the first burst to be encoded; for ever if none is being encoded. Cancel-safe.
    pub(super) async fn encoded(&mut self) -> Result<(), (Arc<Source>, Arc<SourceError>)> {
        let Some(Stage::Encoding(source, work)) = self.queue.front_mut() else {
            return std::future::pending().await;
        };
        let result = runtime::joined(work.await).map_err(|error| (Arc::clone(source), error));
        self.queue.pop_front();
        result.map(|burst| self.queue.push_front(Stage::Ready(burst)))
    }

    /// The runs that can go now.
    pub(super) fn ready(&self) -> impl Iterator<Item = Run<'_>> {
        let first = match self.queue.front() {
            Some(Stage::Ready(burst)) => Some(burst),
            _ => None,
        };
        first.into_iter().flat_map(Burst::runs).skip(self.runs_sent)
    }

    /// Notes that the first of the ready runs has gone.
    pub(super) fn advance(&mut self) {
        self.runs_sent += 1;
        if self.ready().next().is_none()
            && let Some(Stage::Ready(burst)) = self.queue.pop_front()
        {
            self.runs_sent = 0;
            self.spare.truncate(DEPTH);
            self.spare.push(burst);
        }
    }
}
