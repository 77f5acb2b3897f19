//! The command line of `udp-sender`.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueHint};
use zdf_engine::Rate;
use zdf_engine::internal::rendezvous::Offer;

use super::{
    BOTH_ENDS, NO_EFFECT, NO_STATISTICS, Refused, UdpcastArgs, address, flag, parse, seconds,
    time_flag,
};
use crate::settings::shared::NETWORK;
use crate::settings::value::whole;
use crate::settings::{EXIT_STATUS, SendArgs, SendSettings, SettingsError, quantity};

const STARTING: &str = "When to start";

/// What IP, UDP and udpcast add to a block.
const HEADER_BYTES: u16 = 44;
/// Every waiting receiver has asked several times by then.
const GATHERING_SECONDS: u32 = 2;

const ONE_WAY: &str = "for a one-way link, use `zdf send --stream --rate RATE --redundancy X`";
const NO_SLICES: &str = "zdf chooses the size of its blocks itself; leave it out";
const NO_DAEMON: &str = "run udp-sender in a loop, or under a service manager";
const NO_MIDDLE: &str = "to join a stream in the middle, use `zdf recv --skip-gaps`";
const REFUSED: [Refused; 17] = [
    Refused::switch(&["async"], Some('a'), ONE_WAY),
    Refused::value(&["fec"], Some('F'), "zdf sends the repair that hosts ask for; leave it out"),
    Refused::switch(
        &["pointopoint", "point-to-point"],
        Some('1'),
        "for unicast, give the receiver's address to --mcast-data-address",
    ),
    Refused::value(&["autostart"], Some('S'), "use --min-receivers, --min-wait or --max-wait"),
    Refused::switch(&["autorate"], Some('A'), "zdf's rate is always automatic; leave it out"),
    Refused::value(&["rate-governor"], Some('g'), "zdf loads no modules; use --max-bitrate"),
    Refused::value(&["sendbuf"], Some('s'), "zdf sizes its send buffer itself; leave it out"),
    Refused::value(&["slice-size", "default-slice-size"], None, NO_SLICES),
    Refused::value(&["min-slice-size"], None, NO_SLICES),
    Refused::value(&["max-slice-size"], None, NO_SLICES),
    Refused::switch(&["streaming"], Some('Z'), NO_MIDDLE),
    Refused::value(&["rehello-offset"], Some('Y'), NO_MIDDLE),
    Refused::switch(&["daemon-mode"], Some('D'), NO_DAEMON),
    Refused::value(&["pid-file"], None, NO_DAEMON),
    Refused::switch(&["kill"], Some('K'), NO_DAEMON),
    Refused::value(&["bw-period"], Some('I'), NO_STATISTICS),
    Refused::switch(&["print-seed"], None, NO_STATISTICS),
];

/// Send a file or standard input to hosts that run udp-receiver, with udpcast's flags
///
/// It waits for receivers, and then sends as `zdf-send --stream` does. With none of
/// --min-receivers, --min-wait and --max-wait, it starts when Enter is pressed.
#[derive(Parser, Clone, Debug, PartialEq)]
#[command(name = "udp-sender", version, max_term_width = 100)]
#[command(after_help = format!("{BOTH_ENDS}\n\n{EXIT_STATUS}"))]
pub(crate) struct UdpSenderArgs {
    /// Read this file or device [default: standard input]
    #[arg(short, long, value_hint = ValueHint::FilePath)]
    pub(crate) file: Option<PathBuf>,

    /// Send what this command makes of the input; split at spaces, and run without a shell
    #[arg(short, long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub(crate) pipe: Option<OsString>,

    /// Go on without a receiver that has taken nothing for N seconds, and exit 1 at the end
    #[arg(short = 'R', long, alias = "retriesUntilDrop", value_name = "N", default_value_t = 200)]
    #[arg(value_parser = whole(1..=u32::MAX))]
    retries_until_drop: u32,

    /// Start once N receivers are there
    #[arg(short = 'C', long, visible_alias = "min-clients", value_name = "N")]
    #[arg(default_value_t = 0, hide_default_value = true, help_heading = STARTING)]
    min_receivers: u32,

    /// Start no sooner than this after the first receiver came
    #[arg(short = 'w', long, value_name = "SECONDS", help_heading = STARTING)]
    #[arg(default_value_t = 0, hide_default_value = true)]
    min_wait: u32,

    /// Start this long after the first receiver came, even if some are missing
    #[arg(short = 'W', long, value_name = "SECONDS", help_heading = STARTING)]
    #[arg(default_value_t = 0, hide_default_value = true)]
    max_wait: u32,

