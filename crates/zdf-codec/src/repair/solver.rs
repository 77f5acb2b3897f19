//! Peeling on the graph of the unknown packets alone.

use super::front::Front;
use crate::planner::graph::Graph;
use crate::planner::residual::Residual;
use crate::schedule::Direction;

/// A run of solved packets that a front found to be closed.
#[derive(Clone, Debug)]
pub(super) struct ClosedSet {
    /// Where the run starts among the solved packets.
    pub(super) start: usize,
    pub(super) direction: Direction,
    /// How many words of each member the front had peeled.
    pub(super) depths: Vec<u16>,
}

/// Its edges number the unknown packets from 0, and count their shifts in words.
#[derive(Clone, Debug)]
pub(super) struct Solver {
    pub(super) graph: Graph,
    pub(super) residual: Residual,
    pub(super) closed_sets: Vec<ClosedSet>,
    fronts: [Front; 2],
}

impl Solver {
    pub(super) fn new(unknowns: usize) -> Self {
        Self {
            graph: Graph::empty(unknowns),
            residual: Residual::new(unknowns),
            closed_sets: Vec::new(),
            fronts: [Direction::Forward, Direction::Backward].map(|way| Front::new(way, unknowns)),
        }
    }

    /// A solver that starts afresh on the same factors, with more unknown packets.
    pub(super) fn widened(&self, unknowns: usize) -> Self {
        let mut solver = Self::new(unknowns);
        (0..self.graph.factors()).for_each(|factor| solver.graph.add(self.graph.edges(factor)));
        solver
    }

    /// Solves all that it can, and says whether that was everything.
    pub(super) fn solve(&mut self) -> bool {
        loop {
            self.residual.peel(&self.graph);
            if self.residual.is_empty() {
                return true;
            }
            // What one front solves may free the other, so both run until neither can go on.
            let Some((direction, members)) = self.fronts.iter_mut().find_map(|front| {
                Some((front.direction(), front.advance(&self.graph, &self.residual)?))
            }) else {
                return false;
            };
            let start = self.residual.solved().len();
            self.residual.solve_all(&self.graph, members.iter().map(|&(pivot, _)| pivot));
            let depths = members.iter().map(|&(_, depth)| depth).collect();
            self.closed_sets.push(ClosedSet { start, direction, depths });
        }
    }

    pub(super) fn unsolved(&self) -> usize {
        self.graph.packets() - self.residual.solved().len()
    }

    /// How many factors may still yield something.
    pub(super) fn live_factors(&self) -> usize {
        self.graph.factors() as usize - self.residual.spent_factors()
    }
}
