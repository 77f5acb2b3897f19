//! The settings of `zdf-send`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Parser, ValueHint};
use serde::Serialize;
use zdf_engine::internal::shown;
use zdf_engine::{Compress, Group, Pattern, Profile, Rate, RatePolicy, SenderBuilder, SigningKey};

use super::error::refuse_if;
use super::report::{self, spelled};
use super::shared::{KEYS, NETWORK, ServiceSettings, SharedSettings};
use super::value::{compress, dscp, profile, transfer_name, whole};
use super::{CommandLine, EXIT_STATUS, SettingsError, quantity};
use crate::keyfile;

const STOPPING: &str = "When to stop";
const SPEED: &str = "Speed";
const STREAMS: &str = "Streams";

const IDLE_RATE: Rate = Rate::from_bits_per_second(1_000_000);
const EXAMPLES: &str = "\
Examples:
  zdf-send image.iso                        send until Ctrl-C
  zdf-send --receivers 20 photos/           stop when 20 hosts have it
  zdf-send --rate 50M --redundancy 1.4 db   one-way link, up to 20% loss
  tar c src | zdf-send --stream -           send a pipe as it is read
  zdf-send --watch outbox --key fleet.key   keep a fleet current";

/// The command line of `zdf-send`.
pub(crate) type SendArgs = CommandLine<SendSettings>;

/// Send files and folders to any number of hosts over UDP multicast
///
/// The PATHs go out as one transfer, as an endless stream of fountain-coded packets. A host that
/// runs zdf-recv is done once it has heard slightly more than the transfer's size, whenever it
/// joined and whichever packets it lost. Sending goes on until a flag or Ctrl-C stops it, and
/// slows to --idle-rate while no host lacks anything.
#[derive(Parser, Clone, Debug, PartialEq, Serialize)]
#[command(name = "zdf-send", version, max_term_width = 100)]
#[command(after_help = format!("{EXAMPLES}\n\n{EXIT_STATUS}"))]
#[serde(rename_all = "kebab-case")]
pub(crate) struct SendSettings {
    /// Files, folders or a block device to send; - is standard input
    #[arg(value_name = "PATH", value_hint = ValueHint::AnyPath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) paths: Vec<PathBuf>,

    /// Name of the transfer, in place of the PATH's own; needed with - unless it is a stream
    #[arg(long, value_parser = OsStringValueParser::new().try_map(transfer_name))]
    #[serde(serialize_with = "spelled")]
    pub(crate) name: Option<OsString>,

    /// PATH is a folder: send each entry as a transfer of its own, and keep it current
    #[arg(long)]
    pub(crate) watch: bool,

    /// Leave out matching entries: a name at any depth (*.tmp), or a path (logs/old); may be repeated
    #[arg(long, value_name = "GLOB", value_parser = Pattern::new)]
    #[serde(serialize_with = "spelled")]
    pub(crate) exclude: Vec<Pattern>,

    /// Warn about what cannot be read, and send the rest
    #[arg(long)]
    pub(crate) skip_unreadable: bool,

