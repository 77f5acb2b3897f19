//! The events.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::{StreamDescription, StreamFailure};
use zdf_proto::{
    BlockNo, ContentHash, Name, NameError, Publication, Refusal, Sighting, Summary, Traffic,
};

use super::{Ending, PendingHook, Progress, ReceiverStatus, RelayStatus, SenderStatus, Warning};
use crate::error::source::SourceError;
use crate::error::store::StoreError;
use crate::net::{Group, Interface, ReceiveBuffer};

/// Something that has happened to a sender, a receiver or a monitor.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// There is trouble, and the work goes on.
    Warning(Warning),
    /// So many events were dropped, because too many were unread.
    Lagged(u64),

    /// A sender's socket is open, on this interface.
    SocketOpened(Interface),
    /// A sender now sends from another interface.
    InterfaceChanged(Interface),
    /// A sender is hashing its content, before it sends any.
    #[non_exhaustive]
    Hashing {
        /// The transfer's name.
        name: Name,
        /// Its length.
        bytes: u64,
        /// How much of that has been hashed.
        done: u64,
    },
    /// A sender has put this on the air.
    Published(Publication),
    /// A sender has taken this off the air.
    Withdrawn(Name),
    /// An entry of a queue has been sent, and moved away.
    #[non_exhaustive]
    Moved {
        /// The transfer's name.
        name: Name,
        /// Where it is now.
        path: PathBuf,
    },
    /// An entry of a watched folder is not sent yet, because it may be open for writing.
    HeldBack(OsString),
    /// An entry of a watched folder changed while it was read. It is sent once it is at rest.
    Changed(Arc<SourceError>),
    /// The trouble of [`Warning::CannotSend`] is over.
    SendingAgain,
    /// The trouble of [`Warning::NoReports`] is over.
    ReportsArriving,
    /// A sender has announced its stream, and waits for any hosts that it needs.
    StreamAnnounced(StreamDescription),
    /// A sender has begun to send its stream.
    #[non_exhaustive]
    StreamBegun {
        /// How many hosts were there.
        hosts: usize,
    },
    /// A sender has read its stream to the end. Some of it has yet to be sent.
    #[non_exhaustive]
    StreamRead {
        /// Its length.
        bytes: u64,
        /// Its hash.
        hash: ContentHash,
    },
    /// A sender's status, five times a second and at its end.
    SenderStatus(Arc<SenderStatus>),

    /// A receiver or a monitor has joined its group, at the start or on another interface.
    #[non_exhaustive]
    Listening {
        /// The group.
        group: Group,
        /// Where it is heard.
        interface: Interface,
        /// The socket's buffer.
        buffer: ReceiveBuffer,
    },
    /// The trouble of [`Warning::Silence`] is over.
    DatagramsArriving,
    /// A sender is running, with nothing on the air. This is told once for each of its runs.
    SenderIdle(SocketAddr),

    /// A receiver has begun to collect a transfer.
    #[non_exhaustive]
    Started {
        /// What it is.
        publication: Publication,
        /// How much of it an earlier receiver left.
        share: f64,
    },
    /// A block has been decoded, verified and stored.
    #[non_exhaustive]
    Decoded {
        /// How long that took.
        time: Duration,
    },
    /// A block did not decode to its hash, and is being collected again.
    #[non_exhaustive]
    Spoiled {
        /// The transfer's name.
        name: Name,
        /// The block.
        block: BlockNo,
    },
    /// A transfer has been verified and delivered.
    #[non_exhaustive]
    Complete {
        /// What it is.
        publication: Publication,
        /// What it took.
        summary: Summary,
    },
    /// The output has this already.
    Present(Publication),
    /// An earlier receiver took this from the same run of its sender.
    PassedOver(Publication),
    /// The filter of [`only`](crate::ReceiverBuilder::only) leaves this out.
    Unwanted(Name),
    /// A transfer breaks a rule.
    #[non_exhaustive]
    Refused {
        /// The name that it claims, of any bytes.
        name: Vec<u8>,
        /// Why.
        reason: RefusalReason,
    },
    /// The output cannot take a transfer. That either ends the run, or also draws a
    /// [`Warning::NotTaken`] unless a later attempt succeeds first.
    #[non_exhaustive]
    Failed {
        /// What it is.
        publication: Publication,
        /// Why.
        error: Arc<StoreError>,
    },
    /// A sender that was heard is heard no more.
    #[non_exhaustive]
    Silence {
        /// Where its datagrams came from.
        sender: SocketAddr,
        /// Since the last one.
        time: Duration,
    },
    /// A transfer has stopped arriving.
    Stalled(Progress),
    /// A journal lists a transfer that is off the air, and that a daemon has not delivered. This is
    /// told once, and the status then lists it until it arrives.
    Missed(Progress),
    /// A receiver has begun to take a stream. It ends in [`Complete`](Self::Complete), in one of the
    /// next two, or with the receiver.
    StreamStarted(StreamDescription),
    /// The sender of a stream went away before it began, and nothing of it was written.
    StreamWithdrawn(Name),
    /// A stream will not be complete.
    #[non_exhaustive]
    StreamFailed {
        /// Its name.
        name: Name,
        /// Why.
        failure: Arc<StreamFailure<StoreError>>,
    },
    /// An earlier receiver took this stream.
    StreamPassedOver(Name),
    /// A part of a stream is lost for good.
    #[non_exhaustive]
    Gap {
        /// The stream's name.
        name: Name,
        /// Where the part starts.
        offset: u64,
        /// Its length. Unless gaps are skipped, all after it is lost too.
        bytes: u64,
    },
    /// A delivery waits to be acted on.
    PendingHook(PendingHook),
    /// A receiver takes no more, and is writing out what it has. A delivery that is under way may
    /// still complete, and change the ending.
    Closing(Ending),
    /// A receiver's status, five times a second and at its end.
    ReceiverStatus(Arc<ReceiverStatus>),

    /// A monitor has heard a transfer announced.
    #[non_exhaustive]
    Sighted {
        /// By whom.
        sender: SocketAddr,
        /// What the announcement claims.
        sighting: Sighting,
    },
    /// What a monitor has heard from one sender in the last second.
    Traffic(Traffic),

    /// A relay has begun to pass on what this sender sends.
    Relaying(SocketAddr),
    /// A relay's status, five times a second.
    RelayStatus(Arc<RelayStatus>),
}

