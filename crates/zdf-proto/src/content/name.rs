//! Names that cannot lead out of a folder.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use crate::escaped;

/// Linux's `NAME_MAX`.
pub(crate) const MAX_LEN: usize = 255;

/// Why some bytes cannot name an entry of the output folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// It is empty, `.` or `..`, or holds a slash or a zero byte.
    #[error("it is not a plain file name")]
    NotPlain,
    /// It is longer than file systems allow.
    #[error("it is longer than {MAX_LEN} bytes")]
    TooLong,
    /// It is the receiver's own folder.
    #[error("the name {} is reserved for the receiver's own use", Name::RESERVED)]
    Reserved,
    /// It begins with a dot, and the sender is not authenticated.
    #[error("names that begin with a dot are taken only with --key or --trust")]
    Hidden,
}

/// One component of a path, of any bytes but a slash or zero. Displays escaped.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

impl Name {
    /// The entry of the output folder that holds a receiver's spool and records.
    pub const RESERVED: &str = ".zdf";

    /// Checks that `bytes` are one component.
    pub fn new(bytes: &[u8]) -> Result<Self, NameError> {
        if matches!(bytes, b"" | b"." | b"..") || bytes.contains(&b'/') || bytes.contains(&0) {
            Err(NameError::NotPlain)
        } else if bytes.len() > MAX_LEN {
            Err(NameError::TooLong)
        } else {
            Ok(Self(bytes.into()))
        }
    }

    /// Checks that the name may stand directly in an output folder. That folder may well be a
    /// home folder, where a stranger must not create `.ssh` or `.profile`.
    pub fn check_top_level(&self, authenticated: bool) -> Result<(), NameError> {
        // Some file systems ignore case, and FAT ignores dots at the end.
        let kept = self.0.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1);
        if self.0[..kept].eq_ignore_ascii_case(Self::RESERVED.as_bytes()) {
            Err(NameError::Reserved)
        } else if self.0[0] == b'.' && !authenticated {
            Err(NameError::Hidden)
        } else {
            Ok(())
        }
    }

    /// The name's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The name as the file system takes it.
    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escaped(&self.0).fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_could_leave_a_folder_is_a_name() {
        for bytes in ["", ".", "..", "/etc/passwd", "../x", "a/b", "a\0b"] {
            assert_eq!(Name::new(bytes.as_bytes()), Err(NameError::NotPlain), "{bytes:?}");
        }
        assert_eq!(Name::new(&[b'a'; 256]), Err(NameError::TooLong));
    }

    #[test]
    fn dot_names_need_authentication_and_the_spool_is_never_allowed() {
        let check = |name: &str, authenticated| {
            Name::new(name.as_bytes()).unwrap().check_top_level(authenticated)
        };
        assert_eq!(check(".profile", false), Err(NameError::Hidden));
        assert_eq!(check(".profile", true), Ok(()));
        for name in [".zdf", ".ZDF", ".zdf."] {
            assert_eq!(check(name, true), Err(NameError::Reserved));
        }
    }
}
