//! Choosing the packets that answer a demand: source, repair or output.

use std::collections::VecDeque;

use zdf_codec::repair::Policy;

use super::demand::{Ability, Demand, Due, Need};
use super::packets::{Kind, Packets};
use super::tally::Tally;
use crate::block::fast_code;
use crate::{BlockNo, Geometry};

/// Few blocks are under repair at once. To forget one only cuts its present round short.
const POLICIES_KEPT: usize = 64;

/// The source packets of one block, going out in order.
#[derive(Clone, Copy)]
struct SourcePass {
    block: BlockNo,
    next: u32,
}

pub(super) struct Responder {
    geometry: Geometry,
    pass: Option<SourcePass>,
    /// Newest first.
    policies: VecDeque<(BlockNo, Policy)>,
    /// Goes up by an odd step for each policy, so that their rounds differ.
    seed: u16,
}

impl Responder {
    pub(super) fn new(geometry: Geometry, seed: u16) -> Self {
        Self { geometry, pass: None, policies: VecDeque::new(), seed }
    }

    /// Whether a block's source packets are going out.
    pub(super) fn is_in_pass(&self) -> bool {
        self.pass.is_some()
    }

    /// At most `limit` packets that some host needs, of the kinds that `ability` allows.
    pub(super) fn next(
        &mut self,
        demand: &mut Demand,
        tally: &mut Tally,
        ability: Ability,
        limit: u32,
    ) -> Option<Packets> {
        let is_over = |pass: &mut SourcePass| {
            ability != Ability::AllKinds || demand.needs_pass(pass.block) == Some(false)
        };
        if let Some(pass) = self.pass.take_if(is_over) {
            tally.cut_pass_short(pass.block);
        }
        let top_up = demand.next_top_up(&self.geometry, tally);
        // A pass goes before the hosts with heavy loss, as the requests that started it would.
        let top_up = top_up.filter(|_| self.pass.is_none() || !demand.is_all_heavy_loss());
        if let (None, Some(pass)) = (top_up, self.pass) {
            return demand.needs_pass(pass.block).map(|_| self.go_on(pass, limit));
        }
        let Due { block, packets, need } = top_up.or_else(|| demand.next_in_turn(tally))?;
        let count = packets.min(limit.into()) as u32;
        let kind = match need {
            Need::Source if ability == Ability::AllKinds => {
                demand.start_pass(block);
                tally.start_pass(block, self.geometry.source_packets(block));
                return Some(self.go_on(SourcePass { block, next: 0 }, limit));
            }
            Need::Repair { missing } if ability != Ability::OutputOnly => {
                let headers = self.policy(block).take(missing.into(), count as usize);
                headers.map_or(Kind::Output, Kind::Repair)
            }
            _ => Kind::Output,
        };
        Some(Packets { block, count, kind })
    }

    fn go_on(&mut self, SourcePass { block, next }: SourcePass, limit: u32) -> Packets {
        let left = self.geometry.source_packets(block) - next;
        let count = left.min(limit);
        self.pass = (count < left).then_some(SourcePass { block, next: next + count });
        Packets { block, count, kind: Kind::Source { first: next as u16 } }
    }

    fn policy(&mut self, block: BlockNo) -> &mut Policy {
        let at = self.policies.iter().position(|(own, _)| *own == block).unwrap_or_else(|| {
            self.seed = self.seed.wrapping_add(0x9e37);
            self.policies.truncate(POLICIES_KEPT - 1);
            let policy = Policy::new(&fast_code(&self.geometry, block), self.seed);
            self.policies.push_front((block, policy));
            0
        });
        &mut self.policies[at].1
    }
}
