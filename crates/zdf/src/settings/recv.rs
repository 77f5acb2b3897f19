//! The settings of `zdf-recv`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Parser, ValueHint};
use serde::Serialize;
use zdf_engine::PublicKey;

use super::error::refuse_if;
use super::pattern::NamePattern;
use super::report::{self, spelled};
use super::shared::{KEYS, NETWORK, ServiceSettings, SharedSettings};
use super::value::source_address;
use super::{CommandLine, EXIT_STATUS, SettingsError, quantity};
use crate::keyfile;

const EXPERIMENTS: &str = "Experiments";

const EXAMPLES: &str = "\
Examples:
  zdf-recv                                  receive into this folder
  zdf-recv --only '*.iso' --timeout 5min    wait for a certain transfer
  zdf-recv --output - | tar x               receive into a pipe
  zdf-recv --output - --next > second.img   wait for the transfer after that one
  zdf-recv --onto /dev/sdb --only lab.img   overwrite a disk with an image
  zdf-recv --daemon --key fleet.key         stay current with a sender";

/// The command line of `zdf-recv`.
pub(crate) type RecvArgs = CommandLine<RecvSettings>;

/// Receive files and folders that zdf-send puts on the network
///
/// Receives one transfer into the output folder and exits. It may start before or after the
/// sender, needs to be told nothing about the sender's settings, and goes on where it left off if
/// it is interrupted. A file appears under its name only when it is whole and verified.
#[derive(Parser, Clone, Debug, PartialEq, Serialize)]
#[command(name = "zdf-recv", version, max_term_width = 100)]
#[command(after_help = format!("{EXAMPLES}\n\n{EXIT_STATUS}"))]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RecvSettings {
    /// Folder to deliver into, created if missing; - writes a single file to standard output
    #[arg(short, long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) output: PathBuf,

    /// Write one file or stream in place onto this block device or existing file, destroying what is
    /// there; needs --only, --key, --trust or --insecure
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) onto: Option<PathBuf>,

    /// Also look in this file, folder or device for parts of what arrives; it is never changed; may
    /// be repeated
    #[arg(long, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) reuse: Vec<PathBuf>,

    /// Keep receiving, in the foreground; needs --key, --trust or --insecure
    #[arg(long)]
    pub(crate) daemon: bool,

    /// Pass over what an earlier run with this output took from a sender that is still running
    #[arg(long)]
    pub(crate) next: bool,

    /// After a part of a stream is lost for good, go on with the rest; exit 1 all the same
    #[arg(long)]
    pub(crate) skip_gaps: bool,

    /// Take only transfers whose name matches; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = NamePattern::new)]
    pub(crate) only: Vec<NamePattern>,

    /// Refuse larger transfers (500M, 20GB)
    #[arg(long, value_name = "SIZE", value_parser = quantity::size)]
    pub(crate) max_size: Option<u64>,

    /// Exit 3 after this long without progress (30s, 2h); progress so far is kept
    #[arg(long, value_name = "TIME", value_parser = quantity::duration)]
    #[serde(serialize_with = "spelled")]
    pub(crate) timeout: Option<Duration>,

    /// Replace differing files that zdf-recv did not itself deliver
    #[arg(long)]
    pub(crate) overwrite: bool,

    /// Run by `sh -c` after each delivery, with ZDF_PATH, ZDF_NAME and ZDF_HASH set
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    #[serde(serialize_with = "spelled")]
    pub(crate) exec: Option<OsString>,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) shared: SharedSettings,

    /// Join the group for this sending host alone (source-specific multicast)
    #[arg(long, value_name = "ADDR", value_parser = source_address, help_heading = NETWORK)]
    pub(crate) source: Option<IpAddr>,

    /// Send no reports; the sender will not know of this host
    #[arg(long, help_heading = NETWORK)]
    pub(crate) silent: bool,

    /// Take datagrams one by one, for drivers that mishandle receive offload
    #[arg(long, help_heading = NETWORK)]
    pub(crate) no_offload: bool,

    /// Accept only what this public key signed; may be repeated
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = KEYS)]
    #[serde(serialize_with = "spelled")]
    trust: Vec<PathBuf>,

    #[arg(skip)]
    #[serde(skip)]
    pub(crate) trusted_keys: Vec<PublicKey>,

    /// Let --daemon or --onto run without keys, so that anyone on the network can deliver files
    #[arg(long, help_heading = KEYS)]
    insecure: bool,

    /// Wait for this share of extra packets before trying a block [default: as soon as it can]
    #[arg(long, value_name = "SHARE", value_parser = quantity::share, help_heading = EXPERIMENTS)]
    pub(crate) overhead: Option<f64>,

    /// Drop this share of arriving datagrams (0.05, 5%)
    #[arg(long, value_name = "SHARE", value_parser = quantity::share, help_heading = EXPERIMENTS)]
    pub(crate) simulate_loss: Option<f64>,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) service: ServiceSettings,
}

