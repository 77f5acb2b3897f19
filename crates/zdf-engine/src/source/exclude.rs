//! Which entries are left out of what is sent.

use std::path::Path;
use std::sync::Arc;

use globset::{GlobBuilder, GlobMatcher};
use zdf_proto::Name;

/// A pattern for entries to leave out, with the rules of a line in `.gitignore`.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    glob: GlobMatcher,
    /// It is matched against the whole path, and not against the name alone.
    anchored: bool,
    folders_only: bool,
}

/// Why a text is not a [`Pattern`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum PatternError {
    #[error("an empty pattern matches nothing")]
    Empty,
    #[error("it is matched against paths within what is sent, which never hold //, /./ or ..")]
    Unreachable,
    #[error("{0}")]
    Syntax(String),
}

impl Pattern {
    /// Reads a pattern such as `*.tmp` or `logs/old/`.
    pub fn new(text: &str) -> Result<Self, PatternError> {
        let body = text.trim_end_matches('/');
        let (anchored, folders_only) = (body.contains('/'), body.len() < text.len());
        let body = body.strip_prefix("./").or(body.strip_prefix('/')).unwrap_or(body);
        if body.is_empty() {
            return Err(PatternError::Empty);
        }
        if body.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(PatternError::Unreachable);
        }
        let glob = GlobBuilder::new(body).literal_separator(true).build();
        let glob =
            glob.map_err(|error| PatternError::Syntax(error.kind().to_string()))?.compile_matcher();
        Ok(Self { text: text.into(), glob, anchored, folders_only })
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(super) fn matches(&self, path: &Path, is_folder: bool) -> bool {
        let subject = path.file_name().filter(|_| !self.anchored).map_or(path, Path::new);
        (is_folder || !self.folders_only) && self.glob.is_match(subject)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// Leaves out what its patterns match, and the folders in which receivers keep their own state.
///
/// Its paths start at the top of what is sent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter(Arc<[Pattern]>);

impl Filter {
    pub(crate) fn new(patterns: &[Pattern]) -> Self {
        Self(patterns.into())
    }

    pub(crate) fn has_patterns(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether an entry is left out, given that the folder that holds it is not.
    pub(crate) fn excludes(&self, path: &Path, is_folder: bool) -> bool {
        (is_folder && path.file_name().is_some_and(|name| name == Name::RESERVED))
            || self.0.iter().any(|pattern| pattern.matches(path, is_folder))
    }

    /// Whether a file is left out, by itself or with a folder above it.
    pub(crate) fn hides_file(&self, path: &Path) -> bool {
        let mut above = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        self.excludes(path, false) || above.any(|folder| self.excludes(folder, true))
    }

    /// The patterns that name a path. It is easy to start one at the wrong folder.
    pub(super) fn anchored(&self) -> Vec<&Pattern> {
        self.0.iter().filter(|pattern| pattern.anchored).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_follow_the_rules_of_gitignore() {
        for (pattern, hidden, sent) in [
            ("*.o", &["a.o", "x/y/.a.o", "a.o/b"][..], &["a.ok", "o"][..]),
            ("build", &["build", "x/build/a"], &["builds", "x/rebuild"]),
            ("build/", &["build/a", "x/build/a"], &["build", "x/build"]),
            ("/build", &["build", "build/a"], &["x/build"]),
            ("./build", &["build"], &["x/build"]),
            ("doc/*.md", &["doc/a.md"], &["doc/x/a.md", "x/doc/a.md"]),
            ("doc/**/*.md", &["doc/a.md", "doc/x/y/a.md"], &["a.md"]),
            ("**/x/y", &["x/y", "a/x/y/b"], &["x/a/y"]),
            ("doc/**", &["doc/a", "doc/a/b"], &["doc"]),
            (r"\*", &["*"], &["a"]),
            ("nothing", &[".zdf/a", "x/.zdf/a/b"], &[".zdf", "x/.zdf", "a.zdf/b"]),
        ] {
            let filter = Filter::new(&[Pattern::new(pattern).unwrap()]);
            for (paths, expected) in [(hidden, true), (sent, false)] {
                for path in paths {
                    assert_eq!(filter.hides_file(path.as_ref()), expected, "{pattern} on {path}");
                }
            }
        }
    }

    #[test]
    fn a_pattern_that_can_match_nothing_is_refused() {
        for pattern in ["", "/", ".", "../a", "a//b", "a/./b", "a["] {
            assert!(Pattern::new(pattern).is_err(), "{pattern}");
        }
    }
}