    /// Number and record what is sent, across runs, so that daemons learn what they have missed
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) journal: Option<PathBuf>,

    /// With --watch and a fixed --rate, move each entry here once --unasked is spent on it
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    #[serde(serialize_with = "spelled")]
    pub(crate) sent: Option<PathBuf>,

    /// The tuned code, or the paper's own parameters with one-bit shifts
    #[arg(long, default_value = "fast", ignore_case = true, value_parser = profile())]
    #[serde(serialize_with = "spelled")]
    pub(crate) profile: Profile,

    /// Send standard input or one file in order, as it is read; start once --receivers are there
    #[arg(long, help_heading = STREAMS)]
    pub(crate) stream: bool,

    /// Start this long after the first host came, even if some are missing
    #[arg(long, value_name = "TIME", value_parser = quantity::duration, help_heading = STREAMS)]
    #[serde(serialize_with = "spelled")]
    pub(crate) max_wait: Option<Duration>,

    /// Go on without a host that has taken nothing for this long, and exit 1 at the end [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = quantity::duration, help_heading = STREAMS)]
    #[serde(serialize_with = "spelled")]
    pub(crate) stall: Option<Duration>,

    /// Stop once N hosts have reported a verified copy; exit 3 if another limit comes first
    #[arg(long, value_name = "N", value_parser = whole(1..=u32::MAX), help_heading = STOPPING)]
    pub(crate) receivers: Option<u32>,

    /// Stop after X times the source packets, and a few more for a tiny transfer
    #[arg(long, value_name = "X", value_parser = quantity::redundancy, help_heading = STOPPING)]
    pub(crate) redundancy: Option<f64>,

    /// With --redundancy, also survive one loss of everything for this long (300ms)
    #[arg(long, value_name = "TIME", value_parser = quantity::duration, help_heading = STOPPING)]
    #[serde(serialize_with = "spelled")]
    pub(crate) outage: Option<Duration>,

    /// Stop after this long (30s, 2h)
    #[arg(long, value_name = "TIME", value_parser = quantity::duration, help_heading = STOPPING)]
    #[serde(serialize_with = "spelled")]
    pub(crate) duration: Option<Duration>,

    /// Bits a second on the wire (500M, 1.5G, 20mbit), max, or auto to follow the hosts' reports
    #[arg(long, default_value = "auto", value_parser = quantity::rate_policy, help_heading = SPEED)]
    #[serde(serialize_with = "spelled")]
    pub(crate) rate: RatePolicy,

    /// The least that --rate auto slows to, so that one slow host cannot hold back the rest
    #[arg(long, value_name = "RATE", default_value = "1M", help_heading = SPEED)]
    #[arg(value_parser = quantity::rate)]
    #[serde(serialize_with = "spelled")]
    pub(crate) min_rate: Rate,

    /// Compress where the hosts can read it and it saves time, or also for silent hosts, or never
    #[arg(long, value_name = "WHEN", default_value = "auto", help_heading = SPEED)]
    #[arg(ignore_case = true, value_parser = compress())]
    #[serde(serialize_with = "spelled")]
    pub(crate) compress: Compress,

    /// Send new content X times over even if no host asks, for silent hosts [default: 1.25, and 0
    /// with --receivers]
    #[arg(long, value_name = "X", value_parser = quantity::unasked, help_heading = SPEED)]
    pub(crate) unasked: Option<f64>,

    /// The rate once --unasked is spent and no reporting host lacks anything [default: 1M]
    #[arg(long, value_name = "RATE", value_parser = quantity::rate, help_heading = SPEED)]
    #[serde(serialize_with = "spelled")]
    pub(crate) idle_rate: Option<Rate>,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) shared: SharedSettings,

    /// Also send everything to the `zdf relay` at this unicast address; may be repeated
    #[arg(long, value_name = "ADDR[:PORT]", help_heading = NETWORK)]
    #[serde(serialize_with = "spelled")]
    pub(crate) relay: Vec<Group>,

    /// Time to live: 1 stays on the local network, and each router on the way needs one more
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = NETWORK)]
    #[arg(value_parser = whole(0..=u8::MAX))]
    pub(crate) ttl: u8,

    /// Largest IP packet, 576 to 9000 [default: 1500, or the interface's MTU if smaller]
    #[arg(long, value_name = "N", value_parser = whole(576..=9000_u16), help_heading = NETWORK)]
    pub(crate) mtu: Option<u16>,

    /// Differentiated-services code point, 0 to 63 or a name (LE, CS1, AF11, EF)
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = dscp, help_heading = NETWORK)]
    pub(crate) dscp: u8,

    /// Send datagrams one by one, for drivers that mishandle segmentation offload
    #[arg(long, help_heading = NETWORK)]
    pub(crate) no_offload: bool,

    /// Sign what is sent with this private key (see `zdf keygen signing`)
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = KEYS)]
    #[serde(serialize_with = "spelled")]
    sign: Option<PathBuf>,

    #[arg(skip)]
    #[serde(skip)]
    pub(crate) signing_key: Option<SigningKey>,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) service: ServiceSettings,
}

impl SendArgs {
    /// Reads the configuration and the keys as they are now, and checks the result.
    pub(crate) fn resolve(&self) -> Result<SendSettings, SettingsError> {
        let mut settings = self.merged()?;
        settings.validate()?;
        if settings.stream {
            settings.validate_stream()?;
        } else {
            settings.fill_in_idling();
        }
        settings.shared.load_key()?;
        settings.signing_key = settings.sign.as_deref().map(keyfile::read).transpose()?;
        Ok(settings)
    }
}

impl SendSettings {
    /// Whether the PATH is `-`. It is then the only one, and `name` is set unless it is a stream.
    pub(crate) fn reads_stdin(&self) -> bool {
        self.paths.iter().any(|path| path.as_os_str() == "-")
    }

