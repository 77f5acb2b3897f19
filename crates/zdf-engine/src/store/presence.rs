//! Finding out whether the output folder has a publication already.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::fs::FlockOperation;
use zdf_proto::{ContentHash, Name, Presence, Shape};

use super::folder::{Access, Folder};
use super::records::{Contents, Durability, Reader, Record, RecordedEntry, Records};
use super::rules::{Placement, Rules};
use super::subtree::Subtree;
use crate::error::store::{Outcome, Result};

/// A check that takes longer than this is repeated for at most one part in so many of the time.
const SLOW_CHECK: Duration = Duration::from_secs(1);
const RECHECK_PARTS: u32 = 200;

/// Until when each large entry counts as intact, by its digest and fingerprint. Where fingerprints
/// prove nothing, a daemon would otherwise read it all the time.
#[derive(Default)]
pub(super) struct SlowChecks(Mutex<HashMap<[[u8; 32]; 2], Instant>>);

impl SlowChecks {
    fn is_intact(&self, entry: &RecordedEntry, root: &Folder, now: ContentHash) -> bool {
        let (key, start) = ([entry.subtree.digest.0, now.0], Instant::now());
        let table = || self.0.lock().expect("nothing panics under this lock");
        if table().get(&key).is_some_and(|&until| start < until) {
            return true;
        }
        let intact = entry.is_intact(root, now);
        if intact && start.elapsed() > SLOW_CHECK {
            table().retain(|_, until| start < *until);
            table().insert(key, start + RECHECK_PARTS * start.elapsed());
        }
        intact
    }
}

/// A record that must be written because of what was found.
struct Update {
    name: Name,
    record: Record,
    /// Whether the file takes the publication's permissions and time.
    stamp: bool,
}

pub(super) fn examine(rules: &Rules, records: &Records, slow: &SlowChecks) -> Outcome<Presence> {
    let ((presence, updates), _lock) = records.decide(FlockOperation::LockShared, |reader| {
        let mut search = Search { rules, reader, slow, updates: Vec::new() };
        Ok((search.run()?, search.updates))
    })?;
    for Update { name, mut record, stamp } in updates {
        if let (true, Contents::Entry(entry)) = (stamp, &mut record.contents) {
            let file = rules.root.open(name.as_os_str(), Access::Read)?;
            rules.root.stamp(name.as_os_str(), file, rules.publication.attributes)?;
            entry.fingerprint = entry.subtree.fingerprint(rules.root);
        }
        records.write(&name, &record, Durability::Synced)?;
    }
    Ok(presence)
}

struct Search<'a, 'r> {
    rules: &'a Rules<'a>,
    reader: &'a mut Reader<'r>,
    slow: &'a SlowChecks,
    updates: Vec<Update>,
}

impl Search<'_, '_> {
    fn run(&mut self) -> Outcome<Presence> {
        let (rules, publication) = (self.rules, self.rules.publication);
        let name = &publication.name;
        let mut record = self.reader.read(name)?;
        let of_this_file = matches!(&record, Some(Record { contents: Contents::Entry(entry), origin })
            if rules.has_content_of(origin) && entry.subtree.digest == origin.hash);
        if self.confirm(name, &mut record)? {
            return Ok(Presence::Present);
        }
        let record = record.as_ref();
        if publication.manifest.shape() != Shape::File {
            // Only its index, which comes with the data, can tell more.
            return rules.check_version(name, record).map(|()| Presence::Missing);
        }
        let subtree = Subtree::of_file(publication);
        let fingerprint = subtree.fingerprint(rules.root);
        // A file that has just failed the same comparison is not hashed a second time.
        if !of_this_file
            && let Some(keep @ Placement::Keep { ours }) = rules.keep(&subtree, record)?
        {
            let entry = RecordedEntry { subtree, fingerprint, ours, removing: false };
            let record = Record {
                origin: rules.origin_after(keep, record),
                contents: Contents::Entry(entry),
            };
            self.updates.push(Update { name: name.clone(), record, stamp: false });
            return Ok(Presence::Present);
        }
        rules.clear_the_way(&subtree, record).map(|_| Presence::Missing)
    }

    /// Whether the record of `name` is of this content, and the folder still bears it out. If so,
    /// the record may be taken for an update.
    fn confirm(&mut self, name: &Name, record: &mut Option<Record>) -> Result<bool> {
        let &Rules { root, publication, .. } = self.rules;
        let same = |record: &&mut Record| self.rules.has_content_of(&record.origin);
        let Some(Record { origin, contents }) = record.as_mut().filter(same) else {
            return Ok(false);
        };
        let newest = self.rules.newest(Some(*origin));
        let (mut stale, mut stamp) = (newest != *origin, false);
        match contents {
            // Only the common name of several paths leads to others, so this goes one level deep.
            Contents::Several(members) if *name == publication.name && !members.contains(name) => {
                for member in members {
                    let mut record = self.reader.read(member)?;
                    if !self.confirm(member, &mut record)? {
                        return Ok(false);
                    }
                }
            }
            Contents::Several(_) => return Ok(false),
            Contents::Entry(entry) => {
                let now = entry.subtree.fingerprint(root);
                if !self.slow.is_intact(entry, root, now) {
                    return Ok(false);
                }
                stale |= std::mem::replace(&mut entry.fingerprint, now) != now;
                stale |= std::mem::take(&mut entry.removing);
                // A file's permissions and time are not in its hash, so they can change alone.
                stamp = entry.ours
                    && newest.version > origin.version
                    && publication.manifest.shape() == Shape::File;
            }
        }
        if let Some(Record { contents, .. }) = record.take_if(|_| stale) {
            let record = Record { origin: newest, contents };
            self.updates.push(Update { name: name.clone(), record, stamp });
        }
        Ok(true)
    }
}
