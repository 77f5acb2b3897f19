//! The options by which a sender offers maps and parcels, and a host asks for them.

use serde::{Deserialize, Serialize};

use super::encoding;
use super::options::{Options, Tagged};
use crate::delta::ranges::Ranges;
use crate::ids::ParcelId;

/// Ranges are reported in pieces of this many bytes, so that most gaps and lengths take one byte.
const UNIT: usize = 64;
/// More than fit in any report.
const MAX_RANGES: usize = 700;

/// An option of an announcement: the sender reads [`Note`]s on this publication.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// It makes a map if a host asks for one.
    pub(crate) map: bool,
    /// Some blocks may be shorter as parcels even for a host that has nothing.
    pub(crate) whole_blocks: bool,
    /// Its silence is no fault: it is making the map, or waiting for hosts that are using it.
    pub(crate) is_preparing: bool,
}

impl Tagged for Offer {
    const TAG: u8 = 8;
}

/// An option of a report: the bytes that the host found in what it had, over the report's entries.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reused(pub(crate) u64);

impl Tagged for Reused {
    const TAG: u8 = 10;
}

/// An option of an announcement: the stream's bytes in whole pages of zeros, which take no disk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Zeros(pub(crate) u64);

impl Tagged for Zeros {
    const TAG: u8 = 11;
}

/// What a host adds to a lack. The order of the variants is wire format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Note {
    /// It wants the block's own packets.
    #[default]
    Packets,
    /// It would take a parcel of the whole block, or the map.
    Whole,
    /// It lacks only some ranges, and names them in another report.
    Part,
    /// It lacks only these.
    Ranges(Description),
    /// The lack's counts are of this parcel's packets.
    Parcel(ParcelId),
    /// Only for the map: the host has it, and is looking for its chunks.
    Scanning,
}

/// The option that holds a `list` of notes, one for each of a report's lacks in order.
const NOTES: u8 = 9;

impl Options {
    pub(crate) fn with_notes(self, notes: &[Note]) -> Self {
        match notes.iter().all(|note| *note == Note::Packets) {
            true => self,
            false => self.with_long(NOTES, &encoding::encode(&notes)),
        }
    }

    /// Empty if they are absent or malformed.
    pub(crate) fn notes(&self) -> Vec<Note> {
        encoding::decode(&self.get_long(NOTES)).unwrap_or_default()
    }
}

/// Ranges of a block as a report has them, rounded outwards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Description(Vec<u8>);

impl Description {
    /// Covers `ranges` as closely as `room` bytes allow, or else with a single range.
    pub(crate) fn of(ranges: &Ranges, room: usize) -> Self {
        let mut units = ranges.in_units(UNIT).coarsened(MAX_RANGES);
        loop {
            let (mut bytes, count) = (Vec::new(), units.iter().len());
            units.encode(&mut bytes);
            if bytes.len() <= room || count <= 1 {
                return Self(bytes);
            }
            units = units.coarsened(count * room / bytes.len());
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// `None` unless they lie within a block of `len` bytes.
    pub(crate) fn ranges(&self, len: usize) -> Option<Ranges> {
        Some(Ranges::take(&mut &self.0[..], MAX_RANGES, len.div_ceil(UNIT))?.in_bytes(UNIT, len))
    }
}
