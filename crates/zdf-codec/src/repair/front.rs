//! Word-wise peeling from one end of the packets, until it starts to repeat itself.
//!
//! It finds the same closed sets as the [output packets' front](crate::planner) does. Shifts differ
//! by up to 24 words here, so a step peels as many words of a packet as its factor allows, and the
//! state is one level for each factor in place of a table of all positions.

use std::collections::VecDeque;

use super::WORDS_PER_LANE;
use crate::planner::graph::{Factor, Graph};
use crate::planner::residual::{Pivot, Residual};
use crate::schedule::Direction;
use crate::{Edge, MAX_SHIFT};

/// How many words of a packet a front peels at most. It bounds the work that any graph can cause.
const MAX_DEPTH: u16 = 64 * WORDS_PER_LANE as u16;

/// The depth of a solved packet: beyond every position, with room to add a shift.
const SOLVED: u16 = 1 << 15;

/// The first position in a factor that has an unknown word.
#[derive(Clone, Copy, Debug)]
struct Level {
    position: u16,
    /// The factor is looked at again when this falls to 1. It counts the packets that are unknown
    /// at `position`, and one more if the factor is parked.
    count: u16,
}

/// The level of a factor that no packet needs to wake.
const UNWATCHED: Level = Level { position: u16::MAX, count: 0 };

/// The latest step that peeled words of some packet.
#[derive(Clone, Copy, Debug, Default)]
struct Step {
    factor: Factor,
    time: u32,
    shift: u8,
}

#[derive(Clone, Debug)]
pub(super) struct Front {
    direction: Direction,
    /// How many words of each packet are peeled.
    depths: Vec<u16>,
    levels: Vec<Level>,
    ready: VecDeque<Factor>,
    /// No packet is peeled deeper than this. It rises only when nothing else is left to do.
    limit: u16,
    /// Factors that would take a packet beyond the limit, each with that packet.
    parked: Vec<(Factor, u16)>,
    /// Whether a search failed at the highest limit. Searching again after each new packet would
    /// take quadratic time.
    gave_up: bool,
    steps: Vec<Step>,
    clock: u32,
    /// How many unsolved packets have no word peeled.
    untouched: usize,
    /// How many of the solved packets are taken out of the levels.
    retired: usize,
    in_search: Vec<bool>,
}

impl Front {
    pub(super) fn new(direction: Direction, packets: usize) -> Self {
        Self {
            direction,
            depths: vec![0; packets],
            levels: Vec::new(),
            ready: VecDeque::new(),
            limit: WORDS_PER_LANE.into(),
            parked: Vec::new(),
            gave_up: false,
            steps: vec![Step::default(); packets],
            clock: 0,
            untouched: packets,
            retired: 0,
            in_search: vec![false; packets],
        }
    }

    pub(super) fn direction(&self) -> Direction {
        self.direction
    }

    /// Peels until it finds a closed set, or stalls. It returns the set in the order of its steps,
    /// with the depth of each member. The caller must solve the set before it calls again.
    pub(super) fn advance(
        &mut self,
        graph: &Graph,
        residual: &Residual,
    ) -> Option<Vec<(Pivot, u16)>> {
        self.catch_up(graph, residual);
        loop {
            while self.untouched > 0
                && let Some(factor) = self.ready.pop_front()
            {
                self.peel(graph, factor);
            }
            if self.untouched == 0 {
                let packets = 0..graph.packets() as u16;
                return Some(self.members(packets.filter(|&p| !residual.is_solved(p)).collect()));
            }
            // The packets of a closed set run ahead without end, so they soon reach the limit.
            while self.parked.pop_if(|(_, packet)| residual.is_solved(*packet)).is_some() {}
            let &(_, root) = self.parked.last().filter(|_| !self.gave_up)?;
            if let Some(set) = self.closure(graph, root) {
                return Some(self.members(set));
            }
            if self.limit == MAX_DEPTH {
                self.gave_up = true;
                return None;
            }
            self.limit += u16::from(WORDS_PER_LANE);
            for (factor, packet) in self.parked.drain(..) {
                if !residual.is_solved(packet) {
                    self.levels[factor as usize] = UNWATCHED;
                    self.ready.push_back(factor);
                }
            }
        }
    }

