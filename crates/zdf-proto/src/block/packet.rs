//! A received packet of either code.

use zdf_codec::{Edge, LANE, repair};

use crate::wire::data::{Data, Packet};
use crate::wire::parcel::Label;
use crate::wire::repair::{Repair, RepairPacket};
use crate::{BlockNo, Geometry, Profile, TransferId};

/// A packet, and the block that it is of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Arrival<'a> {
    pub(crate) transfer: TransferId,
    pub(crate) block: BlockNo,
    /// Set if it is a packet of a parcel of that block.
    pub(crate) parcel: Option<Label>,
    pub(crate) packet: AnyPacket<'a>,
}

impl<'a> From<Data<'a>> for Arrival<'a> {
    fn from(Data { transfer, block, packet }: Data<'a>) -> Self {
        Self { transfer, block, parcel: None, packet: AnyPacket::Output(packet) }
    }
}

impl<'a> From<Repair<'a>> for Arrival<'a> {
    fn from(Repair { transfer, block, packet }: Repair<'a>) -> Self {
        Self { transfer, block, parcel: None, packet: AnyPacket::Repair(packet) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AnyPacket<'a> {
    /// It may be a source packet, which travels as an output packet with one edge.
    Output(Packet<'a>),
    Repair(RepairPacket<'a>),
}

impl<'a> AnyPacket<'a> {
    /// Cuts off any padding. `None` if the payload is too short, or the profile has no such packets.
    pub(crate) fn trimmed(self, geometry: &Geometry) -> Option<Self> {
        match (self, geometry.profile()) {
            (Self::Output(packet), profile) => {
                let shift = usize::from(packet.edges().map(|edge| edge.shift).max()?);
                let tail = if profile == Profile::Fast { shift * LANE } else { shift.div_ceil(8) };
                packet.trimmed(geometry.packet_len() + tail).map(Self::Output)
            }
            (Self::Repair(packet), Profile::Fast) => {
                let payload = packet.payload.get(..geometry.packet_len() + repair::TAIL)?;
                Some(Self::Repair(RepairPacket { payload, ..packet }))
            }
            (Self::Repair(_), Profile::Paper) => None,
        }
    }

    pub(crate) fn payload(self) -> &'a [u8] {
        match self {
            Self::Output(packet) => packet.payload(),
            Self::Repair(packet) => packet.payload,
        }
    }

    /// Its index, if it is one of the source packets of `block`.
    pub(crate) fn source_index(self, block: RepairableBlock) -> Option<u16> {
        let Self::Output(packet) = self else { return None };
        let mut edges = packet.edges();
        match (edges.next(), edges.next()) {
            (Some(Edge { index, shift: 0 }), None) if index < block.source_packets => {
                (packet.payload().len() == block.packet_len).then_some(index)
            }
            _ => None,
        }
    }
}

/// The measures of a block in the profile that has repair packets.
#[derive(Clone, Copy)]
pub(crate) struct RepairableBlock {
    pub(crate) source_packets: u16,
    pub(crate) packet_len: usize,
}

impl RepairableBlock {
    pub(crate) fn of(geometry: &Geometry, block: BlockNo) -> Option<Self> {
        (geometry.profile() == Profile::Fast).then(|| Self {
            source_packets: geometry.source_packets(block) as u16,
            packet_len: geometry.packet_len(),
        })
    }
}
