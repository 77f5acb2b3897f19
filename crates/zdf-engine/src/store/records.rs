//! What has been delivered under each name. A record is a line of JSON, then an index.

use std::ffi::OsString;
use std::io::{ErrorKind, Write};

use rustix::fs::FlockOperation;
use serde::{Deserialize, Serialize};
use zdf_proto::{ContentHash, Fault, Index, Name, Version};

use super::filesystem;
use super::folder::{Access, Folder, Lock};
use super::subtree::Subtree;
use crate::error::store::{Outcome, Result, StoreError};
use crate::event::{Warning, warn};

const FORMAT: u32 = 1;
/// How the name of a record that is being written begins.
const DRAFT: &str = "draft-";
/// A decision whose records change under it this many times is left for later.
const MAX_DECISIONS: usize = 4;

/// The publication that a record is of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Origin {
    pub(super) version: Version,
    /// Whether the version was checked against a trusted key.
    pub(super) signed: bool,
    pub(super) hash: ContentHash,
}

#[derive(Debug)]
pub(super) struct Record {
    pub(super) origin: Origin,
    pub(super) contents: Contents,
}

#[derive(Debug)]
pub(super) enum Contents {
    /// The entry of that name.
    Entry(RecordedEntry),
    /// Several entries, each with a record of its own.
    Several(Vec<Name>),
}

#[derive(Debug)]
pub(super) struct RecordedEntry {
    pub(super) subtree: Subtree,
    /// From when it was last found intact.
    pub(super) fingerprint: ContentHash,
    /// False if it was only found there, and so is someone else's.
    pub(super) ours: bool,
    /// True once a receiver has begun to remove it, to make way for its successor.
    pub(super) removing: bool,
}

impl RecordedEntry {
    /// Whether `root` still has the entry, whose fingerprint is `now`. Only a Unix file system's
    /// fingerprint is sure to change with each edit, so elsewhere the files are read.
    pub(super) fn is_intact(&self, root: &Folder, now: ContentHash) -> bool {
        let unchanged = now == self.fingerprint;
        (unchanged && root.file_system.is_unix())
            || self.subtree.compare(root).unwrap_or_else(|error| {
                // A sender can give a file permissions that keep its own receiver out.
                unchanged && error.is(ErrorKind::PermissionDenied)
            })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    Synced,
    /// For many records at once, which one sync of a local file system then covers.
    Deferred,
}

#[derive(Deserialize)]
struct AnyFormat {
    format: u32,
}

#[derive(Serialize, Deserialize)]
struct Line {
    format: u32,
    version: u64,
    signed: bool,
    hash: String,
    #[serde(flatten)]
    contents: LineContents,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum LineContents {
    Entry {
        stream_len: u64,
        digest: String,
        fingerprint: String,
        ours: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        removing: bool,
    },
    Several(Vec<Vec<u8>>),
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        let (contents, index) = match &self.contents {
            Contents::Entry(RecordedEntry { subtree, fingerprint, ours, removing }) => {
                let Subtree { index, digest, .. } = subtree;
                let (digest, fingerprint) = (digest.to_string(), fingerprint.to_string());
                (
                    LineContents::Entry {
                        stream_len: index.stream_len(),
                        digest,
                        fingerprint,
                        ours: *ours,
                        removing: *removing,
                    },
                    index.as_bytes(),
                )
            }
            Contents::Several(names) => (
                LineContents::Several(names.iter().map(|name| name.as_bytes().into()).collect()),
                &[][..],
            ),
        };
        let Origin { version, signed, hash } = self.origin;
        let line =
            Line { format: FORMAT, version: version.0, signed, hash: hash.to_string(), contents };
        [&serde_json::to_vec(&line).expect("plain data"), &b"\n"[..], index].concat()
    }

    fn decode(name: &Name, line: &[u8], index: &[u8]) -> Option<Self> {
        let hash = |hex: &str| Some(ContentHash(blake3::Hash::from_hex(hex).ok()?.into()));
        let line: Line = serde_json::from_slice(line).ok()?;
        let contents = match line.contents {
            LineContents::Entry { stream_len, digest, fingerprint, ours, removing } => {
                let index = Index::parse(index.into(), stream_len).ok()?;
                let subtree = Subtree { name: name.clone(), index, digest: hash(&digest)? };
                Contents::Entry(RecordedEntry {
                    subtree,
                    fingerprint: hash(&fingerprint)?,
                    ours,
                    removing,
                })
            }
            LineContents::Several(names) => Contents::Several(
                names.iter().map(|name| Name::new(name).ok()).collect::<Option<_>>()?,
            ),
        };
        let origin =
            Origin { version: Version(line.version), signed: line.signed, hash: hash(&line.hash)? };
        Some(Self { origin, contents })
    }
}

pub(super) struct Records(pub(super) Folder);

/// A name may be as long as a file's can be, so files about it are named by its hash.
pub(super) fn key(name: &Name) -> String {
    blake3::hash(name.as_bytes()).to_hex()[..32].into()
}

/// Reads records for one decision, and notes what each one said.
pub(super) struct Reader<'a> {
    records: &'a Records,
    seen: Vec<(Name, Option<blake3::Hash>)>,
}

