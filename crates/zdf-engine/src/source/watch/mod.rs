//! Which entries of a folder are whole and fit to send.
//!
//! An entry is ready once nothing in it has changed for a moment and nobody is writing to it. No
//! single source can tell the second, so three are combined: the kernel's events ([`events`]), the
//! open files of the processes that we may inspect ([`writers`]), and, where both are blind, a
//! longer silence ([`entry`]). A thread of its own does the looking ([`tracker`]).

mod entry;
mod events;
mod input;
mod root;
mod scope;
mod survey;
#[cfg(test)]
mod tests;
mod tracker;
mod writers;

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{fs, io, thread};

use tokio::sync::mpsc;

use self::entry::Timing;
use self::input::Input;
pub(crate) use self::tracker::Change;
use self::tracker::Tracker;
use crate::event;
use crate::source::exclude::Filter;

/// Changes that the caller has yet to take. Beyond this many, the tracker waits for it.
const MAX_PENDING: usize = 64;

/// Follows the entries of one folder, beginning with those already there, until it is dropped.
pub(crate) struct Watcher {
    changes: mpsc::Receiver<Change>,
    retries: mpsc::UnboundedSender<OsString>,
    count: Arc<AtomicUsize>,
    unreadable: Arc<AtomicBool>,
}

impl Watcher {
    /// Fails if `folder` cannot be listed now. Later trouble is logged and outlasted.
    /// What `filter` excludes is never looked at, and does not count as a change.
    pub(crate) fn new(folder: &Path, filter: Filter) -> io::Result<Self> {
        Self::with_timing(folder, filter, Timing::DEFAULT)
    }

    fn with_timing(folder: &Path, filter: Filter, timing: Timing) -> io::Result<Self> {
        fs::read_dir(folder)?;
        let (change_sender, changes) = mpsc::channel(MAX_PENDING);
        // An entry is handed back at most once for each time that it is ready.
        let (retries, retry_receiver) = mpsc::unbounded_channel();
        let (input, folder) = (Input::new(retry_receiver)?, folder.to_owned());
        let tracker = Tracker::new(folder, filter, timing, input, change_sender);
        let (count, unreadable) = (Arc::clone(&tracker.count), Arc::clone(&tracker.unreadable));
        thread::Builder::new().name("watch".into()).spawn(event::inherit(|| tracker.run()))?;
        Ok(Self { changes, retries, count, unreadable })
    }

    /// How many entries there are, ready or not.
    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Whether the folder could not be listed at the last try.
    pub(crate) fn is_unreadable(&self) -> bool {
        self.unreadable.load(Relaxed)
    }

    /// Waits for the next change. Cancel-safe.
    pub(crate) async fn next(&mut self) -> Change {
        self.changes.recv().await.expect("the tracker runs for as long as its watcher lives")
    }

    /// Takes back a `Ready` entry that turned out changed or unreadable. It is offered again, after
    /// a wait that doubles for as long as the entry stays as it is.
    pub(crate) fn retry(&self, name: &OsStr) {
        self.retries.send(name.into()).expect("the tracker runs for as long as its watcher lives");
    }
}
