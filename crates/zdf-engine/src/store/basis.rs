//! What a receiver may take parts of a transfer from: what lies under its name, the device that it
//! goes onto, and the paths that the operator gave. All of it is only read.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;
use zdf_proto::reuse::Basis;
use zdf_proto::{Index, Publication, Shape};

use super::device::Disk;
use super::folder::Folder;
use super::listing::{self, Listing};
use super::records::Contents;
use super::state::State;
use crate::error::store::{Result, StoreError};

/// A device is searched this far past the image's end, for data that has moved towards its start.
const SEARCH_PAST_END: (u64, u64) = (64 << 20, 8);

/// One of the files of a basis.
enum Member {
    /// The one that is being overwritten.
    Disk(Arc<Disk>),
    /// A tree's stream begins with its index, and a record has the old one.
    Index(Index),
    /// A file or device that the operator named.
    Named(File),
    Listed(usize),
}

pub(super) struct Files {
    members: Vec<Member>,
    lens: Vec<u64>,
    listing: Listing,
    /// How many of the listing's files are members.
    listed: usize,
}

impl Files {
    /// It may stop growing once it has `enough` bytes.
    pub(super) fn new(enough: u64) -> Self {
        Self { members: Vec::new(), lens: Vec::new(), listing: Listing::new(enough), listed: 0 }
    }

    /// It must be the first to be added.
    pub(super) fn add_disk(&mut self, disk: &Arc<Disk>, image_len: u64) {
        let (least, parts) = SEARCH_PAST_END;
        let len = disk.len().min(image_len + least.max(image_len / parts));
        self.push(Member::Disk(Arc::clone(disk)), len);
    }

    /// Adds what the output folder has under the publication's name, or got with it last time.
    pub(super) fn add_delivered(&mut self, state: State, publication: &Publication) {
        let name = &publication.name;
        let record = state.records().and_then(|records| records.read(name)).ok().flatten();
        let mut names = vec![name.clone()];
        match record.map(|record| record.contents) {
            Some(Contents::Several(members)) => names = members,
            Some(Contents::Entry(entry)) if publication.manifest.shape() != Shape::File => {
                let len = entry.subtree.index.as_bytes().len() as u64;
                self.push(Member::Index(entry.subtree.index), len);
            }
            _ => {}
        }
        self.listing.add(state.root, names.iter().map(|name| name.as_os_str()));
        self.take_listed();
    }

    /// Adds files, devices and folders. One that has gone since the start is left out.
    pub(super) fn add_named(&mut self, paths: &[PathBuf]) {
        for path in paths {
            match open_named(path) {
                Ok(Named::File(file, len)) => self.push(Member::Named(file), len),
                Ok(Named::Folder(folder)) => {
                    let names = folder.names().unwrap_or_default();
                    self.listing.add(folder, names);
                    self.take_listed();
                }
                Err(error) => tracing::debug!("{error}"),
            }
        }
    }

    fn take_listed(&mut self) {
        for file in self.listed..self.listing.files().len() {
            self.push(Member::Listed(file), self.listing.files()[file].len);
        }
        self.listed = self.listing.files().len();
    }

    fn push(&mut self, member: Member, len: u64) {
        self.members.push(member);
        self.lens.push(len);
    }
}

impl Basis for Files {
    fn lens(&self) -> &[u64] {
        &self.lens
    }

    fn read(&self, file: usize, offset: u64, buffer: &mut [u8]) -> bool {
        match &self.members[file] {
            Member::Disk(disk) => disk.read(offset, buffer).is_ok(),
            Member::Index(index) => {
                let bytes = index.as_bytes().get(offset as usize..offset as usize + buffer.len());
                bytes.map(|bytes| buffer.copy_from_slice(bytes)).is_some()
            }
            Member::Named(file) => file.read_exact_at(buffer, offset).is_ok(),
            Member::Listed(number) => (self.listing.locate(*number))
                .and_then(|(folder, name)| listing::open_file(&folder, name))
                .is_some_and(|file| file.read_exact_at(buffer, offset).is_ok()),
        }
    }

    fn is_overwritten(&self) -> bool {
        matches!(self.members.first(), Some(Member::Disk(_)))
    }
}

enum Named {
    File(File, u64),
    Folder(Folder),
}

/// Fails if a path to reuse cannot be read, so that a slip in its spelling shows at the start.
pub(crate) fn check_reusable(path: &Path) -> Result<()> {
    open_named(path).map(drop)
}

fn open_named(path: &Path) -> Result<Named> {
    let failed = |cause| StoreError::Io { action: "reuse", path: path.into(), cause };
    let kind = path.metadata().map_err(failed)?.file_type();
    if !kind.is_dir() && !kind.is_file() && !kind.is_block_device() {
        return Err(failed(io::Error::other("it is not a file, a folder or a block device")));
    }
    let open = File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path);
    let mut file = open.map_err(failed)?;
    if kind.is_dir() {
        return Ok(Named::Folder(Folder::of(file.into(), path)));
    }
    let len = file.seek(SeekFrom::End(0)).map_err(failed)?;
    Ok(Named::File(file, len))
}
