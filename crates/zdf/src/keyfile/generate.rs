//! `zdf keygen`.

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rand::TryRngCore;
use rand::rngs::OsRng;
use zdf_engine::SigningKey;

use super::format::{KEY_BYTES, Kind, encode};
use super::{KeyFileError, shown};

/// What `zdf keygen` can make.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NewKey {
    /// One secret for the sender and every receiver (--key)
    Shared,
    /// A private key for the sender (--sign), and FILE.pub for the receivers (--trust)
    Signing,
}

/// Writes a new key, and returns what to tell the operator. On failure it leaves no file behind.
pub(crate) fn generate(kind: NewKey, path: &Path) -> Result<String, KeyFileError> {
    let mut secret = [0; KEY_BYTES];
    OsRng.try_fill_bytes(&mut secret).map_err(KeyFileError::Random)?;
    let private = shown(path);
    match kind {
        NewKey::Shared => {
            create(path, 0o600, &encode(Kind::Shared, &secret))?;
            Ok(format!(
                "wrote the shared key {private}\n  \
                 keep it secret, and give it to the sender and every receiver with --key"
            ))
        }
        NewKey::Signing => {
            let public = PathBuf::from(OsString::from_iter([path.as_os_str(), ".pub".as_ref()]));
            let public_key = SigningKey::from_bytes(secret).public_key().to_bytes();
            create(path, 0o600, &encode(Kind::Signing, &secret))?;
            create(&public, 0o644, &encode(Kind::Public, &public_key))
                .inspect_err(|_| discard(path))?;
            Ok(format!(
                "wrote the signing key {private} and its public key {}\n  \
                 keep the first on the sender (--sign), and give the second to receivers (--trust)",
                shown(&public)
            ))
        }
    }
}

fn create(path: &Path, mode: u32, line: &str) -> Result<(), KeyFileError> {
    let error = |source: io::Error| match source.kind() {
        io::ErrorKind::AlreadyExists => KeyFileError::Exists(path.into()),
        _ => KeyFileError::Unwritable { path: path.into(), source },
    };
    let mut file =
        OpenOptions::new().write(true).create_new(true).mode(mode).open(path).map_err(error)?;
    writeln!(file, "{line}")
        .and_then(|()| file.sync_all())
        .inspect_err(|_| discard(path))
        .map_err(error)
}

/// Removes a file that we just made. The error that led here matters more than one from this.
fn discard(path: &Path) {
    let _ = fs::remove_file(path);
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use zdf_engine::PublicKey;

    use super::*;
    use crate::keyfile::{exposure, read};

    #[test]
    fn a_generated_pair_matches_and_only_its_owner_reads_the_private_half() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("site.key");
        generate(NewKey::Signing, &path).unwrap();
        let public: PublicKey = read(&folder.path().join("site.key.pub")).unwrap();
        assert_eq!(read::<SigningKey>(&path).unwrap().public_key(), public);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(exposure(&path), None);

        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        assert!(exposure(&path).unwrap().contains("chmod 600"));
    }

    #[test]
    fn keygen_never_overwrites_and_leaves_no_half_pair() {
        let folder = tempfile::tempdir().unwrap();
        let taken = folder.path().join("a.pub");
        fs::write(&taken, "mine").unwrap();
        assert!(matches!(generate(NewKey::Shared, &taken), Err(KeyFileError::Exists(_))));
        let result = generate(NewKey::Signing, &folder.path().join("a"));
        assert!(matches!(result, Err(KeyFileError::Exists(path)) if path == taken));
        assert_eq!(fs::read_to_string(&taken).unwrap(), "mine");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}
