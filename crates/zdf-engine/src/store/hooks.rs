//! Deliveries whose hook has yet to start, so that a restart skips none and repeats none.

use std::time::Duration;

use zdf_proto::Publication;

use super::folder::{Access, Folder};
use super::records;
use crate::error::store::Result;

/// A version that has not been on the air for this long is not coming back.
const EXPIRY: Duration = Duration::from_secs(30 * 24 * 3600);

/// A folder with an empty file for each.
pub(super) struct PendingHooks(pub(super) Folder);

fn file(publication: &Publication) -> String {
    format!("{}-{}", records::key(&publication.name), publication.version.0)
}

impl PendingHooks {
    pub(super) fn add(&self, publication: &Publication) -> Result<()> {
        self.0.write(file(publication), Access::Update, &[])
    }

    pub(super) fn contains(&self, publication: &Publication) -> Result<bool> {
        Ok(self.0.look_at(file(publication))?.is_some())
    }

    /// Returns whether it was still pending.
    pub(super) fn take(&self, publication: &Publication) -> Result<bool> {
        self.0.remove_file(file(publication))
    }

    pub(super) fn expire(&self) -> Result<()> {
        let names = self.0.names()?;
        let old = names.iter().filter(|name| self.0.age(name).is_some_and(|age| age > EXPIRY));
        old.into_iter().try_for_each(|name| self.0.remove(name))
    }
}
