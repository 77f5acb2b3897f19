//! The messages that carry no data. The order of fields and variants is wire format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::options::{Options, Tagged};
use crate::ids::{BlockNo, HostId, PublicationId, RunId};

/// The most bytes of entries in a report, with their counts in [`Repairable`]. With the longest name,
/// the rest of that option and a seal, it fits an MTU of 576.
pub(crate) const REPORT_ENTRY_BYTES: usize = 360;
/// The longest host name in a report, as in DNS labels.
pub(crate) const HOST_NAME_BYTES: usize = 63;
/// The most transfers that a report may be collecting.
pub(crate) const COLLECTING_PER_REPORT: usize = 6;
/// The most blocks that the entries of a report may list together.
pub(crate) const LACKS_PER_REPORT: usize = 30;

pub(crate) trait Control: Serialize {
    /// The first byte of the message.
    const KIND: u8;
}

/// Tells receivers what is on the air, and how to report.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Announcement {
    pub(crate) run: RunId,
    pub(crate) report_interval_ms: u32,
    /// Stays encoded, so that a signature also covers fields that this release does not know.
    pub(crate) publication: Vec<u8>,
    /// Empty when the publication is not signed.
    pub(crate) signature: Vec<u8>,
    #[serde(skip_deserializing)]
    pub(crate) options: Options,
}

/// An option of an announcement: how many publications its sender has on the air.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OnAir(pub(crate) u32);

impl Tagged for OnAir {
    const TAG: u8 = 1;
}

/// An option of an announcement: its sender runs until it is stopped. So its silence means trouble,
/// and it wants to know which hosts are still there.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lasting;

impl Tagged for Lasting {
    const TAG: u8 = 16;
}

/// A daemon with nothing new to tell a [`Lasting`] sender repeats one final status this often.
pub(crate) const CHECK_IN_INTERVAL: Duration = Duration::from_secs(30);

impl Control for Announcement {
    const KIND: u8 = 2;
}

/// Tells a sender how one receiver is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) run: RunId,
    pub(crate) host: HostId,
    pub(crate) name: Vec<u8>,
    /// Of announcements and data.
    pub(crate) reception: Reception,
    pub(crate) entries: Vec<(PublicationId, Status)>,
    #[serde(skip_deserializing)]
    pub(crate) options: Options,
}

/// What a receiver has heard of one series of a sender's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reception {
    /// The highest sequence number heard. Whatever was sent later is still on its way.
    pub(crate) newest: u32,
    /// Datagrams heard, modulo 2³².
    pub(crate) heard: u32,
    /// How often the sequence numbers have skipped ahead, modulo 2³².
    pub(crate) gaps: u32,
}

/// An option of a report: the receiver understands repair packets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Repairable {
    /// Whether another sender is sending a transfer of this report too.
    pub(crate) several_senders: bool,
    /// Of repair datagrams, once one has been heard.
    pub(crate) reception: Option<Reception>,
    /// For each of the report's lacks in order, how many of the block's source packets are known:
    /// they have arrived, or can be worked out already.
    pub(crate) known: Vec<u16>,
}

impl Tagged for Repairable {
    const TAG: u8 = 2;
}

/// An option of a report: a bit for each of its first entries that is declined because the host was
/// told to take other names only. The host is not behind on those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Unwanted(pub(crate) u16);

impl Unwanted {
    pub(crate) fn has(self, entry: usize) -> bool {
        entry < u16::BITS as usize && self.0 >> entry & 1 == 1
    }
}

impl Tagged for Unwanted {
    const TAG: u8 = 17;
}

impl Control for Report {
    const KIND: u8 = 3;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Status {
    /// The receiver holds a verified copy.
    Done,
    /// The receiver will not take it.
    Declined,
    Collecting {
        /// In ten-thousandths.
        share: u16,
        /// Packets taken so far, modulo 2³². It stands still when the receiver is stalled.
        taken: u32,
        /// Some of the blocks that need more packets.
        lacks: Vec<Lack>,
    },
}

impl Status {
    pub(crate) fn lacks(&self) -> &[Lack] {
        match self {
            Self::Collecting { lacks, .. } => lacks,
            Self::Done | Self::Declined => &[],
        }
    }
}

/// A block, and how many more packets of it, any at all, should do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lack {
    pub(crate) block: BlockNo,
    pub(crate) packets: u16,
}

/// Tells a receiver that there is no more to say about some publications: its `Done` or
/// `Declined` was heard, or they are off the air.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Acknowledgement {
    pub(crate) run: RunId,
    pub(crate) publications: Vec<PublicationId>,
}

impl Control for Acknowledgement {
    const KIND: u8 = 4;
}

/// Tells receivers that a sender is running, though it has nothing on the air.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub(crate) run: RunId,
}

impl Control for Heartbeat {
    const KIND: u8 = 5;
}
