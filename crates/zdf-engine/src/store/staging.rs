//! Where trees are unpacked, and where folders go to be removed.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;

use super::folder::Folder;
use crate::error::store::{Result, StoreError};
use crate::event::{Warning, warn};

/// Takes the place of a spool's name for a folder that is being removed.
const REMOVED: &str = "removed";

/// Its folders are named `SPOOL.RANDOM`, so no two deliveries ever share one.
pub(super) struct StagingArea(pub(super) Folder);

/// The folder of one delivery. The tree that it replaces ends up here, and goes when it is dropped.
pub(super) struct Staging<'a> {
    pub(super) folder: Folder,
    area: &'a StagingArea,
    name: String,
}

fn unique(prefix: impl std::fmt::Display) -> String {
    format!("{prefix}.{:016x}", rand::random::<u64>())
}

impl StagingArea {
    pub(super) fn create(&self, spool: &OsStr) -> Result<Staging<'_>> {
        let name = unique(spool.display());
        Ok(Staging { folder: self.0.make_child(&name)?, area: self, name })
    }

    /// Removes a folder of `parent`. It is renamed first, so a host that is still using it can
    /// tell, and never takes a half-removed folder for a whole one.
    pub(super) fn dispose(&self, parent: &Folder, name: &OsStr) -> Result<()> {
        let aside = unique(REMOVED);
        let removed = match parent.rename(name, &self.0, &aside) {
            Ok(()) => self.0.remove(aside),
            Err(error) if error.is(ErrorKind::NotFound) => Ok(()),
            // A full disk or overlayfs can refuse the rename.
            Err(_) => parent.remove(name),
        };
        match removed {
            // Some program has a file of it open. The next sweep tries again.
            Err(error) if error.is(ErrorKind::DirectoryNotEmpty) => Ok(()),
            removed => removed,
        }
    }

    /// Removes what earlier runs left for the spools that `is_unused` picks.
    pub(super) fn sweep(&self, mut is_unused: impl FnMut(&OsStr) -> bool) {
        for name in self.0.names().unwrap_or_default() {
            let spool = std::path::Path::new(&name).file_stem().map(OsString::from);
            let removed = match spool.unwrap_or_default() {
                spool if spool == REMOVED => self.0.remove(&name),
                spool if is_unused(&spool) => self.dispose(&self.0, &name),
                _ => Ok(()),
            };
            removed.unwrap_or_else(|error| tracing::debug!("{error}"));
        }
    }
}

impl Staging<'_> {
    /// Fails if another receiver has begun to remove the folder.
    pub(super) fn check(&self) -> Result<()> {
        let found = self.area.0.look_at(&self.name)?;
        found.map(drop).ok_or_else(|| StoreError::SpoolLost(self.folder.path_of("")))
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.area.dispose(&self.area.0, self.name.as_ref()) {
            warn(Warning::Cleanup(error));
        }
    }
}
