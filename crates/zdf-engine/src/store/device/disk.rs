//! A block device or a file that is written in place, and that nothing else is using.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use rustix::fs::{Advice, FlockOperation, OFlags};
use rustix::io::Errno;

use crate::error::store::{Result, StoreError};
use crate::store::{filesystem, sparse};

/// Small enough to stay in a core's own cache between the read and the comparison.
const COMPARED_LEN: usize = 256 << 10;
/// udev holds a shared lock while it probes a device, as it does after each writer.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub(in crate::store) struct Disk {
    path: PathBuf,
    /// `None` once it is finished, so that it can be mounted at once.
    file: RwLock<Option<File>>,
    /// The most that it can hold. A file grows as far as its file system lets it.
    capacity: u64,
    is_device: bool,
}

impl Disk {
    /// Writes nothing.
    pub(super) fn claim(path: &Path) -> Result<Self> {
        let failed = |cause| StoreError::Io { action: "open", path: path.into(), cause };
        let found = fs::metadata(path).map_err(failed)?;
        let is_device = found.file_type().is_block_device();
        if !is_device && !found.is_file() {
            return Err(StoreError::NotADevice(path.into()));
        }
        // Linux refuses an exclusive open of a device that is mounted, is swap, or is part of an
        // array or volume, and of a disk with such a partition.
        let flags = if is_device { OFlags::EXCL } else { OFlags::empty() };
        let open =
            File::options().read(true).write(true).custom_flags(flags.bits() as i32).open(path);
        let mut file = open.map_err(|cause| match Errno::from_io_error(&cause) {
            Some(Errno::BUSY | Errno::TXTBSY) => StoreError::InUse(path.into()),
            _ => failed(cause),
        })?;
        if backs_a_loop_device(&found) || !lock(&file) {
            return Err(StoreError::InUse(path.into()));
        }
        let capacity = match is_device {
            true => file.seek(SeekFrom::End(0)).map_err(failed)?,
            false => (found.blocks() * 512).saturating_add(free_space(&file)),
        };
        Ok(Self { path: path.into(), file: Some(file).into(), capacity, is_device })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// How much there is to read.
    pub(in crate::store) fn len(&self) -> u64 {
        let file_len = || self.with_file("read", File::metadata).map_or(0, |found| found.len());
        if self.is_device { self.capacity } else { file_len() }
    }

    /// In a file, the image's `zeros` take no room.
    pub(super) fn check_room(&self, image_len: u64, zeros: u64) -> Result<()> {
        let needed = if self.is_device { image_len } else { image_len - zeros };
        let (path, capacity) = (self.path.clone(), self.capacity);
        match self.is_device {
            _ if needed <= capacity => Ok(()),
            true => Err(StoreError::TooSmall { path, needed, capacity }),
            false => Err(StoreError::NoRoom { path, needed, free: capacity }),
        }
    }

    fn with_file<T>(
        &self,
        action: &'static str,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T> {
        let file = self.file.read().unwrap_or_else(PoisonError::into_inner);
        let done = file.as_ref().ok_or_else(|| Errno::BADF.into()).and_then(work);
        done.map_err(|cause| StoreError::Io { action, path: self.path.clone(), cause })
    }

    /// What lies past the end of a file reads as zeros.
    pub(in crate::store) fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.with_file("read", |file| {
            let mut done = 0;
            while let read @ 1.. = file.read_at(&mut out[done..], offset + done as u64)? {
                done += read;
            }
            out[done..].fill(0);
            Ok(())
        })
    }

    /// Whether these bytes are there already.
    pub(super) fn holds(&self, offset: u64, bytes: &[u8]) -> bool {
        let mut own = vec![0; COMPARED_LEN];
        bytes.chunks(COMPARED_LEN).zip((offset..).step_by(COMPARED_LEN)).all(|(piece, offset)| {
            let own = &mut own[..piece.len()];
            self.read(offset, own).is_ok() && own == piece
        })
    }

    /// On a device, zeros are written like any other bytes.
    fn write_to(&self, file: &File, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        match pieces {
            [bytes] if !self.is_device => sparse::overwrite(file, offset, bytes),
            _ => filesystem::write_all_at(file, offset, pieces),
        }
    }

    pub(super) fn write(&self, offset: u64, pieces: &[&[u8]]) -> Result<()> {
        self.with_file("write to", |file| self.write_to(file, offset, pieces))
    }

    /// Writes what will not be read again, and starts it on its way to the disk.
    pub(super) fn write_through(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.with_file("write to", |file| {
            self.write_to(file, offset, &[data])?;
            let len = (data.len() as u64).try_into().ok();
            let _ = rustix::fs::fadvise(file, offset, len, Advice::DontNeed);
            Ok(())
        })
    }

    /// Flushes all that was written, and lets go.
    pub(super) fn finish(&self, image_len: u64) -> Result<()> {
        if !self.is_device {
            self.with_file("write to", |file| sparse::extend(file, image_len))?;
        }
        let file = self.file.write().unwrap_or_else(PoisonError::into_inner).take();
        // A second flush would succeed where the first had failed, so there is only one.
        let file = file.ok_or_else(|| io::Error::from(Errno::BADF));
        file.and_then(|file| filesystem::sync(&file).and_then(|()| filesystem::close(file)))
            .map_err(|cause| StoreError::Io { action: "flush", path: self.path.clone(), cause })
    }
}

/// A file system without locks is no reason to refuse.
fn lock(file: &File) -> bool {
    (0..LOCK_ATTEMPTS).any(|attempt| {
        std::thread::sleep(LOCK_PAUSE * attempt.min(1));
        rustix::fs::flock(file, FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK)
    })
}

/// A loop device makes no claim on what lies under it, even while it is mounted.
fn backs_a_loop_device(found: &fs::Metadata) -> bool {
    let backing = |device: fs::DirEntry| {
        let path = fs::read_to_string(device.path().join("loop/backing_file")).ok()?;
        fs::metadata(path.strip_suffix('\n')?).ok()
    };
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices.filter_map(backing).any(|it| (it.dev(), it.ino()) == (found.dev(), found.ino()))
}

fn free_space(file: &File) -> u64 {
    let usage = rustix::fs::fstatvfs(file).ok().filter(|usage| usage.f_blocks > 0);
    usage.map_or(u64::MAX, |usage| usage.f_bavail.saturating_mul(usage.f_frsize))
}
