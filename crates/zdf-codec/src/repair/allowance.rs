//! The bounds on what packets from the wire can make a planner do.

use crate::Error;

/// Edges that any block may have of each kind, since a tiny block may take many times its *k*.
const SPARE_EDGES: usize = 4096;

/// A round is dense if its groups average more missing packets than this.
const MOST_MISSING_IN_SPARSE_GROUP: usize = 16;

/// Each kind of packet has its own allowance, so that useless packets of one kind never keep out
/// those of another.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Output,
    /// A repair packet of a round that is sized for about what this receiver lacks, or for more.
    Sparse,
    /// A repair packet that is sized for far less. It helps only with the last few packets.
    Dense,
}

impl Kind {
    pub(super) fn of_round(groups: u16, missing: usize) -> Self {
        if missing > usize::from(groups) * MOST_MISSING_IN_SPARSE_GROUP {
            Self::Dense
        } else {
            Self::Sparse
        }
    }

    /// A block decodes from about four to six edges for each source packet.
    fn edges_per_source_packet(self) -> usize {
        match self {
            Self::Output | Self::Sparse => 32,
            Self::Dense => 16,
        }
    }
}

/// Counts the edges that a planner has taken. Its memory, its time and the XORs of a replay all
/// grow in proportion to them.
#[derive(Clone, Debug)]
pub(super) struct Allowance {
    source_packets: usize,
    spent: [usize; 3],
}

impl Allowance {
    pub(super) fn new(source_packets: usize) -> Self {
        Self { source_packets, spent: [0; 3] }
    }

    pub(super) fn check(&self, kind: Kind, edges: usize) -> Result<(), Error> {
        let limit = kind.edges_per_source_packet() * self.source_packets + SPARE_EDGES;
        (self.spent[kind as usize] + edges <= limit).then_some(()).ok_or(Error::EdgeLimit { limit })
    }

    pub(super) fn spend(&mut self, kind: Kind, edges: usize) -> Result<(), Error> {
        self.check(kind, edges)?;
        self.spent[kind as usize] += edges;
        Ok(())
    }
}
