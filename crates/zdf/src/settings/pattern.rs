//! The patterns of `--only` and `--exclude`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{Glob, GlobMatcher};
use serde::{Serialize, Serializer};
use zdf_engine::Pattern;

use super::error::{BadValue, refuse};
use super::report::Spelled;

/// A shell-style pattern for the names of transfers.
#[derive(Clone, Debug)]
pub(crate) struct NamePattern(GlobMatcher);

impl NamePattern {
    pub(super) fn new(text: &str) -> Result<Self, BadValue> {
        // A shell completes a folder's name with a slash, which the transfer's name lacks.
        match text.trim_end_matches('/') {
            "" => refuse("an empty pattern matches nothing"),
            text if text.contains('/') => {
                refuse("it is matched against a whole transfer's name, which never holds a /")
            }
            text => match Glob::new(text) {
                Ok(glob) => Ok(Self(glob.compile_matcher())),
                Err(error) => refuse(error.kind().to_string()),
            },
        }
    }

    pub(super) fn matches(&self, name: &[u8]) -> bool {
        self.0.is_match(OsStr::from_bytes(name))
    }
}

impl PartialEq for NamePattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.glob() == other.0.glob()
    }
}

impl Serialize for NamePattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self.0.glob())
    }
}

impl Spelled for Pattern {
    fn spelled(&self) -> impl Serialize {
        self.as_str()
    }
}
