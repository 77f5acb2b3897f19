//! Why settings are refused.

use std::io;
use std::path::PathBuf;

use zdf_engine::internal::shown;

use crate::keyfile::KeyFileError;

/// Why a command cannot start with what it was given. Each calls for exit status 2.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SettingsError {
    #[error("cannot read the configuration {}: {source}", shown(path))]
    ConfigUnreadable { path: PathBuf, source: io::Error },
    #[error("{}:{line}: {problem}", shown(path))]
    Config { path: PathBuf, line: usize, problem: String },
    /// Settings that are each valid but make no sense together.
    #[error("{0}")]
    Senseless(&'static str),
    #[error(transparent)]
    Key(#[from] KeyFileError),
    #[error(transparent)]
    Usage(#[from] clap::Error),
}

/// Fails with the reason of the first rule whose condition holds.
pub(super) fn refuse_if(rules: &[(bool, &'static str)]) -> Result<(), SettingsError> {
    match rules.iter().find(|(broken, _)| *broken) {
        Some((_, reason)) => Err(SettingsError::Senseless(reason)),
        None => Ok(()),
    }
}

/// Why a value was refused, worded to follow "invalid value for `--flag`:".
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(super) struct BadValue(String);

pub(super) fn refuse<T>(reason: impl Into<String>) -> Result<T, BadValue> {
    Err(BadValue(reason.into()))
}
