//! The paper's Algorithm 1, with no thought for speed.
//!
//! A shift by whole lanes never moves a bit within its lane. So the fast code is 256 interleaved
//! copies of the paper's code, each made of one bit of every lane, and this decodes one of them.

use zdf_codec::{Code, Edge, LANE, MAX_SHIFT, Packet};

use crate::checks::checks;

/// A packet's bits, and those of its tail, fit in one integer.
pub const MAX_LANES: usize = u128::BITS as usize - MAX_SHIFT as usize;

pub struct Oracle {
    code: Code,
    /// Which bit of each lane.
    bit: u8,
    factors: Vec<(Vec<Edge>, u128)>,
    /// The known bits of each precoded packet, with zeros for the rest.
    values: Vec<u128>,
    unknown: Vec<u128>,
}

impl Oracle {
    pub fn new(code: &Code, bit: u8) -> Self {
        let n = code.precoded_packets();
        let unshifted = |check: Vec<u16>| check.into_iter().map(|index| Edge { index, shift: 0 });
        let checks = checks(code.source_packets()).into_iter();
        Self {
            code: code.clone(),
            bit,
            factors: checks.map(|check| (unshifted(check).collect(), 0)).collect(),
            values: vec![0; n],
            unknown: vec![(1 << (code.packet_len() / LANE)) - 1; n],
        }
    }

    pub fn add(&mut self, packet: &Packet) {
        self.factors.push((packet.edges.clone(), self.bits_of(&packet.payload)));
    }

    /// Runs the decoding process on every edge until nothing changes. Returns whether that
    /// recovered everything.
    pub fn decode(&mut self) -> bool {
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (edges, received) in &self.factors {
                // The factor less the known bits, and where two or more unknown bits remain in it.
                let (mut sum, mut unknown, mut blocked) = (*received, 0, 0);
                for edge in edges {
                    let index = usize::from(edge.index);
                    sum ^= self.values[index] << edge.shift;
                    blocked |= unknown & (self.unknown[index] << edge.shift);
                    unknown |= self.unknown[index] << edge.shift;
                }
                for edge in edges {
                    let index = usize::from(edge.index);
                    let recovered = self.unknown[index] & !(blocked >> edge.shift);
                    self.values[index] |= (sum >> edge.shift) & recovered;
                    self.unknown[index] &= !recovered;
                    changed |= recovered != 0;
                }
            }
        }
        self.unknown.iter().all(|&unknown| unknown == 0)
    }

    /// Whether the recovered source packets are those of `source`.
    pub fn agrees_with(&self, source: &[u8]) -> bool {
        let packets = source.chunks(self.code.packet_len());
        packets.zip(&self.values).all(|(packet, &value)| self.bits_of(packet) == value)
    }

    fn bits_of(&self, bytes: &[u8]) -> u128 {
        let bit = |lane: &[u8]| lane[usize::from(self.bit / 8)] >> (self.bit % 8) & 1;
        bytes.chunks(LANE).rev().fold(0, |bits, lane| bits << 1 | u128::from(bit(lane)))
    }
}
