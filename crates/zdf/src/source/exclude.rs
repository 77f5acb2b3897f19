//! Which entries are left out of what is sent.

use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};

/// A pattern for entries to leave out, with the rules of a line in `.gitignore`.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    text: String,
    glob: GlobMatcher,
    /// It is matched against the whole path, and not against the name alone.
    anchored: bool,
    folders_only: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PatternError {
    #[error("an empty pattern matches nothing")]
    Empty,
    #[error("it is matched against paths within what is sent, which never hold //, /./ or ..")]
    Unreachable,
    #[error("{}", .0.kind())]
    Syntax(#[from] globset::Error),
}

impl Pattern {
    pub(crate) fn new(text: &str) -> Result<Self, PatternError> {
        let body = text.trim_end_matches('/');
        let (anchored, folders_only) = (body.contains('/'), body.len() < text.len());
        let body = body.strip_prefix("./").or(body.strip_prefix('/')).unwrap_or(body);
        if body.is_empty() {
            return Err(PatternError::Empty);
        }
        if body.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(PatternError::Unreachable);
        }
        let glob = GlobBuilder::new(body).literal_separator(true).build()?.compile_matcher();
        Ok(Self { text: text.into(), glob, anchored, folders_only })
    }

    /// The pattern as it was written.
    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    fn matches(&self, path: &Path, is_folder: bool) -> bool {
        let subject = path.file_name().filter(|_| !self.anchored).map_or(path, Path::new);
        (is_folder || !self.folders_only) && self.glob.is_match(subject)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}
