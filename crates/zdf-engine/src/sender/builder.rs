//! A sender's settings.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use zdf_proto::stream::SenderOptions;
use zdf_proto::{
    Compress, Link, Mode, Profile, Rate, RatePolicy, SenderConfig, SharedKey, SigningKey,
};

use super::packers::MAX_PACKERS;
use crate::error::Error;
use crate::error::source::SourceError;
use crate::event::{Warning, warn};
use crate::net::{Group, Interface, InterfaceChoice, SendOptions, SendSocket};
use crate::source::{Filter, History, Pattern, ScanOptions, Scanned, StreamInput};

const DEFAULT_MTU: u16 = 1500;

/// All that a reader gave, kept in the temporary folder so that it can be sent. Clones share it.
#[derive(Clone)]
pub struct Spooled(pub(super) Arc<Scanned>);

impl Spooled {
    /// Reads `input` to its end, to be sent as a file called `name`. It blocks.
    pub fn read(name: impl AsRef<OsStr>, input: impl Read) -> Result<Self, SourceError> {
        Ok(Self(Scanned::spool(name.as_ref(), input)?.into()))
    }
}

pub(super) enum Input {
    Paths(Vec<PathBuf>),
    Spooled(Spooled),
    Watched(PathBuf),
    /// `None` once it has been opened.
    Stream(Option<StreamInput>),
}

/// The settings of a [`Sender`](crate::Sender). Only what to send must be given.
///
/// A method that takes an `impl Into<Option<T>>` takes a `T`, or `None` for the default.
#[must_use]
pub struct SenderBuilder {
    pub(super) input: Input,
    pub(super) name: Option<OsString>,
    pub(super) scan: ScanOptions,
    pub(super) history: Arc<History>,
    pub(super) socket: SendOptions,
    pub(super) journal: Option<PathBuf>,
    pub(super) sent: Option<PathBuf>,
    pub(super) profile: Profile,
    pub(super) duration: Option<Duration>,
    pub(super) stream: SenderOptions,
    /// What depends on the socket or on other settings is filled in by [`Self::config`].
    config: SenderConfig,
    mtu: Option<u16>,
    receivers: Option<u32>,
    redundancy: Option<f64>,
    outage: Option<Duration>,
    idle_rate: Option<Rate>,
}

impl SenderBuilder {
    /// The usual value for [`unasked`](Self::unasked). It serves silent hosts that lose up to about a sixth.
    pub const USUAL_UNASKED: f64 = SenderConfig::USUAL_UNASKED;

    pub(super) fn new() -> Self {
        Self {
            input: Input::Paths(Vec::new()),
            name: None,
            scan: ScanOptions::default(),
            history: History::new(None).into(),
            socket: SendOptions::default(),
            journal: None,
            sent: None,
            profile: Profile::default(),
            duration: None,
            stream: SenderOptions::default(),
            config: SenderConfig::new(Link::new(DEFAULT_MTU, false)),
            mtu: None,
            receivers: None,
            redundancy: None,
            outage: None,
            idle_rate: None,
        }
    }

    /// Sends one file, folder or block device.
    pub fn path(self, path: impl Into<PathBuf>) -> Self {
        self.paths([path])
    }

    /// Sends files and folders as one transfer. They land side by side.
    pub fn paths(mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.input = Input::Paths(paths.into_iter().map(Into::into).collect());
        self
    }

    /// Sends what a reader gave.
    pub fn spooled(mut self, spooled: Spooled) -> Self {
        self.input = Input::Spooled(spooled);
        self
    }

    /// Sends each entry of a folder as a transfer of its own, and keeps it current.
    pub fn watch(mut self, folder: impl Into<PathBuf>) -> Self {
        self.input = Input::Watched(folder.into());
        self
    }

    /// Sends a file, a block device or a named pipe as a *stream*: in order, as it is read, with no
    /// scratch space at either end.
    ///
    /// A stream is sent once, so it starts only when the [`receivers`](Self::receivers) are there,
    /// or without a count half a second after the first. With only a
    /// [`redundancy`](Self::redundancy) it waits for nobody.
    pub fn stream_path(mut self, path: impl Into<PathBuf>) -> Self {
        self.input = Input::Stream(Some(StreamInput::Path(path.into())));
        self
    }

    /// Sends a pipe, socket or open file as a [stream](Self::stream_path). It needs a
    /// [`name`](Self::name).
    pub fn stream_pipe(mut self, pipe: impl Into<OwnedFd>) -> Self {
        self.input = Input::Stream(Some(StreamInput::Descriptor(pipe.into())));
        self
    }

    /// Sends what a reader gives as a [stream](Self::stream_path), which fails everywhere if the
    /// reader does. It needs a [`name`](Self::name).
    pub fn stream_reader(mut self, reader: impl Read + Send + 'static) -> Self {
        self.input = Input::Stream(Some(StreamInput::Reader(Box::new(reader))));
        self
    }

