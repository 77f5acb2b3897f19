//! Why something cannot be sent.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use zdf_proto::{GeometryError, IndexError, Name, NameError};

use crate::text::shown;

/// A longer list would push the advice that follows it off the screen.
const MAX_NAMED: usize = 20;

/// Why something cannot be sent.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum SourceError {
    #[error("cannot read {}: {cause}", shown(path))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0}")]
    UnreadableEntries(Unreadable),
    #[error("{0}")]
    NothingReadable(Unreadable),
    #[error("nothing to send: every PATH is excluded")]
    AllExcluded,
    #[error("cannot spool the input in {}: {cause}\nset TMPDIR to a folder with room", shown(path))]
    Spooling { path: PathBuf, cause: io::Error },
    #[error(
        "{} changed while it was being sent\n\
         receivers never get a mixture; send it again once it is at rest",
        shown(.0)
    )]
    Changed(PathBuf),
    #[error(
        "{} is not a file, folder or block device",
        shown(.0)
    )]
    Special(PathBuf),
    #[error(
        "{} claims to be empty but is not, as files in /proc do",
        shown(.0)
    )]
    Sizeless(PathBuf),
    #[error("{} is a block device, which must be the only path", shown(.0))]
    DeviceAmongOthers(PathBuf),
    #[error("{} cannot go under its own name: {cause}", shown(path))]
    Name { path: PathBuf, cause: NameError },
    #[error("two paths are both named {0}, and would land on each other")]
    SameName(Name),
    #[error("cannot send {}: {cause}", shown(path))]
    Index { path: PathBuf, cause: IndexError },
    #[error("cannot send {name}: {cause}")]
    Geometry { name: Name, cause: GeometryError },
    #[error("interrupted")]
    Cancelled,
}

impl SourceError {
    pub(crate) fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Unreadable { path: path.into(), cause }
    }
}

/// The entries that a scan could not read.
#[derive(Debug, Default)]
pub struct Unreadable {
    entries: Vec<(PathBuf, io::Error)>,
    count: usize,
}

impl Unreadable {
    /// Beyond this many, entries are only counted.
    const MAX_KEPT: usize = 4096;

    pub(crate) fn push(&mut self, path: &Path, cause: io::Error) {
        self.count += 1;
        if self.entries.len() < Self::MAX_KEPT {
            self.entries.push((path.into(), cause));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Their paths, up to a few thousand.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.entries.iter().map(|(path, _)| path.as_path())
    }
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [(path, cause)] = &self.entries[..] {
            return write!(f, "cannot read {}: {cause}", shown(path));
        }
        write!(f, "cannot read {} entries:", self.count)?;
        for (path, cause) in self.entries.iter().take(MAX_NAMED) {
            write!(f, "\n{}: {cause}", shown(path))?;
        }
        match self.count.saturating_sub(MAX_NAMED) {
            0 => Ok(()),
            more => write!(f, "\nand {more} more"),
        }
    }
}
