//! One transfer that is being collected: where its packets are, and what to do with them next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::assembly::Assembly;
use super::attempt::{Attempt, Attempted};
use super::counts::PacketCounts;
use super::event::{Progress, Summary};
use super::job::{Opened, Task};
use super::memory::{DecoderCache, Pool};
use super::patching::patch::{Patch, Patched};
use super::patching::{Consequence, Patching};
use super::publications::PublicationKey;
use super::unwritten::Unwritten;
use crate::block::chunk::{Chunk, Entry};
use crate::block::packet::{AnyPacket, Arrival};
use crate::{BlockNo, PublicKey, Publication, Rejected};

/// A block that decodes before its packets are written never touches the spool. Against that, a
/// kill loses what is not written: at most this share of the transfer, and this much time.
const UNWRITTEN_PARTS: u64 = 16;
const UNWRITTEN_BYTES: (u64, u64) = (256 << 10, 40 << 20);
const UNWRITTEN_TIME: Duration = Duration::from_secs(1);

pub(super) struct Download<P> {
    pub(super) key: PublicationKey,
    pub(super) publication: Publication,
    pub(super) counts: PacketCounts,
    pub(super) patching: Patching,
    pub(super) stage: Stage,
    pub(super) last_heard: Instant,
    /// Packets taken, modulo 2³².
    pub(super) taken: u32,
    pub(super) packets_lost: i64,
    spool: Arc<P>,
    /// The packets that are in memory only, and how many bytes they take.
    buckets: BTreeMap<BlockNo, Bucket>,
    unwritten: usize,
    /// The blocks with packets in the spool, and those that a job has.
    spooled: BTreeSet<BlockNo>,
    busy: BTreeSet<BlockNo>,
    started: Instant,
    packets_used: u64,
    received_bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Collecting,
    Delivering,
    /// Writing out its packets, for a later download to find.
    Suspending,
    /// Waiting for its jobs, after a fault.
    Failing,
    /// Waiting for its jobs, to throw the spool away: it is outdated or refused.
    Discarding,
}

struct Bucket {
    since: Instant,
    chunks: Vec<Chunk>,
    assembly: Option<Assembly>,
}

fn bytes_in(chunks: &[Chunk], assembly: Option<&Assembly>) -> usize {
    chunks.len() * Chunk::CAPACITY + assembly.map_or(0, Assembly::len)
}

impl<P> Download<P> {
    pub(super) fn new(
        now: Instant,
        (key, publication): (PublicationKey, Publication),
        Opened { spool, verified, started }: Opened<P>,
        overhead: Option<f64>,
    ) -> Self {
        let geometry = publication.manifest.geometry();
        let mut counts = PacketCounts::new(&geometry, overhead);
        verified.iter().for_each(|&(block, _)| counts.verify(block));
        let spooled = started.iter().map(|&(block, ..)| block).collect();
        started
            .into_iter()
            .for_each(|(block, packets, detail)| counts.resume(block, packets, detail));
        Self {
            key,
            publication,
            counts,
            patching: Patching::default(),
            stage: Stage::Collecting,
            last_heard: now,
            taken: 0,
            packets_lost: 0,
            spool: Arc::new(spool),
            buckets: BTreeMap::new(),
            unwritten: 0,
            spooled,
            busy: BTreeSet::new(),
            started: now,
            received_bytes: 0,
            packets_used: verified.iter().map(|&(_, packets)| u64::from(packets)).sum(),
        }
    }

    /// Returns whether the packet was of use.
    pub(super) fn take(
        &mut self,
        now: Instant,
        Arrival { block, parcel, packet, .. }: Arrival<'_>,
        pool: &mut Pool,
    ) -> Result<bool, Rejected> {
        let geometry = self.publication.manifest.geometry();
        if let Some(label) = parcel {
            let is_of_use = self.stage == Stage::Collecting
                && self.patching.take(now, (block, label), packet, (&geometry, &self.counts))?;
            (self.last_heard, self.taken) = (now, self.taken.wrapping_add(1));
            self.received_bytes += if is_of_use { packet.payload().len() as u64 } else { 0 };
            return Ok(is_of_use);
        }
        let packet = packet.trimmed(&geometry).filter(|_| block.0 < geometry.block_count());
        let packet = packet.ok_or(Rejected::Malformed)?;
        self.last_heard = now;
        if self.stage != Stage::Collecting || !self.counts.wants(block) {
            return Ok(false);
        }
        if self.counts.is_repeat(block, packet) {
            // It is meant for another host, and is no sign that this one has stalled.
            self.taken = self.taken.wrapping_add(1);
            return Ok(false);
        }
        if !self.assemble(now, block, packet, pool) {
            self.add_to_chunk(now, block, packet, pool)?;
        }
        self.counts.add(block, packet);
        self.received_bytes += packet.payload().len() as u64;
        self.taken = self.taken.wrapping_add(1);
        Ok(true)
    }

