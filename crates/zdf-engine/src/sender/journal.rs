//! The journal's file: locked for a whole run, and written in the pool.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use nix::libc::O_NONBLOCK;
use tokio::task::JoinSet;
use zdf_proto::{Journal, JournalError, Name, Publication};

use crate::error::Error;
use crate::event::{Warning, warn};
use crate::pool;

/// A longer file is set aside, and the journal goes on in one with only the entries still announced.
const ROTATE_AT: u64 = 16 << 20;
const MAX_LEN: u64 = 1 << 30;
/// Enough for the first line, so that a large file of another kind is refused unread.
const HEAD_LEN: u64 = 64;
/// A sender that has just been stopped may hold the lock for a moment more.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const LOCK_POLL: Duration = Duration::from_millis(20);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct JournalFile {
    journal: Journal,
    unwritten: Changes,
    /// `None` during a write.
    file: Option<LockedFile>,
    writing: JoinSet<(LockedFile, Changes, io::Result<()>)>,
    failed_at: Option<Instant>,
    /// How many entries this run has added, and how many of them are on the disk.
    added: u64,
    on_disk: u64,
}

/// Lines to append, and the entries that they add.
#[derive(Default)]
struct Changes {
    lines: String,
    ended: Vec<Publication>,
}

impl JournalFile {
    /// Creates the file if it is missing. What an earlier run left on the air ends now, unless this
    /// run `goes_on_with` that name. It blocks.
    pub(super) fn open(path: &Path, goes_on_with: impl Fn(&Name) -> bool) -> Result<Self, Error> {
        let open = || {
            let (mut file, mut journal) = LockedFile::open(path)?;
            let names = journal.on_air().map(|publication| publication.name.clone());
            let over: Vec<_> = names.filter(|name| !goes_on_with(name)).collect();
            let mut lines = String::new();
            over.iter().for_each(|name| drop(journal.end(name, unix_time(), &mut lines)));
            file.append(&lines).map(|()| (Some(file), journal))
        };
        let (file, journal) = open().map_err(|cause| failure(path, cause))?;
        let (unwritten, writing) = Default::default();
        Ok(Self { journal, unwritten, file, writing, failed_at: None, added: 0, on_disk: 0 })
    }

    pub(super) fn journal(&self) -> &Journal {
        &self.journal
    }

    pub(super) fn start(&mut self, publication: &Publication) {
        let ended = self.journal.start(publication, unix_time(), &mut self.unwritten.lines);
        self.add(ended);
    }

    pub(super) fn end(&mut self, name: &Name) {
        let ended = self.journal.end(name, unix_time(), &mut self.unwritten.lines);
        self.add(ended);
    }

    fn add(&mut self, ended: Option<Publication>) {
        self.added += u64::from(ended.is_some());
        self.unwritten.ended.extend(ended);
    }

    /// Stands for all entries so far.
    pub(super) fn mark(&self) -> u64 {
        self.added
    }

    pub(super) fn has_written(&self, mark: u64) -> bool {
        self.on_disk >= mark
    }

    /// Waits until more entries are on the disk, and returns them. It warns of a failure, and keeps
    /// trying. Cancel-safe.
    pub(super) async fn written(&mut self) -> Vec<Publication> {
        loop {
            if let Some(at) = self.failed_at {
                tokio::time::sleep_until((at + RETRY_AFTER).into()).await;
            }
            let was_failing = self.failed_at.is_some();
            match self.write().await {
                None => std::future::pending().await,
                Some(Ok(ended)) => return ended,
                Some(Err(error)) if !was_failing => warn(Warning::JournalUnwritten(error)),
                Some(Err(_)) => {}
            }
        }
    }

    /// Writes all that is left, and returns its entries.
    pub(super) async fn flush(&mut self) -> Result<Vec<Publication>, Error> {
        let mut ended = Vec::new();
        while let Some(written) = self.write().await {
            ended.extend(written?);
        }
        Ok(ended)
    }

    /// `None` if there is nothing to write. Cancel-safe.
    async fn write(&mut self) -> Option<Result<Vec<Publication>, Error>> {
        if let Some(mut file) = self.file.take_if(|_| !self.unwritten.lines.is_empty()) {
            let changes = std::mem::take(&mut self.unwritten);
            let afresh = (file.len > file.rotate_at).then(|| self.journal.to_text(unix_time()));
            self.writing.spawn_blocking(move || {
                let result = file.append(&changes.lines);
                if let Some(text) = afresh.filter(|_| result.is_ok()) {
                    file.rotate(&text);
                }
                (file, changes, result)
            });
        }
        let (file, mut changes, result) = pool::joined(self.writing.join_next().await?);
        let result = result.map_err(|cause| failure(&file.path, cause));
        (self.file, self.failed_at) = (Some(file), result.is_err().then(Instant::now));
        if let Err(error) = result {
            changes.lines += &self.unwritten.lines;
            changes.ended.append(&mut self.unwritten.ended);
            self.unwritten = changes;
            return Some(Err(error));
        }
        self.on_disk += changes.ended.len() as u64;
        Some(Ok(changes.ended))
    }
}

