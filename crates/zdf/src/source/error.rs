//! Why something cannot be sent.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use zdf_proto::{GeometryError, IndexError, Name, NameError};

use crate::keyfile::shown;

/// A longer list would push the advice that follows it off the screen.
const MAX_NAMED: usize = 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SourceError {
    #[error("cannot read {}: {cause}", shown(path))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0}\nleave entries out with --exclude GLOB, or send the rest with --skip-unreadable")]
    UnreadableEntries(Unreadable),
    #[error("{0}")]
    NothingReadable(Unreadable),
    #[error("nothing to send: every PATH is excluded")]
    AllExcluded,
    #[error(
        "cannot spool standard input in {}: {cause}\nset TMPDIR to a folder with room",
        shown(path)
    )]
    Spooling { path: PathBuf, cause: io::Error },
    #[error(
        "{} changed while it was being sent\n\
         receivers never get a mixture; send it again once it is at rest, or use --watch",
        shown(.0)
    )]
    Changed(PathBuf),
    #[error(
        "{} is not a file, folder or block device\nto send from a pipe, use: zdf-send - --name NAME",
        shown(.0)
    )]
    Special(PathBuf),
    #[error(
        "{} claims to be empty but is not, as files in /proc do\n\
         send it from a pipe: zdf-send - --name NAME",
        shown(.0)
    )]
    Sizeless(PathBuf),
    #[error("{} is a block device, which must be the only PATH", shown(.0))]
    DeviceAmongOthers(PathBuf),
    #[error("{} cannot go under its own name: {cause}\ngive it another with --name", shown(path))]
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
    pub(super) fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Unreadable { path: path.into(), cause }
    }
}

/// The entries that a scan could not read.
#[derive(Debug, Default)]
pub(crate) struct Unreadable {
    entries: Vec<(PathBuf, io::Error)>,
    count: usize,
}

impl Unreadable {
    /// Beyond this many, entries are only counted.
    const MAX_KEPT: usize = 4096;

    pub(super) fn push(&mut self, path: &Path, cause: io::Error) {
        self.count += 1;
        if self.entries.len() < Self::MAX_KEPT {
            self.entries.push((path.into(), cause));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn into_paths(self) -> Vec<PathBuf> {
        self.entries.into_iter().map(|(path, _)| path).collect()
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
