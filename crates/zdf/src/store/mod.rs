//! The output folder: spools, records and delivery, all reached through handles.

mod deliver;
mod error;
mod folder;
mod ledger;
mod owed;
mod records;
mod spool;
mod spools;
#[cfg(test)]
mod tests;
mod tree;

use std::io;
use std::path::{Path, PathBuf};

use cap_std::fs::MetadataExt;
use rustix::fs::FlockOperation;
use zdf_proto::{Fault, Name, Presence, Publication, Refusal, Shape, Spool, Store};

pub(crate) use self::error::StoreError;
use self::folder::{Folder, Lock};
use self::ledger::Ledger;
use self::owed::Owed;
use self::records::{Contents, Records};
use self::spool::FileSpool;
use self::spools::Spools;

/// What the operator allows.
pub(crate) struct Policy {
    pub(crate) overwrite: bool,
    pub(crate) daemon: bool,
    /// Whether each delivery is owed an `--exec`.
    pub(crate) has_command: bool,
    /// Whether all that reaches the store is sealed or signed, and whether it is signed.
    pub(crate) authenticated: bool,
    pub(crate) signed: bool,
    pub(crate) wants: Box<dyn Fn(&Name) -> bool + Send + Sync>,
}

pub(crate) struct Output {
    /// Opened anew for each task, so that a daemon outlives the folder's removal.
    path: PathBuf,
    policy: Policy,
    /// Set when deliveries go to standard output, and the folder holds only the spool.
    scratch: Option<Lock>,
}

impl Output {
    /// Creates the folder if need be, and checks that it can be written to.
    pub(crate) fn folder(path: &Path, policy: Policy) -> Result<Self, StoreError> {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let output = Self { path, policy, scratch: None };
        output.expire()?;
        Ok(output)
    }

    /// Spools in the first of this user's temporary folders that no other receiver is using, so
    /// that the next run finds what this one leaves.
    pub(crate) fn stdout(policy: Policy) -> Result<Self, StoreError> {
        let user = rustix::process::geteuid().as_raw();
        let (temporary, name) = (Folder::at(&std::env::temp_dir())?, format!("zdf-recv-{user}"));
        let own = temporary.make_child(&name)?;
        if own.look_at(".")?.is_none_or(|found| found.uid() != user) {
            return temporary.blame(
                "use",
                name,
                Err(io::Error::other("it belongs to another user")),
            );
        }
        for slot in (0_u32..).map(|number| number.to_string()) {
            if let Some(lock) =
                own.make_child(&slot)?.lock(FlockOperation::NonBlockingLockExclusive)?
            {
                return Ok(Self {
                    scratch: Some(lock),
                    ..Self::folder(&own.path_of(slot), policy)?
                });
            }
        }
        unreachable!("there are fewer processes than numbers")
    }

    /// Absolute.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Removes what has been abandoned.
    pub(crate) fn expire(&self) -> Result<(), StoreError> {
        self.spools()?.expire();
        self.owed()?.expire()?;
        Records(self.own_folder("records")?).remove_old_drafts()
    }

    fn own_folder(&self, name: &str) -> Result<Folder, StoreError> {
        Folder::at(&self.path)?.make_child(Name::RESERVED)?.make_child(name)
    }

    /// The `ZDF_PATH` of a delivery whose `--exec` has yet to start.
    pub(crate) fn pending_command(&self, publication: &Publication) -> Option<PathBuf> {
        let name = &publication.name;
        let find = || {
            if !self.owed()?.contains(publication)? {
                return Ok(None);
            }
            if self.scratch.is_some() {
                return Ok(Some(self.path.clone()));
            }
            let record = Records(self.own_folder("records")?).read(name)?;
            Ok(record.map(|record| match record.contents {
                Contents::Entry(_) => self.path.join(name.as_os_str()),
                Contents::Several(_) => self.path.clone(),
            }))
        };
        find().unwrap_or_else(|error: StoreError| {
            tracing::warn!("cannot run --exec for {name}: {error}");
            None
        })
    }

    /// Whether `--exec` should start now. Only the first call for a delivery says so.
    pub(crate) fn take_command(&self, publication: &Publication) -> bool {
        self.owed().and_then(|owed| owed.take(publication)).unwrap_or(true)
    }

    fn owed(&self) -> Result<Owed, StoreError> {
        self.own_folder("exec").map(Owed)
    }

    fn spools(&self) -> Result<Spools, StoreError> {
        self.own_folder("spool").map(Spools)
    }
}

impl Store for Output {
    type Error = StoreError;
    type Spool = FileSpool;

    fn examine(&self, publication: &Publication) -> Result<Presence, Fault<StoreError>> {
        if !(self.policy.wants)(&publication.name) {
            return Ok(Presence::Unwanted);
        }
        match (&self.scratch, publication.manifest.shape()) {
            (Some(_), Shape::File) => return Ok(Presence::Missing),
            (Some(_), Shape::Tree { .. }) => return Err(Fault::Refused(Refusal::NotAFile)),
            (None, _) => {}
        }
        let ledger =
            Ledger::open(Folder::at(&self.path)?, &self.policy, FlockOperation::LockShared)?;
        let presence = ledger.examine(publication)?;
        if presence == Presence::Present {
            self.spools()?.remove_outdated(publication);
        }
        Ok(presence)
    }

    fn open(&self, publication: &Publication) -> Result<FileSpool, Fault<StoreError>> {
        let spools = self.spools()?;
        let claimed = spools.claim(publication)?.ok_or(Fault::Busy)?;
        spools.expire();
        Ok(FileSpool::open(claimed, publication.manifest)?)
    }

    fn deliver(
        &self,
        spool: &FileSpool,
        publication: &Publication,
    ) -> Result<(), Fault<StoreError>> {
        if self.policy.has_command {
            // Noted first, so that no kill can come between the delivery and the note.
            self.owed()?.add(publication)?;
        }
        match self.scratch {
            Some(_) => deliver::to_stdout(spool)?,
            None => {
                deliver::into_folder(Folder::at(&self.path)?, &self.policy, spool, publication)?
            }
        }
        spool.discard();
        self.spools()?.remove_outdated(publication);
        Ok(())
    }
}
