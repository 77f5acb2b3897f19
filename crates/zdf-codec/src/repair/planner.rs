//! Works out how to fill in a block from the headers and edges of its packets alone.

use std::ops::Range;

use super::allowance::{Allowance, Kind};
use super::policy::{expected_packets, groups_for};
use super::solver::Solver;
use super::{Header, Schedule, WORDS_PER_LANE, payload_len};
use crate::{Code, Edge, Error};

/// Stands for the number of a packet that is not unknown.
const KNOWN: u16 = u16::MAX;

/// What the graph leaves out of one of its factors.
#[derive(Clone, Debug)]
pub(super) struct Equation {
    /// Its place among the payloads. A check of the precode has none, since it sums to zero.
    pub(super) payload: Option<usize>,
    /// Its header, if it is a repair packet.
    pub(super) header: Option<Header>,
    /// Its known source packets, in [`Planner::known_edges`].
    pub(super) known: Range<usize>,
}

impl Equation {
    /// The words in one unit of its own shifts.
    pub(super) fn unit(&self) -> u8 {
        if self.header.is_some() { 1 } else { WORDS_PER_LANE }
    }
}

/// Collects the repair packets and output packets of a block whose source packets are partly
/// known, until they suffice, and then gives the [`Schedule`] that fills in the rest. It never
/// sees a payload.
///
/// Calling [`plan`](Self::plan) after every packet repeats no work. If more source packets become
/// known, start a new planner.
///
/// # Bounds
///
/// An edge is one source or parity packet in a sum, and costs a replay at most one XOR of a packet.
/// A planner takes 32*k* + 4096 edges in output packets, as many in repair packets, and
/// 16*k* + 4096 more in repair packets that average over 16 missing packets. Its memory and its
/// time are linear in those edges, whatever the graph.
#[derive(Clone, Debug)]
pub struct Planner {
    pub(super) code: Code,
    /// The index of each unknown packet: the missing source packets, then the parity packets once
    /// there is an output packet.
    pub(super) unknowns: Vec<u16>,
    /// Each precoded packet's place in `unknowns`.
    numbers: Vec<u16>,
    /// How many source packets were missing at the start.
    pub(super) lost: usize,
    pub(super) solver: Solver,
    /// One for each factor of the solver's graph.
    pub(super) equations: Vec<Equation>,
    pub(super) known_edges: Vec<Edge>,
    pub(super) payload_lens: Vec<usize>,
    allowance: Allowance,
    unknown_edges: Vec<Edge>,
}

impl Planner {
    /// A planner for a block that has the source packets for which `is_known` says so.
    pub fn new(code: &Code, mut is_known: impl FnMut(usize) -> bool) -> Self {
        let k = code.source_packets();
        let unknowns: Vec<u16> = (0..k as u16).filter(|&index| !is_known(index.into())).collect();
        let mut numbers = vec![KNOWN; code.precoded_packets()];
        for (number, &index) in unknowns.iter().enumerate() {
            numbers[usize::from(index)] = number as u16;
        }
        Self {
            code: code.clone(),
            numbers,
            lost: unknowns.len(),
            solver: Solver::new(unknowns.len()),
            unknowns,
            equations: Vec::new(),
            known_edges: Vec::new(),
            payload_lens: Vec::new(),
            allowance: Allowance::new(k),
            unknown_edges: Vec::new(),
        }
    }

    /// Adds one repair packet.
    ///
    /// # Errors
    ///
    /// If [`Header::check`] refuses the header, or the packet is beyond the
    /// [bounds](Self#bounds). It then does not count as added, and the planner goes on without it.
    pub fn add_repair(&mut self, header: Header) -> Result<(), Error> {
        header.check(&self.code)?;
        let (kind, edges) = self.cost(header.groups());
        self.allowance.spend(kind, edges)?;
        self.push(header.edges(self.code.source_packets()), Some(header), Some(self.packets()));
        self.payload_lens.push(payload_len(&self.code));
        Ok(())
    }

