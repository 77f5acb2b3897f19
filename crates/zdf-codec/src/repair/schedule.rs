//! A plan to fill in a block.

use std::fmt;
use std::ops::Range;

use super::Workspace;
use crate::kernel::Recurrence;
use crate::schedule::Direction;
use crate::{Code, Edge, Error};

/// The XORs that work out a block's missing source packets.
#[derive(Clone)]
pub struct Schedule {
    pub(super) code: Code,
    pub(super) payload_lens: Vec<usize>,
    pub(super) terms: Vec<Edge>,
    /// The repair packets that the stages use. They are rid of the known source packets first.
    pub(super) repairs: Vec<Repair>,
    pub(super) stages: Vec<Stage>,
}

#[derive(Clone)]
pub(super) struct Repair {
    pub(super) payload: usize,
    /// The number of groups in its round.
    pub(super) groups: usize,
    /// Its known source packets in rising order, in [`Schedule::terms`].
    pub(super) known: Range<usize>,
}

/// The sum that a step starts from.
#[derive(Clone, Copy)]
pub(super) enum Start {
    /// A check of the precode, which sums to zero.
    Check,
    /// An output packet, by its place among the payloads.
    Output(usize),
    /// One of [`Schedule::repairs`]. The shifts of such a step's terms count words, and not lanes.
    Repair(usize),
}

#[derive(Clone)]
pub(super) enum Stage {
    /// The step yields a whole packet.
    Whole(Step),
    /// The steps leave sums of each other's packets, which a recurrence unpicks.
    Zigzag(Vec<Step>, Zigzag),
}

/// Rids one factor of the packets that are already known.
#[derive(Clone)]
pub(super) struct Step {
    /// The packet that this factor yields, with its shift in words.
    pub(super) target: Edge,
    pub(super) start: Start,
    /// The known source packets, in [`Schedule::terms`].
    pub(super) source: Range<usize>,
    /// The known parity packets, numbered from the first of them.
    pub(super) parity: Range<usize>,
}

/// How a closed set is laid out and unpicked. Each step has a slot that holds its sum between two
/// margins of zeros, and one more slot holds only zeros.
#[derive(Clone)]
pub(super) struct Zigzag {
    pub(super) direction: Direction,
    /// The bytes before a sum in its slot.
    pub(super) margin: usize,
    /// The bytes in a slot.
    pub(super) stride: usize,
    /// How many bytes the recurrence slides.
    pub(super) distance: usize,
    pub(super) recurrence: Recurrence,
}

impl Schedule {
    /// Fills in the missing source packets of `block`, where the known ones lie in their places.
    /// It changes no known packet, and the places of the missing ones may hold anything.
    ///
    /// `payloads` are those of the packets that the planner accepted, in the order in which they
    /// were added; any beyond them are ignored. A damaged packet gives a wrong block, not an error.
    ///
    /// # Errors
    ///
    /// If `block` is not [`Code::source_len`] long, or a payload is missing or of the wrong length.
    /// `block` is then as it was.
    pub fn replay(
        &self,
        block: &mut [u8],
        payloads: &[impl AsRef<[u8]>],
        workspace: &mut Workspace,
    ) -> Result<(), Error> {
        if block.len() != self.code.source_len() {
            return Err(Error::BlockLen { len: block.len(), expected: self.code.source_len() });
        }
        let payloads: Vec<&[u8]> = payloads.iter().map(AsRef::as_ref).collect();
        crate::schedule::check_payloads(&payloads, &self.payload_lens)?;
        workspace.replay(self, block, &payloads);
        Ok(())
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
