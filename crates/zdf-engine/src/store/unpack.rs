//! Making the entries of a tree from its stream, out of sight.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use zdf_proto::{Attributes, ContentHash, Entry, EntryKind, Fault, Index, Manifest, Name, Refusal};

use super::folder::{Access, Folder};
use super::subtree::{self, Subtree};
use super::{blocks, filesystem, space};
use crate::error::store::{Outcome, Result, StoreError};

const BUFFER_LEN: usize = 256 << 10;

/// What a tree must keep to.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) authenticated: bool,
    pub(super) max_size: Option<u64>,
}

/// Hashes all that is read through it.
struct Hashing(File, blake3::Hasher);

impl Read for Hashing {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.update(&buffer[..len]))
    }
}

/// Unpacks the stream `data` of `spool` into `staging`, and syncs the result. The very bytes that
/// it unpacks are checked against the manifest's hash.
pub(super) fn unpack(
    (spool, data): (&Folder, File),
    (manifest, index_len): (&Manifest, u64),
    staging: &Folder,
    limits: Limits,
) -> Outcome<Vec<Subtree>> {
    let mut stream = BufReader::with_capacity(BUFFER_LEN, Hashing(data, blake3::Hasher::new()));
    let mut make = || {
        let mut index = vec![0; index_len as usize];
        spool.blame("read", "", stream.read_exact(&mut index))?;
        let index = Index::parse(index, manifest.geometry().size()).map_err(refused)?;
        let pieces = split(&index);
        for (name, _) in &pieces {
            name.check_top_level(limits.authenticated).map_err(refused)?;
        }
        if let Some(limit) = limits.max_size.filter(|_| !limits.authenticated) {
            space::check_max_size(&index, limit)?;
        }
        space::check_tree(staging, &index)?;
        let time_links = staging.can_time_links()?;
        drop(index);
        let subtrees =
            pieces.into_iter().map(|piece| make_subtree(staging, piece, &mut stream, time_links));
        Ok(subtrees.collect::<Result<Vec<_>>>()?)
    };
    let made = match make() {
        Err(Fault::Failed(error)) if error.is(ErrorKind::UnexpectedEof) => {
            return Err(blocks::damaged(spool).into());
        }
        failed @ Err(Fault::Failed(_)) => return failed,
        // A refusal is final, so it must not rest on a damaged index.
        made => made,
    };
    spool.blame("read", "", io::copy(&mut stream, &mut io::sink()))?;
    if stream.get_ref().1.finalize() != manifest.hash().0 {
        return Err(blocks::damaged(spool).into());
    }
    let subtrees = made?;
    staging.sync_file_system()?;
    if subtrees.iter().any(|subtree| subtree.has_gaps(staging)) {
        return Err(StoreError::Damaged(staging.path_of("")).into());
    }
    Ok(subtrees)
}

fn refused(reason: impl Into<Refusal>) -> Fault<StoreError> {
    Fault::Refused(reason.into())
}

/// Splits an index at its top-level entries.
fn split(index: &Index) -> Vec<(Name, Index)> {
    let mut pieces: Vec<(Name, Index)> = Vec::new();
    for entry in index.entries() {
        if entry.depth == 0 {
            pieces.push((entry.name.clone(), Index::default()));
        }
        let (_, piece) = pieces.last_mut().expect("an index begins at the top");
        piece.push(&entry).expect("a piece of a valid index is valid");
    }
    pieces
}

/// A folder at the top stays writable, so that it can be moved.
fn make_subtree(
    staging: &Folder,
    (name, index): (Name, Index),
    files: &mut impl BufRead,
    time_links: bool,
) -> Result<Subtree> {
    let mut digest = blake3::Hasher::new();
    let make = |parent: &Folder, entry: &Entry| {
        let name = entry.name.as_os_str();
        match &entry.kind {
            EntryKind::Folder => parent.make_child(name).map(drop),
            EntryKind::Link { target } => {
                parent.make_link(name, target, time_links.then_some(entry.attributes))
            }
            EntryKind::File { size } => make_file(parent, entry, *size, files, &mut digest),
        }
    };
    let finish = |folder: &Folder, entry: &Entry| {
        let (seconds, nanoseconds) = entry.attributes.modified();
        let mode = entry.attributes.mode() | if entry.depth == 0 { 0o700 } else { 0 };
        if folder.file_system.is_remote() {
            folder.sync()?;
        }
        folder.stamp_self(Attributes::new(mode, seconds, nanoseconds))
    };
    subtree::walk(staging, &index, make, finish)?;
    Ok(Subtree { name, index, digest: ContentHash(digest.finalize().into()) })
}

fn make_file(
    parent: &Folder,
    entry: &Entry,
    size: u64,
    from: &mut impl BufRead,
    digest: &mut blake3::Hasher,
) -> Result<()> {
    let name = entry.name.as_os_str();
    let mut file = parent.open(name, Access::CreateNew)?;
    let mut own_hash = parent.file_system.is_remote().then(blake3::Hasher::new);
    let copied = for_each_piece(from, size, |bytes| {
        digest.update(bytes);
        own_hash.iter_mut().for_each(|hasher| _ = hasher.update(bytes));
        file.write_all(bytes)
    });
    parent.blame("write", name, copied)?;
    if let Some(hasher) = own_hash {
        parent.blame(
            "write",
            name,
            filesystem::sync(&file).and_then(|()| filesystem::close(file)),
        )?;
        // sshfs reports a failed write only once, and that may be to a child that a hook forks.
        file = parent.open(name, Access::Read)?;
        if parent.blame("read", name, filesystem::read_back(&file))? != hasher.finalize() {
            return Err(StoreError::Damaged(parent.path_of(name)));
        }
    }
    parent.stamp(name, &file, entry.attributes)?;
    parent.blame("write", name, filesystem::close(file))
}

fn for_each_piece(
    from: &mut impl BufRead,
    mut left: u64,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    while left > 0 {
        let buffered = from.fill_buf()?;
        let len = left.min(buffered.len() as u64) as usize;
        if len == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        take(&buffered[..len])?;
        from.consume(len);
        left -= len as u64;
    }
    Ok(())
}
