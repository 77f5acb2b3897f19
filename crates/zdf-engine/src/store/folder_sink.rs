//! From a spool whose blocks are all verified to entries of the output folder.

use std::ffi::OsStr;
use std::sync::Arc;

use rustix::fs::FlockOperation;
use zdf_proto::stream::Description;
use zdf_proto::{Index, Name, Presence, Publication, Shape};

use super::destination::StreamSink;
use super::filesystem;
use super::folder::Folder;
use super::folder_stream::FolderStream;
use super::policy::Policy;
use super::presence::{self, SlowChecks};
use super::records::{Contents, Durability, Record, RecordedEntry, Records};
use super::rules::{Placement, Rules};
use super::sink::Sink;
use super::spool::FileSpool;
use super::state::State;
use super::subtree::{Subtree, UNKNOWN};
use super::unchanged::{Links, OldVersion};
use super::unpack::{self, Limits};
use crate::error::store::{Outcome, Result, StoreError};

pub(super) struct FolderSink {
    /// Also bounds what a tree's entries take, once its index has arrived.
    max_size: Option<u64>,
    slow_checks: SlowChecks,
}

/// Where entries wait to be moved into place.
struct Staged<'a> {
    folder: &'a Folder,
    /// The name that a single file has there. The entries of a tree have their own.
    alias: Option<&'a OsStr>,
}

impl FolderSink {
    pub(super) fn new(max_size: Option<u64>) -> Self {
        Self { max_size, slow_checks: SlowChecks::default() }
    }
}

impl Sink for FolderSink {
    fn keeps_deliveries(&self) -> bool {
        true
    }

    fn can_repeat(&self) -> bool {
        true
    }

    fn examine(
        &self,
        state: &State,
        policy: &Policy,
        publication: &Publication,
    ) -> Outcome<Presence> {
        let rules = Rules { root: &state.root, policy, publication };
        presence::examine(&rules, &state.records()?, &self.slow_checks)
    }

    fn open_stream(
        &self,
        state: &State,
        policy: &Arc<Policy>,
        stream: &Description,
    ) -> Outcome<StreamSink> {
        Ok(Box::new(FolderStream::open(state, Arc::clone(policy), stream)?))
    }

    /// Everything is whole and synced out of sight before any of it is renamed into place.
    fn deliver(
        &self,
        state: &State,
        policy: &Policy,
        spool: &FileSpool,
        publication: &Publication,
    ) -> Outcome<()> {
        let (root, folder, manifest) = (&state.root, spool.folder(), &publication.manifest);
        let (rules, records) = (Rules { root, policy, publication }, state.records()?);
        let blocks = spool.take_blocks()?;
        let Shape::Tree { index_len } = manifest.shape() else {
            let (stream, file) = blocks.into_stream(folder)?;
            let name = stream.name.as_ref();
            folder.stamp(name, &file, publication.attributes)?;
            let synced = filesystem::sync(&file).and_then(|()| filesystem::close(file));
            folder.blame("write", name, synced)?;
            return install_file(&rules, &records, folder, name);
        };
        let staging = spool.claimed.staging()?;
        let (data, staged) =
            (blocks.into_unverified(folder)?, Staged { folder: &staging.folder, alias: None });
        let limits = Limits { authenticated: policy.authenticated, max_size: self.max_size };
        let stream = spool.referred().clone().into_stream(data, manifest.geometry());
        let old_root = (spool.relies_on_old_files && root.file_system.is_unix()).then_some(root);
        let old = |name: &Name, new: &Index| {
            let record = if old_root.is_some() { records.read(name)? } else { None };
            Ok(OldVersion::new(old_root, name.clone(), rules.delivered(record.as_ref())?, new))
        };
        let subtrees = unpack::unpack(
            (folder, stream),
            (publication, index_len),
            (staged.folder, old),
            limits,
        )?;
        // Only a host that has taken the spool over removes the staging folder. Where handles
        // follow a folder that is moved, as on NFS, it could go on to empty a delivered one.
        let check = || spool.claimed.lease.renew().and_then(|()| staging.check());
        check()?;
        install(&rules, &records, &staged, subtrees)?;
        check()?;
        Ok(if root.file_system.is_remote() { root.sync() } else { root.sync_file_system() }?)
    }
}

