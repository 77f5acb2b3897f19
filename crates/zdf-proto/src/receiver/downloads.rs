//! Which transfers are being collected, and the memory that they share.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::attempt::{Attempt, Attempted};
use super::config::ReceiverConfig;
use super::download::{Download, Stage};
use super::event::{Event, Progress, Summary};
use super::job::{Opened, Task};
use super::memory::{DecoderCache, EarlyPackets, Pool};
use super::patching::MAX_PARCEL_BYTES;
use super::patching::patch::{Patch, Patched};
use super::patching::scan::{Scan, Scanned};
use super::publications::{PublicationKey, Publications};
use super::unwritten::Unwritten;
use crate::block::packet::Arrival;
use crate::{PublicKey, Publication, Rejected, TransferId};

/// A download that has been silent this long gives its place to one that is on the air...
const YIELD_AFTER: Duration = Duration::from_secs(3);
/// ...and after this long it lets go of its spool in any case.
const SUSPEND_AFTER: Duration = Duration::from_secs(60);
/// A receiver with this much waiting for a decoder asks for nothing, and so the sender waits.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

/// Each download that is using its map takes tens of megabytes, and reads the disk.
const MAX_SCANNING: usize = 4;

const OUTLIVES: &str = "a download outlives its jobs";

pub(super) struct Downloads<P> {
    active: BTreeMap<TransferId, Download<P>>,
    opening: BTreeSet<TransferId>,
    /// The most that may be active or opening.
    limit: usize,
    overhead: Option<f64>,
    trusted: Vec<PublicKey>,
    /// Whether something has happened that may let another download start.
    may_start: bool,
    closing: bool,
    last_progress: Instant,
    early: EarlyPackets,
    pool: Pool,
    cache: DecoderCache,
}

impl<P> Downloads<P> {
    pub(super) fn new(now: Instant, config: &ReceiverConfig) -> Self {
        Self {
            active: BTreeMap::new(),
            opening: BTreeSet::new(),
            limit: config.transfers.get(),
            overhead: config.overhead,
            trusted: config.trusted.clone(),
            may_start: false,
            closing: false,
            last_progress: now,
            early: EarlyPackets::default(),
            pool: Pool::default(),
            cache: DecoderCache::default(),
        }
    }

    pub(super) fn get(&self, transfer: TransferId) -> Option<&Download<P>> {
        self.active.get(&transfer)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Download<P>> {
        self.active.values()
    }

    pub(super) fn get_mut(&mut self, transfer: TransferId) -> Option<&mut Download<P>> {
        self.active.get_mut(&transfer)
    }

    pub(super) fn is_opening(&self, transfer: TransferId) -> bool {
        self.opening.contains(&transfer)
    }

    pub(super) fn has_early_packets(&self, transfer: TransferId) -> bool {
        self.early.count(transfer) > 0
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing
    }

    /// Whether another download could start.
    pub(super) fn takes_more(&self) -> bool {
        self.active.len() + self.opening.len() < self.limit && !self.closing
    }

    /// Whether to ask for more packets of a download.
    pub(super) fn can_take_packets(&self, download: &Download<P>) -> bool {
        let block_len = download.publication.manifest.geometry().block_len();
        let backlogged = download.backlog().nth(MAX_BACKLOG_BYTES / block_len).is_some()
            || download.patching.backlog() > MAX_BACKLOG_BYTES;
        !backlogged && !self.pool.is_tight() && download.stage == Stage::Collecting
    }

    pub(super) fn last_progress(&self) -> Instant {
        self.last_progress
    }

    pub(super) fn progress(&self) -> impl Iterator<Item = Progress<'_>> {
        let shown = |it: &&Download<P>| matches!(it.stage, Stage::Collecting | Stage::Delivering);
        self.active.values().filter(shown).map(Download::progress)
    }

    /// Takes a packet, after `lost` that did not arrive. If its transfer is not being collected,
    /// it is kept for a while if it `may_be_needed`.
    pub(super) fn take(
        &mut self,
        now: Instant,
        arrival: Arrival<'_>,
        lost: i64,
        may_be_needed: impl FnOnce() -> bool,
    ) -> Result<(), Rejected> {
        if arrival.parcel.is_some() {
            // A set overhead is an experiment on the fountain code.
            if self.overhead.is_some() {
                return Ok(());
            }
            self.make_room_for_parcels()?;
        }
        if let Some(download) = self.active.get_mut(&arrival.transfer) {
            if !download.counts.is_complete() {
                download.packets_lost += lost;
            }
            if download.take(now, arrival, &mut self.pool)? {
                self.last_progress = now;
            }
        } else if !self.closing && may_be_needed() {
            self.early.push(now, arrival, lost);
            self.may_start |= self.early.count(arrival.transfer) == 1;
        }
        Ok(())
    }

