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
use crate::store::filesystem;

/// udev holds a shared lock while it probes a device, as it does after each writer.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Disk {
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

    pub(super) fn check_room(&self, needed: u64) -> Result<()> {
        let (path, capacity) = (self.path.clone(), self.capacity);
        match self.is_device {
            _ if needed <= capacity => Ok(()),
            true => Err(StoreError::TooSmall { path, needed, capacity }),
            false => Err(StoreError::NoRoom { path, needed, free: capacity }),
        }
    }

    fn with_file(
        &self,
        action: &'static str,
        work: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<()> {
        let file = self.file.read().unwrap_or_else(PoisonError::into_inner);
        let done = file.as_ref().ok_or_else(|| Errno::BADF.into()).and_then(work);
        done.map_err(|cause| StoreError::Io { action, path: self.path.clone(), cause })
    }

    /// What lies past the end of a file is left as it is in `out`.
    pub(super) fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.with_file("read", |file| {
            let mut done = 0;
            while let read @ 1.. = file.read_at(&mut out[done..], offset + done as u64)? {
                done += read;
            }
            Ok(())
        })
    }

    pub(super) fn write(&self, offset: u64, pieces: &[&[u8]]) -> Result<()> {
        self.with_file("write to", |file| filesystem::write_all_at(file, offset, pieces))
    }

    /// Writes what will not be read again, and starts it on its way to the disk.
    pub(super) fn write_through(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.with_file("write to", |file| {
            file.write_all_at(data, offset)?;
            let len = (data.len() as u64).try_into().ok();
            let _ = rustix::fs::fadvise(file, offset, len, Advice::DontNeed);
            Ok(())
        })
    }

    /// Flushes all that was written, and lets go.
    pub(super) fn finish(&self) -> Result<()> {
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
