//! The blocks of a stream that have yet to be written, in bounded memory.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::collector::Collector;
use crate::Rejected;
use crate::block::packet::AnyPacket;
use crate::stream::description::Layout;
use crate::stream::{WINDOW_BLOCKS, WINDOW_BYTES};
use crate::wire::control::LACKS_PER_REPORT;
use crate::wire::stream::{Address, Lack};

/// A sender's whole window, with the repair for a third of it.
const MAX_BYTES: usize = WINDOW_BYTES * 3 / 2;
/// A sender that does not wait for this host may be ahead by more than its own window.
const MAX_AHEAD: u64 = 8 * WINDOW_BLOCKS as u64;
/// A job takes blocks until it has this much: enough to keep the sink busy until the loop's next
/// turn, and little enough that the sender soon hears of it.
const JOB_BYTES: usize = 4 << 20;
/// The memory of so many blocks is kept for the next ones.
const MAX_SPARE: usize = 4;

/// Blocks with their numbers, in rising order.
pub(super) type Blocks = Vec<(u64, Collector)>;

pub(super) struct Assembly {
    layout: Layout,
    blocks: BTreeMap<u64, Collector>,
    /// The first block that no job has had.
    next: u64,
    /// The sender has forgotten the blocks before the first, and begun those before the second.
    oldest: u64,
    begun: u64,
    /// The memory of `blocks`, and that of the blocks that a job has.
    bytes: usize,
    lent_bytes: usize,
    /// The packets that have been of use.
    taken: u64,
    spare: Vec<Vec<u8>>,
}

impl Assembly {
    pub(super) fn new(layout: Layout) -> Self {
        let (blocks, spare) = Default::default();
        Self {
            layout,
            blocks,
            next: 0,
            oldest: 0,
            begun: 0,
            bytes: 0,
            lent_bytes: 0,
            taken: 0,
            spare,
        }
    }

    pub(super) fn taken(&self) -> u64 {
        self.taken
    }

    pub(super) fn add(&mut self, address: Address, packet: AnyPacket<'_>) -> Result<(), Rejected> {
        // After a long gap, the blocks that are on the air are far from the next one to write.
        let first = self.next.max(self.oldest);
        let ahead = address.blocks_after(first);
        let Some(number) = first.checked_add(ahead).filter(|_| ahead < MAX_AHEAD) else {
            return Ok(());
        };
        if !self.has_room_for(number) {
            return Err(Rejected::Overload);
        }
        let block = match self.blocks.entry(number) {
            Entry::Occupied(known) if known.get().is_ready() => return Ok(()),
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let code = self.layout.code(address.len).ok_or(Rejected::Malformed)?;
                let block = new.insert(Collector::new(code, address.len));
                self.bytes += block.bytes();
                block
            }
        };
        self.begun = self.begun.max(number.saturating_add(1));
        let (bytes, packets) = (block.bytes(), block.packets());
        block.add(address.len, packet, |len| {
            self.spare.pop_if(|spare| spare.len() == len).unwrap_or_else(|| vec![0; len])
        });
        self.bytes += block.bytes() - bytes;
        self.taken += (block.packets() - packets) as u64;
        if block.is_hopeless() && !block.is_ready() {
            self.discard(number);
        }
        Ok(())
    }

    /// The block that all others wait for may pass the bound, or nothing would ever free memory.
    fn has_room_for(&self, number: u64) -> bool {
        self.bytes + self.lent_bytes < MAX_BYTES || number == self.next && self.lent_bytes == 0
    }

    fn discard(&mut self, number: u64) {
        if let Some(block) = self.blocks.remove(&number) {
            self.bytes -= block.bytes();
            self.taken -= block.packets() as u64;
        }
    }

    /// Follows the sender's window. What it has forgotten gets no more packets.
    pub(super) fn follow(&mut self, oldest: u64, begun: u64) {
        let newly_forgotten = self.blocks.range(self.oldest..oldest.max(self.oldest));
        let lost =
            newly_forgotten.filter(|(_, block)| !block.is_ready()).map(|(&number, _)| number);
        lost.collect::<Vec<_>>().into_iter().for_each(|number| self.discard(number));
        (self.oldest, self.begun) = (self.oldest.max(oldest), self.begun.max(begun));
    }

    /// Whether any of the stream may have been written.
    pub(super) fn has_lent(&self) -> bool {
        self.next > 0
    }

    /// Whether the next block to write has been sent, and needs more packets.
    pub(super) fn is_missing_next(&self) -> bool {
        self.next < self.begun && !self.blocks.get(&self.next).is_some_and(Collector::is_ready)
    }

    /// Whether every block that has been begun is ready, or has been lent.
    pub(super) fn is_whole(&self) -> bool {
        let ready = self.blocks.values().filter(|block| block.is_ready()).count() as u64;
        self.next.saturating_add(ready) >= self.begun
    }

    /// Whether the next block to write will never be ready.
    pub(super) fn is_at_gap(&self) -> bool {
        self.next < self.oldest && !self.blocks.contains_key(&self.next)
    }

    /// Goes on with the first block that is not lost.
    pub(super) fn skip_gap(&mut self) {
        self.next = self.blocks.keys().next().map_or(self.oldest, |&first| first.min(self.oldest));
    }

    /// The next blocks to write, if they are ready. Only one job may have any.
    pub(super) fn lend(&mut self) -> Blocks {
        let mut blocks = Vec::new();
        while self.lent_bytes < JOB_BYTES
            && let Some(first) = self.blocks.first_entry()
            && *first.key() == self.next
            && first.get().is_ready()
        {
            let bytes = first.get().bytes();
            (self.bytes, self.lent_bytes) = (self.bytes - bytes, self.lent_bytes + bytes);
            blocks.push(first.remove_entry());
            self.next = self.next.saturating_add(1);
        }
        blocks
    }

    /// Takes a job's blocks back. Any from the `spoiled` one on have not been written.
    pub(super) fn take_back(&mut self, blocks: Blocks, spoiled: Option<u64>) {
        self.lent_bytes = 0;
        for (number, block) in blocks {
            if spoiled.is_some_and(|spoiled| number >= spoiled) {
                self.bytes += block.bytes();
                self.blocks.insert(number, block);
            } else if self.spare.len() < MAX_SPARE {
                let is_full = |buffer: &Vec<u8>| buffer.len() >= self.layout.full_len();
                self.spare.extend(Some(block.into_buffer()).filter(is_full));
            }
        }
        if let Some(spoiled) = spoiled {
            self.discard(spoiled);
            self.next = spoiled;
        }
    }

    /// What the first blocks need, for a report that counts from block `passed`.
    pub(super) fn lacks(&mut self, passed: u64) -> Vec<Lack> {
        let first = self.next.max(self.oldest);
        let numbers = (first..self.begun).take(WINDOW_BLOCKS);
        let lack = |number: u64| {
            let ahead = number.checked_sub(passed)?.try_into().ok()?;
            let has_room = self.has_room_for(number);
            let (packets, known) = match self.blocks.get_mut(&number) {
                Some(block) if block.is_ready() => return None,
                Some(block) => block.lack(),
                None => (u16::MAX, 0),
            };
            has_room.then_some(Lack { ahead, packets, known })
        };
        numbers.filter_map(lack).take(LACKS_PER_REPORT).collect()
    }
}
