//! What was last sent from each path, so that other content from there gets a higher version.
//!
//! Change times alone cannot show that: some file systems have none, and no inode changes when
//! the set of excluded entries does.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once};

use serde::{Deserialize, Serialize};
use tracing::debug;
use zdf_proto::{Attributes, ContentHash, Name, Version};

use crate::event::{Warning, warn};
use crate::text::shown;

const FORMAT: u32 = 1;
const MAX_RECORD_BYTES: u64 = 1024;
/// Beyond this many records, those that were written longest ago are dropped.
const MAX_RECORDS: usize = 1 << 16;
/// Counting the records takes a listing, so it is done after one write in this many, at random.
const WRITES_PER_COUNT: u32 = 1024;

/// A path, and the name under which its content lands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Origin(blake3::Hash);

impl Origin {
    pub(super) fn new(absolute: &Path, name: &Name) -> Self {
        Self(blake3::hash(&[absolute.as_os_str().as_bytes(), name.as_bytes()].join(&0)))
    }
}

/// What a scan has found out about the age of some content.
pub(super) struct Dating {
    pub(super) origins: Vec<Origin>,
    pub(super) scanned: Version,
    /// The latest change time of what is sent, and of the links that lead to it.
    pub(super) changed: Version,
    /// When a folder that leads to it may last have been renamed.
    pub(super) renamed: Version,
    /// Whether the file system keeps true change times.
    pub(super) changed_is_true: bool,
    /// Whether entries were left out, which may have been newer and sent before.
    pub(super) partial: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    format: u32,
    version: Version,
    /// The stream's hash, with the permissions and time that travel beside it.
    content: String,
}

impl Dating {
    fn version_after(&self, last: Option<&Record>, content: &str) -> Version {
        let changed = self.changed.max(self.renamed);
        changed.max(match last {
            Some(last) if last.content == content => last.version,
            Some(last) if self.changed_is_true && changed > last.version => changed,
            Some(last) => self.scanned.max(Version(last.version.0.saturating_add(1))),
            None if self.changed_is_true && !self.partial => changed,
            None => self.scanned,
        })
    }
}

/// What has been sent from each path, so that other content from there gets a higher version.
pub struct History {
    /// Where the records outlast this process.
    folder: Option<PathBuf>,
    own: Mutex<HashMap<Origin, Record>>,
    warning: Once,
}

impl History {
    /// The folder is made when it is first needed. Without one, nothing outlasts the process.
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { folder, own: Mutex::default(), warning: Once::new() }
    }

    pub(super) fn version(
        &self,
        dating: &Dating,
        hash: ContentHash,
        attributes: Attributes,
    ) -> Version {
        let (seconds, nanoseconds) = attributes.modified();
        let content = format!("{hash} {:o} {seconds}.{nanoseconds:09}", attributes.mode());
        let mut own = self.own.lock().expect("nothing panics under the lock");
        let mut version = dating.changed;
        let mut stored = Vec::new();
        for origin in &dating.origins {
            let (ours, theirs) = (own.get(origin), self.read(*origin));
            version = version.max(match ours {
                // Content that we go on sending is no newer for what another sender has done since,
                // or for a new owner of a folder above it.
                Some(ours) if ours.content == content => ours.version,
                _ => {
                    let last = ours.into_iter().chain(&theirs).max_by_key(|it| it.version);
                    dating.version_after(last, &content)
                }
            });
            stored.push(theirs);
        }
        if own.len() >= MAX_RECORDS {
            own.clear();
        }
        let record = Record { format: FORMAT, version, content };
        own.extend(dating.origins.iter().map(|origin| (*origin, record.clone())));
        drop(own);

        // Any other version can be worked out again from the change times.
        let essential = version > dating.changed.max(dating.renamed);
        for (origin, stored) in dating.origins.iter().zip(stored) {
            if stored.is_none_or(|stored| stored.version < version)
                && let Err(error) = self.write(*origin, &record, essential)
            {
                self.report(error, essential);
            }
        }
        version
    }

    fn path(&self, origin: Origin) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(&origin.0.to_hex()[..32]))
    }

    /// A record that is damaged, or in another format, counts as none.
    fn read(&self, origin: Origin) -> Option<Record> {
        parse(File::open(self.path(origin)?).ok()?)
    }

    fn write(&self, origin: Origin, record: &Record, sync: bool) -> io::Result<()> {
        let (Some(folder), Some(path)) = (&self.folder, self.path(origin)) else {
            return Ok(());
        };
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all((serde_json::to_string(record)? + "\n").as_bytes())?;
        if sync {
            file.as_file().sync_all()?;
        }
        file.persist(path)?;
        if sync {
            File::open(folder)?.sync_all()?;
        }
        if rand::random_ratio(1, WRITES_PER_COUNT) {
            keep_newest(folder, MAX_RECORDS)?;
        }
        Ok(())
    }

    fn report(&self, cause: io::Error, essential: bool) {
        let folder = self.folder.clone().unwrap_or_default();
        debug!("cannot record a version in {}: {cause}", shown(&folder));
        if essential {
            self.warning.call_once(|| warn(Warning::VersionUnrecorded { folder, cause }));
        }
    }
}

fn parse(file: impl Read) -> Option<Record> {
    let mut bytes = Vec::new();
    file.take(MAX_RECORD_BYTES).read_to_end(&mut bytes).ok()?;
    serde_json::from_slice(&bytes).ok().filter(|record: &Record| record.format == FORMAT)
}

fn keep_newest(folder: &Path, count: usize) -> io::Result<()> {
    let mut records: Vec<_> = fs::read_dir(folder)?.flatten().collect();
    let excess = records.len().saturating_sub(count);
    if excess > 0 {
        records.sort_by_cached_key(|record| record.metadata().and_then(|it| it.modified()).ok());
        // Another sender may be removing the same ones.
        records[..excess].iter().for_each(|record| drop(fs::remove_file(record.path())));
    }
    Ok(())
}

#[cfg(test)]
mod tests;
