//! The receiver's own folder, `.zdf`, and what is in it.

use std::path::Path;

use zdf_proto::Name;

use super::folder::Folder;
use super::hooks::PendingHooks;
use super::records::Records;
use super::spools::Spools;
use super::staging::StagingArea;
use crate::error::store::Result;

/// Opened anew for each task, so that a daemon outlives the output folder's removal.
pub(super) struct State {
    /// The folder that holds it.
    pub(super) root: Folder,
    own: Folder,
}

impl State {
    /// Creates what is missing.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let root = Folder::at(path)?;
        Ok(Self { own: root.make_child(Name::RESERVED)?, root })
    }

    pub(super) fn records(&self) -> Result<Records> {
        self.own.make_child("records").map(Records)
    }

    pub(super) fn pending_hooks(&self) -> Result<PendingHooks> {
        self.own.make_child("exec").map(PendingHooks)
    }

    pub(super) fn spools(&self) -> Result<Spools> {
        let staging = StagingArea(self.own.make_child("staging")?);
        Ok(Spools { folder: self.own.make_child("spool")?, staging })
    }
}
