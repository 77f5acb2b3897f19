//! Works out how to decode a block from the edges of its output packets alone.

mod compile;
mod front;
pub(crate) mod graph;
pub(crate) mod residual;
mod table;
mod tally;

use self::compile::ClosedSet;
use self::front::Front;
use self::graph::Graph;
use self::residual::Residual;
use crate::schedule::Direction;
use crate::{Code, Edge, Error, Schedule};

/// Far more than any block needs, and few enough for the graph to count its edges in 32 bits.
pub(crate) const MAX_OUTPUT_PACKETS: usize = 1 << 20;

/// Collects the edges of a block's output packets until they suffice, and then gives the
/// [`Schedule`] that decodes them. It never sees a payload.
///
/// Its state only grows, so calling [`plan`](Self::plan) after every packet repeats no work.
#[derive(Clone, Debug)]
pub struct Planner {
    code: Code,
    graph: Graph,
    residual: Residual,
    fronts: [Front; 2],
    closed_sets: Vec<ClosedSet>,
}

impl Planner {
    /// A planner that has no output packets yet.
    pub fn new(code: &Code) -> Self {
        let n = code.precoded_packets();
        Self {
            code: code.clone(),
            graph: Graph::new(code),
            residual: Residual::new(n),
            fronts: [Direction::Forward, Direction::Backward].map(|way| Front::new(way, n)),
            closed_sets: Vec::new(),
        }
    }

    /// Adds one output packet.
    ///
    /// # Errors
    ///
    /// If [`Code::check`] refuses the edges, or the planner already has 2²⁰ packets. The packet
    /// then does not count as added.
    pub fn add(&mut self, edges: &[Edge]) -> Result<(), Error> {
        self.code.check(edges)?;
        if self.packets() == MAX_OUTPUT_PACKETS {
            return Err(Error::Full);
        }
        self.graph.add(edges);
        Ok(())
    }

    /// How many output packets have been added.
    pub fn packets(&self) -> usize {
        self.graph.factors() as usize - self.code.precode().checks().len()
    }

    /// The schedule that decodes the packets added so far, or `None` if it takes more of them.
    pub fn plan(&mut self) -> Option<Schedule> {
        self.is_solvable().then(|| {
            compile::schedule(&self.code, &self.graph, self.residual.solved(), &self.closed_sets)
        })
    }

    /// Whether [`plan`](Self::plan) would succeed. It spares a simulation the cost of the schedule.
    pub fn is_solvable(&mut self) -> bool {
        if self.packets() < self.code.source_packets() {
            return false;
        }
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
            self.residual.solve_all(&self.graph, members.iter().map(|member| member.pivot));
            let depths = members.iter().map(|member| member.depth).collect();
            self.closed_sets.push(ClosedSet { start, direction, depths });
        }
    }
}
