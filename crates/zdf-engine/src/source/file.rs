//! A file as a source, alone or as a member of a tree.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::OFlags;

use super::interface::{Certainty, IsIntact, Source};
use crate::error::source::SourceError;

/// A file as it was when it was scanned. It is opened for each read, so that a watched folder of
/// any size takes no descriptors.
pub(super) struct Member {
    path: Box<Path>,
    len: u64,
    modified: (i64, i64),
    /// Another change time proves no change of content, since a new link or owner sets it too.
    changed: (i64, i64),
    /// The last one that was found to hold the content. Another proves no change, since FAT and
    /// many network file systems make the numbers up.
    inode: AtomicU64,
    /// Where its bytes end, counted from the first file's start.
    pub(super) end: u64,
}

/// Opens a file without waiting for a writer, should a pipe have taken its place.
pub(super) fn open(path: &Path) -> io::Result<File> {
    let open =
        |flags: OFlags| File::options().read(true).custom_flags(flags.bits() as i32).open(path);
    match open(OFlags::NONBLOCK) {
        // Another process holds a lease, as Samba and NFS servers do. A blocking open waits until
        // it lets go, for at most `fs.lease-break-time`. The handle keeps a pipe from slipping in.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            let handle = open(OFlags::PATH)?;
            if !handle.metadata()?.is_file() {
                return Err(error);
            }
            match File::open(format!("/proc/self/fd/{}", handle.as_raw_fd())) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => open(OFlags::empty()),
                opened => opened,
            }
        }
        opened => opened,
    }
}

impl Member {
    pub(super) fn new(path: &Path, found: &Metadata, start: u64) -> Self {
        Self {
            path: path.into(),
            len: found.len(),
            modified: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
            inode: found.ino().into(),
            end: start.saturating_add(found.len()),
        }
    }

    /// Fails if the file has certainly changed.
    fn compare(&self, found: io::Result<Metadata>) -> Result<Metadata, SourceError> {
        let same = |found: &Metadata| {
            (found.len(), (found.mtime(), found.mtime_nsec())) == (self.len, self.modified)
        };
        found.ok().filter(same).ok_or_else(|| SourceError::Changed(self.path.to_path_buf()))
    }
}

impl Source for Member {
    fn len(&self) -> u64 {
        self.len
    }

    /// The look comes after the read, so a write that overlapped the read is seen.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Certainty, SourceError> {
        let file = open(&self.path).map_err(SourceError::unreadable(&self.path))?;
        let read = file.read_exact_at(buffer, offset);
        let found = self.compare(file.metadata())?;
        read.map_err(SourceError::unreadable(&self.path))?;
        let untouched = (found.ctime(), found.ctime_nsec()) == self.changed
            && found.ino() == self.inode.load(Ordering::Relaxed);
        Ok(if untouched { Certainty::Unchanged } else { Certainty::Doubtful })
    }

    fn check(&self, is_intact: &mut IsIntact<'_>) -> Result<(), SourceError> {
        check(std::slice::from_ref(self), 0, is_intact)
    }
}

/// Checks that each path still leads to the content that it did. Where only the inode number
/// differs, `is_intact` decides. The first member begins at `start` in the source.
pub(super) fn check(
    members: &[Member],
    start: u64,
    is_intact: &mut IsIntact<'_>,
) -> Result<(), SourceError> {
    // All are looked at before any is read, so that no read is older than the number it clears.
    let mut renumbered = Vec::new();
    for member in members {
        let inode = member.compare(member.path.metadata())?.ino();
        if inode != member.inode.load(Ordering::Relaxed) {
            renumbered.push((member, inode));
        }
    }
    for (member, inode) in renumbered {
        if !is_intact(start + member.end - member.len..start + member.end)? {
            return Err(SourceError::Changed(member.path.to_path_buf()));
        }
        member.inode.store(inode, Ordering::Relaxed);
    }
    Ok(())
}
