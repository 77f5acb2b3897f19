//! Paths in messages.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A path as one line of printable text.
pub fn shown(path: &Path) -> impl fmt::Display {
    zdf_proto::escaped(path.as_os_str().as_bytes())
}