    /// Adds one output packet. A source packet may also come this way, as a single edge.
    ///
    /// # Errors
    ///
    /// If [`Code::check`] refuses the edges, or the packet is beyond the [bounds](Self#bounds). It
    /// then does not count as added, and the planner goes on without it.
    pub fn add_output(&mut self, edges: &[Edge]) -> Result<(), Error> {
        self.code.check(edges)?;
        self.allowance.spend(Kind::Output, edges.len())?;
        let is_parity = |edge: &Edge| usize::from(edge.index) >= self.code.source_packets();
        if !self.has_checks() && edges.iter().any(is_parity) {
            self.add_checks();
        }
        self.push(edges.iter().copied(), None, Some(self.packets()));
        self.payload_lens.push(self.code.payload_len(edges));
        Ok(())
    }

    /// How many packets have been added, of both kinds.
    pub fn packets(&self) -> usize {
        self.payload_lens.len()
    }

    /// The schedule that fills in the block, or `None` if it takes more packets.
    pub fn plan(&mut self) -> Option<Schedule> {
        self.is_solvable().then(|| super::compile::schedule(self))
    }

    /// Whether [`plan`](Self::plan) would succeed. It spares a simulation the cost of the schedule.
    pub fn is_solvable(&mut self) -> bool {
        self.solver.solve()
    }

    /// How many source packets the last attempt to plan left unsolved, or before any attempt, how
    /// many are not known. A [`Policy`](super::Policy) sizes its rounds by this.
    ///
    /// If the bounds leave no room for such rounds it is *k*, which asks for output packets.
    pub fn missing(&self) -> usize {
        let missing = (0..self.lost as u16).filter(|&n| !self.solver.residual.is_solved(n)).count();
        let (kind, edges) = self.cost(groups_for(missing));
        let has_room = missing == 0 || self.allowance.check(kind, edges).is_ok();
        if has_room { missing } else { self.code.source_packets() }
    }

    /// About how many more repair packets must arrive, in rounds that are sized for
    /// [`missing`](Self::missing). It is 0 only if nothing is left to solve, so ask it after an
    /// attempt to plan.
    pub fn shortfall(&self) -> usize {
        let (unsolved, factors) = (self.solver.unsolved(), self.solver.live_factors());
        if unsolved == 0 {
            return 0;
        }
        // Output packets leave a wider margin than repair packets do. Once the usual margin has not
        // been enough, a part of it is the best guess.
        let margin = if self.has_checks() {
            unsolved.isqrt()
        } else {
            expected_packets(unsolved) - unsolved
        };
        (unsolved + margin).saturating_sub(factors).max(1 + margin / 3)
    }

    /// The kind of a repair packet in a round of so many groups, and its edges at most.
    fn cost(&self, groups: u16) -> (Kind, usize) {
        (Kind::of_round(groups, self.lost), self.code.source_packets().div_ceil(groups.into()))
    }

    fn has_checks(&self) -> bool {
        self.unknowns.len() > self.lost
    }

    /// The checks tell nothing about the source until some packet names a parity packet.
    fn add_checks(&mut self) {
        let code = self.code.clone();
        for index in code.source_packets()..code.precoded_packets() {
            self.numbers[index] = self.unknowns.len() as u16;
            self.unknowns.push(index as u16);
        }
        self.solver = self.solver.widened(self.unknowns.len());
        for check in code.precode().checks() {
            self.push(check.iter().copied(), None, None);
        }
    }

    /// Adds a factor, unless all its packets are known.
    fn push(
        &mut self,
        edges: impl Iterator<Item = Edge>,
        header: Option<Header>,
        payload: Option<usize>,
    ) {
        let start = self.known_edges.len();
        let mut equation = Equation { payload, header, known: start..start };
        let unit = equation.unit();
        self.unknown_edges.clear();
        for edge in edges {
            match self.numbers[usize::from(edge.index)] {
                KNOWN => self.known_edges.push(edge),
                index => self.unknown_edges.push(Edge { index, shift: edge.shift * unit }),
            }
        }
        if self.unknown_edges.is_empty() {
            return self.known_edges.truncate(start);
        }
        self.solver.graph.add(&self.unknown_edges);
        equation.known.end = self.known_edges.len();
        self.equations.push(equation);
    }
}