impl Reader<'_> {
    pub(super) fn read(&mut self, name: &Name) -> Result<Option<Record>> {
        let bytes = self.records.bytes(name)?;
        self.seen.push((name.clone(), bytes.as_deref().map(blake3::hash)));
        self.records.parse(name, bytes)
    }

    fn is_current(&self) -> Result<bool> {
        for (name, seen) in &self.seen {
            if self.records.bytes(name)?.as_deref().map(blake3::hash) != *seen {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Records {
    /// Makes a decision, and returns it with the lock under which to carry it out.
    ///
    /// Deciding may hash large files, so it runs without the lock. It runs again if a delivery has
    /// changed one of its records meanwhile.
    pub(super) fn decide<T>(
        &self,
        operation: FlockOperation,
        mut decide: impl FnMut(&mut Reader<'_>) -> Outcome<T>,
    ) -> Outcome<(T, Option<Lock>)> {
        for _ in 0..MAX_DECISIONS {
            let mut reader = Reader { records: self, seen: Vec::new() };
            let decision = decide(&mut reader);
            let lock = self.0.lock(operation)?;
            if reader.is_current()? {
                return Ok((decision?, lock));
            }
        }
        Err(Fault::Busy)
    }

    pub(super) fn read(&self, name: &Name) -> Result<Option<Record>> {
        self.parse(name, self.bytes(name)?)
    }

    fn bytes(&self, name: &Name) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        Ok(self.0.read(key(name), &mut bytes)?.then_some(bytes))
    }

    fn parse(&self, name: &Name, bytes: Option<Vec<u8>>) -> Result<Option<Record>> {
        let Some(bytes) = bytes else { return Ok(None) };
        let mut halves = bytes.splitn(2, |&byte| byte == b'\n');
        let (line, index) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
        if let Ok(AnyFormat { format }) = serde_json::from_slice(line)
            && format > FORMAT
        {
            return Err(StoreError::LaterFormat { path: self.0.path_of(key(name)), format });
        }
        let record = Record::decode(name, line, index);
        if record.is_none() {
            warn(Warning::DamagedRecord(name.clone()));
        }
        Ok(record)
    }

    /// Removes the drafts that a kill left behind. Another receiver may be writing a fresh one.
    pub(super) fn remove_old_drafts(&self) -> Result<()> {
        let is_old = |name: &&OsString| self.0.age(name).is_some_and(|age| age.as_secs() > 3600);
        let names = self.0.names()?;
        let drafts =
            names.iter().filter(|name| name.as_encoded_bytes().starts_with(DRAFT.as_bytes()));
        drafts.filter(is_old).try_for_each(|name| self.0.remove(name))
    }

    pub(super) fn write(&self, name: &Name, record: &Record, durability: Durability) -> Result<()> {
        let (file, draft) = (key(name), format!("{DRAFT}{:016x}", rand::random::<u64>()));
        let synced = durability == Durability::Synced || self.0.file_system.is_remote();
        let mut handle = self.0.open(&draft, Access::CreateNew)?;
        let written = (handle.write_all(&record.encode()))
            .and_then(|()| if synced { filesystem::sync(&handle) } else { Ok(()) })
            .and_then(|()| filesystem::close(handle));
        (self.0.blame("write", &file, written))
            .and_then(|()| self.0.rename(&draft, &self.0, &file))
            .inspect_err(|_| drop(self.0.remove(&draft)))?;
        if synced { self.0.sync() } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The record of a five-byte file named `a`, as the first release writes it.
    fn released() -> Vec<u8> {
        let [hash, fingerprint] = ["11", "22"].map(|byte| byte.repeat(32));
        let line = format!(
            r#"{{"format":1,"version":7,"signed":true,"hash":"{hash}","entry":{{"stream_len":14,"digest":"{hash}","fingerprint":"{fingerprint}","ours":true}}}}"#
        );
        [line.as_bytes(), b"\n\x01\x00\x01a\x00\x00\x00\x01\x05"].concat()
    }

    fn read(bytes: &[u8]) -> Result<Option<Record>> {
        let (folder, name) = (tempfile::tempdir().unwrap(), Name::new(b"a").unwrap());
        std::fs::write(folder.path().join("17762fddd969a453925d65717ac3eea2"), bytes).unwrap();
        Records(Folder::at(folder.path())?).read(&name)
    }

    #[test]
    fn a_released_record_reads_and_writes_back_unchanged() {
        let record = read(&released()).unwrap().unwrap();
        assert_eq!(
            record.origin,
            Origin { version: Version(7), signed: true, hash: ContentHash([0x11; 32]) }
        );
        assert_eq!(record.encode(), released());
    }

    #[test]
    fn a_damaged_record_is_none_and_a_later_format_is_an_error() {
        assert!(read(&released()[..40]).unwrap().is_none());
        assert!(matches!(
            read(b"{\"format\":2}\n"),
            Err(StoreError::LaterFormat { format: 2, .. })
        ));
    }
}
