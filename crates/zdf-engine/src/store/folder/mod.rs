//! A handle on a folder, through which nothing outside it can be reached.

mod moves;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};
use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags, StatVfs, Timespec, Timestamps};
use rustix::io::Errno;
use zdf_proto::Attributes;

use super::filesystem::{self, FileSystem};
use crate::error::store::{Result, StoreError};

const READ_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
/// The kernel takes a lease away from its holder after `fs.lease-break-time`, 45 s by default.
const LEASE_BREAK_TIME: Duration = Duration::from_secs(60);
const LEASE_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Every `name` here is one component, and no link is ever followed.
pub(super) struct Folder {
    dir: Dir,
    /// For messages only.
    path: PathBuf,
    pub(super) file_system: FileSystem,
}

#[derive(Clone, Copy)]
pub(super) enum Access {
    Read,
    /// Read and write, creating the file if need be.
    Update,
    /// Read and write a file that is there.
    Modify,
    Append,
    CreateNew,
}

/// A lock on a folder, held until it is dropped or the process dies.
pub(super) struct Lock {
    _handle: Folder,
}

impl Folder {
    /// Opens the folder that the operator named, creating it if need be.
    pub(super) fn at(path: &Path) -> Result<Self> {
        let open = || Ok(rustix::fs::open(path, READ_FOLDER, Mode::empty())?);
        let handle =
            open().or_else(|_: io::Error| std::fs::create_dir_all(path).and_then(|()| open()));
        let failed = |cause| StoreError::Io { action: "use the folder", path: path.into(), cause };
        Ok(Self::of(handle.map_err(failed)?, path))
    }

    /// Takes a handle on the folder at `path`.
    pub(super) fn of(handle: OwnedFd, path: &Path) -> Self {
        Self { file_system: FileSystem::of(&handle), dir: handle.into(), path: path.into() }
    }

    pub(super) fn path_of(&self, name: impl AsRef<OsStr>) -> PathBuf {
        self.path.join(name.as_ref()).components().collect()
    }

    /// Puts an action and a path to an error.
    pub(super) fn blame<T>(
        &self,
        action: &'static str,
        name: impl AsRef<OsStr>,
        result: std::result::Result<T, impl Into<io::Error>>,
    ) -> Result<T> {
        result.map_err(|cause| StoreError::Io {
            action,
            path: self.path_of(name),
            cause: cause.into(),
        })
    }

    pub(super) fn child(&self, name: impl AsRef<OsStr>) -> Result<Self> {
        let name = name.as_ref();
        let handle =
            rustix::fs::openat(&self.dir, name, READ_FOLDER | OFlags::NOFOLLOW, Mode::empty());
        Ok(Self {
            dir: self.blame("open the folder", name, handle)?.into(),
            path: self.path_of(name),
            file_system: self.file_system,
        })
    }

    /// Makes a private folder, unless there is one.
    pub(super) fn make_child(&self, name: impl AsRef<OsStr>) -> Result<Self> {
        match rustix::fs::mkdirat(&self.dir, name.as_ref(), Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => self.child(name),
            // SFTP has no such error, and another host may just have made the folder.
            Err(cause) => self.child(&name).or_else(|_| self.blame("create", name, Err(cause))),
        }
    }

    pub(super) fn open(&self, name: impl AsRef<OsStr>, access: Access) -> Result<File> {
        let mut options = OpenOptions::new();
        // Without NONBLOCK, a pipe that someone put in a file's place would block us for ever.
        options.mode(0o600).custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
        let (action, options) = match access {
            Access::Read => ("read", options.read(true)),
            Access::Update => ("write", options.read(true).write(true).create(true)),
            Access::Modify => ("write", options.read(true).write(true)),
            Access::Append => ("write", options.append(true).create(true)),
            Access::CreateNew => ("create", options.write(true).create_new(true)),
        };
        let start = Instant::now();
        loop {
            match self.dir.open_with(name.as_ref(), options) {
                // A file server such as Samba has a lease on it, and is now asked to give it up.
                Err(cause)
                    if cause.kind() == io::ErrorKind::WouldBlock
                        && start.elapsed() < LEASE_BREAK_TIME =>
                {
                    std::thread::sleep(LEASE_POLL_INTERVAL);
                }
                file => return Ok(self.blame(action, name, file)?.into_std()),
            }
        }
    }

    /// Writes to a file and closes it, so that a late error shows too.
    pub(super) fn write(
        &self,
        name: impl AsRef<OsStr>,
        access: Access,
        bytes: &[u8],
    ) -> Result<()> {
        let mut file = self.open(&name, access)?;
        self.blame("write", name, file.write_all(bytes).and_then(|()| filesystem::close(file)))
    }

