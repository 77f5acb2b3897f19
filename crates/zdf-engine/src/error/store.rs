//! Why the output folder cannot take something.

use std::io;
use std::path::PathBuf;

use zdf_proto::{Fault, Name};

use crate::text::shown;

pub(crate) type Result<T> = std::result::Result<T, StoreError>;
/// The result of a step that may also refuse a publication, or put it off.
pub(crate) type Outcome<T> = std::result::Result<T, Fault<StoreError>>;

/// Why the output cannot take something.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum StoreError {
    #[error("cannot {action} {}: {cause}{}", shown(path), advice(cause))]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "{} is already there and differs, so it is left alone",
        shown(.0)
    )]
    Conflict(PathBuf),
    #[error(
        "{} is a folder with entries of its own, where the transfer has a file",
        shown(.0)
    )]
    FolderInTheWay(PathBuf),
    #[error(
        "not enough free space in {}: it takes {needed} more bytes, and {free} are free\n\
         make room and try again; what has been received is kept",
        shown(path)
    )]
    NoRoom { path: PathBuf, needed: u64, free: u64 },
    #[error(
        "not enough free inodes in {}: it takes {needed}, and {free} are free\n\
         make room and try again; what has been received is kept",
        shown(path)
    )]
    NoInodes { path: PathBuf, needed: u64, free: u64 },
    #[error(
        "{} does not hold what was written to it\n\
         something else has changed it, or the file system has lost a write",
        shown(.0)
    )]
    Damaged(PathBuf),
    #[error(
        "{} was removed, or taken over by another receiver, while this one was using it",
        shown(.0)
    )]
    SpoolLost(PathBuf),
    #[error("{} is in format {format}, from a later release\nupgrade zdf", shown(path))]
    LaterFormat { path: PathBuf, format: u32 },
    #[error("{} is neither a block device nor a file", shown(.0))]
    NotADevice(PathBuf),
    #[error(
        "{} is mounted or in use, so it is left alone\n\
         a partition, swap, an array, a volume or a loop device may hold it; see: lsblk",
        shown(.0)
    )]
    InUse(PathBuf),
    #[error("{} is too small: it holds {capacity} bytes, and {needed} are needed", shown(path))]
    TooSmall { path: PathBuf, needed: u64, capacity: u64 },
    #[error("{} has begun to take {by}, and takes nothing else in this run", shown(path))]
    Taken { path: PathBuf, by: Name },
}

impl StoreError {
    pub(crate) fn is(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "\nmake room and try again; what has been received is kept"
        }
        _ => "",
    }
}
