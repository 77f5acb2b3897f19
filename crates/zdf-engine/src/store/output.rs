//! The store that a receiver is given: a folder of spools in front of a sink.

use std::collections::VecDeque;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use zdf_proto::reuse::Basis;
use zdf_proto::stream::{self, Description};
use zdf_proto::{Fault, Name, Presence, Publication, Spool, Store, TransferId};

use super::basis::Files;
use super::destination::{Destination, StreamSink};
use super::folder_sink::FolderSink;
use super::lease::Watched;
use super::pipe_sink::PipeSink;
use super::policy::Policy;
use super::records::Contents;
use super::sink::Sink;
use super::spool::FileSpool;
use super::state::State;
use crate::error::store::{Outcome, Result, StoreError};
use crate::event::{Warning, warn};

/// A disk that damages one transfer more often than this is at fault, and not just unlucky.
const MAX_RETRIES: usize = 2;
const REMEMBERED_RETRIES: usize = 256;

pub(crate) struct Output {
    /// The folder that holds `.zdf`.
    path: PathBuf,
    policy: Arc<Policy>,
    sink: Box<dyn Sink>,
    leases: Watched,
    /// The transfers that were last found damaged at delivery, once for each time.
    retries: Mutex<VecDeque<TransferId>>,
}

impl Output {
    /// Creates the folder if need be, and checks that it can be written to.
    pub(crate) fn folder(path: &Path, policy: Policy, max_size: Option<u64>) -> Result<Self> {
        Self::new(path, policy, Box::new(FolderSink::new(max_size)))
    }

    /// Spools in a temporary folder.
    pub(crate) fn pipe(out: File, label: String, policy: Policy) -> Result<Self> {
        let (sink, path) = PipeSink::open(out, label)?;
        Self::new(&path, policy, Box::new(sink))
    }

    fn new(path: &Path, policy: Policy, sink: Box<dyn Sink>) -> Result<Self> {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let output = Self {
            path,
            policy: policy.into(),
            sink,
            leases: Watched::default(),
            retries: Mutex::default(),
        };
        output.expire()?;
        Ok(output)
    }

    fn state(&self) -> Result<State> {
        State::open(&self.path)
    }

    fn retries(&self) -> MutexGuard<'_, VecDeque<TransferId>> {
        self.retries.lock().expect("nothing panics under this lock")
    }

    /// Has the receiver examine the publication again, and collect what its spool then lacks.
    fn retry(&self, publication: &Publication, error: StoreError) -> Fault<StoreError> {
        let transfer = publication.manifest.transfer();
        let mut retries = self.retries();
        if retries.iter().filter(|&&earlier| earlier == transfer).count() >= MAX_RETRIES {
            retries.retain(|&earlier| earlier != transfer);
            return error.into();
        }
        retries.truncate(REMEMBERED_RETRIES - 1);
        retries.push_front(transfer);
        warn(Warning::Retrying { name: publication.name.clone(), error });
        Fault::Busy
    }
}

impl Destination for Output {
    fn path(&self) -> &Path {
        &self.path
    }

    fn expire(&self) -> Result<()> {
        let state = self.state()?;
        state.spools()?.expire();
        state.pending_hooks()?.expire()?;
        state.records()?.remove_old_drafts()
    }

    fn pending_hook(&self, publication: &Publication) -> Result<Option<PathBuf>> {
        let (name, state) = (&publication.name, self.state()?);
        if !state.pending_hooks()?.contains(publication)? {
            return Ok(None);
        }
        Ok(state.records()?.read(name)?.map(|record| match record.contents {
            Contents::Entry(_) => self.path.join(name.as_os_str()),
            Contents::Several(_) => self.path.clone(),
        }))
    }

    fn take_hook(&self, publication: &Publication) -> bool {
        self.state().and_then(|state| state.pending_hooks()?.take(publication)).unwrap_or(true)
    }
}

impl stream::Destination for Output {
    type Sink = StreamSink;

    fn wants(&self, name: &Name) -> bool {
        self.policy.admits(name)
    }

    fn open_stream(&self, stream: &Description) -> Outcome<StreamSink> {
        self.sink.open_stream(&self.state()?, &self.policy, stream)
    }
}

impl Store for Output {
    type Error = StoreError;
    type Spool = FileSpool;

    fn examine(&self, publication: &Publication) -> Outcome<Presence> {
        if !self.policy.admits(&publication.name) {
            return Ok(Presence::Unwanted);
        }
        let state = self.state()?;
        let presence = self.sink.examine(&state, &self.policy, publication)?;
        if presence == Presence::Present {
            state.spools()?.remove_outdated(publication);
        }
        Ok(presence)
    }

    fn basis(&self, publication: &Publication, enough: u64) -> Option<Box<dyn Basis>> {
        let mut files = Files::new(enough);
        if self.sink.keeps_deliveries() {
            files.add_delivered(self.state().ok()?, publication);
        }
        files.add_named(&self.policy.reuse);
        Some(Box::new(files))
    }

    fn open(&self, publication: &Publication) -> Outcome<FileSpool> {
        let claimed = self.state()?.spools()?.claim(publication, &self.leases)?;
        // The delivery may have failed because an old file keeps changing.
        let has_failed = self.retries().contains(&publication.manifest.transfer());
        Ok(FileSpool::open(claimed.ok_or(Fault::Busy)?, publication.manifest, !has_failed)?)
    }

    fn deliver(&self, spool: &FileSpool, publication: &Publication) -> Outcome<()> {
        let state = self.state()?;
        if self.policy.has_hook {
            // Noted first, so that no kill can come between the delivery and the note.
            state.pending_hooks()?.add(publication)?;
        }
        let delivered = self.sink.deliver(&state, &self.policy, spool, publication);
        delivered.map_err(|fault| match fault {
            Fault::Failed(error @ (StoreError::Damaged(_) | StoreError::SpoolLost(_))) => {
                self.retry(publication, error)
            }
            Fault::Failed(error) if self.sink.can_repeat() => match spool.claimed.lease.renew() {
                Ok(()) => error.into(),
                Err(lost) => self.retry(publication, lost),
            },
            fault => fault,
        })?;
        spool.discard();
        state.spools()?.remove_outdated(publication);
        Ok(())
    }
}