    /// Puts a source packet in its place, if its block has an assembly or is worth one.
    fn assemble(
        &mut self,
        now: Instant,
        block: BlockNo,
        packet: AnyPacket<'_>,
        pool: &mut Pool,
    ) -> bool {
        let Some(index) = self.counts.source_index(block, packet) else { return false };
        let assembly = match self.buckets.get_mut(&block).and_then(|it| it.assembly.as_mut()) {
            Some(assembly) => assembly,
            // A job may have the block's assembly.
            None if self.busy.contains(&block) || !self.counts.is_in_source_pass(block) => {
                return false;
            }
            None => match self.counts.repairable(block).and_then(|it| pool.lend_assembly(it)) {
                Some(new) => self.bucket(now, block).assembly.insert(new),
                None => return false,
            },
        };
        let before = assembly.len();
        assembly.put(index, packet.payload());
        self.unwritten += assembly.len() - before;
        true
    }

    fn add_to_chunk(
        &mut self,
        now: Instant,
        block: BlockNo,
        packet: AnyPacket<'_>,
        pool: &mut Pool,
    ) -> Result<(), Rejected> {
        let last_chunk = self.buckets.get_mut(&block).and_then(|bucket| bucket.chunks.last_mut());
        if !last_chunk.is_some_and(|chunk| chunk.push(Entry::Packet(packet))) {
            let mut chunk = pool.lend().ok_or(Rejected::Overload)?;
            chunk.push(Entry::Packet(packet));
            self.bucket(now, block).chunks.push(chunk);
            self.unwritten += Chunk::CAPACITY;
        }
        Ok(())
    }

    fn bucket(&mut self, now: Instant, block: BlockNo) -> &mut Bucket {
        let empty = || Bucket { since: now, chunks: Vec::new(), assembly: None };
        self.buckets.entry(block).or_insert_with(empty)
    }

    fn lend_unwritten(&mut self, block: BlockNo) -> Unwritten<P> {
        let (chunks, assembly) =
            self.buckets.remove(&block).map(|it| (it.chunks, it.assembly)).unwrap_or_default();
        self.unwritten -= bytes_in(&chunks, assembly.as_ref());
        self.busy.insert(block);
        Unwritten {
            transfer: self.key.transfer,
            block,
            spool: Arc::clone(&self.spool),
            chunks,
            assembly,
        }
    }

    /// The ready blocks that no job has yet.
    pub(super) fn backlog(&self) -> impl Iterator<Item = BlockNo> {
        self.counts.ready().filter(|block| !self.busy.contains(block))
    }

    pub(super) fn next_attempt(&mut self, cache: &mut DecoderCache) -> Option<Task<P>> {
        let block = self.backlog().next().filter(|_| self.stage == Stage::Collecting)?;
        let thresholds = self.counts.thresholds(block);
        let attempt = Attempt {
            manifest: self.publication.manifest,
            decoder: cache.decoder(self.key.transfer, block),
            spooled: self.spooled.contains(&block),
            counted: self.counts.have(block),
            least: thresholds.opening(self.counts.have(block)),
            most: thresholds.hopeless,
            scratch: cache.scratch(),
        };
        Some(Task::Attempt(self.lend_unwritten(block), Box::new(attempt)))
    }

    pub(super) fn finish_attempt(
        &mut self,
        issued: Instant,
        mut unwritten: Unwritten<P>,
        counted: u16,
        attempted: &Attempted,
        pool: &mut Pool,
    ) {
        let block = unwritten.block;
        match *attempted {
            Attempted::Short { packets, shortfall } => {
                self.counts.fall_short(block, (counted, packets), shortfall);
                if let bytes @ 1.. = bytes_in(&unwritten.chunks, unwritten.assembly.as_ref()) {
                    self.unwritten += bytes;
                    let bucket = self.bucket(issued, block);
                    bucket.chunks.splice(..0, unwritten.chunks.drain(..));
                    bucket.assembly = unwritten.assembly.take();
                }
            }
            Attempted::Spoiled => {
                self.spooled.remove(&block);
                self.counts.start_over(block, counted);
                self.patching.start_over(block);
            }
            Attempted::Verified { packets_used } => {
                self.spooled.remove(&block);
                self.counts.verify(block);
                self.patching.verify(block);
                self.packets_used += u64::from(packets_used);
                let surplus = self.lend_unwritten(block);
                self.release(surplus, pool);
            }
        }
        self.release(unwritten, pool);
    }

    pub(super) fn next_scan(&mut self, trusted: &[PublicKey]) -> Option<Task<P>> {
        let scan = (self.stage == Stage::Collecting)
            .then(|| self.patching.next_scan(&self.publication, trusted));
        Some(Task::Scan(scan??.into()))
    }

    pub(super) fn next_patch(&mut self) -> Option<Task<P>> {
        if self.stage != Stage::Collecting {
            return None;
        }
        let patch = self.patching.next_patch(
            (&self.publication.manifest, &self.counts),
            |block| !self.busy.contains(&block),
            |block| self.spooled.contains(&block),
        )?;
        self.busy.insert(patch.block);
        Some(Task::Patch(self.key.transfer, Arc::clone(&self.spool), patch.into()))
    }