    fn parcel_bytes(&self) -> usize {
        self.active.values().map(|download| download.patching.parcel_bytes()).sum()
    }

    fn make_room_for_parcels(&mut self) -> Result<(), Rejected> {
        while self.parcel_bytes() >= MAX_PARCEL_BYTES {
            let fullest = self.active.values_mut().max_by_key(|it| it.patching.parcel_bytes());
            if !fullest.is_some_and(|download| download.patching.make_room()) {
                return Err(Rejected::Overload);
            }
        }
        Ok(())
    }

    /// Notes that a sender is at work on a wanted transfer, though it has no packets to show for it.
    pub(super) fn note_preparation(&mut self, now: Instant, transfer: TransferId) {
        self.last_progress = now;
        self.active.entry(transfer).and_modify(|download| download.last_heard = now);
    }

    /// Follows a change in whether a publication of this transfer is wanted.
    pub(super) fn reconsider(&mut self, transfer: TransferId, publications: &Publications) {
        if publications.is_unneeded(transfer) {
            self.early.take(transfer);
        } else {
            self.may_start = true;
        }
    }

    /// The next task of a download that has started.
    pub(super) fn next_task(
        &mut self,
        now: Instant,
        may_attempt: bool,
        may_flush: bool,
    ) -> Option<Task<P>> {
        while let Some((&transfer, _)) = self.active.iter().find(|(_, it)| it.can_close()) {
            if let Some(task) = self.remove(transfer) {
                return Some(task);
            }
        }
        let scanning = self.active.values().filter(|it| it.patching.is_scanning()).count();
        self.active.values_mut().find_map(|download| {
            (download.next_delivery())
                .or_else(|| (scanning < MAX_SCANNING).then(|| download.next_scan(&self.trusted))?)
                .or_else(|| may_attempt.then(|| download.next_attempt(&mut self.cache))?)
                .or_else(|| may_attempt.then(|| download.next_patch())?)
                .or_else(|| may_flush.then(|| download.next_flush(now, &self.pool))?)
        })
    }

    /// When packets must next be written to a spool.
    pub(super) fn next_flush(&self) -> Option<Instant> {
        self.active.values().filter_map(|download| Some(download.flush_due(&self.pool)?.1)).min()
    }

    /// Starts on the wanted transfer of which most has been heard. Anyone can announce, so an
    /// announcement alone takes no place.
    pub(super) fn next_opening(
        &mut self,
        now: Instant,
        publications: &Publications,
    ) -> Option<Task<P>> {
        if !std::mem::take(&mut self.may_start) || self.closing {
            return None;
        }
        let idle = |key: &PublicationKey| {
            !self.active.contains_key(&key.transfer) && !self.opening.contains(&key.transfer)
        };
        let rank = |key: PublicationKey| {
            Some((self.early.count(key.transfer), publications.get(key)?.version, key))
        };
        let (1.., _, key) = publications.wanted().filter(idle).filter_map(rank).max()? else {
            return None;
        };
        if !self.takes_more() {
            let quietest = self.active.values_mut().min_by_key(|download| download.last_heard)?;
            quietest.suspend_if_silent(now, YIELD_AFTER);
            return None;
        }
        self.may_start = true;
        self.opening.insert(key.transfer);
        Some(Task::Open(key, publications.get(key)?.clone()))
    }

    /// Frees the place that a transfer had while its spool was being opened.
    pub(super) fn end_opening(&mut self, transfer: TransferId) {
        self.opening.remove(&transfer);
        self.may_start = true;
    }

    /// Starts a download with its early packets. Returns the share that its spool had already.
    pub(super) fn start(
        &mut self,
        now: Instant,
        (key, publication): (PublicationKey, Publication),
        opened: Opened<P>,
    ) -> f64 {
        let mut download = Download::new(now, (key, publication), opened, self.overhead);
        let share = download.progress().share;
        let room = MAX_PARCEL_BYTES.saturating_sub(self.parcel_bytes());
        for early in self.early.take(key.transfer) {
            download.packets_lost += early.lost;
            // They were counted as good when they came, and one that is not costs nothing.
            if early.arrival().parcel.is_none() || download.patching.parcel_bytes() < room {
                let _ = download.take(now, early.arrival(), &mut self.pool);
            }
        }
        if self.closing {
            download.stage = Stage::Suspending;
        }
        self.last_progress = now;
        self.active.insert(key.transfer, download);
        share
    }

    /// Takes a block back from a job that has written it, or has failed.
    pub(super) fn release(&mut self, unwritten: Unwritten<P>) {
        self.active
            .get_mut(&unwritten.transfer)
            .expect(OUTLIVES)
            .release(unwritten, &mut self.pool);
    }

