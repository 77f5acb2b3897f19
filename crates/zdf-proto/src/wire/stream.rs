//! The messages of a stream. The order of fields and variants is wire format.

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::control::{Control, Reception};
use super::data::Data;
use super::encoding;
use super::repair::Repair;
use crate::block::packet::{AnyPacket, Arrival};
use crate::ids::PublicationId;
use crate::{BlockNo, HostId, TransferId};

/// A stream's packets are laid out like a transfer's, under these kinds.
pub(crate) const DATA_KIND: u8 = 8;
pub(crate) const REPAIR_KIND: u8 = 9;

/// A packet carries so many bits of its block's number.
const NUMBER_BITS: u32 = 24;

#[derive(Debug, PartialEq)]
pub(crate) enum Message<'a> {
    Announcement(Announcement),
    Packet(Address, AnyPacket<'a>),
    Report(Report),
    Reply(Reply),
}

impl<'a> Message<'a> {
    pub(crate) const KINDS: std::ops::RangeInclusive<u8> = Announcement::KIND..=Reply::KIND;

    pub(crate) fn parse(kind: u8, bytes: &'a [u8]) -> Option<Self> {
        let packet = |Arrival { transfer, block, packet, .. }| {
            Self::Packet(Address::from_fields(transfer, block), packet)
        };
        match kind {
            Announcement::KIND => encoding::decode(bytes).map(Self::Announcement),
            DATA_KIND => Data::parse(bytes).map(Arrival::from).map(packet),
            REPAIR_KIND => Repair::parse(bytes).map(Arrival::from).map(packet),
            Report::KIND => encoding::decode(bytes).map(Self::Report),
            Reply::KIND => encoding::decode(bytes).map(Self::Reply),
            _ => None,
        }
    }
}

/// The start of a stream's id, which is all of it that a packet has room for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tag([u8; 5]);

impl Tag {
    pub(crate) fn of(PublicationId([a, b, c, d, e, ..]): PublicationId) -> Self {
        Self([a, b, c, d, e])
    }
}

/// The block that a packet is of. It takes the place of a transfer's id and block number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Address {
    pub(crate) tag: Tag,
    /// The block's length with its header, from which its packets' number and length follow.
    pub(crate) len: usize,
    number: BlockNo,
}

impl Address {
    pub(crate) fn new(stream: PublicationId, number: u64, len: usize) -> Self {
        Self { tag: Tag::of(stream), len, number: BlockNo((number % (1 << NUMBER_BITS)) as u32) }
    }

    fn from_fields(TransferId([a, b, c, d, e, l0, l1, l2]): TransferId, number: BlockNo) -> Self {
        let len = u32::from_le_bytes([l0, l1, l2, 0]) as usize;
        Self { tag: Tag([a, b, c, d, e]), len, number }
    }

    /// Turns a transfer's data or repair message into that of this block.
    pub(crate) fn stamp(self, mut message: &mut [u8]) {
        let kind = if message[0] == Repair::KIND { REPAIR_KIND } else { DATA_KIND };
        message.put_u8(kind);
        message.put_slice(&self.tag.0);
        message.put_uint_le(self.len as u64, 3);
        message.put_uint_le(self.number.0.into(), 3);
    }

    /// How many blocks it comes after block `first`. One that comes before seems far ahead.
    pub(crate) fn blocks_after(self, first: u64) -> u64 {
        u64::from(self.number.0).wrapping_sub(first) % (1 << NUMBER_BITS)
    }
}

/// Tells receivers of a stream, and how far it has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Announcement {
    pub(crate) report_interval_ms: u32,
    /// Stays encoded, so that a signature also covers fields that this release does not know.
    pub(crate) description: Vec<u8>,
    /// Empty when the stream is not signed.
    pub(crate) signature: Vec<u8>,
    pub(crate) phase: Phase,
    /// The sender has forgotten all that comes before this.
    pub(crate) oldest: Mark,
    /// How many blocks it has begun to send.
    pub(crate) begun: u64,
}

impl Announcement {
    pub(crate) fn stream(&self) -> PublicationId {
        PublicationId::of(&self.description, &self.signature)
    }
}

impl Control for Announcement {
    const KIND: u8 = 7;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// For hosts.
    Waiting,
    Sending,
    /// The last block has been sent, and forgotten.
    Ended,
    /// The sender stops before the end.
    Aborted,
}

/// The start of a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) block: u64,
    pub(crate) offset: u64,
}

/// Tells the sender of a stream how one receiver is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) stream: PublicationId,
    pub(crate) host: HostId,
    pub(crate) instance: Instance,
    pub(crate) name: Vec<u8>,
    /// Of announcements and data.
    pub(crate) reception: Reception,
    /// Of repair datagrams, once one has been heard.
    pub(crate) repair: Option<Reception>,
    pub(crate) status: Status,
    /// How many blocks it has verified and written.
    pub(crate) passed: u64,
    /// The bytes written and the packets taken. Both stand still when the host is stuck.
    pub(crate) written: u64,
    pub(crate) taken: u64,
    pub(crate) lacks: Vec<Lack>,
}

impl Control for Report {
    const KIND: u8 = 10;
}

/// Random for each receiver. A host keeps its id across a restart, but not its place in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Instance(pub(crate) [u8; 4]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Status {
    Receiving,
    /// It has written the last block, and is flushing its output.
    Flushing,
    Done,
    Failed,
}

/// A block that needs more packets.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lack {
    /// Its number, less [`Report::passed`].
    pub(crate) ahead: u16,
    /// How many should do. `u16::MAX` if none has arrived, so that its length is unknown.
    pub(crate) packets: u16,
    /// How many of its source packets have arrived, or can be worked out already.
    pub(crate) known: u16,
}

/// Tells a receiver to report no more, and why.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reply {
    pub(crate) stream: PublicationId,
    pub(crate) instance: Instance,
    pub(crate) verdict: Verdict,
}

impl Control for Reply {
    const KIND: u8 = 11;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    /// Its `Done` or `Failed` was heard.
    Acknowledged,
    /// The first block was gone when it came.
    Late,
    /// It was stuck, and the sender has gone on without it.
    LeftBehind,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn block_numbers_are_recognised_across_the_wrap() {
        let first = (3 << NUMBER_BITS) - 2;
        let address = |number| Address::new(PublicationId([1; 8]), number, 200);
        assert_eq!(address(first + 5).blocks_after(first), 5);
        assert_eq!(address(first - 1).blocks_after(first), (1 << NUMBER_BITS) - 1);
    }
}
