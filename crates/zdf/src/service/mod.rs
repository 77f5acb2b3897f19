//! What it takes to run unattended: signals, systemd, metrics and hooks.

pub(crate) mod hook;
pub(crate) mod metrics;
pub(crate) mod notify;
pub(crate) mod signals;
pub(crate) mod supervisor;
