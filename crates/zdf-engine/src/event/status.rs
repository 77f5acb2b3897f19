//! How a sender or a receiver is doing. Its loop writes this five times a second.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use zdf_proto::{HostStatus, Publication, Rate};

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
    /// Totals since the start.
    pub counters: ReceiverCounters,
}

impl ReceiverStatus {
    pub(crate) fn at_start(time: Instant) -> Self {
        Self { time, last_busy: time, transfers: Vec::new(), counters: ReceiverCounters::default() }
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
    pub(crate) fn of(progress: zdf_proto::Progress<'_>) -> Self {
        Self { publication: progress.publication.clone(), share: progress.share }
    }
}
