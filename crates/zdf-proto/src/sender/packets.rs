//! The packets of one order.

use zdf_codec::repair::Headers;

use super::parcels::is_slot;
use super::position::Series;
use crate::BlockNo;

/// Some packets of one block, or of the parcel in one slot.
#[derive(Clone)]
pub(super) struct Packets {
    pub(super) block: BlockNo,
    pub(super) count: u32,
    pub(super) kind: Kind,
}

#[derive(Clone)]
pub(super) enum Kind {
    /// Consecutive source packets, as they are.
    Source {
        first: u16,
    },
    Repair(Headers),
    /// Fresh output packets of the fountain code, which help any host.
    Output,
    /// Output packets that cover the block evenly, numbered from `first`. Those of a fixed
    /// redundancy are such, since no host can ask for the one that chance left out.
    Sweep {
        seed: u64,
        first: u64,
    },
}

impl Packets {
    pub(super) fn series(&self) -> Series {
        match self.kind {
            Kind::Repair(_) => Series::Repair,
            _ if is_slot(self.block) => Series::Repair,
            Kind::Source { .. } | Kind::Output | Kind::Sweep { .. } => Series::Main,
        }
    }
}
