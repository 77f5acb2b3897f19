//! Command lines and configuration files.
//!
//! A setting is one field of one struct, from which its flag, help, manual entry, configuration
//! key and line in `--check` all derive.

mod command_line;
mod config;
mod error;
mod pattern;
mod quantity;
mod recv;
mod relay;
mod report;
mod send;
mod shared;
#[cfg(test)]
mod tests;
mod tool;
mod udpcast;
mod value;

pub(crate) use self::command_line::CommandLine;
pub(crate) use self::error::SettingsError;
pub(crate) use self::recv::{RecvArgs, RecvSettings};
pub(crate) use self::relay::{RelayArgs, RelaySettings};
pub(crate) use self::send::{SendArgs, SendSettings};
pub(crate) use self::shared::ServiceSettings;
pub(crate) use self::tool::{ListenSettings, ToolArgs, ToolCommand};
pub(crate) use self::udpcast::{UdpReceiverArgs, UdpSenderArgs};

const EXIT_STATUS: &str = "Exit status: 0 done, 1 failed, 2 wrong usage or configuration, \
                           3 time ran out before the job was complete.";
