//! What a receiver tells its user.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use crate::{BlockNo, Name, Publication, Refusal};

pub(super) type Events<E> = VecDeque<Event<E>>;

/// Something that a user may want to know.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<E> {
    /// A transfer is being collected.
    Started {
        /// What it is.
        publication: Publication,
        /// How much of it an earlier receiver left.
        share: f64,
    },
    /// A block has been decoded, verified and stored.
    Decoded {
        /// How long that took.
        time: Duration,
    },
    /// A block's packets gave a wrong result or none, and it is being collected again.
    Spoiled {
        /// The transfer's name.
        name: Name,
        /// The block.
        block: BlockNo,
    },
    /// A transfer has been delivered.
    Complete {
        /// What it is.
        publication: Publication,
        /// What it took.
        summary: Summary,
    },
    /// The store has what is on the air already.
    Present(Publication),
    /// An earlier receiver took this from the same run of its sender.
    PassedOver(Publication),
    /// A sender is running, with nothing on the air. It is told once for each run.
    SenderIdle(SocketAddr),
    /// A sender that was heard is heard no more.
    #[non_exhaustive]
    Silence {
        /// Where its datagrams came from.
        sender: SocketAddr,
        /// Since the last one.
        time: Duration,
    },
    /// A transfer has stopped arriving.
    #[non_exhaustive]
    Stalled {
        /// What it is.
        publication: Publication,
        /// How much of it has come.
        share: f64,
    },
    /// A journal lists a transfer that is off the air, and that was not delivered. It is told once.
    #[non_exhaustive]
    Missed {
        /// What it is.
        publication: Publication,
        /// How much of it has come.
        share: f64,
    },
    /// A transfer breaks a rule.
    Refused {
        /// The name that it claims, of any bytes.
        name: Vec<u8>,
        /// The rule.
        reason: Refusal,
    },
    /// The store cannot take a transfer. It is asked again after a while.
    Failed {
        /// What it is.
        publication: Publication,
        /// The store's reason.
        error: E,
    },
}

/// What a delivery took.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// From the opening of the spool.
    pub time: Duration,
    /// The sum of *k* over all blocks.
    pub source_packets: u64,
    /// The output packets from which the blocks were decoded, by this receiver or an earlier one.
    pub packets_used: u64,
    /// The datagrams that senders sent meanwhile and that did not arrive.
    pub packets_lost: u64,
    /// The bytes of the stream that were taken from the host's own files.
    pub reused_bytes: u64,
    /// The payload of the packets that this receiver took, those of the map and of parcels included.
    pub received_bytes: u64,
}

/// How far one transfer has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// What it is.
    pub publication: &'a Publication,
    /// From 0 to 1.
    pub share: f64,
}