    /// Takes a block back from an attempt that was handed out at `issued`.
    pub(super) fn attempted<E>(
        &mut self,
        (issued, now): (Instant, Instant),
        unwritten: Unwritten<P>,
        attempt: Attempt,
        result: Result<Attempted, E>,
    ) -> Result<Option<Event<E>>, E> {
        let (transfer, block) = (unwritten.transfer, unwritten.block);
        self.cache.return_scratch(attempt.scratch);
        let attempted = match result {
            Ok(attempted) => attempted,
            Err(error) => {
                self.release(unwritten);
                return Err(error);
            }
        };
        let download = self.active.get_mut(&transfer).expect(OUTLIVES);
        download.finish_attempt(issued, unwritten, attempt.counted, &attempted, &mut self.pool);
        Ok(match attempted {
            Attempted::Verified { .. } => {
                self.last_progress = now;
                Some(Event::Decoded { time: now - issued })
            }
            Attempted::Spoiled => {
                Some(Event::Spoiled { name: download.publication.name.clone(), block })
            }
            Attempted::Short { .. } => {
                if let Some(decoder) = attempt.decoder {
                    self.cache.keep_decoder(transfer, block, decoder);
                }
                None
            }
        })
    }

    pub(super) fn scanned(&mut self, now: Instant, scan: Scan, scanned: Scanned) {
        if let Some(download) = self.active.get_mut(&scan.publication.manifest.transfer()) {
            (download.last_heard, self.last_progress) = (now, now);
            download.patching.finish_scan(scan, scanned);
        }
    }

    /// Takes a block back from a patch that was handed out at `issued`.
    pub(super) fn patched<E>(
        &mut self,
        (issued, now): (Instant, Instant),
        (transfer, patch): (TransferId, Patch),
        result: Result<Patched, E>,
    ) -> Result<Option<Event<E>>, E> {
        let (download, block) = (self.active.get_mut(&transfer).expect(OUTLIVES), patch.block);
        let (patched, result) = match result {
            Ok(patched) => (Some(patched), Ok(())),
            Err(error) => (None, Err(error)),
        };
        let attempted = download.finish_patch(now, patch, patched, &mut self.pool);
        // Whatever an earlier attempt worked out is of other packets than the block has now.
        self.cache.decoder(transfer, block);
        self.last_progress = now;
        result.map(|()| match attempted? {
            Attempted::Spoiled => {
                Some(Event::Spoiled { name: download.publication.name.clone(), block })
            }
            _ => Some(Event::Decoded { time: now - issued }),
        })
    }

    /// Ends a download that has been delivered, and those that it makes outdated.
    pub(super) fn delivered(
        &mut self,
        now: Instant,
        transfer: TransferId,
    ) -> (PublicationKey, Publication, Summary) {
        let download = &self.active[&transfer];
        let (key, publication, summary) =
            (download.key, download.publication.clone(), download.summary(now));
        self.remove(transfer);
        for other in self.active.values_mut().filter(|other| other.stage == Stage::Collecting) {
            if other.publication.name == publication.name
                && other.publication.version <= publication.version
            {
                other.stage = Stage::Discarding;
            }
        }
        self.last_progress = now;
        (key, publication, summary)
    }

    /// Stops a download after a fault. Returns what it was of, unless it had failed already.
    pub(super) fn fail(
        &mut self,
        transfer: TransferId,
        discard: bool,
    ) -> Option<(PublicationKey, Publication)> {
        let download = self.active.get_mut(&transfer).expect(OUTLIVES);
        (download.stage != Stage::Failing).then(|| {
            download.stage = if discard { Stage::Discarding } else { Stage::Failing };
            (download.key, download.publication.clone())
        })
    }

    fn remove(&mut self, transfer: TransferId) -> Option<Task<P>> {
        self.may_start = true;
        self.cache.forget(transfer);
        self.active.remove(&transfer)?.close(&mut self.pool)
    }

    /// Lets go of what has not been used for a while.
    pub(super) fn tidy(&mut self, now: Instant, publications: &Publications) {
        self.early.expire(now, |transfer| publications.is_needed(transfer));
        self.may_start = true;
        for download in self.active.values_mut() {
            download.suspend_if_silent(now, SUSPEND_AFTER);
        }
        if now - self.last_progress > YIELD_AFTER {
            self.cache = DecoderCache::default();
            self.pool.release_free();
        }
    }

    pub(super) fn close(&mut self) {
        self.closing = true;
        for download in self.active.values_mut().filter(|it| it.stage == Stage::Collecting) {
            download.stage = Stage::Suspending;
        }
    }
}
