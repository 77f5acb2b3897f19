//! A watched folder as a queue: a few entries go at a time, and each is moved away once it is sent.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;
use tokio::task::JoinSet;
use zdf_proto::Name;

use super::journal::JournalFile;
use super::pipeline::Pipeline;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Event, Warning, emit, warn};
use crate::pool;
use crate::source::{Content, ScanOptions};

/// A daemon collects 32 transfers at once, and a silent one gets no second chance at the others.
const MAX_ON_AIR: usize = 8;
/// Nor can it ask the sender to wait while it syncs each of many small files to its disk.
const ENTRY_GAP: Duration = Duration::from_millis(10);
/// With this many entries that cannot be moved, the queue stops.
const MAX_MOVING: usize = 256;
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// Leaves room for a dot and any number within Linux's 255 bytes.
const MAX_STEM: usize = 234;

pub(super) struct Queue {
    folders: Arc<Folders>,
    /// Entries that are spent, each with the pipeline's mark at that time.
    leaving: Vec<(Arc<Content>, u64)>,
    /// Entries that are off the air, each with the journal's mark at that time.
    unrecorded: Vec<(Arc<Content>, u64)>,
    moving: JoinSet<Result<(), (Name, SourceError)>>,
    next_entry: Instant,
}

struct Folders {
    watched: PathBuf,
    sent: PathBuf,
    options: ScanOptions,
}

impl Queue {
    /// Creates `sent` if it is missing, and checks that entries can be moved there. It blocks.
    pub(super) fn open(watched: &Path, sent: &Path, options: ScanOptions) -> Result<Self, Error> {
        let open = || {
            let is_new = !sent.exists();
            fs::create_dir_all(sent)?;
            if sent.canonicalize()?.starts_with(watched.canonicalize()?) {
                // Left there, it would be an entry of the watched folder.
                let _ = is_new.then(|| fs::remove_dir(sent));
                return Err(io::Error::other(
                    "it is within the watched folder; choose one outside",
                ));
            }
            rustix::fs::access(sent, rustix::fs::Access::WRITE_OK)?;
            // The kernel compares the mounts before it looks for the entry.
            match rustix::fs::rename(watched.join("."), sent.join(".")) {
                Err(Errno::XDEV) => Err(io::Error::other(
                    "it is not on the same mount as the watched folder; choose one that is",
                )),
                _ => Ok(Folders { watched: watched.into(), sent: sent.into(), options }),
            }
        };
        let failed = |cause| Error::Path { action: "move entries to", path: sent.into(), cause };
        let (folders, next_entry) = (open().map_err(failed)?.into(), Instant::now());
        let (leaving, unrecorded, moving) = Default::default();
        Ok(Self { folders, leaving, unrecorded, moving, next_entry })
    }

    /// When another entry may go on the air. `None` until one of those `on_air` has left.
    pub(super) fn next_entry(&self, on_air: usize) -> Option<Instant> {
        let unmoved = self.unrecorded.len() + self.moving.len();
        (on_air < MAX_ON_AIR && unmoved < MAX_MOVING).then_some(self.next_entry)
    }

    pub(super) fn count_entry(&mut self, now: Instant) {
        self.next_entry = now + ENTRY_GAP;
    }

    /// Of the entries that are `spent`, those whose last packet has now left the socket.
    pub(super) fn take_sent<'a>(
        &mut self,
        spent: impl Iterator<Item = &'a Arc<Content>>,
        pipeline: &Pipeline,
    ) -> Vec<Arc<Content>> {
        let (before, mut sent) = (std::mem::take(&mut self.leaving), Vec::new());
        for content in spent.map(Arc::clone) {
            let known = before.iter().find(|(known, _)| Arc::ptr_eq(known, &content));
            match known.map_or(pipeline.mark(), |&(_, mark)| mark) {
                mark if pipeline.has_passed(mark) => sent.push(content),
                mark => self.leaving.push((content, mark)),
            }
        }
        sent
    }

    /// Takes an entry that has left the air, and has ended in the journal if there is one.
    pub(super) fn retire(&mut self, content: Arc<Content>, journal: Option<&JournalFile>) {
        self.unrecorded.push((content, journal.map_or(0, JournalFile::mark)));
    }

    /// Starts to move the retired entries that the journal has on its disk. After a crash, nothing
    /// would tell of one that had been moved sooner.
    pub(super) fn move_recorded(&mut self, journal: Option<&JournalFile>) {
        let is_recorded = |(_, mark): &(_, u64)| journal.is_none_or(|it| it.has_written(*mark));
        let count = self.unrecorded.partition_point(is_recorded);
        let recorded: Vec<_> = self.unrecorded.drain(..count).collect();
        recorded.into_iter().for_each(|(content, _)| self.move_away(content));
    }

    /// It keeps trying, and does not send the entry again.
    fn move_away(&mut self, content: Arc<Content>) {
        let (folders, name) = (Arc::clone(&self.folders), content.publication().name.clone());
        self.moving.spawn(async move {
            for attempt in 0_u64.. {
                let (folders, content) = (Arc::clone(&folders), Arc::clone(&content));
                match pool::blocking(move || folders.move_if_unchanged(&content)).await {
                    Ok(Ok(path)) => {
                        emit(Event::Moved { name, path });
                        break;
                    }
                    Ok(Err(cause)) if attempt == 0 => {
                        warn(Warning::NotMoved { name: name.clone(), cause });
                    }
                    Ok(Err(_)) => {}
                    Err(changed) => return Err((name, changed)),
                }
                tokio::time::sleep(RETRY_AFTER).await;
            }
            Ok(())
        });
    }

    /// Waits for a move to end. An entry that is no longer what was sent stays, to be sent again.
    /// Cancel-safe.
    pub(super) async fn moved(&mut self) -> Result<(), (Name, SourceError)> {
        match self.moving.join_next().await {
            Some(moved) => pool::joined(moved),
            None => std::future::pending().await,
        }
    }
}

