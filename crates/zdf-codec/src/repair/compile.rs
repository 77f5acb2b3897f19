//! Turns what the planner found into flat lists that replay without bookkeeping.

use std::ops::Range;

use super::schedule::{Repair, Stage, Start, Step, Zigzag};
use super::{Planner, Schedule, WORD, WORDS_PER_LANE};
use crate::buffer::CACHE_LINE;
use crate::kernel::Recurrence;
use crate::planner::residual::Pivot;
use crate::schedule::Direction;
use crate::{Edge, LANE, MAX_SHIFT};

/// The planner must have solved every packet.
pub(super) fn schedule(planner: &Planner) -> Schedule {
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
        repairs: Vec::new(),
        stages: Vec::new(),
    };
    let mut done = 0;
    for set in &planner.solver.closed_sets {
        compiler.whole(done..set.start);
        compiler.zigzag(set.start, set.direction, &set.depths);
        done = set.start + set.depths.len();
    }
    compiler.whole(done..solved.len());

    let Compiler { terms, repairs, stages, .. } = compiler;
    let (code, payload_lens) = (planner.code.clone(), planner.payload_lens.clone());
    Schedule { code, payload_lens, terms, repairs, stages }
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
    repairs: Vec<Repair>,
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
            .map(|edge| Edge { index: index(edge), shift: edge.shift / equation.unit() });

        let mut first = self.terms.len();
        self.terms.extend_from_slice(&known_edges[equation.known.clone()]);
        let start = match (equation.payload, equation.header) {
            (None, _) => Start::Check,
            (Some(payload), None) => Start::Output(payload),
            (Some(payload), Some(header)) => {
                let known = first..self.terms.len();
                first = known.end;
                self.repairs.push(Repair { payload, groups: header.groups().into(), known });
                Start::Repair(self.repairs.len() - 1)
            }
        };
        self.terms.extend(earlier.clone().filter(|edge| edge.index < k));
        let middle = self.terms.len();
        let parity = earlier.filter(|edge| edge.index >= k);
        self.terms.extend(parity.map(|edge| Edge { index: edge.index - k, ..edge }));
        Step {
            target: Edge { index: index(&pivot.edge), ..pivot.edge },
            start,
            source: first..middle,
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
