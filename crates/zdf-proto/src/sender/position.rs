//! A place in what a sender sends.
//!
//! Repair and parcel datagrams have a series of numbers of their own, since the first release drops them
//! uncounted and would take them for loss. So a place is a number in each series.

use crate::ids::Sequence;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Series {
    /// Announcements and data.
    Main,
    Repair,
}

/// The first number of each series that is yet to come.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Position {
    pub(super) main: Sequence,
    pub(super) repair: Sequence,
}

impl Position {
    pub(super) fn of(self, series: Series) -> Sequence {
        match series {
            Series::Main => self.main,
            Series::Repair => self.repair,
        }
    }

    /// Reserves `count` numbers, and returns the position of the first.
    pub(super) fn take(&mut self, series: Series, count: u32) -> Self {
        let first = *self;
        match series {
            Series::Main => self.main.take(count),
            Series::Repair => self.repair.take(count),
        };
        first
    }

    /// Whether a host that has come this far has heard or lost the datagram at `other`.
    pub(super) fn is_past(self, other: Self) -> bool {
        self.main > other.main || self.repair > other.repair
    }
}
