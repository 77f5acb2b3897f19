//! udpcast's command lines. Each flag has the meaning that udpcast's manual gives it.

mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Args, Parser};
use zdf_engine::internal::rendezvous::ALL_HOSTS;
use zdf_engine::{Group, InterfaceChoice};

pub(crate) use self::receiver::UdpReceiverArgs;
pub(crate) use self::sender::UdpSenderArgs;
use super::error::{BadValue, refuse};
use super::shared::NETWORK;
use super::value::whole;

const NO_EFFECT: &str = "Accepted, since zdf needs no telling";
const BOTH_ENDS: &str = "Both ends must be zdf: it does not speak udpcast's protocol.";

/// The flags that both commands have.
#[derive(Args, Clone, Debug, PartialEq)]
pub(crate) struct UdpcastArgs {
    /// Network interface [default: the routing table's choice, else the only usable one]
    #[arg(short, long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    pub(crate) interface: Option<InterfaceChoice>,

    /// Use this UDP port and the next; the same at both ends
    #[arg(short = 'P', long, alias = "port", value_name = "PORT", default_value_t = 9000)]
    #[arg(value_parser = whole(1..=u16::MAX - 1), help_heading = NETWORK)]
    pub(crate) portbase: u16,

    /// Time to live: 1 stays on the local network, and each router on the way needs one more
    #[arg(short, long, value_name = "N", default_value_t = 1, help_heading = NETWORK)]
    #[arg(value_parser = whole(0..=u8::MAX))]
    pub(crate) ttl: u8,

    /// Where receivers ask for a sender: a group, or the sender's own address [default: broadcast
    /// if --ttl is 1, else 224.0.0.1]
    #[arg(short = 'M', long, visible_alias = "mcast-all-address", value_name = "ADDR")]
    #[arg(value_parser = address, help_heading = NETWORK)]
    mcast_rdv_address: Option<Ipv4Addr>,

    /// Show only warnings and errors
    #[arg(long)]
    pub(crate) no_progress: bool,
}

impl UdpcastArgs {
    /// Where the two ends find each other.
    pub(crate) fn rendezvous(&self) -> Group {
        let usual = if self.ttl == 1 { Ipv4Addr::BROADCAST } else { ALL_HOSTS };
        self.group(self.mcast_rdv_address.unwrap_or(usual))
    }

    pub(crate) fn group(&self, address: Ipv4Addr) -> Group {
        Group::new(address.into(), self.portbase)
    }
}

/// A flag of udpcast's that zdf cannot honour.
struct Refused {
    /// The first is the usual one.
    names: &'static [&'static str],
    short: Option<char>,
    takes_value: bool,
    reason: &'static str,
}

impl Refused {
    const fn switch(names: &'static [&str], short: Option<char>, reason: &'static str) -> Self {
        Self { names, short, takes_value: false, reason }
    }

    const fn value(names: &'static [&str], short: Option<char>, reason: &'static str) -> Self {
        Self { names, short, takes_value: true, reason }
    }

    /// Known to the parser, so that a prefix is ambiguous exactly where it is for udpcast.
    fn arg(&self) -> Arg {
        let action = if self.takes_value { ArgAction::Set } else { ArgAction::Count };
        let arg = Arg::new(self.names[0]).long(self.names[0]).aliases(&self.names[1..]);
        arg.short(self.short).action(action).hide(true)
    }
}

const NO_STATISTICS: &str = "zdf keeps none of udpcast's statistics, and logs to standard error";
const REFUSED_BY_BOTH: [Refused; 4] = [
    Refused::value(&["log"], Some('l'), NO_STATISTICS),
    Refused::value(&["stat-period", "statistics-period"], Some('z'), NO_STATISTICS),
    Refused::value(&["print-uncompressed-position"], Some('x'), NO_STATISTICS),
    Refused::switch(&["license"], Some('L'), "this is zdf, under the MIT or Apache 2.0 licence"),
];

/// Reads a command line as getopt does: any unique prefix names a flag, and the last value counts.
fn parse<A: Parser>(arguments: Vec<OsString>, own: &[Refused]) -> Result<A, clap::Error> {
    let refused = || own.iter().chain(&REFUSED_BY_BOTH);
    let command = A::command().infer_long_args(true).args_override_self(true);
    let mut command = command.args(refused().map(Refused::arg));
    let matches = command.try_get_matches_from_mut(arguments)?;
    let is_given = |flag: &&Refused| {
        matches.value_source(flag.names[0]) == Some(clap::parser::ValueSource::CommandLine)
    };
    match refused().find(is_given) {
        Some(Refused { names, reason, .. }) => Err(command.error(
            ErrorKind::UnknownArgument,
            format!("udpcast's --{} cannot be honoured: {reason}", names[0]),
        )),
        None => A::from_arg_matches(&matches),
    }
}

fn address(text: &str) -> Result<Ipv4Addr, BadValue> {
    match text.trim().parse::<Ipv4Addr>() {
        Ok(address) if !address.is_unspecified() => Ok(address),
        _ => refuse("expected an IPv4 address with no port; host names are not looked up"),
    }
}

/// To udpcast, a time of zero is the same as none.
fn seconds(count: u32) -> Option<Duration> {
    (count > 0).then(|| Duration::from_secs(count.into()))
}

/// A word of zdf's own command lines, if there is a value for it.
fn flag(name: &str, value: Option<impl std::fmt::Display>) -> Option<String> {
    value.map(|value| format!("--{name}={value}"))
}

fn time_flag(name: &str, count: u32) -> Option<String> {
    flag(name, seconds(count).map(humantime::format_duration))
}
