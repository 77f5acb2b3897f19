//! A receiver's settings.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use zdf_proto::{Name, PublicKey, Receiver, ReceiverConfig, SharedKey};

use super::driver::{Driver, Options, StatusSlot};
use super::host;
use super::missed_file::MissedFile;
use super::receipts::Receipts;
use super::streams::Streams;
use crate::error::Error;
use crate::event::{Ending, Warning, warn};
use crate::net::{ControlSocket, Group, InterfaceChoice};
use crate::pool;
use crate::store::{Destination, Device, Output, Policy, check_reusable};
use crate::subscription::Subscription;
use crate::worker::Link;

const DAEMON_TRANSFERS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Four decode several gigabytes a second, and each takes tens of megabytes.
const MAX_DECODERS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

enum Target {
    Folder(PathBuf),
    Pipe(OwnedFd, String),
    Device(PathBuf),
}

/// The settings of a [`Receiver`](crate::Receiver). Only where to deliver must be given.
///
/// A method that takes an `impl Into<Option<T>>` takes a `T`, or `None` for the default.
#[must_use]
pub struct ReceiverBuilder {
    target: Option<Target>,
    options: Options,
    config: ReceiverConfig,
    wants: Box<dyn Fn(&Name) -> bool + Send + Sync>,
    reuse: Vec<PathBuf>,
    overwrite: bool,
    next: bool,
}

impl ReceiverBuilder {
    pub(super) fn new() -> Self {
        Self {
            target: None,
            options: Options::default(),
            // The loop sets the real id before the first report.
            config: ReceiverConfig::new(host::random_id()),
            wants: Box::new(|_| true),
            reuse: Vec::new(),
            overwrite: false,
            next: false,
        }
    }

