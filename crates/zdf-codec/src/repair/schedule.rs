//! A plan to fill in a block, as flat lists that replay without bookkeeping.

use std::fmt;
use std::ops::Range;

use super::{Planner, WORD, WORDS_PER_LANE, Workspace};
use crate::buffer::CACHE_LINE;
use crate::kernel::Recurrence;
use crate::planner::residual::Pivot;
use crate::schedule::Direction;
use crate::{Code, Edge, Error, LANE, MAX_SHIFT};

/// The XORs that work out a block's missing source packets.
#[derive(Clone)]
pub struct Schedule {
    pub(super) code: Code,
    payload_lens: Vec<usize>,
    pub(super) terms: Vec<Edge>,
    pub(super) stages: Vec<Stage>,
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
    pub(super) payload: Option<usize>,
    /// Whether the shifts of the terms count words, and not lanes.
    pub(super) is_repair: bool,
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

    /// The planner must have solved every packet.
    pub(super) fn compile(planner: &Planner) -> Self {
        let solved = planner.solver.residual.solved();
        let mut ranks = vec![0; solved.len()];
        for (rank, pivot) in solved.iter().enumerate() {
            ranks[usize::from(pivot.edge.index)] = rank;
        }
        let mut compiler = Compiler {
            planner,
            is_needed: needed_packets(planner, &ranks),
            slots: vec![0; ranks.len()],
            ranks,
            terms: Vec::with_capacity(planner.known_edges.len()),
            stages: Vec::new(),
        };
        let mut done = 0;
        for set in &planner.solver.closed_sets {
            compiler.whole(done..set.start);
            compiler.zigzag(set.start, set.direction, &set.depths);
            done = set.start + set.depths.len();
        }
        compiler.whole(done..solved.len());

        let Compiler { terms, stages, .. } = compiler;
        let (code, payload_lens) = (planner.code.clone(), planner.payload_lens.clone());
        Self { code, payload_lens, terms, stages }
    }
}

/// Marks the missing source packets, and the parity packets that their steps depend on.
fn needed_packets(planner: &Planner, ranks: &[usize]) -> Vec<bool> {
    let mut is_needed = vec![false; ranks.len()];
    is_needed[..planner.lost].fill(true);
    let has_parity = ranks.len() > planner.lost;
    let mut open: Vec<usize> = if has_parity { (0..planner.lost).collect() } else { Vec::new() };
    while let Some(packet) = open.pop() {
        let factor = planner.solver.residual.solved()[ranks[packet]].factor;
        for other in planner.solver.graph.edges(factor).iter().map(|edge| usize::from(edge.index)) {
            if !std::mem::replace(&mut is_needed[other], true) {
                open.push(other);
            }
        }
    }
    is_needed
}

struct Compiler<'a> {
    planner: &'a Planner,
    /// Each unknown packet's place among the solved packets.
    ranks: Vec<usize>,
    is_needed: Vec<bool>,
    /// Where each packet of the current closed set starts, in bytes from the first sum.
    slots: Vec<usize>,
    terms: Vec<Edge>,
    stages: Vec<Stage>,
}

impl Compiler<'_> {
    /// The step that rids the pivot's factor of the known packets and the first `solved` others.
    fn step(&mut self, pivot: Pivot, solved: usize) -> Step {
        let Planner { code, unknowns, solver, equations, known_edges, .. } = self.planner;
        let (k, equation) = (code.source_packets() as u16, &equations[pivot.factor as usize]);
        let index = |edge: &Edge| unknowns[usize::from(edge.index)];
        let earlier = solver
            .graph
            .edges(pivot.factor)
            .iter()
            .filter(|edge| self.ranks[usize::from(edge.index)] < solved)
            .map(|edge| Edge { index: index(edge), shift: edge.shift / equation.unit });

        let start = self.terms.len();
        self.terms.extend_from_slice(&known_edges[equation.known.clone()]);
        self.terms.extend(earlier.clone().filter(|edge| edge.index < k));
        let middle = self.terms.len();
        let parity = earlier.filter(|edge| edge.index >= k);
        self.terms.extend(parity.map(|edge| Edge { index: edge.index - k, ..edge }));
        Step {
            target: Edge { index: index(&pivot.edge), ..pivot.edge },
            payload: equation.payload,
            is_repair: equation.unit == 1,
            source: start..middle,
            parity: middle..self.terms.len(),
        }
    }

    fn whole(&mut self, ranks: Range<usize>) {
        for rank in ranks {
            let pivot = self.planner.solver.residual.solved()[rank];
            if self.is_needed[usize::from(pivot.edge.index)] {
                let step = self.step(pivot, rank);
                self.stages.push(Stage::Whole(step));
            }
        }
    }

    fn zigzag(&mut self, start: usize, direction: Direction, depths: &[u16]) {
        let solver = &self.planner.solver;
        let members: Vec<(Pivot, usize)> = (solver.residual.solved()[start..].iter().zip(depths))
            .filter(|(pivot, _)| self.is_needed[usize::from(pivot.edge.index)])
            .map(|(&pivot, &depth)| (pivot, usize::from(depth) * WORD))
            .collect();
        let depths = members.iter().map(|&(_, depth)| depth);
        let (Some(shallowest), Some(deepest)) = (depths.clone().min(), depths.clone().max()) else {
            return;
        };
        let edges = members.iter().flat_map(|(pivot, _)| solver.graph.edges(pivot.factor));
        let bytes = |edge: &Edge| usize::from(edge.shift) * WORD;
        let is_wide = depths.clone().all(|depth| depth.is_multiple_of(LANE))
            && edges.clone().all(|edge| edge.shift.is_multiple_of(WORDS_PER_LANE));

        // Each packet keeps the lead that it had in the plan. The slide starts and ends where even
        // the packet that is furthest ahead or behind is clear of its sum, and reads only zeros.
        let (span, reach) = (deepest - shallowest, edges.map(bytes).max().unwrap_or(0));
        let run_up = span + reach;
        let margin = (run_up + reach).next_multiple_of(LANE);
        let packet_len = self.planner.code.packet_len();
        let after = (run_up + 2 * reach).max(usize::from(MAX_SHIFT) * LANE);
        // An odd number of cache lines spreads the slots over the sets of the cache.
        let stride = ((margin + packet_len + after).div_ceil(CACHE_LINE) | 1) * CACHE_LINE;
        for (slot, (pivot, _)) in members.iter().enumerate() {
            self.slots[usize::from(pivot.edge.index)] = slot * stride + bytes(&pivot.edge);
        }

        let mut recurrence = Recurrence::new(is_wide);
        let mut sources = Vec::new();
        for (pivot, depth) in &members {
            let lead = match direction {
                Direction::Forward => depth - shallowest,
                Direction::Backward => deepest - depth,
            };
            let position = margin - run_up + lead + bytes(&pivot.edge);
            let place = |edge: &Edge| self.slots[usize::from(edge.index)] + position - bytes(edge);
            let others = solver.graph.edges(pivot.factor).iter().filter(|edge| {
                edge.index != pivot.edge.index && self.ranks[usize::from(edge.index)] >= start
            });
            sources.clear();
            sources.extend(others.map(place));
            recurrence.push(place(&pivot.edge), &sources, members.len() * stride);
        }
        let distance = run_up + packet_len + reach;
        let steps = members.iter().map(|&(pivot, _)| self.step(pivot, start)).collect();
        let zigzag = Zigzag { direction, margin, stride, distance, recurrence };
        self.stages.push(Stage::Zigzag(steps, zigzag));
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
