//! Output packets that cover the precoded packets evenly, for a sender that hears no reports.

use rand::Rng;

use crate::splitmix::SplitMix64;
use crate::{Code, Edge, Sampler};

/// A smaller block needs packets of low degree, and stalls for other reasons.
const FEWEST_PACKETS: usize = 64;

/// How often a sweep passes over the block. Only heavy loss calls for more packets, and what it
/// leaves of them is close to independent, which a [`Sampler`] is tuned for.
const PASSES: u64 = 2;

/// One packet in this many has no third edge. That saves a full block about five packets, and still
/// lets the third edges pass over the whole block in what is sent for 20% loss.
const SHORT_EVERY: u64 = 6;

/// Draws a block's output packets by number, so that together they name every precoded packet
/// about equally often. Any decoder takes them, and they fit in [`EDGE_ROOM`](crate::EDGE_ROOM).
///
/// A [`Sampler`]'s independent packets leave 3% of the precoded packets untouched. About one block
/// in 10,000 then stalls on a few that the precode cannot tell apart, until some packet happens to
/// name one. That is cheap where the receiver can ask for more, and fatal where the number of
/// packets is fixed in advance. At 20% loss, a sweep makes it a thousand times rarer.
#[derive(Clone, Debug)]
pub struct Sweep {
    precoded_packets: u32,
    seed: u64,
    /// The number of the first packet that `sampler` draws.
    end: u64,
    sampler: Sampler,
}

impl Sweep {
    /// A sweep over one block. `seed` should be random, and differ between blocks and senders.
    pub fn new(code: &Code, seed: u64) -> Self {
        let n = code.precoded_packets() as u32;
        let end = if code.source_packets() < FEWEST_PACKETS { 0 } else { PASSES * u64::from(n) };
        Self { precoded_packets: n, seed, end, sampler: Sampler::tuned(code) }
    }

    /// Appends the edges of one output packet to `edges`.
    ///
    /// `number` counts the block's packets from 0. They may be drawn in any order and on any
    /// thread, but the same number may give the same packet again. Packets beyond about 2*k*, and
    /// all those of a very small block, are the tuned [`Sampler`]'s and come from `rng`.
    pub fn draw(&self, number: u64, rng: &mut impl Rng, edges: &mut Vec<Edge>) {
        if number >= self.end {
            return self.sampler.draw(rng, edges);
        }
        let start = edges.len();
        let mut add = |slot, position, shift| {
            let index = self.index(slot, position);
            if edges[start..].iter().all(|edge| edge.index != index) {
                edges.push(Edge { index, shift });
            }
        };
        // Each slot keeps one shift, which needs far fewer packets than mixing them does.
        add(0, number, 0);
        add(1, number, 1);
        if !(number + 1).is_multiple_of(SHORT_EVERY) {
            add(2, number - number / SHORT_EVERY, 0);
        }
    }

    /// Each of a packet's three slots runs through the precoded packets, in a new order each time.
    fn index(&self, slot: u64, position: u64) -> u16 {
        let n = self.precoded_packets;
        let (pass, mut index) = (position / u64::from(n), (position % u64::from(n)) as u32);
        let keys = SplitMix64(self.seed ^ SplitMix64(pass << 2 | slot).next()).next();

        // Each step permutes the numbers of this many bits. Repeating them until the result is
        // below `n` permutes those below `n`.
        let bits = n.next_power_of_two().ilog2();
        loop {
            for key in [keys, keys >> 16, keys >> 32, keys >> 48] {
                index = (index ^ key as u32).wrapping_mul(0x9e37_79b5) % (1 << bits);
                index ^= index >> (bits / 2);
            }
            if index < n {
                return index as u16;
            }
        }
    }
}
