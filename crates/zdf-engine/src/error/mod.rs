//! What stops a sender or a receiver.

pub(crate) mod source;
pub(crate) mod store;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use self::source::SourceError;
use self::store::StoreError;
use crate::net::{OpenError, SendError};
use crate::text::shown;

/// Why a sender, receiver or monitor could not start, or could not go on.
///
/// A message's first line says what happened, and any further lines are hints.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The builder's settings are out of range, incomplete, or at odds with each other.
    #[error("{0}")]
    Settings(&'static str),
    /// A socket cannot be opened.
    #[error(transparent)]
    Network(#[from] OpenError),
    /// Sending has failed in a way that only a new sender cures.
    #[error("cannot go on sending: {0}")]
    Send(Arc<SendError>),
    /// What is to be sent cannot be read, or has changed.
    #[error(transparent)]
    Source(#[from] Arc<SourceError>),
    /// The output cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A watched folder, or a file of the receiver's own, cannot be used.
    #[error("cannot {action} {}: {cause}", shown(path))]
    #[allow(missing_docs, reason = "the message says what the fields are")]
    Path { action: &'static str, path: PathBuf, cause: io::Error },
    /// The system has no thread or descriptor to spare.
    #[error("cannot start: {0}")]
    Start(io::Error),
}

impl Error {
    /// Fails with the first of the messages whose condition holds.
    pub(crate) fn refuse_if(rules: &[(bool, &'static str)]) -> Result<(), Self> {
        rules.iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, why)| Err(Self::Settings(why)))
    }
}

impl From<SourceError> for Error {
    fn from(error: SourceError) -> Self {
        Self::Source(error.into())
    }
}
