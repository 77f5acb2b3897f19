//! The blocks that a stream's sender keeps, and which packets of them go next.

use std::collections::VecDeque;
use std::time::Instant;

use zdf_codec::repair::Policy;

use super::spread::Spread;
use crate::sender::demand::Need;
use crate::sender::packets::Kind;
use crate::stream::{Block, WINDOW_BLOCKS, WINDOW_BYTES};
use crate::wire::stream::Mark;

/// Blocks that take turns are all finished at about the same time. So they fill half the window at
/// most, and the next ones are read meanwhile.
const MAX_INTERLEAVED_BYTES: usize = WINDOW_BYTES / 2;

/// A block, and what has been sent and asked of it.
pub(super) struct Slot {
    pub(super) block: Block,
    /// The packets that have been ordered.
    sent: u64,
    /// The next source packet, while they are going out in order.
    pass: Option<u32>,
    /// A host cannot know what it lacks until so many packets have passed it.
    settled_at: u64,
    /// The count that would satisfy all hosts, and by what means.
    demand: Option<(u64, Need)>,
    policy: Policy,
    spread: Option<Spread>,
    last_turn: u64,
}

impl Slot {
    pub(super) fn source_packets(&self) -> u32 {
        self.block.code.source_packets() as u32
    }

    /// Notes that a host needs `packets` more than it had when `in_flight` were on their way to it.
    pub(super) fn request(&mut self, packets: u64, in_flight: u64, need: Need) {
        let base = self.sent.saturating_sub(in_flight);
        if base >= self.settled_at && base + packets > self.sent {
            let (target, most) = self.demand.unwrap_or((0, need));
            self.demand = Some((target.max(base + packets), most.max(need)));
        }
    }

    fn start_pass(&mut self) {
        (self.pass, self.demand) = (Some(0), None);
        self.settled_at = self.sent + u64::from(self.source_packets());
    }

    /// Source packets that are due, or packets that a host has asked for.
    fn take_asked(&mut self, limit: u32) -> Option<(Kind, u32)> {
        self.demand.take_if(|&mut (target, _)| target <= self.sent);
        if let Some((_, Need::Source)) = self.demand {
            self.start_pass();
        }
        if let Some(first) = self.pass {
            let left = self.source_packets() - first;
            self.pass = (limit < left).then_some(first + limit);
            return Some((Kind::Source { first: first as u16 }, left.min(limit)));
        }
        let (target, need) = self.demand?;
        let count = (target - self.sent).min(limit.into()) as u32;
        let headers = match need {
            Need::Repair { missing } => self.policy.take(missing.into(), count as usize),
            _ => None,
        };
        Some((headers.map_or(Kind::Output, Kind::Repair), count))
    }
}

#[derive(Default)]
pub(super) struct Window {
    slots: VecDeque<Slot>,
    bytes: usize,
    /// The start of the first slot, or of the next block if there is none.
    oldest: Mark,
    /// How many blocks have had a packet ordered.
    begun: u64,
    has_last: bool,
    turns: u64,
}

impl Window {
    pub(super) fn oldest(&self) -> Mark {
        self.oldest
    }

    pub(super) fn begun(&self) -> u64 {
        self.begun
    }

    pub(super) fn has_room(&self) -> bool {
        !self.has_last && self.bytes < WINDOW_BYTES && self.slots.len() < WINDOW_BLOCKS
    }

    /// Whether a block has yet to have its first packet ordered.
    pub(super) fn has_backlog(&self) -> bool {
        self.slots.back().is_some_and(|slot| slot.sent == 0)
    }

    /// Whether the whole stream has been sent and forgotten.
    pub(super) fn is_spent(&self) -> bool {
        self.has_last && self.slots.is_empty()
    }

    /// Without a `spread`, the block's source packets go out once.
    pub(super) fn push(&mut self, block: Block, spread: Option<Spread>, seed: u16) {
        self.bytes += block.code.source_len();
        self.has_last = block.header.is_last;
        let first_packets = match &spread {
            Some(spread) => spread.quota().into(),
            None => block.code.source_packets() as u64,
        };
        self.slots.push_back(Slot {
            sent: 0,
            pass: spread.is_none().then_some(0),
            settled_at: first_packets,
            demand: None,
            policy: Policy::new(&block.code, seed),
            spread,
            last_turn: 0,
            block,
        });
    }

    pub(super) fn get_mut(&mut self, number: u64) -> Option<&mut Slot> {
        self.slots.get_mut(number.checked_sub(self.oldest.block)?.try_into().ok()?)
    }

    /// Gives up the oldest block, if it has had its due and is one of the first `passed`.
    pub(super) fn pop(&mut self, passed: u64) -> Option<Block> {
        let slot = self.slots.front().filter(|_| self.oldest.block < passed.min(self.begun))?;
        if !slot.spread.as_ref().is_none_or(Spread::is_finished) {
            return None;
        }
        let Slot { block, .. } = self.slots.pop_front()?;
        self.bytes -= block.code.source_len();
        self.oldest.block += 1;
        self.oldest.offset += u64::from(block.header.len);
        Some(block)
    }

    /// At most `limit` packets. The oldest block that a host lacks comes first, since it holds up
    /// both that host's output and the window. Blocks with a fixed amount take turns with so many
    /// others as have `depth` packets together.
    pub(super) fn take(
        &mut self,
        now: Instant,
        limit: u32,
        depth: u64,
    ) -> Option<(&Block, Kind, u32)> {
        let asked = |(at, slot): (usize, &mut Slot)| Some((at, slot.take_asked(limit)?));
        let asked = self.slots.iter_mut().enumerate().find_map(asked);
        let (at, (kind, count)) = asked.or_else(|| {
            let at = self.next_in_turn(now, depth)?;
            Some((at, self.slots[at].spread.as_mut()?.take(now, limit)))
        })?;
        self.turns += 1;
        self.begun = self.begun.max(self.oldest.block + at as u64 + 1);
        let slot = &mut self.slots[at];
        (slot.sent, slot.last_turn) = (slot.sent + u64::from(count), self.turns);
        Some((&slot.block, kind, count))
    }

    fn next_in_turn(&mut self, now: Instant, depth: u64) -> Option<usize> {
        let (mut packets, mut bytes, mut longest_waiting) = (0, 0, None);
        for (at, slot) in self.slots.iter_mut().enumerate() {
            let spread = slot.spread.as_mut()?;
            if spread.room(now) == 0 {
                continue;
            }
            let candidate = (slot.last_turn, at);
            longest_waiting = Some(longest_waiting.unwrap_or(candidate).min(candidate));
            packets += u64::from(spread.quota());
            bytes += slot.block.len;
            if packets >= depth || bytes >= MAX_INTERLEAVED_BYTES {
                break;
            }
        }
        longest_waiting.map(|(_, at)| at)
    }

    /// When a block that waits out an outage goes on.
    pub(super) fn resumes_at(&self) -> Option<Instant> {
        self.slots.iter().filter_map(|slot| slot.spread.as_ref()?.resumes_at()).min()
    }
}
