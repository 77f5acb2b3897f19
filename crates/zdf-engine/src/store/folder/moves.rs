//! Moving, replacing and removing the entries of a folder.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::time::Duration;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags, ResolveFlags};
use rustix::io::Errno;

use super::Folder;
use crate::error::store::Result;

/// FUSE and NFS keep a file that is removed while open as `.fuse_hidden…` or `.nfs…`, and learn of
/// a close a moment late. These are the pauses, in milliseconds, that wait for such a file to go.
const REMOVAL_PAUSES: [u64; 4] = [1, 4, 20, 100];

impl Folder {
    /// A plain rename, which replaces a file that is in the way.
    pub(in crate::store) fn rename(
        &self,
        from: impl AsRef<OsStr>,
        to: &Self,
        name: impl AsRef<OsStr>,
    ) -> Result<()> {
        self.blame("rename", &from, self.dir.rename(from.as_ref(), &to.dir, name.as_ref()))
    }

    /// Gives a file a second name. Returns false if that cannot be done.
    pub(in crate::store) fn link(&self, from: &OsStr, to: &Self, name: &OsStr) -> bool {
        rustix::fs::linkat(&self.dir, from, &to.dir, name, AtFlags::empty()).is_ok()
    }

    /// Moves an entry to `to`, in one step if the file system can. A folder that is in the way, or
    /// whatever is in the way of a folder, ends up here instead.
    ///
    /// If a folder in the way cannot be moved, this calls `before_removal` and then removes it.
    pub(in crate::store) fn move_entry(
        &self,
        from: &OsStr,
        to: &Self,
        name: &OsStr,
        before_removal: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let is_folder = |found: Option<Metadata>| found.map(|found| found.is_dir());
        let in_the_way = is_folder(to.look_at(name)?);
        let flags = match (is_folder(self.look_at(from)?), in_the_way) {
            (_, None) => RenameFlags::NOREPLACE,
            (Some(false), Some(false)) | (None, _) => RenameFlags::empty(),
            (_, Some(_)) => RenameFlags::EXCHANGE,
        };
        if in_the_way == Some(true) {
            to.unprotect(name);
        }
        let rename = || self.dir.rename(from, &to.dir, name);
        let mut moved = match rustix::fs::renameat_with(&self.dir, from, &to.dir, name, flags) {
            // Some file systems, NFS among them, know no flags.
            Err(Errno::INVAL) if flags == RenameFlags::EXCHANGE => {
                let aside = format!("replaced-{:016x}", rand::random::<u64>());
                let put_back = |_: &io::Error| drop(self.dir.rename(&aside, &to.dir, name));
                to.dir.rename(name, &self.dir, &aside).and_then(|()| rename().inspect_err(put_back))
            }
            Err(Errno::INVAL) => rename(),
            moved => moved.map_err(io::Error::from),
        };
        // overlayfs cannot rename a folder of a lower layer.
        if moved.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::CrossesDevices)
            && in_the_way == Some(true)
            && self.can_move_into(&to.child(name)?)
        {
            before_removal()?;
            to.remove(name)?;
            moved = rename();
        }
        to.blame("deliver", name, moved)
    }

    /// Tells a folder that cannot be renamed from one that is truly on another mount.
    fn can_move_into(&self, other: &Self) -> bool {
        let probe = format!("probe-{:016x}", rand::random::<u64>());
        self.make_child(&probe).is_ok()
            && self.rename(&probe, other, &probe).is_ok()
            && other.remove(&probe).is_ok()
    }

    /// Returns whether there was such a file. Of several callers at once, only one finds it.
    pub(in crate::store) fn remove_file(&self, name: impl AsRef<OsStr>) -> Result<bool> {
        match self.dir.remove_file(name.as_ref()) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(false),
            removed => self.blame("remove", name, removed).map(|()| true),
        }
    }

    /// Removes an entry, if there is one, and all below it even if that is read-only.
    pub(in crate::store) fn remove(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = name.as_ref();
        let removed = match self.look_at(name)? {
            None => Ok(()),
            Some(found) if found.is_dir() => self.remove_folder(name),
            Some(_) => self.remove_file(name).map(drop),
        };
        // Another receiver may be removing it too.
        removed.or_else(|error| if error.is(ErrorKind::NotFound) { Ok(()) } else { Err(error) })
    }

    fn remove_folder(&self, name: &OsStr) -> Result<()> {
        self.check_not_mounted(name)?;
        self.unprotect(name);
        let child = self.child(name)?;
        // One entry that stays must not keep the space of all the others.
        let removals = child.names()?.into_iter().map(|inner| match child.remove(inner) {
            Err(error) if error.is(ErrorKind::ResourceBusy) => Ok(()),
            removed => removed,
        });
        removals.reduce(Result::and).transpose()?;
        drop(child);
        let mut pauses = REMOVAL_PAUSES.into_iter();
        loop {
            match (self.dir.remove_dir(name), pauses.next()) {
                (Err(cause), Some(pause)) if cause.kind() == ErrorKind::DirectoryNotEmpty => {
                    std::thread::sleep(Duration::from_millis(pause));
                }
                (removed, _) => return self.blame("remove", name, removed),
            }
        }
    }

    /// What is mounted inside a delivered folder was never delivered.
    fn check_not_mounted(&self, name: &OsStr) -> Result<()> {
        let (flags, within) =
            (OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, ResolveFlags::NO_XDEV);
        match rustix::fs::openat2(&self.dir, name, flags, Mode::empty(), within) {
            Err(Errno::XDEV) => {
                self.blame("remove", name, Err(io::Error::other("it is a mount point")))
            }
            // Some kernels and sandboxes lack the call, and then only other devices show.
            Err(_)
                if self.look_at(name)?.map(|own| own.dev())
                    != self.look_at(".")?.map(|own| own.dev()) =>
            {
                self.blame("remove", name, Err(Errno::XDEV))
            }
            _ => Ok(()),
        }
    }
}