impl Event {
    /// `None` for a kind that has no counterpart here.
    pub(crate) fn of(event: zdf_proto::Event<StoreError>) -> Option<Self> {
        use zdf_proto::Event as Told;
        Some(match event {
            Told::Started { publication, share } => Self::Started { publication, share },
            Told::Decoded { time } => Self::Decoded { time },
            Told::Spoiled { name, block } => Self::Spoiled { name, block },
            Told::Complete { publication, summary } => Self::Complete { publication, summary },
            Told::Present(publication) => Self::Present(publication),
            Told::PassedOver(publication) => Self::PassedOver(publication),
            Told::SenderIdle(sender) => Self::SenderIdle(sender),
            Told::Refused { name, reason } => Self::Refused { name, reason: RefusalReason(reason) },
            Told::Failed { publication, error } => {
                Self::Failed { publication, error: error.into() }
            }
            Told::Silence { sender, time, .. } => Self::Silence { sender, time },
            Told::Stalled { publication, share, .. } => {
                Self::Stalled(Progress { publication, share })
            }
            Told::Missed { publication, share, .. } => {
                Self::Missed(Progress { publication, share })
            }
            _ => return None,
        })
    }

    /// Whether a later one of its kind makes it worthless.
    pub(super) fn is_snapshot(&self) -> bool {
        matches!(
            self,
            Self::Hashing { .. }
                | Self::SenderStatus(_)
                | Self::ReceiverStatus(_)
                | Self::RelayStatus(_)
        )
    }

    /// Whether it is among the first to be dropped for a slow reader.
    pub(super) fn is_minor(&self) -> bool {
        matches!(
            self,
            Self::Warning(_)
                | Self::Decoded { .. }
                | Self::Spoiled { .. }
                | Self::Refused { .. }
                | Self::Unwanted(_)
                | Self::SenderIdle(_)
                | Self::Changed(_)
                | Self::Traffic(_)
                | Self::Silence { .. }
                | Self::Relaying(_)
        )
    }

    /// For an event that has no reader. Only a warning must not get lost.
    pub(crate) fn log(self) {
        if let Self::Warning(warning) = self {
            tracing::warn!("{warning}");
        }
    }
}

/// Why a transfer is refused. It displays in the library's words, where the rule itself displays in
/// those of the commands.
#[derive(Clone, Debug, PartialEq)]
pub struct RefusalReason(pub(crate) Refusal);

impl RefusalReason {
    /// The rule that the transfer breaks.
    pub fn rule(&self) -> &Refusal {
        &self.0
    }
}

impl fmt::Display for RefusalReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Refusal::Unsigned => {
                f.write_str("it is not signed, and only signed transfers are taken")
            }
            Refusal::UnknownSigner => f.write_str("it is signed with a key that is not trusted"),
            Refusal::TooLarge { size, limit } => {
                write!(f, "it is {size} bytes long, and the limit is {limit}")
            }
            rule if *rule == NameError::Hidden.into() => f.write_str(
                "names that begin with a dot are taken only from an authenticated sender",
            ),
            rule => rule.fmt(f),
        }
    }
}
