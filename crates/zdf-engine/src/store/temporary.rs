//! This user's folder under `$TMPDIR`, for outputs that have no folder of their own.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cap_std::fs::MetadataExt;
use zdf_proto::Name;

use super::folder::Folder;
use crate::error::store::Result;

fn name() -> String {
    format!("zdf-recv-{}", rustix::process::geteuid().as_raw())
}

/// Creates it if need be.
pub(super) fn folder() -> Result<Folder> {
    let temporary = Folder::at(&std::env::temp_dir())?;
    let own = temporary.make_child(name())?;
    if own.look_at(".")?.is_none_or(|found| found.uid() != rustix::process::geteuid().as_raw()) {
        return temporary.blame("use", name(), Err(io::Error::other("it belongs to another user")));
    }
    Ok(own)
}

/// Where the receipts of a device go. A boot image may have no room even for those, so without the
/// folder this gives a path under the device, where nothing can be written.
pub(super) fn for_device(device: &Path) -> PathBuf {
    let name = format!("onto-{}", &blake3::hash(device.as_os_str().as_bytes()).to_hex()[..16]);
    let make =
        |own: Folder| own.make_child(&name)?.make_child(Name::RESERVED).map(|_| own.path_of(&name));
    folder().and_then(make).unwrap_or_else(|_| device.into())
}
