//! The store that a receiver is given: a folder of spools in front of a sink.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use zdf_proto::{Fault, Presence, Publication, Spool, Store, TransferId};

use super::error::{Outcome, Result, StoreError};
use super::folder_sink::FolderSink;
use super::lease::Watched;
use super::policy::Policy;
use super::records::Contents;
use super::spool::FileSpool;
use super::state::State;
use super::stdout_sink::StdoutSink;

/// A disk that damages one transfer more often than this is at fault, and not just unlucky.
const MAX_RETRIES: usize = 2;
const REMEMBERED_RETRIES: usize = 256;

pub(crate) struct Output {
    /// The folder that holds `.zdf`.
    path: PathBuf,
    policy: Policy,
    sink: Sink,
    leases: Watched,
    /// The transfers that were last found damaged at delivery, once for each time.
    retries: Mutex<VecDeque<TransferId>>,
}

enum Sink {
    Folder(FolderSink),
    Stdout(StdoutSink),
}

impl Output {
    /// Creates the folder if need be, and checks that it can be written to.
    pub(crate) fn folder(path: &Path, policy: Policy) -> Result<Self> {
        Self::new(path, policy, Sink::Folder(FolderSink::default()))
    }

    /// Spools in a temporary folder.
    pub(crate) fn stdout(policy: Policy) -> Result<Self> {
        let (sink, path) = StdoutSink::open()?;
        Self::new(&path, policy, Sink::Stdout(sink))
    }

    fn new(path: &Path, policy: Policy, sink: Sink) -> Result<Self> {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let output =
            Self { path, policy, sink, leases: Watched::default(), retries: Mutex::default() };
        output.expire()?;
        Ok(output)
    }

    /// Also holds a tree's entries to `--max-size`, once its index has arrived.
    pub(crate) fn with_max_size(mut self, max_size: Option<u64>) -> Self {
        if let Sink::Folder(sink) = &mut self.sink {
            sink.max_size = max_size;
        }
        self
    }

    /// Absolute.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    fn state(&self) -> Result<State> {
        State::open(&self.path)
    }

    /// Removes what has been abandoned.
    pub(crate) fn expire(&self) -> Result<()> {
        let state = self.state()?;
        state.spools()?.expire();
        state.pending_hooks()?.expire()?;
        state.records()?.remove_old_drafts()
    }

    /// The `ZDF_PATH` of a delivery whose `--exec` has yet to start.
    pub(crate) fn pending_command(&self, publication: &Publication) -> Option<PathBuf> {
        let name = &publication.name;
        let find = || {
            let state = self.state()?;
            if !state.pending_hooks()?.contains(publication)? {
                return Ok(None);
            }
            Result::Ok(state.records()?.read(name)?.map(|record| match record.contents {
                Contents::Entry(_) => self.path.join(name.as_os_str()),
                Contents::Several(_) => self.path.clone(),
            }))
        };
        find().inspect_err(|error| tracing::warn!("cannot run --exec for {name}: {error}")).ok()?
    }

    /// Whether `--exec` should start now. Only the first call for a delivery says so.
    pub(crate) fn take_command(&self, publication: &Publication) -> bool {
        self.state().and_then(|state| state.pending_hooks()?.take(publication)).unwrap_or(true)
    }

    /// Has the receiver examine the publication again, and collect what its spool then lacks.
    fn retry(&self, publication: &Publication, error: StoreError) -> Fault<StoreError> {
        let transfer = publication.manifest.transfer();
        let mut retries = self.retries.lock().expect("nothing panics under this lock");
        if retries.iter().filter(|&&earlier| earlier == transfer).count() >= MAX_RETRIES {
            retries.retain(|&earlier| earlier != transfer);
            return error.into();
        }
        retries.truncate(REMEMBERED_RETRIES - 1);
        retries.push_front(transfer);
        tracing::warn!("trying {} again: {error}", publication.name);
        Fault::Busy
    }
}

impl Store for Output {
    type Error = StoreError;
    type Spool = FileSpool;

    fn examine(&self, publication: &Publication) -> Outcome<Presence> {
        if !(self.policy.wants)(&publication.name) {
            return Ok(Presence::Unwanted);
        }
        let presence = match &self.sink {
            Sink::Folder(sink) => sink.examine(&self.state()?, &self.policy, publication)?,
            Sink::Stdout(sink) => sink.examine(publication)?,
        };
        if presence == Presence::Present {
            self.state()?.spools()?.remove_outdated(publication);
        }
        Ok(presence)
    }

    fn open(&self, publication: &Publication) -> Outcome<FileSpool> {
        let claimed = self.state()?.spools()?.claim(publication, &self.leases)?;
        Ok(FileSpool::open(claimed.ok_or(Fault::Busy)?, publication.manifest)?)
    }

    fn deliver(&self, spool: &FileSpool, publication: &Publication) -> Outcome<()> {
        let state = self.state()?;
        if self.policy.has_command {
            // Noted first, so that no kill can come between the delivery and the note.
            state.pending_hooks()?.add(publication)?;
        }
        let delivered = match &self.sink {
            Sink::Folder(sink) => sink.deliver(&state, &self.policy, spool, publication),
            Sink::Stdout(sink) => sink.deliver(spool, publication),
        };
        delivered.map_err(|fault| match (fault, &self.sink) {
            (Fault::Failed(error @ (StoreError::Damaged(_) | StoreError::SpoolLost(_))), _) => {
                self.retry(publication, error)
            }
            // Standard output cannot take the same bytes twice, but a folder can.
            (Fault::Failed(error), Sink::Folder(_)) => match spool.claimed.lease.renew() {
                Ok(()) => error.into(),
                Err(lost) => self.retry(publication, lost),
            },
            (fault, _) => fault,
        })?;
        spool.discard();
        state.spools()?.remove_outdated(publication);
        Ok(())
    }
}
