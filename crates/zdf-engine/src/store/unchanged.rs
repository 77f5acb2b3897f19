//! Taking the unchanged files of a tree over from its old version, as hard links.
//!
//! The old version is not touched before the new one is in its place. So a file whose time alone
//! has changed gets its new time just afterwards.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, BufRead};
use std::os::unix::fs::{FileExt, MetadataExt};

use zdf_proto::{Entry, EntryKind, Index, Name};

use super::folder::{Access, Folder};
use super::listing::{self, Listing};
use super::records::RecordedEntry;
use super::sparse;
use super::subtree::{self, Subtree};
use crate::error::store::{Result, StoreError};

/// A shorter file is written anew sooner than it is looked for under another path.
const LEAST_MOVED: u64 = 64 << 10;
const BUFFER_LEN: usize = 256 << 10;

/// Inode number, length, and the times of modification and of change.
type Stat = (u64, u64, (i64, u32), (i64, i64));

/// Length and time of modification, which a move keeps.
type Facts = (u64, (i64, u32));

fn stat(found: &Metadata) -> Stat {
    let modified = (found.mtime(), found.mtime_nsec() as u32);
    (found.ino(), found.len(), modified, (found.ctime(), found.ctime_nsec()))
}

/// The old version of one entry of the output folder, followed while the new one is unpacked.
pub(super) struct OldVersion<'a> {
    /// `None` where nothing is to be taken over.
    root: Option<&'a Folder>,
    name: Name,
    /// The folders that lead to the present entry, as far as the old version has them.
    open: Vec<Folder>,
    /// Its large files, which are listed on first need.
    moved: Option<(Listing, HashMap<Facts, usize>)>,
    entries: usize,
    links: Links,
    /// Whether all of it makes way. In a merge, a file under another path stays, and is its owner's.
    is_replaced: bool,
}

/// The files that were linked.
#[derive(Default)]
pub(super) struct Links {
    /// By their number in the index, each as it was just after that.
    files: HashMap<usize, Stat>,
    /// By inode number and the time of change that the link gave it, the time that it had before.
    earlier: HashMap<(u64, (i64, i64)), (i64, i64)>,
}

/// An old file that has the length and the permissions of a new one.
pub(super) struct Twin {
    folder: Folder,
    name: OsString,
    file: File,
    stat: Stat,
}

impl<'a> OldVersion<'a> {
    /// `delivered` is what a receiver has put under the name, and `new` is what follows it.
    ///
    /// Links spoil a tree's fingerprint. That is the only proof of a tree that its owner cannot
    /// read, so such a tree gets none.
    pub(super) fn new(
        root: Option<&'a Folder>,
        name: Name,
        delivered: Option<&RecordedEntry>,
        new: &Index,
    ) -> Self {
        let root = root.filter(|_| {
            is_readable(new) && delivered.is_none_or(|old| is_readable(&old.subtree.index))
        });
        let (links, is_replaced) = (Links::default(), delivered.is_some());
        Self { root, name, open: Vec::new(), moved: None, entries: 0, links, is_replaced }
    }

    /// Takes each entry of the index in turn, and returns a file that may have its content.
    pub(super) fn enter(&mut self, entry: &Entry) -> Option<Twin> {
        self.entries += 1;
        self.open.truncate(entry.depth);
        let parent = self.open.last().or(self.root).filter(|_| self.open.len() == entry.depth);
        let name = entry.name.as_os_str();
        match entry.kind {
            EntryKind::Folder => {
                let child = parent.and_then(|parent| parent.child(name).ok());
                self.open.extend(child);
                None
            }
            EntryKind::File { size: size @ 1.. } => {
                let in_place = parent.and_then(|parent| Twin::find(parent, name, entry, size));
                in_place.or_else(|| self.find_moved(entry, size))
            }
            EntryKind::File { .. } | EntryKind::Link { .. } => None,
        }
    }

    fn find_moved(&mut self, entry: &Entry, size: u64) -> Option<Twin> {
        let root = self.root.filter(|_| self.is_replaced && size >= LEAST_MOVED)?;
        let (listing, by_facts) = self.moved.get_or_insert_with(|| {
            let mut listing = Listing::new(u64::MAX);
            root.child(".").into_iter().for_each(|it| listing.add(it, [self.name.as_os_str()]));
            let large = listing.files().iter().zip(0..).filter(|(file, _)| file.len >= LEAST_MOVED);
            let by_facts =
                large.map(|(file, number)| ((file.len, file.modified), number)).collect();
            (listing, by_facts)
        });
        let (folder, name) =
            listing.locate(*by_facts.get(&(size, entry.attributes.modified()))?)?;
        Twin::find(&folder, name, entry, size)
    }

    /// Gives a twin that has proved equal the present entry's name. Returns false if that fails, or
    /// if the twin has changed since it was found.
    pub(super) fn link(&mut self, twin: &Twin, parent: &Folder, name: &OsStr) -> Result<bool> {
        let now = || twin.file.metadata().ok().map(|found| stat(&found));
        if now() != Some(twin.stat) || !twin.folder.link(&twin.name, parent, name) {
            return Ok(false);
        }
        // The link itself sets the time of change.
        let (inode, len, modified, changed) = twin.stat;
        let is_twin = |it: &Stat| (it.0, it.1, it.2) == (inode, len, modified);
        let Some(linked) = stat_of(parent, name).filter(is_twin) else {
            return parent.remove(name).map(|()| false);
        };
        self.links.files.insert(self.entries - 1, linked);
        self.links.earlier.insert((inode, linked.3), changed);
        Ok(true)
    }

