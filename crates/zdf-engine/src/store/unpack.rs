//! Making the entries of a tree from its stream, out of sight.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::FileExt;

use zdf_proto::reuse::PAGE;
use zdf_proto::{
    Attributes, ContentHash, Entry, EntryKind, Fault, Index, Name, Publication, Refusal,
};

use super::folder::{Access, Folder};
use super::subtree::{self, Subtree};
use super::unchanged::{Links, OldVersion, Twin};
use super::{blocks, filesystem, space, sparse};
use crate::error::store::{Outcome, Result, StoreError};

const BUFFER_LEN: usize = 256 << 10;

/// What a tree must keep to.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) authenticated: bool,
    pub(super) max_size: Option<u64>,
}

/// Hashes all that is read through it.
struct Hashing<R>(R, blake3::Hasher);

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.update(&buffer[..len]))
    }
}

/// Unpacks the stream `data` of `spool` into `staging`, and syncs the result. The very bytes that
/// it unpacks are checked against the manifest's hash. Unchanged files are taken over from `old`.
pub(super) fn unpack<'a>(
    (spool, data): (&Folder, impl Read),
    (Publication { manifest, zeros, .. }, index_len): (&Publication, u64),
    (staging, old): (&Folder, impl Fn(&Name, &Index) -> Result<OldVersion<'a>>),
    limits: Limits,
) -> Outcome<Vec<(Subtree, Links)>> {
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
        space::check_tree(staging, &index, *zeros)?;
        let time_links = staging.can_time_links()?;
        drop(index);
        let subtrees = pieces.into_iter().map(|piece| {
            make_subtree((staging, old(&piece.0, &piece.1)?), piece, &mut stream, time_links)
        });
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
    if subtrees.iter().any(|(subtree, _)| subtree.has_gaps(staging)) {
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
    (staging, mut old): (&Folder, OldVersion<'_>),
    (name, index): (Name, Index),
    files: &mut impl BufRead,
    time_links: bool,
) -> Result<(Subtree, Links)> {
    let mut digest = blake3::Hasher::new();
    let make = |parent: &Folder, entry: &Entry| {
        let (name, twin) = (entry.name.as_os_str(), old.enter(entry));
        match &entry.kind {
            EntryKind::Folder => parent.make_child(name).map(drop),
            EntryKind::Link { target } => {
                parent.make_link(name, target, time_links.then_some(entry.attributes))
            }
            &EntryKind::File { size } => {
                let start = twin.map(|twin| Start::take(twin, files, &mut digest)).transpose();
                match parent.blame("write", name, start)? {
                    Some(start) if start.len == size && old.link(&start.twin, parent, name)? => {
                        Ok(())
                    }
                    start => make_file((parent, entry, size), start, files, &mut digest),
                }
            }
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
    Ok((Subtree { name, index, digest: ContentHash(digest.finalize().into()) }, old.into_links()))
}

/// The first bytes of a file, which have been taken from the stream and found in an old file too.
struct Start {
    twin: Twin,
    len: u64,
    /// As it was before them.
    digest: blake3::Hasher,
}

impl Start {
    fn take(twin: Twin, from: &mut impl BufRead, digest: &mut blake3::Hasher) -> io::Result<Self> {
        let before = digest.clone();
        Ok(Self { len: twin.skip_equal(from, digest)?, twin, digest: before })
    }
}

fn make_file(
    (parent, entry, size): (&Folder, &Entry, u64),
    start: Option<Start>,
    from: &mut impl BufRead,
    digest: &mut blake3::Hasher,
) -> Result<()> {
    let name = entry.name.as_os_str();
    let mut file = parent.open(name, Access::CreateNew)?;
    let mut own_hash = parent.file_system.is_remote().then(blake3::Hasher::new);
    let (has_holes, mut written) = (parent.file_system.is_unix(), 0);
    if let Some(Start { twin, len: len @ 1.., digest: mut again }) = start {
        parent.blame("write", name, twin.copy_start(len, &file, &mut again))?;
        if again.finalize() != digest.finalize() {
            return Err(StoreError::Damaged(parent.path_of(name)));
        }
        written = len;
    }
    let copied = for_each_piece(from, size - written, |bytes| {
        digest.update(bytes);
        own_hash.iter_mut().for_each(|hasher| _ = hasher.update(bytes));
        let offset = written;
        written += bytes.len() as u64;
        if has_holes {
            sparse::append(&file, offset, bytes)
        } else {
            file.write_all_at(bytes, offset)
        }
    });
    let may_end_in_hole = has_holes && size >= PAGE as u64;
    let copied =
        copied.and_then(|()| if may_end_in_hole { sparse::extend(&file, size) } else { Ok(()) });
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
