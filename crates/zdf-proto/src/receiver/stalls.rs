//! Noticing that a transfer has stopped arriving.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::downloads::Downloads;
use super::event::Progress;
use super::liveness::SILENCE;
use super::publications::Publications;
use crate::{Publication, TransferId};

/// A transfer that is still announced may only be waiting for its turn at the idle rate.
const PATIENCE_ON_AIR: Duration = Duration::from_secs(30);
const FORGET_AFTER: Duration = Duration::from_secs(24 * 3600);
const MAX_STALLED: usize = 256;

/// The transfers that have stalled. They stay here after their downloads have been suspended.
#[derive(Default)]
pub(super) struct Stalls(BTreeMap<TransferId, Stall>);

struct Stall {
    publication: Publication,
    share: f64,
    last_heard: Instant,
}

impl Stalls {
    pub(super) fn iter(&self) -> impl Iterator<Item = Progress<'_>> {
        self.0
            .values()
            .map(|stall| Progress { publication: &stall.publication, share: stall.share })
    }

    /// Returns the transfers that have just stalled, with their shares.
    pub(super) fn review<P>(
        &mut self,
        now: Instant,
        downloads: &Downloads<P>,
        publications: &Publications,
    ) -> Vec<(Publication, f64)> {
        self.0.retain(|&transfer, stall| {
            let resumed =
                downloads.get(transfer).is_some_and(|it| it.last_heard > stall.last_heard);
            !resumed && now - stall.last_heard < FORGET_AFTER
        });
        let mut stalled = Vec::new();
        for download in downloads.iter().filter(|download| download.is_waiting()) {
            let (transfer, last_heard) = (download.key.transfer, download.last_heard);
            let on_air = publications.is_on_air(now, transfer);
            let patience = if on_air { PATIENCE_ON_AIR } else { SILENCE };
            if now - last_heard < patience || self.0.contains_key(&transfer) {
                continue;
            }
            if self.0.len() == MAX_STALLED {
                let oldest = self.0.iter().min_by_key(|(_, it)| it.last_heard).map(|(id, _)| *id);
                self.0.retain(|&id, _| Some(id) != oldest);
            }
            let (publication, share) = (download.publication.clone(), download.progress().share);
            stalled.push((publication.clone(), share));
            self.0.insert(transfer, Stall { publication, share, last_heard });
        }
        stalled
    }

    /// Forgets the transfers that are no longer needed, now that the store has this one.
    pub(super) fn settle(&mut self, held: &Publication) {
        self.0.retain(|_, Stall { publication, .. }| !held.supersedes(publication));
    }
}