    pub(super) fn into_links(self) -> Links {
        self.links
    }
}

/// Whether the permissions let the owner open every file and folder.
fn is_readable(index: &Index) -> bool {
    index.entries().all(|entry| {
        let needed = match entry.kind {
            EntryKind::Folder => 0o500,
            EntryKind::File { .. } => 0o400,
            EntryKind::Link { .. } => 0,
        };
        entry.attributes.mode() & needed == needed
    })
}

fn stat_of(folder: &Folder, name: &OsStr) -> Option<Stat> {
    Some(stat(&listing::open_file(folder, name)?.metadata().ok()?))
}

impl Twin {
    /// A file with further links is left alone, since a new time would show under those names too.
    fn find(folder: &Folder, name: &OsStr, entry: &Entry, size: u64) -> Option<Self> {
        folder.look_at(name).ok()?.filter(|found| found.is_file() && found.len() == size)?;
        let file = listing::open_file(folder, name)?;
        let found = file.metadata().ok()?;
        let is_ours = found.uid() == rustix::process::geteuid().as_raw() && found.nlink() == 1;
        let is_alike = found.len() == size && found.mode() & 0o7777 == entry.attributes.mode();
        let folder = folder.child(".").ok().filter(|_| is_ours && is_alike)?;
        Some(Self { folder, name: name.into(), file, stat: stat(&found) })
    }

    /// Takes bytes from the stream for as long as they are the twin's. Returns how many.
    pub(super) fn skip_equal(
        &self,
        stream: &mut impl BufRead,
        digest: &mut blake3::Hasher,
    ) -> io::Result<u64> {
        let (mut equal, mut own) = (0, Vec::new());
        while equal < self.stat.1 {
            let buffered = stream.fill_buf()?;
            let theirs = &buffered[..(self.stat.1 - equal).min(buffered.len() as u64) as usize];
            own.resize(theirs.len(), 0);
            if own.is_empty() || self.file.read_exact_at(&mut own, equal).is_err() || own != theirs
            {
                break;
            }
            digest.update(theirs);
            stream.consume(own.len());
            equal += own.len() as u64;
        }
        Ok(equal)
    }

    /// Copies its first `len` bytes to a new file. What cannot be read shows in the `digest`.
    pub(super) fn copy_start(
        &self,
        len: u64,
        to: &File,
        digest: &mut blake3::Hasher,
    ) -> io::Result<()> {
        let mut buffer = vec![0; len.min(BUFFER_LEN as u64) as usize];
        for offset in (0..len).step_by(BUFFER_LEN) {
            let piece = &mut buffer[..(len - offset).min(BUFFER_LEN as u64) as usize];
            if self.file.read_exact_at(piece, offset).is_err() {
                break;
            }
            digest.update(piece);
            sparse::append(to, offset, piece)?;
        }
        Ok(())
    }
}

impl Links {
    pub(super) fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Brings the old version's fingerprint up to date, if only these links have changed it.
    pub(super) fn excuse(&self, old: &mut RecordedEntry, root: &Folder) {
        if self.is_empty() {
            return;
        }
        // It is taken first, so that it holds no edit that the comparison has not seen.
        let now = old.subtree.fingerprint(root);
        let earlier = |inode, changed| *self.earlier.get(&(inode, changed)).unwrap_or(&changed);
        if old.subtree.fingerprint_as_if(root, earlier) == old.fingerprint {
            old.fingerprint = now;
        }
    }

    /// Fails if a linked file has been changed, through its old name, since it was compared.
    pub(super) fn check(&self, subtree: &Subtree, staging: &Folder) -> Result<()> {
        self.for_each(subtree, staging, |parent, entry, linked| {
            let name = entry.name.as_os_str();
            let is_intact = stat_of(parent, name) == Some(linked);
            is_intact.then_some(()).ok_or_else(|| StoreError::Damaged(parent.path_of(name)))
        })
    }

    /// Gives the linked files in `root` their new times, unless someone has been quick to edit one.
    pub(super) fn stamp(&self, subtree: &Subtree, root: &Folder) -> Result<()> {
        self.for_each(subtree, root, |parent, entry, (inode, _, modified, _)| {
            let name = entry.name.as_os_str();
            let is_due = modified != entry.attributes.modified()
                && stat_of(parent, name).is_some_and(|now| (now.0, now.2) == (inode, modified));
            if is_due {
                parent.stamp(name, parent.open(name, Access::Read)?, entry.attributes)
            } else {
                Ok(())
            }
        })
    }

    fn for_each(
        &self,
        subtree: &Subtree,
        within: &Folder,
        mut visit: impl FnMut(&Folder, &Entry, Stat) -> Result<()>,
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let mut numbers = 0..;
        let enter = |parent: &Folder, entry: &Entry| {
            let linked = numbers.next().and_then(|number| self.files.get(&number));
            linked.map_or(Ok(()), |&linked| visit(parent, entry, linked))
        };
        subtree::walk(within, &subtree.index, enter, |_, _| Ok(()))
    }
}
