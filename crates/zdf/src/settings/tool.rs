//! The command line of `zdf`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueHint};

use super::shared::{NETWORK, SharedSettings};
use super::value::{listening_address, source_address};
use super::{RelayArgs, SettingsError, quantity};
use crate::keyfile::NewKey;
use crate::program::Program;

/// Send files to any number of hosts over UDP multicast
///
/// This one file is the whole tool. A link to it that is named zdf-send, zdf-recv, udp-sender or
/// udp-receiver runs that command.
#[derive(Parser, Clone, Debug, PartialEq)]
#[command(name = "zdf", version, max_term_width = 100)]
// These parse their own arguments, and are here to be listed.
#[command(subcommands = Program::ALL.map(Program::subcommand))]
pub(crate) struct ToolArgs {
    #[command(subcommand)]
    pub(crate) command: ToolCommand,
}

#[derive(Subcommand, Clone, Debug, PartialEq)]
pub(crate) enum ToolCommand {
    /// Send to three receivers on loopback, with loss and a late join, and compare the copies
    Demo {
        /// What to send [default: this executable]
        #[arg(value_hint = ValueHint::AnyPath)]
        path: Option<PathBuf>,
    },
    /// Show the senders and transfers on the air, or why there are none; stores nothing
    Listen(ListenSettings),
    /// Ask a running sender, receiver or relay how it is; exit 0 if all is current, and 1 if not
    Status {
        /// Its --metrics address [default: the first to answer of 127.0.0.1:9071 to 9073]
        #[arg(value_name = "ADDR:PORT", value_parser = listening_address)]
        address: Option<SocketAddr>,
        /// Print /status.json instead of a table
        #[arg(long)]
        json: bool,
    },
    Relay(RelayArgs),
    /// Write a new key, with mode 0600; never overwrites
    Keygen {
        /// The kind of key
        kind: NewKey,
        /// Where to write it
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
    },
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual {
        /// Folder to write into, created if missing
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        folder: PathBuf,
    },
}

/// The settings of `zdf listen`.
#[derive(Args, Clone, Debug, PartialEq)]
pub(crate) struct ListenSettings {
    /// Stop after this long (30s, 2h) [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = quantity::duration)]
    pub(crate) duration: Option<Duration>,

    #[command(flatten)]
    pub(crate) shared: SharedSettings,

    /// Join the group for this sending host alone (source-specific multicast)
    #[arg(long, value_name = "ADDR", value_parser = source_address, help_heading = NETWORK)]
    pub(crate) source: Option<IpAddr>,
}

impl ListenSettings {
    /// Checks the settings and reads the key.
    pub(crate) fn resolve(mut self) -> Result<Self, SettingsError> {
        self.shared.check_source(self.source)?;
        self.shared.load_key()?;
        Ok(self)
    }
}
