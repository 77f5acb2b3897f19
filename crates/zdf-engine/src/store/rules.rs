//! The rules on what may replace what in an output folder. They change nothing.

use zdf_proto::{Fault, Name, Publication, Refusal};

use super::folder::Folder;
use super::policy::Policy;
use super::records::{Contents, Origin, Record, RecordedEntry};
use super::subtree::Subtree;
use crate::error::store::{Outcome, Result, StoreError};

/// The rules as they apply to one publication.
pub(super) struct Rules<'a> {
    pub(super) root: &'a Folder,
    pub(super) policy: &'a Policy,
    pub(super) publication: &'a Publication,
}

/// How a subtree gets into the output folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Placement {
    /// Nothing has its name.
    Add,
    /// It takes the place of all that has its name.
    Replace,
    /// It goes into someone else's folder entry by entry, and what else is there stays.
    Merge,
    /// It is there already.
    Keep {
        /// Whether a receiver put it there.
        ours: bool,
    },
}

impl Rules<'_> {
    pub(super) fn place(&self, subtree: &Subtree, record: Option<&Record>) -> Outcome<Placement> {
        self.clear_the_way(subtree, record).or_else(|fault| match self.keep(subtree, record)? {
            Some(keep) if !subtree.has_additions(self.root) => Ok(keep),
            _ => Err(fault),
        })
    }

    /// [`Placement::Keep`], if the folder has `subtree` already.
    pub(super) fn keep(
        &self,
        subtree: &Subtree,
        record: Option<&Record>,
    ) -> Result<Option<Placement>> {
        let (root, delivered) = (self.root, self.delivered(record)?);
        // A record spares hashing a large file that is known to differ.
        let known_to_differ = root.file_system.is_unix()
            && delivered.is_some_and(|old| {
                old.subtree.digest != subtree.digest
                    && old.subtree.fingerprint(root) == old.fingerprint
            });
        let there = !known_to_differ && subtree.compare(root).unwrap_or(false);
        Ok(there.then_some(Placement::Keep { ours: delivered.is_some() }))
    }

    /// What a receiver last put under a name, unless that has made way for another kind of entry.
    pub(super) fn delivered<'r>(
        &self,
        record: Option<&'r Record>,
    ) -> Result<Option<&'r RecordedEntry>> {
        let Some(Record { contents: Contents::Entry(entry), .. }) = record else { return Ok(None) };
        let found = self.root.look_at(entry.subtree.name.as_os_str())?;
        let same_kind = found.is_some_and(|found| found.is_dir() == entry.subtree.is_folder());
        Ok((entry.ours && same_kind).then_some(entry))
    }

    /// A daemon owns what it has delivered, and mends it. A single run replaces an earlier
    /// delivery only if nobody has changed it since. All else needs `overwrite`, and even that
    /// deletes no file but one that the transfer has too.
    pub(super) fn clear_the_way(
        &self,
        subtree: &Subtree,
        record: Option<&Record>,
    ) -> Outcome<Placement> {
        let (&Policy { overwrite, daemon, .. }, root) = (self.policy, self.root);
        let name = subtree.name.as_os_str();
        self.check_version(&subtree.name, record)?;
        let Some(found) = root.look_at(name)? else { return Ok(Placement::Add) };
        let untouched = |old: &RecordedEntry| {
            old.is_intact(root, old.subtree.fingerprint(root)) && !old.subtree.has_additions(root)
        };
        let replaceable =
            |old: &RecordedEntry| overwrite || daemon || old.removing || untouched(old);
        if self.delivered(record)?.is_some_and(replaceable) {
            return Ok(Placement::Replace);
        }
        if !overwrite {
            return Err(StoreError::Conflict(root.path_of(name)).into());
        }
        subtree.check_no_folder_is_in_the_way(root)?;
        Ok(if found.is_dir() && subtree.is_folder() {
            Placement::Merge
        } else {
            Placement::Replace
        })
    }

    /// Refuses to go back to an older version. An operator who runs one transfer by hand, without
    /// signatures, may do so by deleting the entry or with `overwrite`.
    pub(super) fn check_version(&self, name: &Name, record: Option<&Record>) -> Outcome<()> {
        let Some(Record { origin, .. }) = record else { return Ok(()) };
        let older = self.is_outranked_by(origin) && !self.has_content_of(origin);
        let by_hand = !self.policy.daemon && !self.policy.signed;
        let excused =
            by_hand && (self.policy.overwrite || self.root.look_at(name.as_os_str())?.is_none());
        if older && !excused { Err(Fault::Refused(Refusal::Older)) } else { Ok(()) }
    }

    pub(super) fn has_content_of(&self, origin: &Origin) -> bool {
        origin.hash == self.publication.manifest.hash()
    }

    /// A version that nobody signed must not stand in the way of a signed one.
    fn is_outranked_by(&self, origin: &Origin) -> bool {
        (origin.signed || !self.policy.signed) && origin.version > self.publication.version
    }

    /// What to record of content that is as it was `before`: no replay may set its version back.
    pub(super) fn newest(&self, before: Option<Origin>) -> Origin {
        let (version, hash) = (self.publication.version, self.publication.manifest.hash());
        match before.filter(|old| self.is_outranked_by(old)) {
            Some(old) => Origin { hash, ..old },
            None => Origin { version, signed: self.policy.signed, hash },
        }
    }

    /// What to record of a subtree that is placed over what `record` describes.
    pub(super) fn origin_after(&self, placement: Placement, record: Option<&Record>) -> Origin {
        let unchanged =
            |old: &Origin| matches!(placement, Placement::Keep { .. }) || self.has_content_of(old);
        self.newest(record.map(|record| record.origin).filter(unchanged))
    }
}
