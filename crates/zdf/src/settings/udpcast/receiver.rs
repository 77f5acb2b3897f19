//! The command line of `udp-receiver`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueHint};
use zdf_engine::internal::rendezvous::Found;

use super::{BOTH_ENDS, NO_EFFECT, Refused, UdpcastArgs, flag, parse, seconds, time_flag};
use crate::settings::shared::NETWORK;
use crate::settings::{EXIT_STATUS, RecvArgs, RecvSettings, SettingsError, quantity};

const REFUSED: [Refused; 2] = [
    Refused::switch(&["passive"], Some('d'), "for a one-way link, use `zdf recv --silent`"),
    Refused::switch(&["ignore-lost-data"], Some('Z'), "use `zdf recv --skip-gaps`"),
];

/// Receive what udp-sender sends, with udpcast's flags
///
/// It waits for a sender that has not yet begun, and writes that sender's stream as it is verified.
/// It exits 0 only once all of it is written and flushed.
#[derive(Parser, Clone, Debug, PartialEq)]
#[command(name = "udp-receiver", version, max_term_width = 100)]
#[command(after_help = format!("{BOTH_ENDS}\n\n{EXIT_STATUS}"))]
pub(crate) struct UdpReceiverArgs {
    /// Overwrite this file or device [default: standard output]
    #[arg(short, long, value_hint = ValueHint::FilePath)]
    pub(crate) file: Option<PathBuf>,

    /// Write what this command makes of the stream; split at spaces, and run without a shell
    #[arg(short, long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub(crate) pipe: Option<OsString>,

    /// Flush each write to --file
    #[arg(short = 'y', long, overrides_with = "nosync")]
    pub(crate) sync: bool,

    /// Flush only at the end, as by default
    #[arg(short, long)]
    nosync: bool,

    /// Exit 3 if no data has come after this long
    #[arg(short, long, value_name = "SECONDS", default_value_t = 0, hide_default_value = true)]
    start_timeout: u32,

    /// Give up on a sender that has been silent for this long [default: 15]
    #[arg(long, value_name = "SECONDS", default_value_t = 0, hide_default_value = true)]
    receive_timeout: u32,

    #[command(flatten)]
    pub(crate) shared: UdpcastArgs,

    /// Ask for a receive buffer of at least this size (64m) [default: 32m]
    #[arg(short = 'b', long, value_name = "SIZE", help_heading = NETWORK)]
    #[arg(value_parser = quantity::size)]
    pub(crate) rcvbuf: Option<u64>,

    /// A receiver never reads the keyboard
    #[arg(short = 'k', long, help_heading = NO_EFFECT)]
    nokbd: bool,

    /// A receiver stays until the sender has heard that it is done
    #[arg(short = 'w', long, alias = "exitWait", value_name = "MILLISECONDS")]
    #[arg(help_heading = NO_EFFECT)]
    exit_wait: Option<u32>,
}

impl UdpReceiverArgs {
    pub(crate) fn read(arguments: Vec<OsString>) -> Result<Self, clap::Error> {
        parse(arguments, &REFUSED)
    }

    pub(crate) fn start_timeout(&self) -> Option<Duration> {
        seconds(self.start_timeout)
    }

    /// The same as settings of `zdf-recv`, for the stream of one sender.
    pub(crate) fn translate(&self, found: &Found) -> Result<RecvSettings, SettingsError> {
        let flags = [
            flag("only", Some(found.offer.name())),
            flag("group", Some(self.shared.group(found.offer.address))),
            flag("interface", self.shared.interface.as_ref().or(found.interface.as_ref())),
            time_flag("timeout", self.receive_timeout),
            self.shared.no_progress.then(|| "--quiet".into()),
        ];
        let start = ["zdf-recv", "--next", "--output=-"].map(String::from);
        RecvArgs::try_parse_from(start.into_iter().chain(flags.into_iter().flatten()))?.resolve()
    }
}