/// Moves a single file into place from `folder`, where it lies whole and synced under `alias`.
pub(super) fn install_file(
    rules: &Rules,
    records: &Records,
    folder: &Folder,
    alias: &OsStr,
) -> Outcome<()> {
    let staged = Staged { folder, alias: Some(alias) };
    install(
        rules,
        records,
        &staged,
        vec![(Subtree::of_file(rules.publication), Links::default())],
    )?;
    Ok(rules.root.sync()?)
}

/// Moves each subtree into place and records it, unless the rules forbid any one of them.
fn install(
    rules: &Rules,
    records: &Records,
    staged: &Staged,
    subtrees: Vec<(Subtree, Links)>,
) -> Outcome<()> {
    let (plans, _lock) = records.decide(FlockOperation::LockExclusive, |reader| {
        let plan = |(subtree, links): &(Subtree, Links)| {
            let mut record = reader.read(&subtree.name)?;
            if let Some(Record { contents: Contents::Entry(old), .. }) = &mut record {
                links.excuse(old, rules.root);
            }
            let placement = rules.place(subtree, record.as_ref())?;
            Ok((placement, rules.origin_after(placement, record.as_ref())))
        };
        subtrees.iter().map(plan).collect::<Outcome<Vec<_>>>()
    })?;
    subtrees.iter().try_for_each(|(subtree, links)| links.check(subtree, staged.folder))?;
    let names: Vec<_> = subtrees.iter().map(|(subtree, _)| subtree.name.clone()).collect();
    let durability = if names.len() == 1 { Durability::Synced } else { Durability::Deferred };

    for ((subtree, links), (placement, origin)) in subtrees.into_iter().zip(plans) {
        let name = subtree.name.clone();
        let record = |subtree, fingerprint, ours, durability| {
            let entry = RecordedEntry { subtree, fingerprint, ours, removing: false };
            records.write(&name, &Record { origin, contents: Contents::Entry(entry) }, durability)
        };
        if placement == Placement::Add {
            // Were the run to end just after the move, the entry would pass for someone else's.
            record(subtree.clone(), UNKNOWN, true, Durability::Deferred)?;
        }
        let ours = place(rules.root, records, staged, &subtree, placement)?;
        if !matches!(placement, Placement::Keep { .. }) {
            links.stamp(&subtree, rules.root)?;
        }
        if !links.is_empty() {
            // Losing its other name sets a file's time of change, so that must come first. What
            // cannot be removed now is reported when the staging folder goes.
            let _ = staged.folder.remove(name.as_os_str());
        }
        let fingerprint = subtree.first_fingerprint(rules.root);
        record(subtree, fingerprint, ours, durability)?;
    }
    let name = &rules.publication.name;
    if !names.contains(name) {
        let record = Record { origin: rules.newest(None), contents: Contents::Several(names) };
        records.write(name, &record, Durability::Deferred)?;
    }
    Ok(())
}

/// Returns whether the entry is now a receiver's to replace.
fn place(
    root: &Folder,
    records: &Records,
    staged: &Staged,
    subtree: &Subtree,
    placement: Placement,
) -> Result<bool> {
    let name = subtree.name.as_os_str();
    match placement {
        Placement::Keep { ours } => Ok(ours),
        Placement::Merge => {
            subtree.merge(staged.folder, root)?;
            // A merge takes many steps, and no lock keeps another host's from coming between them.
            if root.file_system.is_remote() && matches!(subtree.compare(root), Ok(false)) {
                return Err(StoreError::Damaged(root.path_of(name)));
            }
            Ok(!subtree.has_additions(root))
        }
        Placement::Add | Placement::Replace => {
            // Were the run to end during a removal, what is left would pass for a local edit.
            let note_removal = |durability| match records.read(&subtree.name)? {
                Some(Record { origin, contents: Contents::Entry(old) }) => {
                    let contents = Contents::Entry(RecordedEntry { removing: true, ..old });
                    records.write(&subtree.name, &Record { origin, contents }, durability)
                }
                _ => Ok(()),
            };
            // So would the new entry, were it to end between the move and the new record.
            if placement == Placement::Replace {
                note_removal(Durability::Deferred)?;
            }
            let before_removal = || note_removal(Durability::Synced);
            staged.folder.move_entry(staged.alias.unwrap_or(name), root, name, before_removal)?;
            subtree.settle(root).map(|()| true)
        }
    }
}