    /// What is unwise but not wrong, for the caller to log once it has set up logging.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = self.shared.warnings();
        warnings.extend(self.sign.as_deref().and_then(keyfile::exposure));
        if self.redundancy.is_some() && self.unasked.is_some() {
            warnings
                .push("--unasked has no effect, since --redundancy sets how much is sent".into());
        }
        if self.stream && self.redundancy.is_none() && self.unasked.is_some_and(|it| it > 0.0) {
            warnings
                .push("--unasked has no effect on a stream; silent hosts need --redundancy".into());
        }
        // A real run reports this as a failure; a check may come before the content does.
        if self.service.check && !self.reads_stdin() {
            warnings.extend(self.paths.iter().filter_map(|path| {
                let error = path.symlink_metadata().err()?;
                Some(format!("{} could not be sent now: {error}", shown(path)))
            }));
        }
        warnings
    }

    /// What `--check` prints: TOML, or with `--json` one event. Ends with a newline.
    pub(crate) fn report(&self) -> String {
        // In a file, the default idle rate would make a sender idle. The event always has one.
        let idle_rate = self.idle_rate.or(self.shared.json.then_some(IDLE_RATE));
        report::render(&Self { idle_rate, ..self.clone() }, self.shared.json)
    }

    /// Gives a sender that idles both `unasked` and `idle_rate`. A set rate with none of the flags
    /// that suggest a way back may feed a one-way link, so that sender never idles.
    fn fill_in_idling(&mut self) {
        let asked_to = self.unasked.is_some() || self.idle_rate.is_some();
        let expects_reports = self.rate == RatePolicy::Auto || self.receivers.is_some();
        if self.redundancy.is_none() && (asked_to || expects_reports || self.watch) {
            let usual = if self.receivers.is_some() { 0.0 } else { SenderBuilder::USUAL_UNASKED };
            self.unasked.get_or_insert(usual);
            self.idle_rate.get_or_insert(IDLE_RATE);
        }
    }

    fn validate(&self) -> Result<(), SettingsError> {
        let (stdin, several, watch) = (self.reads_stdin(), self.paths.len() > 1, self.watch);
        let not_folder = |path: &PathBuf| path.metadata().is_ok_and(|found| !found.is_dir());
        let (queue, group) = (self.sent.is_some(), &self.shared.group);
        let is_watched = |file: &PathBuf| {
            let folder = std::path::absolute(file).ok()?.parent()?.canonicalize().ok()?;
            Some(folder.starts_with(self.paths.first()?.canonicalize().ok()?))
        };
        refuse_if(&[
            (
                self.paths.is_empty(),
                "nothing to send; name a file or folder, as in `zdf-send PATH`, \
                 or set `paths` in the configuration (see --help)",
            ),
            (watch && stdin, "--watch needs a folder, and cannot watch standard input"),
            (stdin && several, "- (standard input) cannot be sent together with other paths"),
            (
                stdin && !self.stream && self.name.is_none(),
                "standard input has no name; give it one with --name",
            ),
            (watch && several, "--watch takes one folder; run one zdf-send for each"),
            (
                watch && self.paths.iter().any(not_folder),
                "--watch needs a folder, but the path is not one; watch the folder that holds it",
            ),
            (
                watch && self.name.is_some(),
                "--watch names each transfer after its entry in the folder; leave out --name",
            ),
            (
                watch && self.receivers.is_some(),
                "--receivers ends one transfer, but --watch keeps many on the air; leave one out",
            ),
            (
                watch && self.redundancy.is_some(),
                "--redundancy ends one transfer, but --watch keeps many on the air; leave one out",
            ),
            (
                self.outage.is_some() && self.redundancy.is_none(),
                "--outage adds to --redundancy; give that too, as in --redundancy 1.3",
            ),
            (
                queue && self.skip_unreadable,
                "--sent would move away what --skip-unreadable has not sent; leave one out",
            ),
            (
                watch && self.journal.as_ref().and_then(is_watched) == Some(true),
                "--journal is in the watched folder, so it would be sent at each change; put it elsewhere",
            ),
            (queue && !watch, "--sent makes a queue of a watched folder; give --watch too"),
            (
                queue && !matches!(self.rate, RatePolicy::Fixed(_)),
                "--sent moves an entry away whether or not it arrived, so it needs a --rate that the \
                 link is known to carry, as in --rate 50M",
            ),
            (
                queue && self.unasked.is_some_and(|times| times < 1.0),
                "--sent moves an entry away once --unasked is spent, and less than 1 is not a whole \
                 copy; raise it, as in --unasked 1.4",
            ),
            (
                self.relay.iter().any(|relay| relay.is_multicast() || relay.scope().is_some()),
                "--relay is the routed unicast address of a host that runs `zdf relay`; a group goes in --group",
            ),
            (
                self.relay.iter().any(|relay| relay.is_ipv6() != group.is_ipv6()),
                "--relay and --group must both be IPv4 or both be IPv6",
            ),
            (
                !self.stream && (self.max_wait.is_some() || self.stall.is_some()),
                "--max-wait and --stall are for the hosts of a stream; give --stream too",
            ),
        ])
    }

    fn validate_stream(&self) -> Result<(), SettingsError> {
        refuse_if(&[
            (
                self.watch,
                "--stream sends one input once, but --watch keeps many on the air; leave one out",
            ),
            (
                self.paths.len() > 1 || !self.reads_stdin() && self.paths[0].is_dir(),
                "--stream takes one file or standard input; for more, use: tar c PATH... | zdf-send --stream -",
            ),
            (
                self.journal.is_some(),
                "--journal lists transfers, and cannot list a stream; leave one out",
            ),
            (self.profile != Profile::Fast, "--stream needs the fast code; leave out --profile"),
        ])
    }
}
