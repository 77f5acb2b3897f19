//! The built binaries on file systems that differ from a local disk.
//!
//! Run as root with `cargo test --test mounts`. Each test makes its own mounts, and removes them.

#[path = "../cli/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "these tests need only a part of the harness")]
mod harness;
mod mount;

mod devices;
mod late_errors;
mod outputs;
mod shared_folder;
mod slow_disk;
mod sources;
mod updates;
