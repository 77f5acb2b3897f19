//! The thread that keeps the table of entries, from events and from scans.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::entry::{Seen, Settling, Timing};
use super::events::Events;
use super::input::Input;
use super::root::Root;
use super::survey::Survey;
use crate::event::{Event, Warning, emit, warn};
use crate::source::exclude::Filter;

/// Scans of a large folder are spaced out so that they take at most 1% of the time.
const REST_PER_SCAN: u32 = 100;
/// The wait before a retry doubles this often, which makes about a minute.
const MAX_DOUBLINGS: u32 = 6;
/// The operator hears why an entry is not on the air once it has been held up this many times.
const HOLDUPS_BEFORE_NOTICE: u32 = 3;

/// News of a top-level entry, by its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// It is whole: read it and put it on the air.
    Ready(OsString),
    /// It was ready and is changing: drop what was read of it. `Ready` or `Removed` follows.
    Unsettled(OsString),
    /// It is ready and looks the same, but has other inode numbers. Only its content can tell
    /// whether files were replaced, or the file system has made up new numbers.
    Renumbered(OsString),
    /// It was ready once and is gone.
    Removed(OsString),
}

pub(super) struct Tracker {
    root: Root,
    pub(super) unreadable: Arc<AtomicBool>,
    entries: BTreeMap<OsString, Entry>,
    /// How many they are, for other threads.
    pub(super) count: Arc<AtomicUsize>,
    next_scan: Instant,
    stopped: bool,
    timing: Timing,
    input: Input,
    changes: mpsc::Sender<Change>,
}

#[derive(Default)]
struct Entry {
    /// Those of the last survey.
    digest: Option<u64>,
    inodes: u64,
    /// `None` while the entry is ready.
    pending: Option<Pending>,
    /// Whether the caller has ever heard of it.
    offered: bool,
    /// How often the caller has handed this version back.
    retries: u32,
}

struct Pending {
    settling: Settling,
    next_look: Instant,
    holdups: u32,
}

impl Pending {
    fn new(seen: Seen, next_look: Instant) -> Self {
        Self { settling: Settling::new(seen), next_look, holdups: 0 }
    }
}

impl Tracker {
    pub(super) fn new(
        folder: PathBuf,
        filter: Filter,
        timing: Timing,
        input: Input,
        changes: mpsc::Sender<Change>,
    ) -> Self {
        Self {
            root: Root::new(folder, filter),
            unreadable: Arc::default(),
            entries: BTreeMap::new(),
            count: Arc::default(),
            next_scan: Instant::now(),
            stopped: false,
            timing,
            input,
            changes,
        }
    }

    pub(super) fn run(mut self) {
        while !self.stopped {
            if Instant::now() >= self.next_scan
                || (!self.unreadable.load(Relaxed) && self.root.is_repointed())
            {
                self.scan();
            }
            self.count.store(self.entries.len(), Relaxed);
            self.offer_what_has_settled();
            // Some may have turned out to be gone.
            self.count.store(self.entries.len(), Relaxed);
            let looks = self.entries.values().filter_map(|it| Some(it.pending.as_ref()?.next_look));
            let deadline = looks.fold(self.next_scan, Instant::min);
            let Some(retries) = self.input.wait(self.root.descriptor(), deadline) else { return };
            retries.iter().for_each(|name| self.retry(name));
            self.read_events();
        }
    }

    fn retry(&mut self, name: &OsStr) {
        if let Some(entry @ Entry { pending: None, .. }) = self.entries.get_mut(name) {
            let wait = backoff(self.timing.retry, entry.retries);
            entry.pending = Some(Pending::new(Seen::Fully, Instant::now() + wait));
            entry.retries = entry.retries.saturating_add(1);
        }
    }

    fn read_events(&mut self) {
        let events = self.root.read_events();
        self.note(events);
    }

    fn note(&mut self, events: Events) {
        let (now, timing) = (Instant::now(), self.timing);
        for (path, activity) in events.activity {
            if let Some(name) = self.root.scope().entry_of(&path) {
                let whole = path.parent() == Some(&self.root.scope().root);
                let pending = self.unsettle(name, Seen::Fully);
                pending.next_look = now + timing.settle;
                pending.settling.note(now, path, activity, whole);
            }
        }
        if events.some_lost || events.root_gone {
            self.next_scan = self.next_scan.min(now + timing.settle);
        }
    }

    /// Marks an entry as changing, and tells the caller if it was ready.
    fn unsettle(&mut self, name: &OsStr, seen: Seen) -> &mut Pending {
        if self.entries.get(name).is_some_and(|entry| entry.pending.is_none()) {
            self.tell(Change::Unsettled(name.into()));
        }
        let entry = self.entries.entry(name.into()).or_default();
        entry.retries = 0;
        entry.pending.get_or_insert_with(|| Pending::new(seen, Instant::now()))
    }

