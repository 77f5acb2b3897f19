//! A copy of a pipe's bytes as a source.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use super::interface::{Certainty, Source};
use crate::error::source::SourceError;

/// A file that has no name, so that nobody else can change it.
pub(super) struct SpoolFile {
    file: File,
    len: u64,
}

impl SpoolFile {
    pub(super) fn copy(mut input: impl Read) -> Result<Self, SourceError> {
        let copy = |mut file| Ok(Self { len: io::copy(&mut input, &mut file)?, file });
        let failed = |cause| SourceError::Spooling { path: std::env::temp_dir(), cause };
        tempfile::tempfile().and_then(copy).map_err(failed)
    }
}

impl Source for SpoolFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Certainty, SourceError> {
        self.file.read_exact_at(buffer, offset).map_err(SourceError::unreadable("-".as_ref()))?;
        Ok(Certainty::Unchanged)
    }
}