    /// Takes a block back from a patch. If that has settled it as an attempt would, it says how.
    pub(super) fn finish_patch(
        &mut self,
        now: Instant,
        patch: Patch,
        patched: Option<Patched>,
        pool: &mut Pool,
    ) -> Option<Attempted> {
        let block = patch.block;
        self.busy.remove(&block);
        self.last_heard = now;
        match self.patching.finish_patch(patch, patched?, &mut self.counts) {
            Consequence::None => {}
            Consequence::Spooled => _ = self.spooled.insert(block),
            Consequence::Like(attempted) => {
                let (counted, unwritten) = (self.counts.have(block), self.lend_unwritten(block));
                self.finish_attempt(now, unwritten, counted, &attempted, pool);
                return Some(attempted);
            }
        }
        None
    }

    /// The bucket that has waited longest, and when it must be written.
    pub(super) fn flush_due(&self, pool: &Pool) -> Option<(BlockNo, Instant)> {
        let idle = self.buckets.iter().filter(|(block, _)| !self.busy.contains(block));
        let (&block, oldest) = idle.min_by_key(|(_, bucket)| bucket.since)?;
        let size = self.publication.manifest.geometry().size();
        let limit = (size / UNWRITTEN_PARTS).clamp(UNWRITTEN_BYTES.0, UNWRITTEN_BYTES.1);
        let too_much = self.unwritten as u64 > limit || pool.is_tight();
        match self.stage {
            Stage::Collecting if !too_much => Some((block, oldest.since + UNWRITTEN_TIME)),
            Stage::Collecting | Stage::Suspending => Some((block, oldest.since)),
            Stage::Delivering | Stage::Failing | Stage::Discarding => None,
        }
    }

    pub(super) fn next_flush(&mut self, now: Instant, pool: &Pool) -> Option<Task<P>> {
        let (block, _) = self.flush_due(pool).filter(|&(_, due)| due <= now)?;
        self.spooled.insert(block);
        let geometry = self.publication.manifest.geometry();
        let in_pass = self.counts.is_source_first(block) || self.buckets[&block].assembly.is_some();
        let place_in = in_pass.then_some(geometry);
        Some(Task::Flush(self.lend_unwritten(block), place_in))
    }

    /// Takes a block back from a job.
    pub(super) fn release(&mut self, unwritten: Unwritten<P>, pool: &mut Pool) {
        self.busy.remove(&unwritten.block);
        pool.take_back(unwritten.chunks);
        pool.take_back_assembly(unwritten.assembly);
    }

    pub(super) fn next_delivery(&mut self) -> Option<Task<P>> {
        (self.stage == Stage::Collecting && self.counts.is_complete()).then(|| {
            self.stage = Stage::Delivering;
            Task::Deliver(self.key.transfer, Arc::clone(&self.spool), self.publication.clone())
        })
    }

    /// Whether it can get no further until more packets come.
    pub(super) fn is_waiting(&self) -> bool {
        self.stage == Stage::Collecting
            && self.counts.ready().len() == 0
            && self.busy.is_empty()
            && !self.patching.is_scanning()
    }

    /// Starts to suspend, if nothing has been heard for `time` and nothing is left to decode.
    pub(super) fn suspend_if_silent(&mut self, now: Instant, time: Duration) {
        if self.stage == Stage::Collecting
            && now - self.last_heard > time
            && self.counts.ready().len() == 0
            && !self.patching.is_scanning()
        {
            self.stage = Stage::Suspending;
        }
    }

    /// Whether it is on its way out, and nothing holds it any more.
    pub(super) fn can_close(&self) -> bool {
        match self.stage {
            Stage::Collecting | Stage::Delivering => false,
            Stage::Suspending => self.busy.is_empty() && self.buckets.is_empty(),
            Stage::Failing | Stage::Discarding => self.busy.is_empty(),
        }
    }

    /// Returns the last task, if there is one.
    pub(super) fn close(self, pool: &mut Pool) -> Option<Task<P>> {
        for bucket in self.buckets.into_values() {
            pool.take_back(bucket.chunks);
            pool.take_back_assembly(bucket.assembly);
        }
        (self.stage == Stage::Discarding).then_some(Task::Discard(self.spool))
    }

    pub(super) fn progress(&self) -> Progress<'_> {
        let missing = self.counts.missing_packets() as f64 / self.counts.source_packets() as f64;
        Progress { publication: &self.publication, share: 1.0 - missing }
    }

    pub(super) fn summary(&self, now: Instant) -> Summary {
        Summary {
            time: now - self.started,
            source_packets: self.counts.source_packets(),
            packets_used: self.packets_used,
            packets_lost: self.packets_lost.max(0) as u64,
            reused_bytes: self.patching.reused(),
            received_bytes: self.received_bytes,
        }
    }
}
