//! The settings of `zdf relay`.

use std::net::{IpAddr, SocketAddr};

use clap::{ArgAction, Parser};
use serde::Serialize;
use zdf_engine::{Group, GroupError, InterfaceChoice};

use super::error::refuse_if;
use super::report::{self, spelled};
use super::shared::{NETWORK, OPERATION, ServiceSettings};
use super::value::{dscp, source_address, whole};
use super::{CommandLine, SettingsError};

const EXAMPLES: &str = "\
Examples:
  zdf relay --from 10.2.0.5:9070 --to 239.255.90.70     for `zdf-send --relay 10.2.0.5`
  zdf relay --from 239.255.90.70 --from-interface eth0 \\
            --to 239.255.90.70 --interface eth1         from one LAN to the next";

/// The command line of `zdf relay`.
pub(crate) type RelayArgs = CommandLine<RelaySettings>;

/// Pass what senders send on to another network, and the hosts' reports back
///
/// A relay holds no key and stores nothing. The sender sees and counts the hosts behind it.
#[derive(Parser, Clone, Debug, PartialEq, Serialize)]
#[command(name = "relay", after_help = EXAMPLES)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RelaySettings {
    /// Where to listen: an address of this host, 0.0.0.0 for all of them, or a group
    #[arg(long, value_name = "ADDR[:PORT]", value_parser = listening_group)]
    #[serde(serialize_with = "spelled")]
    from: Option<Group>,

    /// Where to send: a group, a broadcast address, or one host such as another relay
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(serialize_with = "spelled")]
    to: Option<Group>,

    /// Pass on only what comes from this host
    #[arg(long, value_name = "ADDR", value_parser = source_address)]
    pub(crate) source: Option<IpAddr>,

    /// Interface of the side that is a group, or of both [default: the routing table's choice]
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(serialize_with = "spelled")]
    interface: Option<InterfaceChoice>,

    /// Interface on which to listen; --interface is then the one on which to send
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(serialize_with = "spelled")]
    from_interface: Option<InterfaceChoice>,

    /// Time to live of multicast: 1 stays on the local network
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = NETWORK)]
    #[arg(value_parser = whole(0..=u8::MAX))]
    pub(crate) ttl: u8,

    /// Differentiated-services code point, 0 to 63 or a name (LE, CS1, AF11, EF)
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = dscp, help_heading = NETWORK)]
    pub(crate) dscp: u8,

    /// Move datagrams one by one, for drivers that mishandle offload
    #[arg(long, help_heading = NETWORK)]
    pub(crate) no_offload: bool,

    /// Print events on standard output, one JSON object a line
    #[arg(long, help_heading = OPERATION)]
    pub(crate) json: bool,

    /// Say less on standard error
    #[arg(short, long, action = ArgAction::Count, overrides_with = "verbose", help_heading = OPERATION)]
    pub(crate) quiet: u8,

    /// Say more on standard error; twice for still more
    #[arg(short, long, action = ArgAction::Count, help_heading = OPERATION)]
    pub(crate) verbose: u8,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) service: ServiceSettings,
}

/// As a [`Group`], but the unspecified address is one too.
fn listening_group(text: &str) -> Result<Group, GroupError> {
    match text.parse() {
        Err(GroupError::Unspecified(any)) => match text.trim().parse::<SocketAddr>() {
            Ok(address) if address.port() != 0 => Ok(Group::new(any, address.port())),
            _ => match text.trim().trim_matches(['[', ']']).parse::<IpAddr>() {
                Ok(_) => Ok(Group::new(any, Group::default().port())),
                Err(_) => Err(GroupError::Port(text.rsplit(':').next().unwrap_or_default().into())),
            },
        },
        parsed => parsed,
    }
}

impl RelayArgs {
    /// Reads the configuration as it is now, and checks the result.
    pub(crate) fn resolve(&self) -> Result<RelaySettings, SettingsError> {
        let settings = self.merged()?;
        refuse_if(&[(
            settings.from.is_none() || settings.to.is_none(),
            "a relay needs both --from and --to, as in \
             `zdf relay --from 0.0.0.0:9070 --to 239.255.90.70` (see --help)",
        )])?;
        let [(from, from_interface), (to, to_interface)] = settings.sides();
        let source = settings.source;
        refuse_if(&[
            (
                from == to && (from_interface == to_interface || !from.is_multicast()),
                "--to is where the relay listens, so it would hear itself; to pass a group on to \
                 another LAN, name both --from-interface and --interface",
            ),
            (
                source.is_some_and(|it| it.is_multicast() || it.is_unspecified()),
                "--source is the sending host's own address; a group goes in --from",
            ),
            (
                source.is_some_and(|it| it.is_ipv6() != from.is_ipv6()),
                "--source and --from must both be IPv4 or both be IPv6",
            ),
        ])?;
        Ok(settings)
    }
}

impl RelaySettings {
    /// Where it listens and where it sends, each with its interface.
    pub(crate) fn sides(&self) -> [(Group, Option<InterfaceChoice>); 2] {
        let [from, to] = [&self.from, &self.to].map(|it| it.clone().expect("it has been checked"));
        let named = || self.interface.clone();
        let (from_interface, to_interface) = match &self.from_interface {
            None if from.is_multicast() => (named(), named().filter(|_| to.is_multicast())),
            from_interface => (from_interface.clone(), named()),
        };
        [(from, from_interface), (to, to_interface)]
    }

    /// What `--check` prints.
    pub(crate) fn report(&self) -> String {
        report::render(self, self.json)
    }
}
