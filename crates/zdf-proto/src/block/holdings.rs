//! Sorting out what a receiver has of one block.

use super::chunk::Entry;
use super::packet::{AnyPacket, RepairableBlock};
use super::source_set::SourceSet;

/// Whether a block is being sent source first, as far as a receiver can tell. The fountain code
/// gives small blocks a few source packets too.
pub(crate) fn is_source_first(k: u16, source_packets: u16, has_repair: bool) -> bool {
    has_repair || source_packets > k.div_ceil(8)
}

pub(crate) struct Holdings<'a> {
    /// All the source packets, whether they lie in their place or not.
    pub(crate) source: SourceSet,
    pub(crate) has_placed: bool,
    /// The source packets that do not.
    pub(crate) loose: Vec<(u16, &'a [u8])>,
    /// All other packets, in the order in which they came.
    pub(crate) coded: Vec<AnyPacket<'a>>,
    k: u16,
}

impl<'a> Holdings<'a> {
    pub(crate) fn of(block: RepairableBlock, entries: impl Iterator<Item = Entry<'a>>) -> Self {
        let k = block.source_packets;
        let (source, loose, coded) = (SourceSet::new(k), Vec::new(), Vec::new());
        let mut all = Self { source, has_placed: false, loose, coded, k };
        for entry in entries {
            match entry {
                Entry::Packet(packet) => match packet.source_index(block) {
                    Some(index) if all.source.insert(index) => {
                        all.loose.push((index, packet.payload()))
                    }
                    Some(_) => {}
                    None => all.coded.push(packet),
                },
                Entry::Placed(placed) => {
                    all.has_placed = true;
                    placed.indices(k).for_each(|index| _ = all.source.insert(index));
                }
            }
        }
        all
    }

    pub(crate) fn has_repair(&self) -> bool {
        self.coded.iter().any(|packet| matches!(packet, AnyPacket::Repair(_)))
    }

    pub(crate) fn is_source_first(&self) -> bool {
        self.has_placed || is_source_first(self.k, self.source.len(), self.has_repair())
    }

    pub(crate) fn len(&self) -> usize {
        usize::from(self.source.len()) + self.coded.len()
    }
}
