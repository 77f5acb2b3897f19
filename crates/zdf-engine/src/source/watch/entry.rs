//! The rule that says when a changing entry has come to rest.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::events::Activity;
use super::survey::Survey;

/// More files than this are rarely open at once. Past it, the entry counts as partly seen.
const MAX_UNCLOSED: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// The silence that ends a change: longer than the gaps within a `cp -r` or an editor's save.
    pub(super) settle: Duration,
    /// The silence that stands in for a close when a writer could be hidden from us.
    pub(super) blind: Duration,
    /// The silence after which a write that was never seen to close is taken to be over.
    pub(super) abandoned: Duration,
    /// The first wait before an entry that is held up, or that the caller refused, is tried again.
    pub(super) retry: Duration,
    /// The least time between scans of the whole folder.
    pub(super) rescan: Duration,
}

impl Timing {
    pub(super) const DEFAULT: Self = Self {
        settle: Duration::from_millis(250),
        blind: Duration::from_secs(15),
        abandoned: Duration::from_secs(600),
        retry: Duration::from_secs(1),
        rescan: Duration::from_secs(5),
    };
}

/// How much of a change the kernel's events showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Seen {
    /// All of it.
    Fully,
    /// Not its beginning, so a local writer may have a file open that no event told of.
    Partly,
    /// Nothing, so the writer may be on another machine.
    Never,
}

/// What is known of a change in progress.
#[derive(Debug)]
pub(super) struct Settling {
    seen: Seen,
    /// The last sign of activity, once there has been one.
    last: Option<Instant>,
    /// Files that were written to and not yet closed.
    unclosed: HashSet<PathBuf>,
}

impl Settling {
    pub(super) fn new(seen: Seen) -> Self {
        Self { seen, last: None, unclosed: HashSet::new() }
    }

    /// Notes an event at `path`, which is the entry itself if `whole`.
    pub(super) fn note(&mut self, now: Instant, path: PathBuf, activity: Activity, whole: bool) {
        self.last = Some(now);
        if self.seen == Seen::Never {
            self.seen = Seen::Partly;
        }
        match activity {
            Activity::Finished if whole => {
                self.seen = Seen::Fully;
                self.unclosed.clear();
            }
            Activity::Finished => drop(self.unclosed.remove(&path)),
            Activity::Writing if self.unclosed.len() < MAX_UNCLOSED => {
                self.unclosed.insert(path);
            }
            Activity::Writing | Activity::NewFolder => self.seen = Seen::Partly,
            Activity::Touched => {}
        }
    }

    /// Notes that events were lost, closes perhaps among them.
    pub(super) fn note_gap(&mut self) {
        self.seen = Seen::Partly;
        self.unclosed.clear();
    }

    /// Notes that a survey differs from the one before.
    pub(super) fn note_difference(&mut self, now: Instant, survey: &Survey) {
        let when = match self.seen {
            // Another machine's clock says little about ours.
            Seen::Never => Some(now),
            Seen::Fully | Seen::Partly => now.checked_sub(survey.age),
        };
        self.last = self.last.max(when);
    }

    /// When the entry is at rest if nothing more happens and no process is found writing to it.
    pub(super) fn rests_at(&mut self, now: Instant, survey: &Survey, timing: &Timing) -> Instant {
        // Setting the time of a folder or a link looks like a write, and a file may have moved.
        self.unclosed.retain(|path| path.symlink_metadata().is_ok_and(|found| found.is_file()));
        let silence = match (self.unclosed.is_empty(), self.seen, survey.foreign) {
            (false, _, true) => timing.abandoned,
            // Either truncate(2), which has no close, or a writer outside our container.
            (false, _, false) => timing.blind,
            (true, Seen::Never, _) | (true, Seen::Partly, true) => timing.blind,
            (true, Seen::Fully, true) if survey.unwatched => timing.blind,
            (true, Seen::Fully, _) | (true, Seen::Partly, false) => timing.settle,
        };
        self.last.map_or(now, |last| last + silence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMING: Timing = Timing::DEFAULT;
    /// A file that another user has just changed.
    const FOREIGN: Survey =
        Survey { digest: 0, inodes: 0, age: Duration::ZERO, foreign: true, unwatched: false };

    fn wait(seen: Seen, survey: Survey, activities: &[Activity]) -> Duration {
        let (file, now) = (tempfile::NamedTempFile::new().unwrap(), Instant::now());
        let mut settling = Settling::new(seen);
        for &activity in activities {
            settling.note(now, file.path().into(), activity, true);
        }
        settling.note_difference(now, &survey);
        settling.rests_at(now, &survey, &TIMING).saturating_duration_since(now)
    }

    #[test]
    fn another_users_file_waits_for_its_close() {
        use Activity::{Finished, Touched, Writing};
        assert_eq!(wait(Seen::Fully, FOREIGN, &[Writing, Touched]), TIMING.abandoned);
        assert_eq!(wait(Seen::Partly, FOREIGN, &[Writing, Finished]), TIMING.settle);
    }

    #[test]
    fn another_users_file_from_before_the_start_must_outlast_a_ten_second_pause() {
        assert!(wait(Seen::Partly, FOREIGN, &[]) > Duration::from_secs(10));
        let old = Survey { age: TIMING.blind, ..FOREIGN };
        assert_eq!(wait(Seen::Partly, old, &[]), Duration::ZERO);
    }

    #[test]
    fn a_close_proves_little_where_another_users_folders_send_no_events() {
        let unwatched = Survey { unwatched: true, ..FOREIGN };
        assert_eq!(wait(Seen::Fully, unwatched, &[Activity::Finished]), TIMING.blind);
    }

    #[test]
    fn a_change_without_events_waits_whatever_time_it_claims() {
        let ours = Survey { age: Duration::from_secs(3600), foreign: false, ..FOREIGN };
        assert_eq!(wait(Seen::Never, ours, &[]), TIMING.blind);
    }
}
