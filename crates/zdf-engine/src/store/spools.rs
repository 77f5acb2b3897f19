//! The folder of spools: who may use one, and when it goes.

use std::cmp::Reverse;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use cap_std::fs::MetadataExt;
use rustix::fs::FlockOperation;
use zdf_proto::Publication;

use super::folder::{Access, Folder, Lock};
use super::lease::{self, Lease, Watched};
use super::space;
use super::staging::{Staging, StagingArea};
use crate::error::store::Result;
use crate::event::{Warning, warn};

/// Each spool's name begins with the version of its format.
const FORMAT: &str = "v1";
/// The file in a spool that says which publication last used it: its version, then its name.
const LABEL: &str = "label";
/// Where the first release unpacks a tree, inside the spool.
const RELEASED_STAGING: &str = "tree";
const EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_SPOOLS: usize = 256;

pub(super) struct Spools {
    pub(super) folder: Folder,
    pub(super) staging: StagingArea,
}

/// A spool's folder, which other receivers leave alone meanwhile.
pub(super) struct Claimed {
    pub(super) folder: Folder,
    // The lease must go before the lock does.
    pub(super) lease: Lease,
    _lock: Lock,
    spools: Spools,
    name: OsString,
}

impl Spools {
    /// `None` if another receiver is working on the transfer.
    pub(super) fn claim(
        self,
        publication: &Publication,
        watched: &Watched,
    ) -> Result<Option<Claimed>> {
        let name = OsString::from(format!("{FORMAT}-{}", publication.manifest.transfer()));
        if self.folder.look_at(&name)?.is_none() && watched.forget(&self.folder.path_of(&name)) {
            // The host that we waited for may just have delivered it, so it is examined again.
            return Ok(None);
        }
        match self.folder.make_child(&name) {
            Err(error) if error.is(ErrorKind::NotFound) => return Ok(None),
            made => drop(made?),
        }
        let Some((folder, lock)) = self.lock(&name)? else { return Ok(None) };
        let take_lease = || Lease::take(&folder, watched, Instant::now());
        // On a full disk even the lease may need the room of what is left over.
        let lease = take_lease().or_else(|_| {
            self.staging.sweep(|spool| spool == name);
            self.remove_outdated(publication);
            take_lease()
        });
        let Some(lease) = lease? else { return Ok(None) };
        self.staging.sweep(|spool| spool == name);
        if folder.look_at(RELEASED_STAGING)?.is_some() {
            self.staging.dispose(&folder, RELEASED_STAGING.as_ref())?;
        }
        let claimed = Claimed { folder, lease, _lock: lock, spools: self, name };

        let check_room = || space::check_spool(&claimed.folder, publication);
        if check_room().is_err() {
            claimed.spools.remove_outdated(publication);
            check_room().inspect_err(|_| claimed.remove_if_new())?;
        }
        // Making the label anew also dates the folder.
        let label = [&publication.version.0.to_le_bytes(), publication.name.as_bytes()].concat();
        claimed.folder.remove(LABEL)?;
        claimed.folder.write(LABEL, Access::Update, &label)?;
        claimed.spools.expire();
        Ok(Some(claimed))
    }

    /// `None` if the spool is gone, or a receiver on this host has it.
    fn lock(&self, name: &OsStr) -> Result<Option<(Folder, Lock)>> {
        let attempt = || {
            let folder = self.folder.child(name)?;
            let Some(lock) = folder.lock(FlockOperation::NonBlockingLockExclusive)? else {
                return Ok(None);
            };
            // Its last user may have removed it between our opening and our locking it.
            let same = match (folder.look_at(".")?, self.folder.look_at(name)?) {
                (Some(ours), Some(listed)) => {
                    ours.ino() == listed.ino() || !folder.file_system.is_unix()
                }
                _ => false,
            };
            Result::Ok(same.then_some((folder, lock)))
        };
        attempt().or_else(|error| {
            let gone = error.is(ErrorKind::NotFound) || error.is(ErrorKind::StaleNetworkFileHandle);
            if gone { Ok(None) } else { Err(error) }
        })
    }

    /// The lock on a spool that no receiver on any host is using.
    fn lock_if_idle(&self, name: &OsStr) -> Option<Lock> {
        let (folder, lock) = self.lock(name).ok()??;
        (!lease::is_held(&folder)).then_some(lock)
    }

    fn remove_if_idle(&self, name: OsString) {
        if let Some(_lock) = self.lock_if_idle(&name) {
            self.remove(&name);
        }
    }

    fn remove(&self, name: &OsStr) {
        self.staging.sweep(|spool| spool == name);
        if let Err(error) = self.staging.dispose(&self.folder, name) {
            warn(Warning::Cleanup(error));
        }
    }

    /// Removes idle spools that are old, or too many, and the trees that killed runs left.
    pub(super) fn expire(&self) {
        let age = |name: OsString| Some((self.folder.age(&name)?, name));
        let mut spools: Vec<_> =
            self.folder.names().into_iter().flatten().filter_map(age).collect();
        spools.sort_unstable_by_key(|&(age, _)| Reverse(age));
        let excess = spools.len().saturating_sub(MAX_SPOOLS - 1);
        let doomed =
            spools.into_iter().enumerate().filter(|(at, (age, _))| *at < excess || *age > EXPIRY);
        doomed.for_each(|(_, (_, name))| self.remove_if_idle(name));
        self.staging.sweep(|spool| {
            matches!(self.folder.look_at(spool), Ok(None)) || self.lock_if_idle(spool).is_some()
        });
    }

    /// Removes the idle spools of this name that are no newer than `current`.
    pub(super) fn remove_outdated(&self, current: &Publication) {
        let is_outdated = |name: &OsString| {
            let mut label = Vec::new();
            let _ = self.folder.child(name).and_then(|spool| spool.read(LABEL, &mut label));
            label.split_first_chunk().is_some_and(|(&version, name)| {
                name == current.name.as_bytes() && u64::from_le_bytes(version) <= current.version.0
            })
        };
        let outdated = self.folder.names().into_iter().flatten().filter(is_outdated);
        outdated.for_each(|name| self.remove_if_idle(name));
    }
}

impl Claimed {
    pub(super) fn staging(&self) -> Result<Staging<'_>> {
        self.spools.staging.create(&self.name)
    }

    /// A new spool holds only its lease.
    fn remove_if_new(&self) {
        if self.folder.names().is_ok_and(|names| names.len() <= 1) {
            self.remove();
        }
    }

    /// Leaves the spool alone if another receiver has taken it over.
    pub(super) fn remove(&self) {
        if self.lease.stop() {
            self.spools.remove(&self.name);
        }
    }
}
