//! Which packets are solved, and packet-wise peeling of the rest.

use super::graph::{Factor, Graph};
use super::tally::Tally;
use crate::Edge;

/// A packet, and the factor that yields it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pivot {
    pub(crate) edge: Edge,
    pub(crate) factor: Factor,
}

/// The paper's residual graph: what is left once the solved packets are taken out.
#[derive(Clone, Debug)]
pub(crate) struct Residual {
    /// Each factor's unsolved edges, without their shifts: the repair code's do not fit a tally.
    tallies: Vec<Tally>,
    /// Factors that were down to one edge when last touched.
    ready: Vec<Factor>,
    is_solved: Vec<bool>,
    solved: Vec<Pivot>,
}

impl Residual {
    pub(crate) fn new(packets: usize) -> Self {
        Self {
            tallies: Vec::new(),
            ready: Vec::new(),
            is_solved: vec![false; packets],
            solved: Vec::with_capacity(packets),
        }
    }

    /// The solved packets, in the order in which they were solved.
    pub(crate) fn solved(&self) -> &[Pivot] {
        &self.solved
    }

    pub(crate) fn is_solved(&self, packet: u16) -> bool {
        self.is_solved[usize::from(packet)]
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.solved.len() == self.is_solved.len()
    }

    /// How many factors have no unsolved packet left.
    pub(crate) fn spent_factors(&self) -> usize {
        self.tallies.iter().filter(|tally| tally.count() == 0).count()
    }

    /// Takes in the graph's new factors, then solves every packet that is the last of a factor.
    pub(crate) fn peel(&mut self, graph: &Graph) {
        if self.is_empty() {
            return;
        }
        for factor in self.tallies.len() as Factor..graph.factors() {
            let mut tally = Tally::default();
            for &edge in graph.edges(factor).iter().filter(|edge| !self.is_solved(edge.index)) {
                tally += Tally::of(Edge { shift: 0, ..edge });
            }
            self.tallies.push(tally);
            if tally.count() == 1 {
                self.ready.push(factor);
            }
        }
        // Oldest first, which favours the factors of low degree and so saves XORs.
        let mut next = 0;
        while let Some(&factor) = self.ready.get(next) {
            next += 1;
            if let Some(Edge { index, .. }) = self.tallies[factor as usize].single()
                && let Some(&edge) = graph.edges(factor).iter().find(|edge| edge.index == index)
            {
                self.solve(graph, Pivot { edge, factor });
            }
        }
        self.ready.clear();
    }

    /// Solves a closed set. Most often that is all that was left, and the tallies no longer matter.
    pub(crate) fn solve_all(
        &mut self,
        graph: &Graph,
        pivots: impl ExactSizeIterator<Item = Pivot>,
    ) {
        if self.solved.len() + pivots.len() == self.is_solved.len() {
            self.solved.extend(pivots);
            self.is_solved.fill(true);
        } else {
            pivots.for_each(|pivot| self.solve(graph, pivot));
        }
    }

    fn solve(&mut self, graph: &Graph, pivot: Pivot) {
        let index = pivot.edge.index;
        self.is_solved[usize::from(index)] = true;
        self.solved.push(pivot);
        for link in graph.links(index) {
            let tally = &mut self.tallies[link.factor() as usize];
            *tally -= Tally::of(Edge { index, shift: 0 });
            if tally.count() == 1 {
                self.ready.push(link.factor());
            }
        }
    }
}
