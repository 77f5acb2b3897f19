//! The sender's choice of rounds. None of this is wire format, since packets carry their headers.

use super::{Header, Headers};
use crate::Code;

/// About how many repair packets must arrive to make up for `missing` source packets, in rounds
/// that are sized for that many. Fewer than `missing` never do.
pub fn expected_packets(missing: usize) -> usize {
    missing + missing.isqrt() / 3
}

/// [`Policy::suits`], for a block of so many source packets.
pub fn suits(source_packets: usize, missing: usize) -> bool {
    missing <= source_packets - source_packets.div_ceil(16)
}

/// How many groups a round has for a receiver that lacks `missing` packets.
///
/// More missing packets in each group waste fewer repair packets, and take more rounds, each of
/// which both ends pay for with a pass over the block. The waste is a share of `missing`, so the
/// passes are worth more the more is missing.
pub(super) fn groups_for(missing: usize) -> u16 {
    let per_group = match missing {
        ..256 => 4,
        256..512 => 5,
        _ => 6,
    };
    (missing / per_group).clamp(1, Header::MAX_GROUPS.into()) as u16
}

/// Says which repair packets of one block to send next.
#[derive(Clone, Debug)]
pub struct Policy {
    source_packets: usize,
    seed: u16,
    /// The next header, and the number of missing packets that its round is sized for.
    round: Option<(Header, usize)>,
}

impl Policy {
    /// A policy that has sent nothing yet. `seed` should be random, so that two senders' packets
    /// differ, as do those of two policies for one block.
    pub fn new(code: &Code, seed: u16) -> Self {
        Self { source_packets: code.source_packets(), seed, round: None }
    }

    /// Whether repair packets serve a receiver that lacks `missing` source packets better than
    /// output packets do. They do unless it lacks more than fifteen sixteenths of the block.
    pub fn suits(&self, missing: usize) -> bool {
        suits(self.source_packets, missing)
    }

    /// The next `count` repair packets, or `None` if output packets [suit](Self::suits) better.
    ///
    /// `missing` is the largest [`Planner::missing`](super::Planner::missing) among the receivers
    /// that now ask for the block. Those that lack less finish on the way, or else report the few
    /// packets that they are left with, and then get small rounds that are sure to reach them.
    pub fn take(&mut self, missing: usize, count: usize) -> Option<Headers> {
        if !self.suits(missing) {
            return None;
        }
        let (next, sized_for) = match self.round {
            // A whole round reaches every packet, so it goes on while its size is about right.
            Some((next, size)) if (size * 2 / 3..=size * 5 / 4).contains(&missing) => (next, size),
            round => {
                let seed = round.map_or(self.seed, |(next, _)| next.seed().wrapping_add(1));
                (Header::new(seed, groups_for(missing), 0).ok()?, missing)
            }
        };
        self.round = Some((next.advanced(count), sized_for));
        Some(Headers { next, left: count })
    }
}
