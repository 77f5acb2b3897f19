//! Making a pipe fit for a fast stream.

use std::fs::File;

use nix::fcntl::{FcntlArg, fcntl};

/// The most that Linux gives any user by default.
pub(crate) const WIDE: usize = 1 << 20;

/// A pipe holds 64 KiB at first, so its two ends would wake each other thousands of times a second.
/// This only adds speed, and does nothing to other kinds of file.
pub(crate) fn widen(file: &File) {
    if fcntl(file, FcntlArg::F_GETPIPE_SZ).is_ok_and(|size| size < WIDE as i32) {
        let _ = fcntl(file, FcntlArg::F_SETPIPE_SZ(WIDE as i32));
    }
}
