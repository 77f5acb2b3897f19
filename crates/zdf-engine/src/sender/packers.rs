//! The maps and parcels that are being made in the pool.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::JoinSet;
use zdf_proto::reuse::Packed;
use zdf_proto::{Name, Sender};

use crate::error::source::SourceError;
use crate::pool;
use crate::source::Content;

/// Three compress faster than a link of 2.5 Gbit/s carries, and each takes some 15 MiB.
pub(super) const MAX_PACKERS: NonZeroUsize = NonZeroUsize::new(3).unwrap();

type Outcome = Result<Packed, (Arc<Content>, Arc<SourceError>)>;

pub(super) struct Packers {
    limit: NonZeroUsize,
    jobs: JoinSet<Outcome>,
    /// A job goes on only while its publication's entry lives, since a map can take minutes.
    wanted: BTreeMap<Name, Arc<()>>,
}

impl Packers {
    pub(super) fn new(limit: NonZeroUsize) -> Self {
        Self { limit, jobs: JoinSet::new(), wanted: BTreeMap::new() }
    }

    /// Starts what the sender asks for, as far as there are threads for it.
    pub(super) fn start(&mut self, now: Instant, sender: &mut Sender<Arc<Content>>) {
        while self.jobs.len() < self.limit.get()
            && let Some((packing, content)) = sender.next_packing(now)
        {
            let content = Arc::clone(content);
            let wanted =
                Arc::downgrade(self.wanted.entry(content.publication().name.clone()).or_default());
            self.jobs.spawn_blocking(move || {
                let read = |block, data: &mut [u8]| match wanted.strong_count() {
                    0 => Err(SourceError::Cancelled),
                    _ => content.read(block, data, content.needs_verifying(block)),
                };
                packing
                    .run(content.hash_tree(), read)
                    .map_err(|error| (Arc::clone(&content), error.into()))
            });
        }
    }

    /// Waits for a job to end; for ever if there is none. Cancel-safe.
    pub(super) async fn finished(&mut self) -> Outcome {
        while let Some(outcome) = self.jobs.join_next().await.map(pool::joined) {
            // The same content may be back on the air by now, and is not at fault.
            if !matches!(&outcome, Err((_, error)) if matches!(**error, SourceError::Cancelled)) {
                return outcome;
            }
        }
        std::future::pending().await
    }

    pub(super) fn cancel(&mut self, name: &Name) {
        self.wanted.remove(name);
    }
}