    /// Appends a file's bytes to `out`. Returns false if there is no such file.
    pub(super) fn read(&self, name: impl AsRef<OsStr>, out: &mut Vec<u8>) -> Result<bool> {
        match self.open(&name, Access::Read) {
            Err(error) if error.is(io::ErrorKind::NotFound) => Ok(false),
            file => self.blame("read", name, io::Read::read_to_end(&mut file?, out)).map(|_| true),
        }
    }

    pub(super) fn look_at(&self, name: impl AsRef<OsStr>) -> Result<Option<Metadata>> {
        match self.dir.symlink_metadata(name.as_ref()) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            found => self.blame("look at", name, found).map(Some),
        }
    }

    /// The time since an entry was last modified.
    pub(super) fn age(&self, name: &OsStr) -> Option<Duration> {
        let modified = self.look_at(name).ok()??.modified().ok()?.into_std();
        Some(modified.elapsed().unwrap_or_default())
    }

    pub(super) fn names(&self) -> Result<Vec<OsString>> {
        let list =
            || self.dir.entries()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>();
        self.blame("list", "", list())
    }

    pub(super) fn link_target(&self, name: &OsStr) -> Result<Vec<u8>> {
        Ok(self.blame("read", name, rustix::fs::readlinkat(&self.dir, name, []))?.into_bytes())
    }

    /// Gives the link the time in `attributes`, if there are any.
    pub(super) fn make_link(
        &self,
        name: &OsStr,
        target: &[u8],
        attributes: Option<Attributes>,
    ) -> Result<()> {
        let made = rustix::fs::symlinkat(target, &self.dir, name).and_then(|()| {
            let Some(attributes) = attributes else { return Ok(()) };
            rustix::fs::utimensat(&self.dir, name, &times(attributes), AtFlags::SYMLINK_NOFOLLOW)
        });
        self.blame("create", name, made)
    }

    /// Whether a link's own time can be set. An SFTP server sets that of its target instead, which
    /// may be anywhere. The folder must be empty.
    pub(super) fn can_time_links(&self) -> Result<bool> {
        if !self.file_system.is_remote() {
            return Ok(true);
        }
        let timed = self.make_link("probe".as_ref(), b"nowhere", Some(Attributes::default()));
        self.remove("probe").map(|()| timed.is_ok())
    }

    /// Gives an open entry of this folder its permissions and time.
    pub(super) fn stamp(
        &self,
        name: &OsStr,
        entry: impl rustix::fd::AsFd,
        attributes: Attributes,
    ) -> Result<()> {
        let timed = rustix::fs::futimens(&entry, &times(attributes));
        match timed
            .and_then(|()| rustix::fs::fchmod(&entry, Mode::from_raw_mode(attributes.mode())))
        {
            // FAT and some network file systems have no permissions to set.
            Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
            stamped => self.blame("set the permissions and time of", name, stamped),
        }
    }

    pub(super) fn stamp_self(&self, attributes: Attributes) -> Result<()> {
        self.stamp("".as_ref(), &self.dir, attributes)
    }

    /// Lets the owner change an entry that is known to be no link.
    pub(super) fn unprotect(&self, name: impl AsRef<OsStr>) {
        // If this fails and matters, the change that follows reports the cause.
        if let Ok(Some(found)) = self.look_at(&name)
            && found.mode() & 0o700 != 0o700
        {
            let mode = Mode::from_raw_mode(found.mode()) | Mode::RWXU;
            let _ = rustix::fs::chmodat(&self.dir, name.as_ref(), mode, AtFlags::empty());
        }
    }

    /// `None` if the operation does not wait and someone else has the lock.
    pub(super) fn lock(&self, operation: FlockOperation) -> Result<Option<Lock>> {
        // A lock belongs to one open handle, so a fresh one also keeps out our own other threads.
        let handle = self.child(".")?;
        match rustix::io::retry_on_intr(|| rustix::fs::flock(&handle.dir, operation)) {
            Err(Errno::WOULDBLOCK) => Ok(None),
            locked => self.blame("lock", "", locked).map(|()| Some(Lock { _handle: handle })),
        }
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.blame("sync", "", filesystem::sync(&self.dir))
    }

    /// One call for a whole tree, where syncing each file would take minutes. It does not reach a
    /// remote file system's server.
    pub(super) fn sync_file_system(&self) -> Result<()> {
        self.blame("sync", "", rustix::fs::syncfs(&self.dir))
    }

    /// `None` if the file system does not say.
    pub(super) fn usage(&self) -> Option<StatVfs> {
        rustix::fs::fstatvfs(&self.dir).ok().filter(|stats| stats.f_blocks > 0)
    }
}

fn times(attributes: Attributes) -> Timestamps {
    let (tv_sec, nanoseconds) = attributes.modified();
    Timestamps {
        // Many FUSE file systems, bindfs among them, ignore a call that sets only one of the times.
        last_access: Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW },
        last_modification: Timespec { tv_sec, tv_nsec: nanoseconds.into() },
    }
}
