//! Key files. No error here quotes a file's contents.

mod credentials;
mod format;
mod generate;

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use zdf_engine::internal::shown;
use zdf_engine::{PublicKey, SharedKey, SigningKey};

use self::format::{Flaw, KEY_BYTES, Kind, decode};
pub(crate) use self::generate::{NewKey, generate};
use crate::textfile::read_text;

/// A key that can be read from a file.
pub(crate) trait Key: Sized {
    const KIND: Kind;

    fn from_key_bytes(bytes: [u8; KEY_BYTES]) -> Option<Self>;
}

impl Key for SharedKey {
    const KIND: Kind = Kind::Shared;

    fn from_key_bytes(bytes: [u8; KEY_BYTES]) -> Option<Self> {
        Some(Self::from_bytes(bytes))
    }
}

impl Key for SigningKey {
    const KIND: Kind = Kind::Signing;

    fn from_key_bytes(bytes: [u8; KEY_BYTES]) -> Option<Self> {
        Some(Self::from_bytes(bytes))
    }
}

impl Key for PublicKey {
    const KIND: Kind = Kind::Public;

    fn from_key_bytes(bytes: [u8; KEY_BYTES]) -> Option<Self> {
        Self::from_bytes(bytes)
    }
}

/// Why a key could not be read or written.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyFileError {
    #[error("cannot read the {wanted} {}: {source}; {advice}", shown(path))]
    Unreadable { path: PathBuf, wanted: Kind, source: io::Error, advice: &'static str },
    #[error("{} {flaw}; {}", shown(path), wanted.origin())]
    Invalid { path: PathBuf, wanted: Kind, flaw: Flaw },
    #[error("a key was given where its file's name belongs; put it in a file and name that")]
    KeyAsPath,
    #[error("{} already exists, and keygen never overwrites; choose another name", shown(.0))]
    Exists(PathBuf),
    #[error("cannot write the key {}: {source}", shown(path))]
    Unwritable { path: PathBuf, source: io::Error },
    #[error("the system gave no random bytes: {0}")]
    Random(rand::rand_core::OsError),
}

/// Reads the key at `path`, or the copy of it that systemd passed as a credential.
pub(crate) fn read<K: Key>(path: &Path) -> Result<K, KeyFileError> {
    let (wanted, credentials) = (K::KIND, credentials::folder());
    let file = credentials.as_deref().and_then(|folder| credentials::find(folder, path));
    let text = read_text(file.as_deref().unwrap_or(path)).map_err(|source| {
        if looks_like_key(path) {
            return KeyFileError::KeyAsPath;
        }
        let advice = match credentials {
            Some(_) => {
                "a service sees only the keys that were there when it started, \
                        so put the key in place (`zdf keygen` makes one) and restart it"
            }
            None => wanted.origin(),
        };
        KeyFileError::Unreadable { path: path.into(), wanted, source, advice }
    })?;
    decode(&text, wanted)
        .and_then(|bytes| K::from_key_bytes(bytes).ok_or(Flaw::Damaged))
        .map_err(|flaw| KeyFileError::Invalid { path: path.into(), wanted, flaw })
}

/// A warning, if the private key at `path` is open to other users.
pub(crate) fn exposure(path: &Path) -> Option<String> {
    // systemd opens a credential to the service alone by an ACL, which shows as a group bit.
    if credentials::folder().is_some_and(|folder| path.starts_with(folder)) {
        return None;
    }
    let mode = path.metadata().ok().filter(fs::Metadata::is_file)?.permissions().mode() & 0o777;
    let path = shown(path);
    (mode & 0o044 != 0).then(|| {
        format!(
            "other users can read the private key {path} (mode {mode:04o}); run: chmod 600 {path}"
        )
    })
}

/// Whether quoting this path in an error would put a key in the log.
fn looks_like_key(path: &Path) -> bool {
    let text = path.file_name().unwrap_or_default().as_bytes();
    text.split(|byte| !byte.is_ascii_hexdigit()).any(|digits| digits.len() >= 2 * KEY_BYTES)
}

#[cfg(test)]
mod tests {
    use super::format::encode;
    use super::*;

    #[test]
    fn errors_name_both_kinds_and_never_the_key() {
        let folder = tempfile::tempdir().unwrap();
        let (path, line) = (folder.path().join("k"), encode(Kind::Signing, &[0xab; KEY_BYTES]));
        fs::write(&path, &line).unwrap();
        let wrong_kind = read::<PublicKey>(&path).unwrap_err().to_string();
        assert!(wrong_kind.contains("holds a private signing key, but a public key is needed"));
        let as_path = read::<SigningKey>(Path::new(&line)).unwrap_err().to_string();
        assert!(!(wrong_kind + &as_path).contains("abab"));
    }
}
