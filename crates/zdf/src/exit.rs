//! How a command ends.

use std::io;
use std::path::PathBuf;

use zdf_engine::internal::shown;
use zdf_engine::{Error, SourceError};

use crate::advice::Advice;
use crate::keyfile::KeyFileError;
use crate::service::metrics::BindError;
use crate::settings::SettingsError;
use crate::status::command::StatusError;

/// The exit statuses, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    TimedOut = 3,
}

/// What stops a command early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("{}", .0.advised())]
    Engine(#[from] Error),
    #[error(transparent)]
    Metrics(#[from] BindError),
    #[error(transparent)]
    Keygen(#[from] KeyFileError),
    #[error(transparent)]
    Status(#[from] StatusError),
    #[error("cannot {action} {}: {cause}", shown(path))]
    Path { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("cannot {action}: {cause}")]
    System { action: &'static str, cause: io::Error },
}

impl Failure {
    pub(crate) fn system(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::System { action, cause }
    }

    pub(crate) fn exit(&self) -> Exit {
        match self {
            Self::Settings(_) | Self::Engine(Error::Settings(_)) => Exit::Usage,
            Self::Engine(Error::Network(error)) if error.is_usage() => Exit::Usage,
            _ => Exit::Failed,
        }
    }
}

impl From<SourceError> for Failure {
    fn from(error: SourceError) -> Self {
        Self::Engine(error.into())
    }
}
