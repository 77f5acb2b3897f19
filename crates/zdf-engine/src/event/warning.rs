//! Trouble that does not stop the work.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use zdf_proto::{HostStatus, Name, Rate, Rejected, escaped};

use crate::error::Error;
use crate::error::source::{SourceError, Unreadable};
use crate::error::store::StoreError;
use crate::net::{Diagnosis, Interface, OpenError, ReceiveBuffer, SendError};
use crate::text::shown;

/// Trouble that the engine outlasts, but that an operator should hear of.
///
/// A message's first line says what happened, and any further lines are hints.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum Warning {
    #[error("{0}\nwaiting for it")]
    WaitingForNetwork(OpenError),

    // A sender's sources.
    #[error(
        "the pattern {} excludes nothing\n\
         one with a slash is matched against the path within what is sent",
        escaped(.0.as_bytes())
    )]
    PatternUnused(String),
    #[error("{} goes as a link, since it is one of several paths", shown(.0))]
    SentAsLink(PathBuf),
    #[error("skipping {}: it is not a file, folder or link", shown(.0))]
    SpecialSkipped(PathBuf),
    #[error("{0}\nthe rest is sent")]
    UnreadableSkipped(Unreadable),
    #[error(
        "cannot record versions in {}: {cause}\n\
         after a restart, receivers may refuse content as older",
        shown(folder)
    )]
    VersionUnrecorded { folder: PathBuf, cause: io::Error },
    #[error(
        "cannot follow every change in {}: {cause}\n\
         periodic scans will find the rest, but later; see `sysctl fs.inotify`",
        shown(folder)
    )]
    WatchIncomplete { folder: PathBuf, cause: String },
    #[error("cannot read {}: {cause}\nstill trying", shown(folder))]
    WatchUnreadable { folder: PathBuf, cause: io::Error },
    /// An entry of a watched folder cannot be sent now, and is tried again.
    #[error("{0}")]
    EntryUnsendable(Arc<SourceError>),
    #[error("{0}\nuntil it is written, receivers do not learn of what they miss")]
    JournalUnwritten(Error),
    #[error("{name} has been sent, but cannot be moved away: {cause}\nstill trying")]
    NotMoved { name: Name, cause: io::Error },

    // A sender's network.
    #[error("an MTU of {wanted} is more than {interface} carries, so its own {} is used", interface.mtu)]
    MtuTooLarge { wanted: u16, interface: Interface },
    /// The sender keeps trying.
    #[error("{0}")]
    CannotSend(Arc<SendError>),
    #[error(
        "no report has come from any host\n\
         if a receiver is running, a firewall may be dropping its reports, which come by \
         unicast to UDP port {port} of this host\n\
         {firewall}\n\
         the port changes with each run, so a lasting rule must allow UDP from the hosts' subnet"
    )]
    NoReports { port: u16, firewall: String },
    #[error(
        "{} ({}) holds the rate down to {rate}\n\
         it loses datagrams at any higher rate; check its link",
        host.address.ip(), escaped(&host.name)
    )]
    SlowHost { host: HostStatus, rate: Rate },
    #[error("going on without {} ({}): {reason}", host.address.ip(), escaped(&host.name))]
    HostLeftBehind { host: HostStatus, reason: crate::Departure },

    // The network of a receiver or a monitor.
    #[error("the sender is not authenticated: anyone on this network can send files here")]
    Unauthenticated,
    #[error("ignoring datagrams from {from}: {reason}")]
    Ignoring { from: IpAddr, reason: Rejected },
    /// Nothing arrives.
    #[error("{0}")]
    Silence(Box<Diagnosis>),
    #[error("the kernel dropped {:.0}% of datagrams before they were read\n{buffer}", 100.0 * share)]
    KernelDrops { share: f64, buffer: ReceiveBuffer },

    // A relay.
    #[error(
        "ignoring {0}, which repeats what has been passed on already\n\
         relays may form a loop, or two may feed the same network"
    )]
    Echo(IpAddr),
    #[error(
        "no room for the reports of more than {0} hosts\n\
         each takes a socket; check the limit on open files"
    )]
    TooManyHosts(usize),

    // A receiver's output.
    /// A failure that does not end the run.
    #[error("cannot take {name}: {error}")]
    NotTaken { name: Name, error: Arc<StoreError> },
    #[error("trying {name} again: {error}")]
    Retrying { name: Name, error: StoreError },
    #[error("the record of {0} is damaged, so it counts as never delivered")]
    DamagedRecord(Name),
    #[error(
        "a transfer's packets take far more room than its size explains, so some are dropped\n\
         they may be forged"
    )]
    TooManyPackets,
    #[error(
        "the packets of unfinished blocks fill a quarter of this host's memory, so some are \
         dropped\nthe sender must go on for longer to make up for them"
    )]
    BacklogFull,
    /// Something that is no longer needed cannot be removed.
    #[error("{0}")]
    Cleanup(StoreError),
    #[error("{0}\na later receiver may take the same transfer again")]
    ReceiptsUnsaved(Error),
    #[error("{0}\nafter a restart, a miss may be told again, or a delivery taken for one")]
    MissesUnsaved(Error),
    #[error("cannot tell whether a hook is pending for {name}: {error}")]
    HookUnknown { name: Name, error: StoreError },
}