    /// How many words lie before a shifted packet, seen from this end of the longest payload.
    fn offset(&self, shift: u8) -> u16 {
        u16::from(match self.direction {
            Direction::Forward => shift,
            Direction::Backward => MAX_SHIFT * WORDS_PER_LANE - shift,
        })
    }

    /// Where in its factor the first unknown word of an edge's packet lies.
    fn position(&self, edge: Edge) -> u16 {
        self.depths[usize::from(edge.index)] + self.offset(edge.shift)
    }

    /// If one packet alone is unknown at the factor's level, peels it up to the next unknown one.
    fn peel(&mut self, graph: &Graph, factor: Factor) {
        let edges = graph.edges(factor);
        let (mut first, mut second) = (u32::MAX, u32::MAX);
        for (number, &edge) in edges.iter().enumerate() {
            let key = u32::from(self.position(edge)) << 16 | number as u32;
            second = second.min(first.max(key));
            first = first.min(key);
        }
        self.levels[factor as usize] = UNWATCHED;
        if (first >> 16) as u16 >= SOLVED {
            return;
        }

        let Edge { index, shift } = edges[usize::from(first as u16)];
        let depth = ((second >> 16) as u16 - self.offset(shift)).min(self.limit);
        if depth > self.depths[usize::from(index)] {
            self.clock += 1;
            self.steps[usize::from(index)] = Step { factor, time: self.clock, shift };
            self.deepen(graph, index, depth);
        }

        let position = depth + self.offset(shift);
        let count = edges.iter().filter(|&&edge| self.position(edge) == position).count() as u16;
        if count == 1 {
            self.parked.push((factor, index));
        }
        self.levels[factor as usize] = Level { position, count: count.max(2) };
    }

    /// Marks a packet as known to a greater depth, and wakes the factors that were waiting for it.
    fn deepen(&mut self, graph: &Graph, packet: u16, depth: u16) {
        let before = std::mem::replace(&mut self.depths[usize::from(packet)], depth);
        self.untouched -= usize::from(before == 0);
        for link in graph.links(packet) {
            let position = before + self.offset(link.shift());
            let level = &mut self.levels[link.factor() as usize];
            let was_at_level = level.position == position;
            level.count -= u16::from(was_at_level);
            if was_at_level & (level.count == 1) {
                self.ready.push_back(link.factor());
            }
        }
    }

    /// The packets that `root`'s latest step depends on, if each of them has a step too.
    fn closure(&mut self, graph: &Graph, root: u16) -> Option<Vec<u16>> {
        let mut found = vec![root];
        self.in_search[usize::from(root)] = true;
        let mut next = 0;
        let mut closed = true;
        while closed && let Some(&packet) = found.get(next) {
            next += 1;
            for &Edge { index, .. } in graph.edges(self.steps[usize::from(packet)].factor) {
                let depth = self.depths[usize::from(index)];
                if depth != SOLVED && !self.in_search[usize::from(index)] {
                    self.in_search[usize::from(index)] = true;
                    found.push(index);
                    closed &= depth > 0;
                }
            }
        }
        for &packet in &found {
            self.in_search[usize::from(packet)] = false;
        }
        closed.then_some(found)
    }

    fn members(&self, mut packets: Vec<u16>) -> Vec<(Pivot, u16)> {
        packets.sort_by_cached_key(|&packet| self.steps[usize::from(packet)].time);
        let member = |index| {
            let Step { factor, shift, .. } = self.steps[usize::from(index)];
            (Pivot { edge: Edge { index, shift }, factor }, self.depths[usize::from(index)])
        };
        packets.into_iter().map(member).collect()
    }

    /// Takes the graph's new factors in, and the newly solved packets out.
    fn catch_up(&mut self, graph: &Graph, residual: &Residual) {
        self.ready.extend(self.levels.len() as Factor..graph.factors());
        self.levels.resize(graph.factors() as usize, UNWATCHED);
        for pivot in &residual.solved()[self.retired..] {
            self.deepen(graph, pivot.edge.index, SOLVED);
        }
        self.retired = residual.solved().len();
    }
}
