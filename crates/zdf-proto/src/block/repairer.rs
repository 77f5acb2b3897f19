//! Working out the source packets that a block is missing.

use zdf_codec::repair::{Planner, Schedule};

use super::fast_code;
use super::holdings::Holdings;
use super::packet::AnyPacket;
use crate::{BlockNo, Geometry};

/// Remembers how far it got, so that another attempt with more packets repeats little.
pub(crate) struct Repairer {
    planner: Planner,
    /// How many source packets the planner began with.
    source_packets: u16,
    /// For each coded packet so far, whether the planner took it.
    taken: Vec<bool>,
}

/// What a block lacks after an attempt that fell short.
#[derive(Clone, Copy)]
pub(crate) struct Shortfall {
    /// About how many more repair packets must arrive.
    pub(crate) packets: u16,
    /// The source packets that are neither here nor solved.
    pub(crate) missing: u16,
}

impl Repairer {
    pub(crate) fn new(geometry: &Geometry, block: BlockNo, holdings: &Holdings<'_>) -> Self {
        let is_known = |index| holdings.source.contains(index as u16);
        let planner = Planner::new(&fast_code(geometry, block), is_known);
        Self { planner, source_packets: holdings.source.len(), taken: Vec::new() }
    }

    /// Whether `holdings` differ from those of the last attempt only by further coded packets.
    pub(crate) fn goes_on_with(&self, holdings: &Holdings<'_>) -> bool {
        self.source_packets == holdings.source.len() && self.taken.len() <= holdings.coded.len()
    }

    /// How many packets it has taken, source packets included.
    pub(crate) fn packets(&self) -> usize {
        usize::from(self.source_packets) + self.planner.packets()
    }

    /// The schedule that fills in the block, and the payloads to replay it on.
    pub(crate) fn plan<'a>(
        &mut self,
        holdings: &Holdings<'a>,
    ) -> Result<(Schedule, Vec<&'a [u8]>), Shortfall> {
        if self.planner.missing() > 0 {
            let fresh = &holdings.coded[self.taken.len()..];
            let taken: Vec<_> = fresh.iter().map(|&packet| self.add(packet)).collect();
            self.taken.extend(taken);
        }
        let Some(schedule) = self.planner.plan() else {
            let [packets, missing] = [self.planner.shortfall(), self.planner.missing()];
            return Err(Shortfall { packets: packets as u16, missing: missing as u16 });
        };
        let taken = holdings.coded.iter().zip(&self.taken).filter(|&(_, &taken)| taken);
        Ok((schedule, taken.map(|(packet, _)| packet.payload()).collect()))
    }

    /// A packet that is unsound, or beyond the planner's bounds, is left out.
    fn add(&mut self, packet: AnyPacket<'_>) -> bool {
        match packet {
            AnyPacket::Repair(packet) => self.planner.add_repair(packet.header).is_ok(),
            AnyPacket::Output(packet) => {
                self.planner.add_output(&packet.edges().collect::<Vec<_>>()).is_ok()
            }
        }
    }
}
