//! The message that carries an output packet, or a source packet as one of degree 1.

use bytes::BufMut;
use zdf_codec::Edge;

use crate::ids::{BlockNo, TransferId};

/// A transfer and a block.
pub(super) const ADDRESS: usize = 8 + 3;
/// Kind, transfer, block and degree.
pub(crate) const HEADER: usize = 1 + ADDRESS + 1;
/// An edge is 14 bits of index above 2 bits of shift.
pub(crate) const EDGE: usize = 2;

#[derive(Debug, PartialEq)]
pub(crate) struct Data<'a> {
    pub(crate) transfer: TransferId,
    pub(crate) block: BlockNo,
    pub(crate) packet: Packet<'a>,
}

impl<'a> Data<'a> {
    pub(crate) const KIND: u8 = 1;

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (transfer, block, rest) = split_address(bytes)?;
        Some(Self { transfer, block, packet: Packet::parse(rest)? })
    }

    /// Writes all that precedes the payload, and returns the rest of `out`.
    pub(crate) fn write_header<'o>(
        transfer: TransferId,
        block: BlockNo,
        edges: &[Edge],
        mut out: &'o mut [u8],
    ) -> &'o mut [u8] {
        out.put_u8(Self::KIND);
        write_address(transfer, block, &mut out);
        out.put_u8(edges.len() as u8);
        for edge in edges {
            out.put_u16_le(edge.index << 2 | u16::from(edge.shift));
        }
        out
    }
}

pub(super) fn split_address(bytes: &[u8]) -> Option<(TransferId, BlockNo, &[u8])> {
    let (&transfer, rest) = bytes.split_first_chunk()?;
    let (&[b0, b1, b2], rest) = rest.split_first_chunk()?;
    Some((TransferId(transfer), BlockNo(u32::from_le_bytes([b0, b1, b2, 0])), rest))
}

pub(super) fn write_address(transfer: TransferId, block: BlockNo, out: &mut impl BufMut) {
    out.put_slice(&transfer.0);
    out.put_uint_le(block.0.into(), 3);
}

/// An output packet as it stands in a datagram and in the spool: degree, edges, payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Packet<'a>(&'a [u8]);

impl<'a> Packet<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let degree = usize::from(*bytes.first()?);
        (degree > 0 && bytes.len() > degree * EDGE).then_some(Self(bytes))
    }

    pub(crate) fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    fn payload_start(self) -> usize {
        1 + usize::from(self.0[0]) * EDGE
    }

    pub(crate) fn edges(self) -> impl Iterator<Item = Edge> + 'a {
        self.0[1..self.payload_start()].as_chunks().0.iter().map(|&bytes| {
            let edge = u16::from_le_bytes(bytes);
            Edge { index: edge >> 2, shift: (edge & 3) as u8 }
        })
    }

    pub(crate) fn payload(self) -> &'a [u8] {
        &self.0[self.payload_start()..]
    }

    /// Drops the padding after a payload of `len` bytes. `None` if the payload is shorter.
    pub(crate) fn trimmed(self, len: usize) -> Option<Self> {
        self.0.get(..self.payload_start() + len).map(Self)
    }
}
