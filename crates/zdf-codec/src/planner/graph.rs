//! The factor graph, readable from both sides and cheap to grow.

use std::ops::Range;

use crate::{Code, Edge};

/// A factor's number: the precode's checks come first, then the output packets as they were added.
pub(crate) type Factor = u32;

/// Enough for the repair code, which counts shifts in words.
const SHIFT_BITS: u32 = 8;

/// An edge as its precoded packet sees it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Link(u32);

impl Link {
    pub(crate) fn factor(self) -> Factor {
        self.0 >> SHIFT_BITS
    }

    pub(crate) fn shift(self) -> u8 {
        (self.0 % (1 << SHIFT_BITS)) as u8
    }
}

/// Room for a packet's first links. The tuned code averages between six and seven.
const FIRST_LINKS: usize = 8;

#[derive(Clone, Debug)]
pub(crate) struct Graph {
    edges: Vec<Edge>,
    /// Where each factor's edges start, and where the last one's end.
    starts: Vec<u32>,
    /// Every packet's links in one arena. A full list moves to the end, with twice the room.
    links: Vec<Link>,
    lists: Vec<List>,
}

#[derive(Clone, Copy, Debug)]
struct List {
    start: u32,
    len: u32,
}

impl List {
    fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

impl Graph {
    /// The graph of the precode alone.
    pub(crate) fn new(code: &Code) -> Self {
        let mut graph = Self::empty(code.precoded_packets());
        for check in code.precode().checks() {
            graph.add(check);
        }
        graph
    }

    /// A graph of `n` packets and no factors.
    pub(crate) fn empty(n: usize) -> Self {
        let mut links = Vec::with_capacity(2 * n * FIRST_LINKS);
        links.resize(n * FIRST_LINKS, Link::default());
        Self {
            edges: Vec::with_capacity(n * FIRST_LINKS),
            starts: vec![0],
            links,
            lists: (0..n).map(|at| List { start: (at * FIRST_LINKS) as u32, len: 0 }).collect(),
        }
    }

    pub(crate) fn add(&mut self, edges: &[Edge]) {
        let factor = self.factors();
        self.edges.extend_from_slice(edges);
        for edge in edges {
            let list = &mut self.lists[usize::from(edge.index)];
            if list.len as usize >= FIRST_LINKS && list.len.is_power_of_two() {
                let start = self.links.len();
                self.links.extend_from_within(list.range());
                self.links.resize(start + 2 * list.len as usize, Link::default());
                list.start = start as u32;
            }
            self.links[list.range().end] = Link(factor << SHIFT_BITS | u32::from(edge.shift));
            list.len += 1;
        }
        self.starts.push(self.edges.len() as u32);
    }

    pub(crate) fn packets(&self) -> usize {
        self.lists.len()
    }

    pub(crate) fn factors(&self) -> Factor {
        (self.starts.len() - 1) as Factor
    }

    pub(crate) fn edges(&self, factor: Factor) -> &[Edge] {
        let [start, end] = [factor, factor + 1].map(|at| self.starts[at as usize] as usize);
        &self.edges[start..end]
    }

    pub(crate) fn links(&self, packet: u16) -> &[Link] {
        &self.links[self.lists[usize::from(packet)].range()]
    }
}
