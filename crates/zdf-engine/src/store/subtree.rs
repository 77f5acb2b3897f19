//! One top-level entry of a transfer: putting it in place, and checking later that it is there.

use std::ffi::OsStr;
use std::io::ErrorKind;

use cap_std::fs::{Metadata, MetadataExt};
use zdf_proto::{ContentHash, Entry, EntryKind, Index, Name, Publication};

use super::folder::{Access, Folder};
use crate::error::store::{Result, StoreError};

/// A fingerprint that matches nothing, so that the next look is a thorough one.
pub(super) const UNKNOWN: ContentHash = ContentHash([0; 32]);

/// One entry of the output folder, with all that is below it.
#[derive(Clone, Debug)]
pub(super) struct Subtree {
    pub(super) name: Name,
    pub(super) index: Index,
    /// The hash of its files, end to end.
    pub(super) digest: ContentHash,
}

/// Calls `enter` for each entry with the folder that holds it, and `leave` for each folder once
/// all that is below it has been entered.
pub(super) fn walk(
    root: &Folder,
    index: &Index,
    mut enter: impl FnMut(&Folder, &Entry) -> Result<()>,
    mut leave: impl FnMut(&Folder, &Entry) -> Result<()>,
) -> Result<()> {
    let mut open: Vec<(Folder, Entry)> = Vec::new();
    for entry in index.entries() {
        open.drain(entry.depth..).rev().try_for_each(|(folder, entry)| leave(&folder, &entry))?;
        let parent = open.last().map_or(root, |(folder, _)| folder);
        enter(parent, &entry)?;
        if entry.kind == EntryKind::Folder {
            open.push((parent.child(entry.name.as_os_str())?, entry));
        }
    }
    open.iter().rev().try_for_each(|(folder, entry)| leave(folder, entry))
}

impl Subtree {
    pub(super) fn of_file(publication: &Publication) -> Self {
        let Publication { name, manifest, attributes, .. } = publication;
        let kind = EntryKind::File { size: manifest.geometry().size() };
        let mut index = Index::default();
        let entry = Entry { depth: 0, name: name.clone(), attributes: *attributes, kind };
        index.push(&entry).expect("one file makes a valid index");
        Self { name: name.clone(), index, digest: manifest.hash() }
    }

    pub(super) fn is_folder(&self) -> bool {
        self.index.entries().next().is_some_and(|top| top.kind == EntryKind::Folder)
    }

    /// Fails if `root` has a folder that is not empty where the subtree has a file or a link.
    pub(super) fn check_no_folder_is_in_the_way(&self, root: &Folder) -> Result<()> {
        // The folders that lead to an entry, as far as `root` has them too.
        let mut open: Vec<Folder> = Vec::new();
        for entry in self.index.entries() {
            open.truncate(entry.depth);
            let (parent, name) = (open.last().unwrap_or(root), entry.name.as_os_str());
            if open.len() < entry.depth
                || !parent.look_at(name)?.is_some_and(|found| found.is_dir())
            {
                continue;
            }
            let folder = parent.child(name)?;
            if entry.kind == EntryKind::Folder {
                open.push(folder);
            } else if !folder.names()?.is_empty() {
                return Err(StoreError::FolderInTheWay(folder.path_of("")));
            }
        }
        Ok(())
    }

    /// Moves the entries from `staging` into the folders of the same names in `root`.
    pub(super) fn merge(&self, staging: &Folder, root: &Folder) -> Result<()> {
        fn merge(from: &Folder, to: &Folder, name: &OsStr) -> Result<()> {
            let is_folder = |within: &Folder| {
                within.look_at(name).map(|found| found.is_some_and(|found| found.is_dir()))
            };
            if is_folder(from)? {
                from.unprotect(name);
                if is_folder(to)? {
                    let (from, to) = (from.child(name)?, to.child(name)?);
                    return from.names()?.iter().try_for_each(|name| merge(&from, &to, name));
                }
            }
            from.move_entry(name, to, name, || Ok(()))
        }
        merge(staging, root, self.name.as_os_str())?;
        walk(
            root,
            &self.index,
            |_, _| Ok(()),
            |folder, entry| {
                folder.stamp_self(entry.attributes)?;
                if folder.file_system.is_remote() { folder.sync() } else { Ok(()) }
            },
        )
    }

    /// Gives a folder that has been moved into `root` its true permissions.
    pub(super) fn settle(&self, root: &Folder) -> Result<()> {
        match self.index.entries().next() {
            Some(top) if top.kind == EntryKind::Folder => {
                root.child(self.name.as_os_str())?.stamp_self(top.attributes)
            }
            _ => Ok(()),
        }
    }