    /// Starts a stream no sooner than this after the first host came.
    pub fn min_wait(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.stream.min_wait = time.into();
        self
    }

    /// Starts a stream this long after the first host came, even if some are missing.
    pub fn max_wait(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.stream.max_wait = time.into();
        self
    }

    /// Goes on with a stream without a host that has taken nothing for this long. By default 60 s.
    pub fn stall(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.stream.stall = time.into().unwrap_or(SenderOptions::default().stall);
        self
    }

    /// Leaves out the entries that match any of the patterns.
    pub fn exclude(mut self, patterns: &[Pattern]) -> Self {
        self.scan.filter = Filter::new(patterns);
        self
    }

    /// The name of a stream or of a transfer of paths, in place of their own.
    pub fn name(mut self, name: impl Into<Option<OsString>>) -> Self {
        self.name = name.into();
        self
    }

    /// Whether to warn of what cannot be read and send the rest, instead of failing.
    pub fn skip_unreadable(mut self, skip: bool) -> Self {
        self.scan.skip_unreadable = skip;
        self
    }

    /// Where versions are remembered. By default nothing outlasts this sender, so content that goes
    /// back to an earlier state while no sender runs may be refused as older.
    pub fn history(mut self, history: Arc<History>) -> Self {
        self.history = history;
        self
    }

    /// Numbers and records in this file what is sent, across runs, and announces the latest entries.
    /// Daemons then learn by name what they have missed. Only one sender at a time can use a file.
    pub fn journal(mut self, file: impl Into<Option<PathBuf>>) -> Self {
        self.journal = file.into();
        self
    }

    /// Makes a watched folder a queue: moves each entry to this folder once it has been sent
    /// [unasked](Self::unasked). It needs a fixed rate.
    pub fn sent(mut self, folder: impl Into<Option<PathBuf>>) -> Self {
        self.sent = folder.into();
        self
    }

    /// Also sends everything to each of these [relays](crate::Relay), by unicast. Their addresses are
    /// of the group's family. The rate applies to each.
    pub fn relays(mut self, relays: impl IntoIterator<Item = Group>) -> Self {
        self.socket.relays = relays.into_iter().collect();
        self
    }

    /// The multicast group, or a unicast or broadcast address, to send to. By default
    /// 239.255.90.70:9070.
    pub fn group(mut self, group: Group) -> Self {
        self.socket.group = group;
        self
    }

    /// The interface. By default the routing table's choice, or else the only usable one.
    pub fn interface(mut self, interface: impl Into<Option<InterfaceChoice>>) -> Self {
        self.socket.interface = interface.into();
        self
    }

