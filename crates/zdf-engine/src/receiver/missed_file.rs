//! The file in which a daemon keeps what it knows of journals.

use std::fs::OpenOptions;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use zdf_proto::Name;

use crate::error::Error;

/// Room for the most entries that a receiver keeps, each with the longest name.
const MAX_LEN: u64 = 32 << 20;

pub(super) struct MissedFile {
    folder: PathBuf,
}

impl MissedFile {
    pub(super) fn of(output: &Path) -> Self {
        Self { folder: output.join(Name::RESERVED) }
    }

    fn path(&self) -> PathBuf {
        self.folder.join("missed")
    }

    /// Empty if there is no file.
    pub(super) fn read(&self) -> Result<String, Error> {
        let mut bytes = Vec::new();
        // Without NONBLOCK, a pipe in the file's place would block for ever.
        let file =
            OpenOptions::new().read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(self.path());
        match file.and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes)) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::Path { action: "read", path: self.path(), cause })
            }
            _ => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        }
    }

    /// Replaces the file in one step.
    pub(super) fn write(&self, text: &str) -> Result<(), Error> {
        let replace = || {
            let mut draft = tempfile::NamedTempFile::new_in(&self.folder)?;
            draft.write_all(text.as_bytes())?;
            draft.as_file().sync_data()?;
            Ok(draft.persist(self.path()).map(drop)?)
        };
        replace().map_err(|cause| Error::Path { action: "write", path: self.path(), cause })
    }
}