    /// On a Unix file system, it changes whenever an entry in `root` does. It reads no file.
    pub(super) fn fingerprint(&self, root: &Folder) -> ContentHash {
        self.fingerprint_as_if(root, |_, changed| changed)
    }

    /// The fingerprint with other times of change. `changed` gets an inode's number and its time.
    pub(super) fn fingerprint_as_if(
        &self,
        root: &Folder,
        changed: impl Fn(u64, (i64, i64)) -> (i64, i64),
    ) -> ContentHash {
        self.fingerprint_with(root, changed, |_, _| ()).0
    }

    /// The fingerprint of entries that have just been moved into `root`. [`UNKNOWN`] if
    /// someone has been quick to change one.
    pub(super) fn first_fingerprint(&self, root: &Folder) -> ContentHash {
        let mut untouched = true;
        let as_it_is = |_, changed| changed;
        let (fingerprint, whole) = self.fingerprint_with(root, as_it_is, |entry, found| {
            untouched &= found.is_some_and(|found| {
                found.is_dir()
                    || (found.mtime(), found.mtime_nsec() as u32) == entry.attributes.modified()
            });
        });
        if untouched && whole { fingerprint } else { UNKNOWN }
    }

    /// Also returns whether the walk came to its end. One that is cut short has a fingerprint of
    /// its own.
    fn fingerprint_with(
        &self,
        root: &Folder,
        changed: impl Fn(u64, (i64, i64)) -> (i64, i64),
        mut inspect: impl FnMut(&Entry, Option<&Metadata>),
    ) -> (ContentHash, bool) {
        let mut hasher = blake3::Hasher::new();
        let note = |parent: &Folder, entry: &Entry| {
            let found = parent.look_at(entry.name.as_os_str())?;
            inspect(entry, found.as_ref());
            let facts = found.map(|found| match found.is_dir() {
                true => [found.ino(), 0, 0, 0],
                false => {
                    let (seconds, nanoseconds) =
                        changed(found.ino(), (found.ctime(), found.ctime_nsec()));
                    [found.ino(), found.len(), seconds as u64, nanoseconds as u64]
                }
            });
            hasher.update(facts.unwrap_or_default().map(u64::to_le_bytes).as_flattened());
            Ok(())
        };
        let whole = walk(root, &self.index, note, |_, _| Ok(())).is_ok();
        (ContentHash(hasher.finalize().into()), whole)
    }

    /// Whether every entry is in `root` with its content. Permissions, times and further entries
    /// are the local owner's business.
    pub(super) fn compare(&self, root: &Folder) -> Result<bool> {
        let mut hasher = blake3::Hasher::new();
        let present = self.find_each(root, |parent, name| {
            let file = parent.open(name, Access::Read)?;
            parent.blame("read", name, hasher.update_reader(file).map(drop))
        })?;
        Ok(present && hasher.finalize() == self.digest.0)
    }

    /// Whether an entry is missing from `root`, or has another kind or length. It reads no file.
    pub(super) fn has_gaps(&self, root: &Folder) -> bool {
        matches!(self.find_each(root, |_, _| Ok(())), Ok(false))
    }

    /// Whether every entry is in `root`, with its kind and its length or target.
    fn find_each(
        &self,
        root: &Folder,
        mut on_file: impl FnMut(&Folder, &OsStr) -> Result<()>,
    ) -> Result<bool> {
        let find = |parent: &Folder, entry: &Entry| {
            let name = entry.name.as_os_str();
            let alike = match (&entry.kind, parent.look_at(name)?) {
                (EntryKind::Folder, Some(found)) => found.is_dir(),
                (EntryKind::Link { .. }, Some(found)) if !found.is_symlink() => false,
                (EntryKind::Link { target }, Some(_)) => parent.link_target(name)? == *target,
                (EntryKind::File { size }, Some(found))
                    if found.is_file() && found.len() == *size =>
                {
                    return on_file(parent, name);
                }
                _ => false,
            };
            parent.blame("find", name, alike.then_some(()).ok_or(ErrorKind::NotFound))
        };
        match walk(root, &self.index, find, |_, _| Ok(())) {
            Err(error) if error.is(ErrorKind::NotFound) => Ok(false),
            walked => walked.map(|()| true),
        }
    }

    /// Whether the folders in `root` hold entries that the index lacks.
    pub(super) fn has_additions(&self, root: &Folder) -> bool {
        let mut found = 1;
        let count = |folder: &Folder, _: &Entry| folder.names().map(|names| found += names.len());
        walk(root, &self.index, |_, _| Ok(()), count).is_err()
            || found != self.index.entries().count()
    }
}
