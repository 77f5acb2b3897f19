//! How a sender, a receiver or a relay is doing. Its loop writes this five times a second.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use zdf_proto::{Fleet, HeardSender, HostStatus, Publication, Rate, Rejected};

/// How a sender is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SenderStatus {
    /// When the loop wrote this. A time long past means that it is stuck, or has ended.
    pub time: Instant,
    /// When sending began.
    pub started: Instant,
    /// When it last had more to send than the rate or the socket allowed.
    pub last_busy: Instant,
    /// How many publications are on the air.
    pub publications: usize,
    /// The present limit on the rate or, without a limit, the best recent rate.
    pub rate: Rate,
    /// Every host that has reported.
    pub hosts: Vec<HostStatus>,
    /// How many of them hold a verified copy of all that is on the air.
    pub hosts_done: usize,
    /// A host that lacks something and has been silent for longer than this is taken to be gone.
    pub host_timeout: Duration,
    /// What is on the air.
    pub on_air: Vec<Publication>,
    /// How many entries of a watched folder are not: they are changing, unreadable, being hashed, or
    /// waiting in a queue.
    pub preparing: usize,
    /// Whether the watched folder cannot be listed, so that nothing of it is on the air.
    pub folder_unreadable: bool,
    /// Where each host stands on what is on the air.
    pub fleet: Fleet,
    /// The host that holds an automatic rate down, if the others could take more.
    pub slow_host: Option<HostStatus>,
    /// Whether datagrams cannot leave this host.
    pub blocked: bool,
    /// Totals since the start.
    pub counters: SenderCounters,
}

/// A sender's totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SenderCounters {
    /// Datagrams sent.
    pub datagrams: u64,
    /// Their length, with Ethernet, IP and UDP headers.
    pub wire_bytes: u64,
    /// Sends that the kernel refused.
    pub send_errors: u64,
    /// Reports accepted.
    pub reports: u64,
    /// Datagrams rejected, by the [label](crate::Rejected::label) of the reason.
    pub rejected: BTreeMap<&'static str, u64>,
}

/// How a receiver is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReceiverStatus {
    /// When the loop wrote this. A time long past means that it is stuck, or has ended.
    pub time: Instant,
    /// When a packet was last of use, or a block or transfer last completed.
    pub last_busy: Instant,
    /// The transfers that are being collected.
    pub transfers: Vec<Progress>,
    /// The stream that is being taken.
    pub stream: Option<super::StreamProgress>,
    /// What is on the air and not here, whether it is being collected or not. Each share is 0.
    pub waiting: Vec<Progress>,
    /// The transfers that have stopped arriving.
    pub stalled: Vec<Progress>,
    /// The transfers that a journal lists, that have not been delivered, and that still could be.
    pub missed: Vec<Progress>,
    /// How many entries of journals have not been heard, though earlier and later ones have.
    pub unheard_entries: u64,
    /// The senders that are heard, and those that have fallen silent.
    pub senders: Vec<HeardSender>,
    /// Whether a sender that should be heard is not: one that runs until it is stopped or, after a
    /// restart, that of a known journal.
    pub silence: bool,
    /// Totals since the start.
    pub counters: ReceiverCounters,
}

impl ReceiverStatus {
    pub(crate) fn at_start(time: Instant) -> Self {
        let (transfers, waiting, stalled, missed, unheard_entries, senders, silence, counters) =
            Default::default();
        Self {
            time,
            last_busy: time,
            transfers,
            stream: None,
            waiting,
            stalled,
            missed,
            unheard_entries,
            senders,
            silence,
            counters,
        }
    }
}

/// A receiver's totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReceiverCounters {
    /// Datagrams read from the group.
    pub datagrams: u64,
    /// Their UDP payload.
    pub bytes: u64,
    /// Datagrams that were sent but never read.
    pub datagrams_lost: u64,
    /// Datagrams that the kernel dropped for want of buffer space.
    pub socket_drops: u64,
    /// Datagrams rejected, by the [label](crate::Rejected::label) of the reason.
    pub rejected: BTreeMap<&'static str, u64>,
}

/// How a relay is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RelayStatus {
    /// When the loop wrote this.
    pub time: Instant,
    /// How many senders have been heard in the last minute.
    pub senders: usize,
    /// How many hosts have reported to them in the last five minutes, each once for each sender.
    pub hosts: usize,
    /// Totals since the start.
    pub counters: RelayCounters,
}

/// A relay's totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RelayCounters {
    /// Datagrams passed on from senders.
    pub datagrams: u64,
    /// Their UDP payload.
    pub bytes: u64,
    /// Datagrams that came faster than they could be passed on.
    pub dropped: u64,
    /// Reports passed back.
    pub reports: u64,
    /// Datagrams rejected, by the [label](crate::Rejected::label) of the reason.
    pub rejected: BTreeMap<&'static str, u64>,
}

impl RelayCounters {
    pub(crate) fn count_rejected(&mut self, reason: Rejected) {
        *self.rejected.entry(reason.label()).or_default() += 1;
    }
}

/// How far one transfer has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is.
    pub publication: Publication,
    /// From 0 to 1.
    pub share: f64,
}

impl Progress {
    pub(crate) fn none_of(publication: &Publication) -> Self {
        Self { publication: publication.clone(), share: 0.0 }
    }

    pub(crate) fn of(progress: zdf_proto::Progress<'_>) -> Self {
        Self { publication: progress.publication.clone(), share: progress.share }
    }
}
