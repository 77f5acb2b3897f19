//! The message that carries a packet of a parcel or of a map: a label, and then a whole data or
//! repair message.

use bytes::BufMut;

use super::data::Data;
use super::repair::Repair;
use crate::block::packet::Arrival;
use crate::ids::{BlockNo, ParcelId};

pub(crate) const KIND: u8 = 12;
/// Kind, id and length.
pub(crate) const HEADER: usize = 1 + 8 + 3;
/// Stands for the map where a block is named. No transfer has so many blocks.
pub(crate) const MAP: BlockNo = BlockNo(0xff_ffff);

/// All that a host needs to collect a parcel, so that none has to be announced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Label {
    pub(crate) id: ParcelId,
    pub(crate) len: u32,
}

impl Label {
    pub(crate) fn of(parcel: &[u8]) -> Self {
        Self { id: ParcelId::of(parcel), len: parcel.len() as u32 }
    }

    /// Writes all that precedes the inner message, and returns the rest of `out`.
    pub(crate) fn write(self, mut out: &mut [u8]) -> &mut [u8] {
        out.put_u8(KIND);
        out.put_slice(&self.id.0);
        out.put_uint_le(self.len.into(), 3);
        out
    }
}

pub(super) fn parse(bytes: &[u8]) -> Option<Arrival<'_>> {
    let (&id, rest) = bytes.split_first_chunk()?;
    let (&[l0, l1, l2, kind], rest) = rest.split_first_chunk()?;
    let inner: Arrival<'_> = match kind {
        Data::KIND => Data::parse(rest)?.into(),
        Repair::KIND => Repair::parse(rest)?.into(),
        _ => return None,
    };
    let label = Label { id: ParcelId(id), len: u32::from_le_bytes([l0, l1, l2, 0]) };
    Some(Arrival { parcel: Some(label), ..inner })
}
