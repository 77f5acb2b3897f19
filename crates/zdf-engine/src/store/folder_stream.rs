//! A stream on its way into the output folder. It gets its name only once it is whole.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::FlockOperation;
use zdf_proto::stream::{self, Description};
use zdf_proto::{ContentHash, Fault, Publication};

use super::filesystem;
use super::folder::Access;
use super::folder_sink;
use super::lease::Watched;
use super::policy::Policy;
use super::rules::Rules;
use super::sparse;
use super::spools::Claimed;
use super::state::State;
use super::subtree::Subtree;
use crate::error::store::{Outcome, Result, StoreError};

const DATA: &str = "stream";

/// It lies in a spool of its own, so that what a killed receiver leaves expires like any other.
pub(super) struct FolderStream {
    output: PathBuf,
    policy: Arc<Policy>,
    claimed: Claimed,
    /// `None` once it is closed.
    file: Option<File>,
}

impl FolderStream {
    /// Refuses at once a stream that could not be put in place at its end.
    pub(super) fn open(state: &State, policy: Arc<Policy>, stream: &Description) -> Outcome<Self> {
        // No file has this hash, so the rules treat the stream as new content.
        let unknown = ContentHash(rand::random());
        let publication = &stream.publication(stream.size.unwrap_or(0), unknown);
        let rules = Rules { root: &state.root, policy: &policy, publication };
        state.records()?.decide(FlockOperation::LockShared, |reader| {
            let record = reader.read(&stream.name)?;
            rules.clear_the_way(&Subtree::of_file(publication), record.as_ref())
        })?;
        let claimed =
            state.spools()?.claim(publication, &Watched::default())?.ok_or(Fault::Busy)?;
        let mut stream = Self { output: state.root.path_of(""), policy, claimed, file: None };
        stream.file = Some(stream.claimed.folder.open(DATA, Access::CreateNew)?);
        Ok(stream)
    }

    /// Where others may write or a write may get lost unseen, the file is read back.
    fn close(&mut self, publication: &Publication) -> Result<()> {
        let (folder, file) = (&self.claimed.folder, self.file.take().expect("it finishes once"));
        let closed = sparse::extend(&file, publication.manifest.geometry().size())
            .and_then(|()| filesystem::sync(&file))
            .and_then(|()| filesystem::close(file));
        folder.blame("write", DATA, closed)?;
        let file = folder.open(DATA, Access::Read)?;
        if !folder.file_system.is_unix()
            && folder.blame("read", DATA, filesystem::read_back(&file))?
                != publication.manifest.hash().0
        {
            return Err(StoreError::Damaged(folder.path_of(DATA)));
        }
        folder.stamp(DATA.as_ref(), &file, publication.attributes)?;
        folder.blame("write", DATA, filesystem::sync(&file))
    }
}

impl stream::Sink for FolderStream {
    type Error = StoreError;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.file.as_ref().expect("nothing is written after the end");
        let written = match self.claimed.folder.file_system.is_unix() {
            true => sparse::append(file, offset, bytes),
            false => file.write_all_at(bytes, offset),
        };
        self.claimed.folder.blame("write", DATA, written)
    }

    fn finish(&mut self, publication: &Publication) -> Result<()> {
        self.claimed.lease.renew()?;
        self.close(publication)?;
        let state = State::open(&self.output)?;
        if self.policy.has_hook {
            state.pending_hooks()?.add(publication)?;
        }
        let rules = Rules { root: &state.root, policy: &self.policy, publication };
        let installed = folder_sink::install_file(
            &rules,
            &state.records()?,
            &self.claimed.folder,
            DATA.as_ref(),
        );
        installed.map_err(|fault| match fault {
            Fault::Failed(error) => error,
            // A later version has taken the name meanwhile.
            _ => StoreError::Conflict(state.root.path_of(publication.name.as_os_str())),
        })?;
        state.spools().map(|spools| spools.remove_outdated(publication))
    }
}

/// Nothing can go on from a part of a stream.
impl Drop for FolderStream {
    fn drop(&mut self) {
        self.file = None;
        self.claimed.remove();
    }
}
