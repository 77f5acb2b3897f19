//! The bytes of a transfer, read from their files as they are needed.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::OFlags;
use zdf_proto::{Index, Shape};

use super::error::SourceError;

/// A file in a stream, as it was when it was scanned.
pub(super) struct Member {
    path: Box<Path>,
    len: u64,
    modified: (i64, i64),
    /// The last one that was found to hold the content. Another proves no change, since FAT and
    /// many network file systems make the numbers up.
    inode: AtomicU64,
    /// Where its bytes end, counted from the first file's start.
    pub(super) end: u64,
}

pub(super) enum Stream {
    /// Opened for each read, so that a watched folder of any size takes no descriptors.
    File(Member),
    Device {
        file: File,
        path: Box<Path>,
        len: u64,
    },
    /// A copy of standard input, which nobody else can reach.
    Private {
        file: File,
        len: u64,
    },
    Tree {
        index: Index,
        members: Vec<Member>,
    },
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

    /// The look comes after the read, so a write that overlapped the read is seen.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), SourceError> {
        let file = open(&self.path).map_err(SourceError::unreadable(&self.path))?;
        let read = file.read_exact_at(buffer, offset);
        self.compare(file.metadata())?;
        read.map_err(SourceError::unreadable(&self.path))
    }
}

impl Stream {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::File(member) => member.end,
            Self::Device { len, .. } | Self::Private { len, .. } => *len,
            Self::Tree { index, .. } => index.stream_len(),
        }
    }

    pub(super) fn shape(&self) -> Shape {
        match self {
            Self::Tree { index, .. } => Shape::Tree { index_len: index.as_bytes().len() as u64 },
            _ => Shape::File,
        }
    }

    /// Whether another process can change the bytes. It may leave no trace in their metadata.
    pub(super) fn is_shared(&self) -> bool {
        !matches!(self, Self::Private { .. })
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), SourceError> {
        match self {
            Self::File(member) => member.read(offset, buffer),
            Self::Device { file, path, .. } => {
                file.read_exact_at(buffer, offset).map_err(SourceError::unreadable(path))
            }
            Self::Private { file, .. } => {
                file.read_exact_at(buffer, offset).map_err(SourceError::unreadable("-".as_ref()))
            }
            Self::Tree { index, members } => {
                let index = index.as_bytes();
                let in_index = &index[offset.min(index.len() as u64) as usize..];
                let (head, rest) = buffer.split_at_mut(in_index.len().min(buffer.len()));
                head.copy_from_slice(&in_index[..head.len()]);
                read_members(members, offset.saturating_sub(index.len() as u64), rest)
            }
        }
    }

    /// Checks that each path still leads to the content that it did. Where only the inode number
    /// differs, `is_intact` decides. It gets ranges of the stream in rising order.
    pub(super) fn check(
        &self,
        mut is_intact: impl FnMut(Range<u64>) -> Result<bool, SourceError>,
    ) -> Result<(), SourceError> {
        let (members, start) = match self {
            Self::File(member) => (std::slice::from_ref(member), 0),
            Self::Tree { index, members } => (&members[..], index.as_bytes().len() as u64),
            Self::Device { .. } | Self::Private { .. } => return Ok(()),
        };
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
}

fn read_members(
    members: &[Member],
    mut offset: u64,
    mut buffer: &mut [u8],
) -> Result<(), SourceError> {
    for member in &members[members.partition_point(|member| member.end <= offset)..] {
        if buffer.is_empty() {
            break;
        }
        let left = member.end - offset;
        let (own, rest) = buffer.split_at_mut(left.min(buffer.len() as u64) as usize);
        member.read(member.len - left, own)?;
        (offset, buffer) = (offset + own.len() as u64, rest);
    }
    Ok(())
}
