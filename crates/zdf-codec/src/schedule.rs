//! A decoding plan.

use std::fmt;
use std::ops::Range;

use crate::kernel::{Program, TILE};
use crate::{Code, Edge, Error, MAX_SHIFT, Workspace};

/// The XORs that turn one block's output packets into its source packets.
#[derive(Clone)]
pub struct Schedule {
    pub(crate) code: Code,
    pub(crate) payload_lens: Vec<usize>,
    pub(crate) terms: Vec<Edge>,
    pub(crate) stages: Vec<Stage>,
}

#[derive(Clone)]
pub(crate) enum Stage {
    /// Packet-wise peeling: each step yields a whole packet.
    Whole(Vec<Step>),
    /// Lane-wise peeling: the steps leave sums of each other's packets, which the period unpicks.
    Zigzag(Vec<Step>, Period),
}

/// Rids one factor of the packets that are already known.
#[derive(Clone)]
pub(crate) struct Step {
    /// The packet that this factor yields.
    pub(crate) target: Edge,
    /// The factor's payload. A check of the precode has none, since it sums to zero.
    pub(crate) payload: Option<usize>,
    /// The known packets, in [`Schedule::terms`].
    pub(crate) terms: Range<usize>,
}

/// The end of the packets from which lanes are peeled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// How many lanes lie before a shifted packet, seen from this end of the longest payload.
    pub(crate) fn offset(self, shift: u8) -> usize {
        usize::from(match self {
            Self::Forward => shift,
            Self::Backward => MAX_SHIFT - shift,
        })
    }
}

/// The XORs that yield one lane of each packet in a closed set: the paper's list *L*ᴮ, cut down
/// to one period.
///
/// It runs on a grid with a column for each packet and a row for each repetition. A repetition
/// fills its row from left to right and reads only the last few rows, which stay in the cache.
#[derive(Clone)]
pub(crate) struct Period {
    /// Forward runs down the grid, and backward runs up.
    pub(crate) direction: Direction,
    /// The row of each packet's first lane.
    pub(crate) tops: Vec<u8>,
    /// The largest of those.
    pub(crate) span: usize,
    /// How many rows before its own a repetition reads.
    pub(crate) history: usize,
    /// Its window is those rows and the repetition's own.
    pub(crate) program: Program,
}

impl Period {
    /// The lanes in a row. A spare column holds zeros, and an odd number of tiles spreads each
    /// column over the sets of the cache.
    pub(crate) fn width(packets: usize) -> usize {
        ((packets + 1).div_ceil(TILE) | 1) * TILE
    }

    /// Which row of its window a repetition fills.
    pub(crate) fn own_row(&self) -> usize {
        match self.direction {
            Direction::Forward => self.history,
            Direction::Backward => 0,
        }
    }
}

impl Schedule {
    /// Decodes the block and returns its [`Code::source_len`] bytes, padding included.
    ///
    /// `payloads` are those of the packets that the planner accepted, in the order in which they
    /// were added; any beyond them are ignored. A damaged payload gives a wrong block, not an error.
    ///
    /// # Errors
    ///
    /// If a payload is missing, or is not exactly [`Code::payload_len`] long.
    pub fn replay<'w>(
        &self,
        payloads: &[&[u8]],
        workspace: &'w mut Workspace,
    ) -> Result<&'w [u8], Error> {
        check_payloads(payloads, &self.payload_lens)?;
        Ok(workspace.replay(self, payloads))
    }
}

/// Checks that there is a payload of each of the lengths.
pub(crate) fn check_payloads(payloads: &[&[u8]], lens: &[usize]) -> Result<(), Error> {
    if payloads.len() < lens.len() {
        return Err(Error::PayloadCount { count: payloads.len(), expected: lens.len() });
    }
    match payloads.iter().zip(lens).find(|(payload, len)| payload.len() != **len) {
        Some((payload, &expected)) => Err(Error::PayloadLen { len: payload.len(), expected }),
        None => Ok(()),
    }
}

impl fmt::Debug for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("code", &self.code)
            .field("payloads", &self.payload_lens.len())
            .finish_non_exhaustive()
    }
}