    /// The time to live of multicast. 0 stays on this host, and the default of 1 on its network.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.socket.ttl = ttl;
        self
    }

    /// The differentiated-services code point, from 0 to 63.
    pub fn dscp(mut self, dscp: u8) -> Self {
        self.socket.dscp = dscp;
        self
    }

    /// Whether to use segmentation offload where the kernel has it, as by default.
    pub fn offload(mut self, offload: bool) -> Self {
        self.socket.offload = offload;
        self
    }

    /// The largest IP packet, from 576 to 9000. By default 1500, or the interface's if smaller.
    pub fn mtu(mut self, mtu: impl Into<Option<u16>>) -> Self {
        self.mtu = mtu.into();
        self
    }

    /// Which code to use.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// When to compress. By default, when the hosts that lack a block can read it so and it saves time.
    pub fn compress(mut self, compress: Compress) -> Self {
        self.config.compress = compress;
        self
    }

    /// How fast to send. By default the rate follows the hosts' reports.
    pub fn rate(mut self, rate: RatePolicy) -> Self {
        self.config.rate = rate;
        self
    }

    /// The least that an automatic rate slows to. By default 1 Mbit/s.
    pub fn min_rate(mut self, rate: Rate) -> Self {
        self.config.min_rate = rate;
        self
    }

    /// The most that an automatic rate rises to. For zdf's own commands.
    #[doc(hidden)]
    pub fn max_rate(mut self, rate: Option<Rate>) -> Self {
        self.config.max_rate = rate;
        self
    }

    /// The port to which hosts report, in place of an ephemeral one. For zdf's own commands.
    #[doc(hidden)]
    pub fn report_port(mut self, port: u16) -> Self {
        self.socket.port = port;
        self
    }

    /// Sends new content so many times over even if no host asks, and then idles. By default that is
    /// 1.25 for a watched folder, and any other sender never idles.
    pub fn unasked(mut self, times: impl Into<Option<f64>>) -> Self {
        self.config.unasked = times.into();
        self
    }

    /// The rate while idling. By default 1 Mbit/s.
    pub fn idle_rate(mut self, rate: impl Into<Option<Rate>>) -> Self {
        self.idle_rate = rate.into();
        self
    }

    /// Stops once so many hosts have reported a verified copy.
    pub fn receivers(mut self, count: impl Into<Option<u32>>) -> Self {
        self.receivers = count.into();
        self
    }

    /// Stops after so many times the source packets.
    pub fn redundancy(mut self, times: impl Into<Option<f64>>) -> Self {
        self.redundancy = times.into();
        self
    }

    /// With a redundancy, also survives one loss of everything for this long.
    pub fn outage(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.outage = time.into();
        self
    }

    /// Stops after this long. Waiting for the network counts, and hashing does not.
    pub fn duration(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.duration = time.into();
        self
    }

    /// Seals every datagram with this key.
    pub fn key(mut self, key: impl Into<Option<SharedKey>>) -> Self {
        self.config.key = key.into();
        self
    }

    /// Signs every publication with this key.
    pub fn sign(mut self, key: impl Into<Option<SigningKey>>) -> Self {
        self.config.signing_key = key.into();
        self
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let limited = self.receivers.is_some() || self.redundancy.is_some();
        let watches = matches!(self.input, Input::Watched(_));
        let SendOptions { group, relays, .. } = &self.socket;
        let is_unfit = |it: &Group| {
            it.is_multicast() || it.is_ipv6() != group.is_ipv6() || it.scope().is_some()
        };
        let spends = watches
            && matches!(self.config.rate, RatePolicy::Fixed(_))
            && self.config.unasked.is_none_or(|times| times >= 1.0);
        let streams = matches!(self.input, Input::Stream(_));
        let has_no_path = matches!(
            self.input,
            Input::Stream(Some(StreamInput::Descriptor(_) | StreamInput::Reader(_)))
        );
        let waits = self.stream.min_wait.or(self.stream.max_wait).is_some();
        Error::refuse_if(&[
            (has_no_path && self.name.is_none(), "a stream from a pipe or a reader needs a name"),
            (streams && self.profile != Profile::Fast, "a stream takes only the fast profile"),
            (
                streams && self.journal.is_some(),
                "a journal lists transfers, and cannot list a stream",
            ),
            (waits && !streams, "only a stream waits for its hosts"),
            (
                relays.iter().any(is_unfit),
                "a relay needs a routed unicast address of the group's family",
            ),
            (
                self.sent.is_some() && !spends,
                "a queue needs a watched folder, a fixed rate, and at least one copy sent unasked",
            ),
            (
                self.sent.is_some() && self.scan.skip_unreadable,
                "a queue cannot skip what is unreadable, since it would move that away unsent",
            ),
            (
                matches!(&self.input, Input::Paths(paths) if paths.is_empty()),
                "there is nothing to send",
            ),
            (watches && limited, "a watched folder takes no count of receivers and no redundancy"),
            (
                self.mtu.is_some_and(|mtu| !(576..=9000).contains(&mtu)),
                "the MTU must be from 576 to 9000",
            ),
            (self.socket.dscp > 63, "the DSCP must be from 0 to 63"),
            (self.receivers == Some(0), "the count of receivers must be at least 1"),
            (
                self.redundancy.is_some_and(|it| !it.is_finite() || it <= 0.0),
                "the redundancy must be a positive number",
            ),
            (
                self.config.unasked.is_some_and(|it| !it.is_finite() || it < 0.0),
                "what is sent unasked must be a number from 0 up",
            ),
            (self.outage.is_some() && self.redundancy.is_none(), "an outage needs a redundancy"),
        ])
    }

    /// The state machine's configuration for sending on `socket`.
    pub(super) fn config(&self, socket: &SendSocket) -> SenderConfig {
        let (interface, mut config) = (socket.interface(), self.config.clone());
        let to_relays = self.socket.relays.iter().filter_map(|it| Interface::choose(it, None).ok());
        let narrowest = to_relays.fold(interface.clone(), |a, b| if b.mtu < a.mtu { b } else { a });
        let mtu = narrowest.mtu.min(self.mtu.unwrap_or(DEFAULT_MTU).into()) as u16;
        config.link = Link::new(mtu, self.socket.group.is_ipv6());
        config.idle_rate = self.idle_rate.unwrap_or(config.idle_rate);
        config.outage = self.outage.unwrap_or_default();
        config.mode = match self.input {
            Input::Watched(_) => Mode::Continuous { idle_rate: config.idle_rate },
            _ => Mode::Once { redundancy: self.redundancy, receivers: self.receivers },
        };
        config.start_rate = interface.starting_rate();
        config.packers = crate::pool::cores().min(MAX_PACKERS);
        config.offload = socket.uses_offload();
        if let Some(wanted) = self.mtu.filter(|&wanted| wanted > mtu) {
            warn(Warning::MtuTooLarge { wanted, interface: narrowest });
        }
        config
    }
}
