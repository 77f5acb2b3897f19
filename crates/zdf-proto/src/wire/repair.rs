//! The message that carries a repair packet.

use bytes::BufMut;
use zdf_codec::repair::Header;

use super::data::{ADDRESS, split_address, write_address};
use crate::ids::{BlockNo, TransferId};

/// Kind, transfer, block and the repair packet's own header.
pub(crate) const HEADER: usize = 1 + ADDRESS + Header::LEN;

#[derive(Debug, PartialEq)]
pub(crate) struct Repair<'a> {
    pub(crate) transfer: TransferId,
    pub(crate) block: BlockNo,
    pub(crate) packet: RepairPacket<'a>,
}

impl<'a> Repair<'a> {
    pub(crate) const KIND: u8 = 6;

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (transfer, block, rest) = split_address(bytes)?;
        Some(Self { transfer, block, packet: RepairPacket::parse(rest)? })
    }

    /// Writes all that precedes the payload, and returns the rest of `out`.
    pub(crate) fn write_header(
        transfer: TransferId,
        block: BlockNo,
        header: Header,
        mut out: &mut [u8],
    ) -> &mut [u8] {
        out.put_u8(Self::KIND);
        write_address(transfer, block, &mut out);
        out.put_slice(&header.to_bytes());
        out
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RepairPacket<'a> {
    pub(crate) header: Header,
    pub(crate) payload: &'a [u8],
}

impl<'a> RepairPacket<'a> {
    /// Reads a header and a payload, as they stand in a datagram and in the spool.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&header, payload) = bytes.split_first_chunk()?;
        Some(Self { header: Header::from_bytes(header).ok()?, payload })
    }
}
