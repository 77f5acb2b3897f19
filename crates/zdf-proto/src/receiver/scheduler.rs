//! Which job goes out next, and how many of each kind may be out at once.

use std::time::Instant;

use super::config::ReceiverConfig;
use super::downloads::Downloads;
use super::job::{Finished, Task};
use super::missed::Missed;
use super::publications::Publications;

/// One slow look at the disk, such as hashing a large file, must not hold up all others.
const MAX_EXAMINING: usize = 4;
const MAX_FLUSHING: usize = 2;

pub(super) struct Scheduler {
    max_attempting: usize,
    examining: usize,
    flushing: usize,
    attempting: usize,
    all: usize,
}

impl Scheduler {
    pub(super) fn new(config: &ReceiverConfig) -> Self {
        let max_attempting = config.decoders.get();
        Self { max_attempting, examining: 0, flushing: 0, attempting: 0, all: 0 }
    }

    pub(super) fn is_working(&self) -> bool {
        self.all > 0
    }

    pub(super) fn may_flush(&self) -> bool {
        self.flushing < MAX_FLUSHING
    }

    /// Work on the downloads comes first, then a new download, then a look at the store.
    pub(super) fn next<P>(
        &mut self,
        now: Instant,
        publications: &mut Publications,
        downloads: &mut Downloads<P>,
        missed: &mut Missed,
    ) -> Option<Task<P>> {
        let may_attempt = self.attempting < self.max_attempting;
        let task = (downloads.next_task(now, may_attempt, self.may_flush()))
            .or_else(|| downloads.next_opening(now, publications))
            .or_else(|| self.next_examination(publications, downloads, missed))?;
        match task {
            Task::Examine(..) => self.examining += 1,
            Task::Flush(..) => self.flushing += 1,
            Task::Attempt(..) | Task::Patch(..) => self.attempting += 1,
            Task::Open(..) | Task::Scan(_) | Task::Deliver(..) | Task::Discard(_) => {}
        }
        self.all += 1;
        Some(task)
    }

    fn next_examination<P>(
        &self,
        publications: &mut Publications,
        downloads: &Downloads<P>,
        missed: &mut Missed,
    ) -> Option<Task<P>> {
        if self.examining >= MAX_EXAMINING || downloads.is_closing() {
            return None;
        }
        let (key, publication) =
            match publications.next_unexamined(|transfer| downloads.has_early_packets(transfer)) {
                Some(key) => (key, publications.get(key)?.clone()),
                None => missed.next_look()?,
            };
        Some(Task::Examine(key, publication))
    }

    pub(super) fn finish<P, E>(&mut self, finished: &Finished<P, E>) {
        match finished {
            Finished::Examined(..) => self.examining -= 1,
            Finished::Flushed(..) => self.flushing -= 1,
            Finished::Attempted(..) | Finished::Patched(..) => self.attempting -= 1,
            Finished::Opened(..)
            | Finished::Scanned(..)
            | Finished::Delivered(..)
            | Finished::Discarded => {}
        }
        self.all -= 1;
    }
}