impl RecvArgs {
    /// A stray path is most likely meant as the output.
    pub(crate) fn parse_or_exit(arguments: Vec<OsString>) -> Self {
        Self::try_parse_from(arguments).unwrap_or_else(|mut error| {
            if error.kind() == ErrorKind::UnknownArgument
                && let Some(ContextValue::String(word)) = error.get(ContextKind::InvalidArg)
                && (word == "-" || !word.starts_with('-'))
            {
                let tip = format!("to receive into '{word}', use '--output {word}'");
                error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
            }
            error.exit()
        })
    }
    /// Reads the configuration and the keys as they are now, and checks the result.
    pub(crate) fn resolve(&self) -> Result<RecvSettings, SettingsError> {
        let mut settings = self.merged()?;
        settings.validate()?;
        settings.shared.load_key()?;
        settings.trusted_keys =
            settings.trust.iter().map(|path| keyfile::read(path)).collect::<Result<_, _>>()?;
        Ok(settings)
    }
}

impl RecvSettings {
    /// Whether the output is `-`.
    pub(crate) fn writes_stdout(&self) -> bool {
        self.output.as_os_str() == "-"
    }

    /// Whether `--only` lets a transfer of this name through.
    pub(crate) fn wants(&self, name: &[u8]) -> bool {
        self.only.is_empty() || self.only.iter().any(|pattern| pattern.matches(name))
    }

    /// What is unwise but not wrong, for the caller to log once it has set up logging.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.shared.warnings()
    }

    /// What `--check` prints: TOML, or with `--json` one event. Ends with a newline.
    pub(crate) fn report(&self) -> String {
        report::render(self, self.shared.json)
    }

    fn validate(&self) -> Result<(), SettingsError> {
        let stdout = self.writes_stdout();
        let authenticates = self.shared.has_key() || !self.trust.is_empty();
        self.shared.check_source(self.source)?;
        let onto = self.onto.is_some();
        refuse_if(&[
            (
                onto && self.output.as_os_str() != ".",
                "--onto and --output both say where to write; leave one out",
            ),
            (
                onto && self.daemon,
                "--onto takes one transfer only, but --daemon receives many; leave one out",
            ),
            (
                onto && self.only.is_empty() && !authenticates && !self.insecure,
                "--onto destroys what is there with whatever comes first; name the transfer with \
                 --only, give --key or --trust, or accept the risk with --insecure",
            ),
            (
                stdout && self.shared.json,
                "--output - and --json would both write to standard output; leave one out",
            ),
            (
                stdout && self.daemon,
                "--output - writes a single file, but --daemon receives many; name a folder",
            ),
            (
                self.next && self.daemon,
                "--next waits for one more transfer, but --daemon takes them all; leave one out",
            ),
            (
                stdout && self.exec.is_some(),
                "--output - leaves no file for --exec to work on; pipe into the command instead",
            ),
            (
                self.daemon && !authenticates && !self.insecure,
                "--daemon without keys lets anyone on the network write files here; give --key or \
                 --trust (`zdf keygen` makes keys), or accept the risk with --insecure",
            ),
        ])
    }
}
