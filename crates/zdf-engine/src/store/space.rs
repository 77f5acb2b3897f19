//! How much of the disk a transfer takes, and may take.

use cap_std::fs::MetadataExt;
use zdf_proto::{EntryKind, Fault, Geometry, Index, Publication, Refusal, Shape};

use super::filesystem::FileSystem;
use super::folder::{Access, Folder};
use crate::error::store::{Outcome, Result, StoreError};

/// What the smallest file or folder takes on most file systems.
const USUAL_UNIT: u64 = 4096;
/// ext4 keeps a link's target in the inode if it is shorter than this.
const INLINE_TARGET_LEN: usize = 60;
/// A block's slot in `proofs` begins with the number of packets that it took, which is never zero.
pub(super) const SLOT_HEAD: usize = 4;

/// The most that the packets of all blocks may take together.
///
/// A genuine sender's come to 9/8 of the size. With an overhead of 100%, or a network that doubles
/// every datagram, a block needs twice its *k*, and the paper's small packets add a fifth to that.
/// The constant covers transfers of a few packets, and the paper's fixed *k*.
pub(super) fn packet_budget(geometry: &Geometry) -> u64 {
    geometry.size() / 2 * 5 + (512 << 10)
}

/// What a file of this length counts against [`packet_budget`].
pub(super) fn file_cost(len: u64) -> u64 {
    len.next_multiple_of(USUAL_UNIT)
}

/// Packets take up to an eighth more than the stream, and a tree is there twice while it is being
/// unpacked. Only blocks far smaller than a genuine sender's have proofs that take more than that.
pub(super) fn check_spool(spool: &Folder, publication: &Publication) -> Result<()> {
    let (manifest, geometry) = (&publication.manifest, publication.manifest.geometry());
    let size = geometry.size() - holes(spool, publication.zeros);
    let proofs = u64::from(geometry.block_count()) * (SLOT_HEAD + geometry.proof_len()) as u64;
    let peak = size + proofs.max(if manifest.shape() == Shape::File { size / 8 } else { size });
    let on_disk = |name| Some(spool.look_at(name).ok()??.blocks() * 512);
    check_free(spool, peak.saturating_sub(spool.names()?.iter().filter_map(on_disk).sum()))
}

/// How many of so many bytes of zeros take no room in a folder.
fn holes(folder: &Folder, zeros: u64) -> u64 {
    if folder.file_system.is_unix() { zeros } else { 0 }
}

fn check_free(folder: &Folder, needed: u64) -> Result<()> {
    match folder.usage().map(|usage| usage.f_bavail.saturating_mul(usage.f_frsize)) {
        Some(free) if free < needed => {
            let mut path = folder.path_of("");
            path.pop();
            Err(StoreError::NoRoom { path, needed, free })
        }
        _ => Ok(()),
    }
}

/// What a file system spends on the smallest file, and on an empty folder.
#[derive(Clone, Copy)]
struct Units {
    file: u64,
    folder: u64,
}

impl Units {
    fn uniform(unit: u64) -> Self {
        Self { file: unit.max(1), folder: unit }
    }

    /// The block size that a file system states can be far too large: NFS gives its largest write.
    fn measure(staging: &Folder) -> Result<Self> {
        if staging.file_system == (FileSystem::Unix { packs: true }) {
            return Ok(Self::uniform(0));
        }
        staging.write("file", Access::CreateNew, b"x")?;
        staging.make_child("folder")?;
        let taken = |name| {
            let bytes = staging.look_at(name)?.map_or(0, |found| found.blocks() * 512);
            staging.remove(name).map(|()| bytes)
        };
        Ok(Self { file: taken("file")?.max(1), folder: taken("folder")? })
    }

    /// What a tree takes once it is unpacked, with a record for each entry at its top.
    fn footprint(self, index: &Index) -> u64 {
        let cost = |entry: zdf_proto::Entry| {
            let own = match entry.kind {
                EntryKind::Folder => self.folder,
                EntryKind::File { size } => size.next_multiple_of(self.file),
                EntryKind::Link { target } if target.len() < INLINE_TARGET_LEN => 0,
                EntryKind::Link { .. } => self.folder,
            };
            own + if entry.depth == 0 { self.file } else { 0 }
        };
        index.entries().map(cost).sum()
    }
}

/// Fails if the tree cannot fit in the empty folder `staging`.
pub(super) fn check_tree(staging: &Folder, index: &Index, zeros: u64) -> Result<()> {
    let Some(usage) = staging.usage() else { return Ok(()) };
    let (needed, free) = (index.entries().count() as u64, usage.f_favail);
    if staging.file_system.is_unix() && usage.f_files > 0 && free < needed {
        return Err(StoreError::NoInodes { path: staging.path_of(""), needed, free });
    }
    let check = |units: Units| {
        check_free(staging, units.footprint(index).saturating_sub(holes(staging, zeros)))
    };
    check(Units::uniform(usage.f_frsize.max(USUAL_UNIT)))
        .or_else(|_| check(Units::measure(staging)?))
}

/// Refuses a tree whose entries would take far more of a usual disk than `limit`. The allowance
/// lets through any tree of up to 2000 entries, and any whose entries average 3 kB.
pub(super) fn check_max_size(index: &Index, limit: u64) -> Outcome<()> {
    let size = Units::uniform(USUAL_UNIT).footprint(index);
    if size > limit.saturating_mul(4).saturating_add(16 << 20) {
        return Err(Fault::Refused(Refusal::TooLarge { size, limit }));
    }
    Ok(())
}
