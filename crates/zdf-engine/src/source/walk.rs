//! Walking through folders, to list what a tree holds.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use zdf_proto::{Attributes, Entry, EntryKind, Index, Name};

use super::change_time::ChangeTime;
use super::exclude::{Filter, Pattern};
use super::file::{self, Member};
use super::tree::Tree;
use crate::error::source::{SourceError, Unreadable};
use crate::event::{Warning, warn};

type Result<T> = std::result::Result<T, SourceError>;

/// What a scan leaves out.
#[derive(Clone, Debug, Default)]
pub(crate) struct ScanOptions {
    pub(crate) filter: Filter,
    /// Whether what cannot be read draws a warning, instead of failing the scan.
    pub(crate) skip_unreadable: bool,
}

pub(super) struct Walk<'a> {
    options: &'a ScanOptions,
    index: Index,
    members: Vec<Member>,
    unreadable: Unreadable,
    is_empty: bool,
    pub(super) changed: ChangeTime,
    pub(super) has_excluded: bool,
    /// Whether an earlier walk has warned of special files already.
    pub(super) is_repeat: bool,
    /// The patterns that name a path, and have matched none so far.
    pub(super) unmatched: Vec<&'a Pattern>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(options: &'a ScanOptions) -> Self {
        Self {
            options,
            index: Index::default(),
            members: Vec::new(),
            unreadable: Unreadable::default(),
            is_empty: true,
            changed: ChangeTime::default(),
            has_excluded: false,
            is_repeat: false,
            unmatched: options.filter.anchored(),
        }
    }

    /// The metadata of `path`, unless it is left out. Patterns know it as `within`.
    pub(super) fn admit(&mut self, path: &Path, within: &Path) -> Result<Option<Metadata>> {
        let found = path.symlink_metadata();
        // What cannot be examined may be a folder, and excluding it must work either way.
        let is_folder = found.as_ref().map_or(true, Metadata::is_dir);
        if self.options.filter.excludes(within, is_folder) {
            self.has_excluded = true;
            self.unmatched.retain(|pattern| !pattern.matches(within, is_folder));
            return Ok(None);
        }
        self.readable(path, found)
    }

    /// Adds an entry and all that is in it.
    pub(super) fn add(
        &mut self,
        path: &Path,
        within: &Path,
        name: Name,
        mut found: Metadata,
        depth: usize,
    ) -> Result<()> {
        let mut children = Vec::new();
        let kind = if found.is_dir() {
            list(path).map(|names| children = names).map(|()| EntryKind::Folder)
        } else if found.is_file() {
            match examine_file(path, self.options.skip_unreadable) {
                Ok(opened) if !opened.is_file() => return Err(SourceError::Changed(path.into())),
                Ok(opened) => {
                    found = opened;
                    Ok(EntryKind::File { size: found.len() })
                }
                Err(_) if found.len() == 0 => Ok(EntryKind::File { size: 0 }),
                Err(cause) => Err(cause),
            }
        } else if found.is_symlink() {
            path.read_link().map(|to| EntryKind::Link { target: to.into_os_string().into_vec() })
        } else if depth == 0 {
            return Err(SourceError::Special(path.into()));
        } else {
            if !self.is_repeat {
                warn(Warning::SpecialSkipped(path.into()));
            }
            return Ok(());
        };
        let Some(kind) = self.readable(path, kind)? else { return Ok(()) };
        let entry = Entry { depth, name, attributes: attributes(&found), kind };
        self.index.push(&entry).map_err(|cause| SourceError::Index { path: path.into(), cause })?;
        self.is_empty = false;
        self.changed.add(path, &found);
        if let EntryKind::File { size: 1.. } = entry.kind {
            let start = self.members.last().map_or(0, |member| member.end);
            self.members.push(Member::new(path, &found, start));
        }
        for child in children {
            let (path, within) = (path.join(&child), within.join(&child));
            if let Some(found) = self.admit(&path, &within)? {
                let name = Name::new(child.as_bytes())
                    .map_err(|cause| SourceError::Name { path: path.clone(), cause })?;
                self.add(&path, &within, name, found, depth + 1)?;
            }
        }
        Ok(())
    }

    /// Notes a failure and lets the walk go on, so that all of them are named at once.
    fn readable<T>(&mut self, path: &Path, result: io::Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(cause) => match Errno::from_io_error(&cause) {
                // A shortage here says nothing of the entry, which must not go missing for it.
                Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => {
                    Err(SourceError::unreadable(path)(cause))
                }
                _ => {
                    self.unreadable.push(path, cause);
                    Ok(None)
                }
            },
        }
    }

    /// The tree, and the entries that are missing from it because they cannot be read.
    pub(super) fn finish(&mut self) -> Result<(Tree, Vec<PathBuf>)> {
        let unreadable = std::mem::take(&mut self.unreadable);
        if self.is_empty && unreadable.is_empty() {
            return Err(SourceError::AllExcluded);
        }
        if self.is_empty {
            return Err(SourceError::NothingReadable(unreadable));
        }
        let skipped = unreadable.paths().map(PathBuf::from).collect();
        if !unreadable.is_empty() {
            if !self.options.skip_unreadable {
                return Err(SourceError::UnreadableEntries(unreadable));
            }
            warn(Warning::UnreadableSkipped(unreadable));
        }
        let (index, members) = (std::mem::take(&mut self.index), std::mem::take(&mut self.members));
        Ok((Tree { index, members }, skipped))
    }
}

/// Whether a walk would now take an entry that it has skipped.
pub(super) fn is_readable(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| match found.file_type() {
        kind if kind.is_dir() => list(path).is_ok(),
        kind if kind.is_file() => examine_file(path, true).is_ok(),
        _ => path.read_link().is_ok(),
    })
}

fn list(folder: &Path) -> io::Result<Vec<std::ffi::OsString>> {
    let names = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names)
}

/// The metadata comes after the open, at which the holder of a lease writes what it has cached.
fn examine_file(path: &Path, try_reading: bool) -> io::Result<Metadata> {
    let file = file::open(path)?;
    if try_reading {
        file.read_at(&mut [0], 0)?;
    }
    file.metadata()
}

pub(super) fn attributes(found: &Metadata) -> Attributes {
    Attributes::new(found.mode(), found.mtime(), found.mtime_nsec() as u32)
}