impl Folders {
    fn move_if_unchanged(&self, content: &Content) -> Result<io::Result<PathBuf>, SourceError> {
        let name = content.publication().name.as_os_str();
        let from = self.watched.join(name);
        let facts = |path: &Path| {
            path.symlink_metadata().ok().map(|it| (it.ino(), it.len(), it.modified().ok()))
        };
        let before = facts(&from);
        content.check()?;
        content.check_listing(&from, &self.options)?;
        let to = match self.move_under_free_name(&from, name.as_bytes()) {
            Ok(to) => to,
            Err(error) => return Ok(Err(error)),
        };
        // Between the checks and the move, a new file may have taken the name or joined the folder.
        let has_changed =
            facts(&to) != before || content.check_listing(&to, &self.options).is_err();
        if has_changed && facts(&from).is_none() && rename_new(&to, &from).is_ok() {
            return Err(SourceError::Changed(from));
        }
        Ok(Ok(to))
    }

    /// The entry's own name, or else that with `.1`, `.2` and so on.
    fn move_under_free_name(&self, from: &Path, name: &[u8]) -> io::Result<PathBuf> {
        fs::create_dir_all(&self.sent)?;
        let (mut candidate, mut number) = (name.to_vec(), 0_u64);
        loop {
            let to = self.sent.join(OsString::from_vec(candidate));
            match rename_new(from, &to) {
                Err(Errno::EXIST) => number += 1,
                result => return Ok(result.map(|()| to)?),
            }
            candidate =
                [&name[..name.len().min(MAX_STEM)], format!(".{number}").as_bytes()].concat();
        }
    }
}

/// Renames without replacing anything. NFS and some others lack the flag for that.
fn rename_new(from: &Path, to: &Path) -> rustix::io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS) if to.symlink_metadata().is_ok() => Err(Errno::EXIST),
        Err(Errno::INVAL | Errno::NOSYS) => rustix::fs::rename(from, to),
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;

    use tempfile::TempDir;
    use zdf_proto::{Link, Profile};

    use super::*;
    use crate::source::{Coding, History, Scanned};

    /// A queue whose entry `tree` has been hashed.
    fn queue() -> (TempDir, Queue, Arc<Content>) {
        let (root, options) = (tempfile::tempdir().unwrap(), ScanOptions::default());
        let outbox = root.path().join("outbox");
        fs::create_dir_all(outbox.join("tree/inner")).unwrap();
        fs::write(outbox.join("tree/inner/file"), "sent").unwrap();
        let scanned = Scanned::entry(&outbox, "tree".as_ref(), &options).unwrap();
        let coding = Coding { profile: Profile::Fast, link: Link::new(1500, false), sealed: false };
        let go_on = |_| ControlFlow::Continue(());
        let content = Content::hash(scanned.into(), coding, &History::new(None), go_on).unwrap();
        let queue = Queue::open(&outbox, &root.path().join("sent"), options).unwrap();
        (root, queue, content.into())
    }

    #[tokio::test]
    async fn a_folder_that_has_gained_anything_since_it_was_sent_stays() {
        let additions: [fn(PathBuf) -> io::Result<()>; 4] = [
            |path| fs::write(path, "never sent"),
            |path| fs::write(path, ""),
            fs::create_dir,
            |path| std::os::unix::fs::symlink("file", path),
        ];
        for add in additions {
            let (root, mut queue, content) = queue();
            let new = root.path().join("outbox/tree/inner/new");
            add(new.clone()).unwrap();
            queue.retire(content, None);
            queue.move_recorded(None);
            assert!(matches!(queue.moved().await, Err((_, SourceError::Changed(_)))));
            assert!(new.exists());
        }
    }

    #[tokio::test]
    async fn an_entry_is_moved_only_once_the_journal_has_its_end_on_the_disk() {
        let (root, mut queue, content) = queue();
        let mut journal = JournalFile::open(&root.path().join("journal"), |_| false).unwrap();
        journal.start(content.publication());
        journal.flush().await.unwrap();
        journal.end(&content.publication().name);
        queue.retire(content, Some(&journal));
        queue.move_recorded(Some(&journal));
        assert!(queue.moving.is_empty());
        journal.flush().await.unwrap();
        queue.move_recorded(Some(&journal));
        queue.moved().await.unwrap();
        assert!(root.path().join("sent/tree/inner/file").exists());
    }
}
