//! The settings that several commands have.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{ArgAction, Args, ValueHint};
use serde::Serialize;
use zdf_engine::{Group, InterfaceChoice, SharedKey};

use super::error::{SettingsError, refuse_if};
use super::report::spelled;
use super::value::listening_address;
use crate::keyfile;

pub(super) const NETWORK: &str = "Network";
pub(super) const KEYS: &str = "Keys";
pub(super) const OPERATION: &str = "Operation";

/// The settings of every command that uses the network.
#[derive(Args, Clone, Debug, PartialEq, Serialize)]
pub(crate) struct SharedSettings {
    /// Multicast group, or a unicast or broadcast address; IPv6 as [ff15::9070]:9070
    #[arg(long, value_name = "ADDR[:PORT]", default_value_t, help_heading = NETWORK)]
    #[serde(serialize_with = "spelled")]
    pub(crate) group: Group,

    /// Network interface [default: the routing table's choice, else the only usable one]
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(serialize_with = "spelled")]
    pub(crate) interface: Option<InterfaceChoice>,

    /// Shared key that encrypts and authenticates every datagram (see `zdf keygen shared`)
    #[arg(long = "key", value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = KEYS)]
    #[serde(rename = "key", serialize_with = "spelled")]
    key_file: Option<PathBuf>,

    #[arg(skip)]
    #[serde(skip)]
    pub(crate) key: Option<SharedKey>,

    /// Print events on standard output, one JSON object a line
    #[arg(long, help_heading = OPERATION)]
    pub(crate) json: bool,

    /// Say less on standard error
    #[arg(short, long, action = ArgAction::Count, overrides_with = "verbose", help_heading = OPERATION)]
    pub(crate) quiet: u8,

    /// Say more on standard error; twice for still more
    #[arg(short, long, action = ArgAction::Count, help_heading = OPERATION)]
    pub(crate) verbose: u8,
}

impl SharedSettings {
    pub(super) fn load_key(&mut self) -> Result<(), SettingsError> {
        self.key = self.key_file.as_deref().map(keyfile::read).transpose()?;
        Ok(())
    }

    pub(super) fn has_key(&self) -> bool {
        self.key_file.is_some()
    }

    /// What is unwise but not wrong, for the caller to log once it has set up logging.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.key_file.as_deref().and_then(keyfile::exposure).into_iter().collect()
    }

    /// Checks that a source-specific join of this group can work.
    pub(super) fn check_source(&self, source: Option<IpAddr>) -> Result<(), SettingsError> {
        let Some(source) = source else { return Ok(()) };
        refuse_if(&[
            (
                source.is_multicast() || source.is_unspecified(),
                "--source is the sending host's own address; a group goes in --group",
            ),
            (
                !self.group.is_multicast(),
                "--source joins a multicast group, but --group is not one; leave out --source",
            ),
            (
                source.is_ipv6() != self.group.is_ipv6(),
                "--source and --group must both be IPv4 or both be IPv6",
            ),
        ])
    }
}

/// The settings of the commands that can run as services.
#[derive(Args, Clone, Debug, PartialEq, Serialize)]
#[command(next_help_heading = OPERATION)]
pub(crate) struct ServiceSettings {
    /// Serve a status page at http://ADDR:PORT/, /status.json, and Prometheus metrics at /metrics
    #[arg(long, value_name = "ADDR:PORT", value_parser = listening_address)]
    pub(crate) metrics: Option<SocketAddr>,

    /// TOML file whose keys are these long flags; flags win, and SIGHUP reads it again
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[serde(skip)]
    pub(crate) config: Option<PathBuf>,

    /// Validate the settings and keys, print the settings in effect, and exit
    #[arg(long)]
    #[serde(skip)]
    pub(crate) check: bool,
}
