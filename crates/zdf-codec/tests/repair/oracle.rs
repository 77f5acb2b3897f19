//! The plain reference decoder, with no thought for speed.
//!
//! Each byte of each payload is an equation on bytes of the packets. It keeps solving any equation
//! that has one unknown byte left.

use zdf_codec::repair::Header;
use zdf_codec::{Code, Edge, LANE};

use crate::checks::checks;
use crate::dealing::members;

pub struct Oracle {
    code: Code,
    /// The bytes of each precoded packet, as far as they are known.
    packets: Vec<Vec<Option<u8>>>,
    /// Each unsolved equation's sum, and its terms as a packet and a place in it.
    equations: Vec<(u8, Vec<(usize, usize)>)>,
}

impl Oracle {
    /// `block` holds the source packets that `known` marks.
    pub fn new(code: &Code, block: &[u8], known: &[bool]) -> Self {
        let len = code.packet_len();
        let mut packets = vec![vec![None; len]; code.precoded_packets()];
        for index in (0..known.len()).filter(|&index| known[index]) {
            packets[index] = block[index * len..][..len].iter().copied().map(Some).collect();
        }
        let mut oracle = Self { code: code.clone(), packets, equations: Vec::new() };
        for check in checks(code.source_packets()) {
            let terms: Vec<_> = check.into_iter().map(|index| (index.into(), 0)).collect();
            oracle.add(&terms, &vec![0; len]);
        }
        oracle
    }

    pub fn add_repair(&mut self, header: Header, payload: &[u8]) {
        self.add(&members(self.code.source_packets(), header), payload);
    }

    pub fn add_output(&mut self, edges: &[Edge], payload: &[u8]) {
        let term = |edge: &Edge| (edge.index.into(), usize::from(edge.shift) * LANE);
        self.add(&edges.iter().map(term).collect::<Vec<_>>(), payload);
    }

    /// `payload` is the sum of these packets, each shifted by so many bytes.
    fn add(&mut self, packets: &[(usize, usize)], payload: &[u8]) {
        for (position, &sum) in payload.iter().enumerate() {
            let terms = packets.iter().filter_map(|&(index, shift)| {
                let at = position.checked_sub(shift).filter(|&at| at < self.code.packet_len())?;
                Some((index, at))
            });
            self.equations.push((sum, terms.collect()));
        }
    }

    /// The source, if the equations so far give all of it.
    pub fn decode(&mut self) -> Option<Vec<u8>> {
        let mut changed = true;
        while std::mem::take(&mut changed) {
            self.equations.retain_mut(|(sum, terms)| {
                terms.retain(|&(index, at)| {
                    self.packets[index][at].inspect(|byte| *sum ^= byte).is_none()
                });
                if let [(index, at)] = terms[..] {
                    self.packets[index][at] = Some(*sum);
                    changed = true;
                }
                terms.len() > 1
            });
        }
        self.packets[..self.code.source_packets()].iter().flatten().copied().collect()
    }
}
