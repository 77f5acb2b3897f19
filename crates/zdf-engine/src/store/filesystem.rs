//! What a file system can be relied on for, and how to learn that a write to it has failed.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsFd;

use rustix::io::Errno;

/// The kind of file system that holds a folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FileSystem {
    /// A local one with Unix semantics: holes, stable inode numbers and true change times.
    Unix {
        /// Whether it may compress files or share a block among them.
        packs: bool,
    },
    /// A local one that lacks some of those, such as FAT.
    Basic,
    /// Network, FUSE or unknown. Other hosts may write to it, locks and `syncfs` may do nothing,
    /// and a failed write may show only at `fsync` or `close`.
    Remote,
}

// The values of `f_type`, from statfs(2), linux/magic.h and OpenZFS.
const EXT: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const OVERLAYFS: u32 = 0x794c_7630;
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;
const F2FS: u32 = 0xf2f5_2010;
const ZFS: u32 = 0x2fc1_2fc1;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;

impl FileSystem {
    pub(super) fn of(handle: impl AsFd) -> Self {
        match rustix::fs::fstatfs(handle).map(|stats| stats.f_type as u32) {
            Ok(EXT | XFS | TMPFS | RAMFS | OVERLAYFS) => Self::Unix { packs: false },
            Ok(BTRFS | BCACHEFS | F2FS | ZFS) => Self::Unix { packs: true },
            Ok(FAT | EXFAT) => Self::Basic,
            _ => Self::Remote,
        }
    }

    pub(super) fn is_unix(self) -> bool {
        matches!(self, Self::Unix { .. })
    }

    pub(super) fn is_remote(self) -> bool {
        self == Self::Remote
    }
}

/// Writes `pieces` end to end, in as few calls as the kernel allows.
pub(super) fn write_all_at(file: &File, mut offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
    // A write of nothing returns 0, which would pass for a failure.
    let pieces = pieces.iter().copied().filter(|piece| !piece.is_empty());
    let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match rustix::io::retry_on_intr(|| rustix::io::pwritev(file, rest, offset))? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => {
                offset += written as u64;
                IoSlice::advance_slices(&mut rest, written);
            }
        }
    }
    Ok(())
}

/// Dropping a file would discard the error.
pub(super) fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Reports what closing the file would, and leaves it open. Linux flushes at the close of each
/// descriptor, and not only of the last.
pub(super) fn flush(file: &File) -> io::Result<()> {
    close(file.try_clone()?)
}

/// `fsync`, where the file or folder supports it.
pub(super) fn sync(handle: impl AsFd) -> io::Result<()> {
    match rustix::io::retry_on_intr(|| rustix::fs::fsync(&handle)) {
        Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
        synced => Ok(synced?),
    }
}

/// Hashes a file that has just been opened as its server has it, and not as this host's cache does.
pub(super) fn read_back(file: &File) -> io::Result<blake3::Hash> {
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    Ok(blake3::Hasher::new().update_reader(file)?.finalize())
}
