//! The folder that is being watched, while its name leads to it.

use std::collections::{BTreeSet, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io, mem};

use super::entry::Seen;
use super::events::{Events, Subscription};
use super::scope::Scope;
use super::survey::Survey;
use super::writers;
use crate::source::change_time::may_renumber_inodes;
use crate::source::exclude::Filter;

pub(super) struct Root {
    /// The folder as it was named, which may come to mean another one.
    named: PathBuf,
    scope: Scope,
    /// The device and inode that the watches were set for. `None` if they must be set anew.
    identity: Option<(u64, u64)>,
    subscription: Subscription,
}

impl Root {
    pub(super) fn new(named: PathBuf, filter: Filter) -> Self {
        let scope = Scope { root: named.clone(), filter };
        Self { named, scope, identity: None, subscription: Subscription::new() }
    }

    pub(super) fn named(&self) -> &Path {
        &self.named
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.scope
    }

    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.subscription.descriptor()
    }

    /// Whether the name has come to lead to another path.
    pub(super) fn is_repointed(&self) -> bool {
        self.named.canonicalize().is_ok_and(|path| path != self.scope.root)
    }

    /// Lists the folder, and says how much events can have shown since the last time.
    pub(super) fn list(&mut self) -> io::Result<(BTreeSet<OsString>, Seen)> {
        let before = self.identity.take();
        let path = self.named.canonicalize()?;
        let identity = path.metadata().map(|found| (found.dev(), found.ino()))?;
        let same_path = mem::replace(&mut self.scope.root, path.clone()) == path;
        let mut seen = Seen::Never;
        if !(same_path && before == Some(identity)) {
            self.subscription.reset();
            let same_device = before.is_some_and(|(device, _)| device == identity.0);
            if !(same_path && same_device && may_renumber_inodes(&path)) {
                seen = Seen::Partly;
            }
        }
        self.subscription.watch(&path);
        let names = fs::read_dir(&path)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<_>>()?;
        self.identity = Some(identity);
        Ok((names, seen))
    }

    /// Looks at an entry, and sees to it that each folder in it is watched.
    pub(super) fn survey(&mut self, name: &OsStr) -> Option<Survey> {
        self.survey_path(&self.scope.root.join(name))
    }

    fn survey_path(&mut self, path: &Path) -> Option<Survey> {
        Survey::of(path, &self.scope, |folder| self.subscription.watch(folder))
    }

    pub(super) fn read_events(&mut self) -> Events {
        let events = self.subscription.read(&self.scope);
        for folder in &events.new_folders {
            self.survey_path(folder);
        }
        // Lost events may have told of folders that moved away. A folder that is made in the
        // place of this one may get the same inode number.
        if events.some_lost || events.root_gone {
            self.identity = None;
        }
        events
    }

    pub(super) fn busy_entries(&self) -> HashSet<OsString> {
        writers::busy_entries(&self.scope)
    }
}
