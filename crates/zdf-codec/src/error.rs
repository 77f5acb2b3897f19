//! What can go wrong.

use crate::planner::MAX_OUTPUT_PACKETS;
use crate::{LANE, MAX_DEGREE, MAX_PACKET_LEN, MAX_PACKETS, MAX_SHIFT};

/// Why the codec refused its input.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The number of source packets is out of range.
    #[error("a block holds 1 to {MAX_PACKETS} source packets, not {0}")]
    SourcePackets(usize),
    /// The packet length is not a whole number of lanes, or is out of range.
    #[error(
        "a packet is a multiple of {LANE} bytes long, from {LANE} to {MAX_PACKET_LEN}, not {0}"
    )]
    PacketLen(usize),
    /// No precode of this size exists.
    #[error("no precode for {source_packets} source packets has {checks} checks")]
    Checks {
        /// The number of checks asked for.
        checks: usize,
        /// The block's *k*.
        source_packets: usize,
    },
    /// The source does not fit in the block.
    #[error("the source is {len} bytes long, but the block holds only {capacity}")]
    SourceTooLong {
        /// The length of the source.
        len: usize,
        /// The most that the block holds.
        capacity: usize,
    },
    /// An output packet has no edges, or too many.
    #[error("an output packet has 1 to {MAX_DEGREE} edges, not {0}")]
    Degree(usize),
    /// An edge names a precoded packet that the block does not have.
    #[error("an edge names packet {index}, but the block has {precoded_packets} precoded packets")]
    Index {
        /// The index in the edge.
        index: u16,
        /// The block's *n*.
        precoded_packets: usize,
    },
    /// Two edges of one output packet name the same precoded packet.
    #[error("an output packet names packet {0} twice")]
    RepeatedIndex(u16),
    /// An edge is shifted too far.
    #[error("a shift is at most {MAX_SHIFT} lanes, not {0}")]
    Shift(u8),
    /// A planner takes no more packets.
    #[error("a planner takes at most {MAX_OUTPUT_PACKETS} output packets")]
    Full,
    /// A payload's length does not match its edges.
    #[error("a payload is {len} bytes long, but its edges call for {expected}")]
    PayloadLen {
        /// The length of the payload.
        len: usize,
        /// The length that [`Code::payload_len`](crate::Code::payload_len) gives.
        expected: usize,
    },
    /// A schedule was given fewer payloads than it was planned for.
    #[error("the schedule was planned for {expected} payloads, but got {count}")]
    PayloadCount {
        /// How many payloads were given.
        count: usize,
        /// How many output packets the planner had.
        expected: usize,
    },
    /// A distribution has a negative or infinite weight, or no positive one.
    #[error("a distribution needs finite weights, none negative and at least one positive")]
    Weights,
    /// A repair header names a group that its round does not have, or too many groups.
    #[error("a repair header names group {group} of {groups}, but at most {most} groups fit")]
    Group {
        /// The group in the header, counted from 0.
        group: u16,
        /// The number of groups in the header.
        groups: u16,
        /// The most groups that a round may have.
        most: usize,
    },
    /// A packet would take a block's decoding beyond the work that it is allowed.
    #[error("a block's packets of this kind may have {limit} edges in all")]
    EdgeLimit {
        /// The most edges in packets of the refused one's kind.
        limit: usize,
    },
    /// A buffer is not as long as its block.
    #[error("a buffer is {len} bytes long, but its block has {expected}")]
    BlockLen {
        /// The length of the buffer.
        len: usize,
        /// The length that [`Code::source_len`](crate::Code::source_len) gives.
        expected: usize,
    },
}
