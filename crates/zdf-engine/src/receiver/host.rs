//! The id by which senders count this receiver.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use zdf_proto::HostId;

use crate::net::Interface;

pub(super) fn name() -> Vec<u8> {
    nix::unistd::gethostname().unwrap_or_default().into_vec()
}

/// The same for each run on one host with one `output`, so that a second run does not count again.
/// Pipes that run at the same time have different temporary folders, and so count apart.
pub(super) fn id(interface: &Interface, output: &Path) -> HostId {
    // Machines cloned from one image differ only in their address. A tunnel may have none at all.
    let address = interface.address.to_string();
    if address.chars().all(|c| matches!(c, '0' | ':')) {
        return random_id();
    }
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    let output = output.canonicalize().unwrap_or_else(|_| output.into());
    HostId::of(&[&machine, &name(), address.as_bytes(), output.as_os_str().as_bytes()])
}

pub(super) fn random_id() -> HostId {
    HostId::of(&[&rand::random::<[u8; 16]>()])
}
