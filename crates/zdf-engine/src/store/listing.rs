//! The files below some folders, to be opened later without following any link.

use std::ffi::OsStr;
use std::fs::File;

use cap_std::fs::{Metadata, MetadataExt};
use zdf_proto::Name;

use super::folder::{Access, Folder};

/// Bounds the memory to some 30 MiB. A map has fewer chunks than this.
const MAX_ENTRIES: usize = 400_000;
/// As in a tree.
const MAX_DEPTH: usize = 128;

/// The number of a folder in a listing.
#[derive(Clone, Copy)]
enum Parent {
    Root(u32),
    Listed(u32),
}

struct Entry {
    parent: Parent,
    name: Box<OsStr>,
}

pub(super) struct ListedFile {
    entry: Entry,
    pub(super) len: u64,
    pub(super) modified: (i64, u32),
}

pub(super) struct Listing {
    roots: Vec<Folder>,
    folders: Vec<Entry>,
    files: Vec<ListedFile>,
    /// It stops once it has so many more bytes.
    wanted: u64,
}

impl Listing {
    /// A listing that stops once it has `enough` bytes.
    pub(super) fn new(enough: u64) -> Self {
        Self { roots: Vec::new(), folders: Vec::new(), files: Vec::new(), wanted: enough }
    }

    pub(super) fn files(&self) -> &[ListedFile] {
        &self.files
    }

    /// Adds these entries of `root`, and all below them. What cannot be read is left out.
    pub(super) fn add(&mut self, root: Folder, names: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        let parent = Parent::Root(self.roots.len() as u32);
        names.into_iter().for_each(|name| self.visit((&root, parent), name.as_ref(), 0));
        self.roots.push(root);
    }

    fn visit(&mut self, (folder, parent): (&Folder, Parent), name: &OsStr, depth: usize) {
        if self.wanted == 0 || self.folders.len() + self.files.len() >= MAX_ENTRIES {
            return;
        }
        let Ok(Some(found)) = folder.look_at(name) else { return };
        let entry = Entry { parent, name: name.into() };
        if found.is_file() && found.len() > 0 {
            self.wanted = self.wanted.saturating_sub(found.len());
            self.files.push(ListedFile { entry, len: found.len(), modified: modified(&found) });
        } else if found.is_dir()
            && depth < MAX_DEPTH
            && name != Name::RESERVED
            && let Ok(child) = folder.child(name)
        {
            let own = Parent::Listed(self.folders.len() as u32);
            self.folders.push(entry);
            for name in child.names().unwrap_or_default() {
                self.visit((&child, own), &name, depth + 1);
            }
        }
    }

    /// The folder that holds a file, and its name there.
    pub(super) fn locate(&self, file: usize) -> Option<(Folder, &OsStr)> {
        let Entry { parent, name } = &self.files.get(file)?.entry;
        Some((self.open_folder(*parent)?, name))
    }

    fn open_folder(&self, folder: Parent) -> Option<Folder> {
        match folder {
            Parent::Root(number) => self.roots[number as usize].child(".").ok(),
            Parent::Listed(number) => {
                let Entry { parent, name } = &self.folders[number as usize];
                self.open_folder(*parent)?.child(name).ok()
            }
        }
    }
}

/// `None` unless a regular file has the name now.
pub(super) fn open_file(folder: &Folder, name: &OsStr) -> Option<File> {
    let file = folder.open(name, Access::Read).ok()?;
    file.metadata().ok()?.is_file().then_some(file)
}

pub(super) fn modified(found: &Metadata) -> (i64, u32) {
    (found.mtime(), found.mtime_nsec() as u32)
}