    /// Finds the changes that no event told of.
    fn scan(&mut self) {
        let began = Instant::now();
        match self.root.list() {
            Ok((names, seen)) => {
                self.unreadable.store(false, Relaxed);
                if seen == Seen::Partly {
                    let pending = self.entries.values_mut().filter_map(|it| it.pending.as_mut());
                    pending.for_each(|pending| pending.settling.note_gap());
                }
                self.compare(names, seen);
            }
            Err(error) => {
                if !self.unreadable.swap(true, Relaxed) {
                    warn(Warning::WatchUnreadable {
                        folder: self.root.named().into(),
                        cause: error,
                    });
                }
                self.compare(BTreeSet::new(), Seen::Partly);
            }
        }
        self.next_scan = Instant::now() + self.timing.rescan.max(began.elapsed() * REST_PER_SCAN);
    }

    fn compare(&mut self, mut names: BTreeSet<OsString>, seen: Seen) {
        names.extend(self.entries.keys().cloned());
        for name in names {
            if self.entries.get(&name).is_some_and(|entry| entry.pending.is_some()) {
                continue;
            }
            let survey = self.survey(&name);
            let known = self.entries.get_mut(&name);
            if known.as_ref().and_then(|entry| entry.digest) != survey.map(|it| it.digest) {
                self.unsettle(&name, seen);
            } else if let (Some(entry), Some(survey)) = (known, survey)
                && mem::replace(&mut entry.inodes, survey.inodes) != survey.inodes
            {
                self.tell(Change::Renumbered(name));
            }
        }
    }

    /// While the name of the folder leads nowhere, what it last led to does not count.
    fn survey(&mut self, name: &OsStr) -> Option<Survey> {
        if self.unreadable.load(Relaxed) { None } else { self.root.survey(name) }
    }

    fn offer_what_has_settled(&mut self) {
        let now = Instant::now();
        let due = |entry: &Entry| entry.pending.as_ref().is_some_and(|it| it.next_look <= now);
        let mut names: Vec<_> =
            self.entries.iter().filter(|(_, it)| due(it)).map(|(name, _)| name.clone()).collect();
        names.retain(|name| self.is_quiet(name));
        if names.is_empty() {
            return;
        }
        let busy = self.root.busy_entries();
        // Looking takes time, and an event from that time puts the entry off again.
        self.read_events();
        for name in names {
            let Some(entry) = self.entries.get_mut(&name).filter(|it| due(it)) else { continue };
            if let Some(pending) = entry.pending.as_mut().filter(|_| busy.contains(&name)) {
                pending.next_look = Instant::now() + hold_up(pending, &name, &self.timing);
            } else {
                (entry.pending, entry.offered) = (None, true);
                self.tell(Change::Ready(name));
            }
        }
    }

    /// Looks at a changing entry. One that is gone is forgotten, and one not yet quiet is put off.
    fn is_quiet(&mut self, name: &OsStr) -> bool {
        let Some(survey) = self.survey(name) else {
            if self.entries.remove(name).is_some_and(|entry| entry.offered) {
                self.tell(Change::Removed(name.into()));
            }
            return false;
        };
        let Some(Entry { digest, inodes, pending: Some(pending), .. }) = self.entries.get_mut(name)
        else {
            return false;
        };
        let now = Instant::now();
        *inodes = survey.inodes;
        if digest.replace(survey.digest) != Some(survey.digest) {
            pending.settling.note_difference(now, &survey);
        }
        let rests_at = pending.settling.rests_at(now, &survey, &self.timing);
        if rests_at > now + self.timing.settle {
            pending.next_look = rests_at.min(now + hold_up(pending, name, &self.timing));
        } else if rests_at > now {
            pending.next_look = rests_at;
        }
        rests_at <= now
    }

    fn tell(&mut self, change: Change) {
        self.stopped |= self.changes.blocking_send(change).is_err();
    }
}

/// Counts one more look that found a writer possible, and returns the wait before the next.
fn hold_up(pending: &mut Pending, name: &OsStr, timing: &Timing) -> Duration {
    pending.holdups = pending.holdups.saturating_add(1);
    if pending.holdups == HOLDUPS_BEFORE_NOTICE {
        emit(Event::HeldBack(name.into()));
    }
    backoff(timing.retry, pending.holdups - 1).min(timing.rescan)
}

fn backoff(first: Duration, attempts: u32) -> Duration {
    first * (1 << attempts.min(MAX_DOUBLINGS))
}

#[cfg(test)]
mod tests {
    use super::super::events::Activity;
    use super::*;

    #[test]
    fn nothing_is_remembered_of_names_that_are_gone() {
        let folder = tempfile::tempdir().unwrap();
        let (changes, _receiver) = mpsc::channel(1);
        let input = Input::new(mpsc::unbounded_channel().1).unwrap();
        let timing = Timing { settle: Duration::ZERO, ..Timing::DEFAULT };
        let mut tracker =
            Tracker::new(folder.path().into(), Filter::default(), timing, input, changes);
        tracker.scan();
        let root = folder.path().canonicalize().unwrap();
        let activity = (0..5000).map(|n| (root.join(n.to_string()), Activity::Writing)).collect();
        tracker.note(Events { activity, ..Events::default() });
        assert_eq!(tracker.entries.len(), 5000);
        tracker.offer_what_has_settled();
        assert!(tracker.entries.is_empty());
    }
}
