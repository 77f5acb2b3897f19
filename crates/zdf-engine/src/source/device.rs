//! A block device as a source.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::interface::{Certainty, Source};
use crate::error::source::SourceError;

pub(super) struct Device {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) len: u64,
}

impl Source for Device {
    fn len(&self) -> u64 {
        self.len
    }

    /// A write to a device changes none of its times.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Certainty, SourceError> {
        self.file.read_exact_at(buffer, offset).map_err(SourceError::unreadable(&self.path))?;
        Ok(Certainty::Doubtful)
    }
}