struct LockedFile {
    path: PathBuf,
    file: File,
    /// Of its whole lines. Anything after them was cut short by a crash or a full disk.
    len: u64,
    rotate_at: u64,
}

impl LockedFile {
    fn open(path: &Path) -> io::Result<(Self, Journal)> {
        let file = lock(path)?;
        let mut text = Vec::new();
        (&file).take(HEAD_LEN).read_to_end(&mut text)?;
        let path = fs::canonicalize(path)?;
        let mut this = Self { path, file, len: 0, rotate_at: ROTATE_AT };
        if text.is_empty() {
            let journal = Journal::new(rand::random());
            this.append(&journal.to_text(unix_time()))?;
            return this.sync_folder().map(|()| (this, journal));
        }
        if let Err(error @ (JournalError::Foreign | JournalError::Version)) = Journal::parse(&text)
        {
            return Err(io::Error::other(error));
        }
        (&this.file).take(MAX_LEN).read_to_end(&mut text)?;
        text.truncate(text.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1));
        this.len = text.len() as u64;
        Ok((this, Journal::parse(&text).map_err(io::Error::other)?))
    }

    fn append(&mut self, lines: &str) -> io::Result<()> {
        if !lines.is_empty() {
            self.file.set_len(self.len)?;
            self.file.write_all_at(lines.as_bytes(), self.len)?;
            self.file.sync_data()?;
            self.len += lines.len() as u64;
        }
        Ok(())
    }

    /// Keeps the file as `PATH.old`, and goes on with `text`. If that fails, the file grows on.
    fn rotate(&mut self, text: &str) {
        if let Err(error) = self.replace_with(text) {
            tracing::debug!("cannot rotate the journal: {error}");
        }
        self.rotate_at = ROTATE_AT.max(2 * self.len);
    }

    fn replace_with(&mut self, text: &str) -> io::Result<()> {
        let draft = tempfile::NamedTempFile::new_in(self.folder())?;
        draft.as_file().set_permissions(self.file.metadata()?.permissions())?;
        draft.as_file().lock()?;
        draft.as_file().write_all_at(text.as_bytes(), 0)?;
        draft.as_file().sync_data()?;
        let mut old = self.path.clone().into_os_string();
        old.push(".old");
        fs::copy(&self.path, old)?;
        (self.file, self.len) = (draft.persist(&self.path)?, text.len() as u64);
        self.sync_folder()
    }

    fn folder(&self) -> &Path {
        self.path.parent().expect("a file's canonical path has a folder")
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.folder())?.sync_all()
    }
}

fn lock(path: &Path) -> io::Result<File> {
    let (start, mut options) = (Instant::now(), OpenOptions::new());
    // Without NONBLOCK, a pipe in the file's place could block for ever.
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, O_NONBLOCK);
    options.read(true).write(true).create(true).truncate(false);
    while start.elapsed() < LOCK_PATIENCE {
        let file = options.open(path)?;
        let opened = file.metadata()?;
        if !opened.is_file() || opened.len() > MAX_LEN {
            return Err(io::Error::other(JournalError::Foreign));
        }
        match file.try_lock() {
            // Its holder may have put a new file in its place before letting go.
            Ok(()) if fs::metadata(path)?.ino() == opened.ino() => return Ok(file),
            Ok(()) | Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_POLL),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
    Err(io::Error::other("another sender is using it\nsenders that run together need one each"))
}

fn failure(path: &Path, cause: io::Error) -> Error {
    Error::Path { action: "keep a journal in", path: path.into(), cause }
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::describe;

    #[tokio::test]
    async fn numbers_go_on_after_a_torn_line_and_after_a_rotation() {
        let folder = tempfile::tempdir().unwrap();
        let (path, file) = (folder.path().join("journal"), folder.path().join("a"));
        fs::write(&file, "a").unwrap();
        let publication = describe(file).unwrap();
        for rotate_at in [ROTATE_AT, 0, ROTATE_AT] {
            let mut journal = JournalFile::open(&path, |_| false).unwrap();
            journal.file.as_mut().unwrap().rotate_at = rotate_at;
            journal.start(&publication);
            journal.end(&publication.name);
            assert_eq!(journal.flush().await.unwrap(), std::slice::from_ref(&publication));
            fs::write(&path, fs::read_to_string(&path).unwrap() + "end\t9").unwrap();
        }
        let numbers = |name| {
            let text = fs::read_to_string(folder.path().join(name)).unwrap();
            let ends = text.lines().filter_map(|line| line.strip_prefix("end\t")?.split_once('\t'));
            ends.map(|(number, _)| number).collect::<String>()
        };
        assert_eq!([numbers("journal.old"), numbers("journal")], ["12", "123"]);
    }
}
