//! Which paths in a watched folder count.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::source::exclude::Filter;

/// A watched folder, less what is excluded or temporary.
#[derive(Clone)]
pub(super) struct Scope {
    /// It has no links in it, like the paths in `/proc`.
    pub(super) root: PathBuf,
    pub(super) filter: Filter,
}

impl Scope {
    /// Whether `path` counts, given that the folder that holds it does.
    pub(super) fn includes(&self, path: &Path, is_folder: bool) -> bool {
        self.entry_of(path).is_some()
            && path.strip_prefix(&self.root).is_ok_and(|it| !self.filter.excludes(it, is_folder))
    }

    /// Whether the file at `path` counts.
    pub(super) fn includes_file(&self, path: &Path) -> bool {
        self.entry_of(path).is_some()
            && path.strip_prefix(&self.root).is_ok_and(|it| !self.filter.hides_file(it))
    }

    /// The name of the top-level entry that holds `path`, unless it is a temporary one.
    pub(super) fn entry_of<'a>(&self, path: &'a Path) -> Option<&'a OsStr> {
        path.strip_prefix(&self.root).ok()?.iter().next().filter(|name| !is_temporary(name))
    }
}

/// Whether a name is hidden, or of the kind that editors and downloaders give unfinished work.
fn is_temporary(name: &OsStr) -> bool {
    const PREFIXES: [&str; 2] = [".", "~$"];
    const SUFFIXES: [&str; 10] = [
        "~",
        ".swp",
        ".swo",
        ".swx",
        ".tmp",
        ".part",
        ".partial",
        ".crdownload",
        "___jb_tmp___",
        "___jb_old___",
    ];
    let name = name.as_bytes();
    matches!(name, [b'#', .., b'#'])
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
        || SUFFIXES.iter().any(|suffix| name.ends_with(suffix.as_bytes()))
}