    /// Delivers into this folder, which is created if it is missing. Work in progress and records
    /// are kept in its `.zdf`.
    pub fn into_folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.target = Some(Target::Folder(folder.into()));
        self
    }

    /// Writes a single file to a pipe, socket or open file, once it is whole and verified. Until
    /// then it is kept in the temporary folder. A stream is written block by block instead, as each
    /// is verified. Errors call the descriptor `label`.
    pub fn into_pipe(mut self, pipe: impl Into<OwnedFd>, label: impl Into<String>) -> Self {
        self.target = Some(Target::Pipe(pipe.into(), label.into()));
        self
    }

    /// Writes a single file in place onto a block device or an existing file, with no scratch space.
    ///
    /// **This destroys what is there**, and a run that fails leaves it partly written. Bytes past the
    /// image's end stay. A device that is mounted, in use or too small is left alone.
    pub fn onto(mut self, device: impl Into<PathBuf>) -> Self {
        self.target = Some(Target::Device(device.into()));
        self
    }

    /// Also looks in these files, folders and block devices for parts of what arrives. They are never
    /// changed, and no link inside a folder is followed. What lies under a transfer's own name is
    /// reused in any case.
    pub fn reuse(mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.reuse = paths.into_iter().map(Into::into).collect();
        self
    }

    /// Takes only the transfers whose name `wants` accepts.
    pub fn only(mut self, wants: impl Fn(&Name) -> bool + Send + Sync + 'static) -> Self {
        self.wants = Box::new(wants);
        self
    }

    /// Takes only what one of these keys has signed, unless there is none.
    pub fn trust(mut self, keys: impl IntoIterator<Item = PublicKey>) -> Self {
        self.config.trusted = keys.into_iter().collect();
        self
    }

    /// Takes only what is sealed with this key.
    pub fn key(mut self, key: impl Into<Option<SharedKey>>) -> Self {
        self.config.key = key.into();
        self
    }

    /// The multicast group, or a unicast or broadcast address, to listen to. By default
    /// 239.255.90.70:9070.
    pub fn group(mut self, group: Group) -> Self {
        self.options.socket.group = group;
        self
    }

    /// The interface. By default the routing table's choice, or else the only usable one.
    pub fn interface(mut self, interface: impl Into<Option<InterfaceChoice>>) -> Self {
        self.options.socket.interface = interface.into();
        self
    }

    /// Hears only this sending host (source-specific multicast).
    pub fn source(mut self, source: impl Into<Option<IpAddr>>) -> Self {
        self.options.socket.source = source.into();
        self
    }

    /// Whether to use receive offload where the kernel has it, as by default.
    pub fn offload(mut self, offload: bool) -> Self {
        self.options.socket.offload = offload;
        self
    }

    /// Asks for a receive buffer of at least this size. For zdf's own commands.
    #[doc(hidden)]
    pub fn receive_buffer(mut self, bytes: usize) -> Self {
        self.options.socket.buffer_bytes = bytes;
        self
    }

    /// Whether to send no reports. The sender then does not know of this host.
    pub fn silent(mut self, silent: bool) -> Self {
        self.config.silent = silent;
        self
    }

    /// Whether to keep the folder current until cancelled, instead of stopping after one transfer.
    /// Without a key or trusted keys, anyone on the network can then keep writing to it.
    pub fn daemon(mut self, daemon: bool) -> Self {
        self.options.daemon = daemon;
        self
    }

    /// Whether to pass over what an earlier receiver with this output took from a sender that is
    /// still running.
    pub fn next(mut self, next: bool) -> Self {
        self.next = next;
        self
    }

    /// Whether a stream into a pipe or onto a device goes on after a part of it is lost for good.
    /// It fails at its end all the same.
    pub fn skip_gaps(mut self, skip: bool) -> Self {
        self.options.skip_gaps = skip;
        self
    }

    /// Whether to replace differing files that no receiver delivered.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Refuses transfers of more bytes than this.
    pub fn max_size(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.config.max_size = bytes.into();
        self
    }

    /// Stops after this long without progress. A stream may pause for any time while its sender is
    /// heard, and by default fails after 15 s of silence.
    pub fn timeout(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.options.timeout = time.into();
        self
    }

    /// Whether each delivery to a folder leaves a [`PendingHook`](crate::PendingHook).
    pub fn hooks(mut self, hooks: bool) -> Self {
        self.options.hooks = hooks;
        self
    }

    /// Whether to decode at a lower priority, so that a busy host reads its socket first.
    pub fn nice(mut self, nice: bool) -> Self {
        self.options.nice = nice;
        self
    }

    /// For experiments: waits for this share of extra packets before it tries a block.
    pub fn overhead(mut self, share: impl Into<Option<f64>>) -> Self {
        self.config.overhead = share.into();
        self
    }

    /// For experiments: drops this share of the datagrams that arrive.
    pub fn simulate_loss(mut self, share: impl Into<Option<f64>>) -> Self {
        self.options.simulated_loss = share.into();
        self
    }

    /// Opens the output and the sockets, and runs the loop.
    pub(super) async fn run(self, status: StatusSlot, link: Link) -> Result<Ending, Error> {
        let Self { target, mut options, mut config, wants, reuse, overwrite, next } = self;
        let target = target.ok_or(Error::Settings("there is nowhere to deliver to"))?;
        let is_pipe = matches!(target, Target::Pipe(..));
        Error::refuse_if(&[
            (is_pipe && options.daemon, "a pipe takes a single file, but a daemon receives many"),
            (
                matches!(target, Target::Device(_)) && options.daemon,
                "a device takes a single file, but a daemon receives many",
            ),
            (is_pipe && options.hooks, "a pipe leaves no file for a hook to work on"),
            (next && options.daemon, "a daemon takes every transfer, and passes over none"),
            (
                options.simulated_loss.is_some_and(|it| !(0.0..=1.0).contains(&it)),
                "the simulated loss must be from 0 to 1",
            ),
            (
                config.overhead.is_some_and(|it| !(0.0..=1.0).contains(&it)),
                "the overhead must be from 0 to 1",
            ),
        ])?;
        reuse.iter().try_for_each(|path| check_reusable(path))?;
        // A folder takes a stream only whole.
        options.skip_gaps &= !matches!(target, Target::Folder(_));
        options.next = next;
        config.host_name = host::name();
        config.single_transfer = !options.daemon;
        config.decoders = pool::cores().min(MAX_DECODERS);
        if options.daemon {
            config.transfers = DAEMON_TRANSFERS;
        }
        let policy = Policy {
            overwrite,
            daemon: options.daemon,
            has_hook: options.hooks,
            authenticated: config.is_authenticated(),
            signed: !config.trusted.is_empty(),
            wants,
            reuse,
        };
        let (max_size, setup) = (config.max_size, Setup { options, config, status, link });
        match target {
            Target::Folder(path) => setup.run(Output::folder(&path, policy, max_size)?).await,
            Target::Device(path) => setup.run(Device::claim(&path, policy)?).await,
            Target::Pipe(pipe, label) => setup.run(Output::pipe(pipe.into(), label, policy)?).await,
        }
    }
}

/// All that a loop needs but its destination.
struct Setup {
    options: Options,
    config: ReceiverConfig,
    status: StatusSlot,
    link: Link,
}

impl Setup {
    async fn run(self, output: impl Destination) -> Result<Ending, Error> {
        let Self { options, mut config, status, mut link } = self;
        if options.next {
            config.pass_over = Receipts::of(output.path()).read()?;
        }
        let missed = options.daemon.then(|| MissedFile::of(output.path()).read()).transpose()?;
        let control = ControlSocket::open(&options.socket.group)?;
        let subscription = Subscription::open(options.socket.clone())?;
        if !config.is_authenticated() {
            warn(Warning::Unauthenticated);
        }
        link.ready();
        let output = Arc::new(output);
        let streams = Streams::new(&options, config.clone(), Arc::clone(&output));
        let mut receiver = Receiver::new(Instant::now(), config, Arc::clone(&output));
        receiver.restore_journal_state(Instant::now(), &missed.unwrap_or_default());
        Ok(Driver::new(options, (receiver, streams), output, subscription, control, status)
            .run(&link)
            .await)
    }
}