    /// Exit 3 if sending has not begun after this long
    #[arg(short = 'T', long, value_name = "SECONDS", help_heading = STARTING)]
    #[arg(default_value_t = 0, hide_default_value = true)]
    start_timeout: u32,

    /// Never wait for Enter; with no other flag to go by, start 2 s after the first receiver came
    #[arg(short = 'k', long, help_heading = STARTING)]
    nokbd: bool,

    #[command(flatten)]
    pub(crate) shared: UdpcastArgs,

    /// The group for the data; receivers need not be told [default: made from this host's address]
    #[arg(short = 'm', long, alias = "mcast-address", value_name = "ADDR", help_heading = NETWORK)]
    #[arg(value_parser = address)]
    pub(crate) mcast_data_address: Option<Ipv4Addr>,

    /// Send the data to the subnet's broadcast address, and not to a group
    #[arg(short = 'B', long, help_heading = NETWORK)]
    pub(crate) broadcast: bool,

    /// The most bits a second on the wire (5000k, 800m); the rate still falls for slow hosts
    #[arg(short = 'r', long, value_name = "RATE", help_heading = NETWORK)]
    #[arg(value_parser = quantity::rate)]
    pub(crate) max_bitrate: Option<Rate>,

    /// Keep IP packets to BYTES + 44, as udpcast's are
    #[arg(short, long, value_name = "BYTES", help_heading = NETWORK)]
    #[arg(value_parser = whole(576 - HEADER_BYTES..=1500 - HEADER_BYTES))]
    blocksize: Option<u16>,

    /// The rate follows what the link carries
    #[arg(short = 'd', long, help_heading = NO_EFFECT)]
    full_duplex: bool,

    /// The rate follows what the link carries
    #[arg(short = 'c', long, help_heading = NO_EFFECT)]
    half_duplex: bool,

    /// A single receiver is served like any other
    #[arg(short = '2', long, alias = "nopoint-to-point", help_heading = NO_EFFECT)]
    nopointopoint: bool,

    /// Receivers keep asking until they are answered
    #[arg(short = 'H', long, value_name = "MILLISECONDS", help_heading = NO_EFFECT)]
    rexmit_hello_interval: Option<u32>,
}

impl UdpSenderArgs {
    pub(crate) fn read(arguments: Vec<OsString>) -> Result<Self, clap::Error> {
        parse(arguments, &REFUSED)
    }

    pub(crate) fn start_timeout(&self) -> Option<Duration> {
        seconds(self.start_timeout)
    }

    pub(crate) fn wants_keyboard(&self) -> bool {
        !self.nokbd && !self.says_when_to_start()
    }

    fn says_when_to_start(&self) -> bool {
        [self.min_receivers, self.min_wait, self.max_wait] != [0; 3]
    }

    /// Starts as soon as these receivers, which are known to be waiting, have joined.
    pub(crate) fn start_with(&mut self, receivers: usize) {
        (self.min_receivers, self.max_wait) = (receivers as u32, GATHERING_SECONDS);
    }

    /// The second of udpcast's two ports, which a site's firewall already lets in.
    pub(crate) fn report_port(&self) -> u16 {
        self.shared.portbase + 1
    }

    /// The least time to wait after the first receiver came.
    pub(crate) fn min_wait(&self) -> Option<Duration> {
        seconds(if self.says_when_to_start() { self.min_wait } else { GATHERING_SECONDS })
    }

    /// The same as settings of `zdf-send`.
    pub(crate) fn translate(&self, offer: Offer) -> Result<SendSettings, SettingsError> {
        // Without a count, any number of receivers is enough once the least time has passed.
        let receivers = self.min_receivers.max(self.min_wait().is_some().into());
        let flags = [
            flag("name", Some(offer.name())),
            flag("group", Some(self.shared.group(offer.address))),
            flag("interface", self.shared.interface.as_ref()),
            flag("ttl", Some(self.shared.ttl)),
            flag("mtu", self.blocksize.map(|bytes| bytes + HEADER_BYTES)),
            flag("receivers", (receivers > 0).then_some(receivers)),
            time_flag("max-wait", self.max_wait),
            time_flag("stall", self.retries_until_drop),
            self.shared.no_progress.then(|| "--quiet".into()),
        ];
        let start = ["zdf-send", "--stream", "-"].map(String::from);
        SendArgs::try_parse_from(start.into_iter().chain(flags.into_iter().flatten()))?.resolve()
    }
}
