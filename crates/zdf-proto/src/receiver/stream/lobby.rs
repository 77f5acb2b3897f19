//! The streams that a receiver hears and is not taking.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Rejected;
use crate::ids::PublicationId;
use crate::wire::data::Packet;
use crate::wire::stream::{Address, Tag};

/// Past this many, the oldest is looked at again.
const MAX_DISMISSED: usize = 256;
/// A new stream may cost a check of its signature, so only so many get one in this time.
const LOOKS: (u32, Duration) = (64, Duration::from_millis(100));
/// A one-way sender does not wait until its announcement has been heard. So the latest packets of
/// a stream's first blocks are kept, up to this many bytes.
const EARLY_BLOCKS: u64 = 64;
const MAX_EARLY_BYTES: usize = 2 << 20;
/// What it takes to keep a packet, besides its bytes.
const KEEPING_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Lobby {
    dismissed: VecDeque<PublicationId>,
    early: VecDeque<(Address, Box<[u8]>)>,
    early_bytes: usize,
    /// When the present count of looks began, and the count.
    looks: Option<(Instant, u32)>,
}

impl Lobby {
    pub(super) fn is_dismissed(&self, stream: PublicationId) -> bool {
        self.dismissed.contains(&stream)
    }

    /// Takes no more notice of a stream.
    pub(super) fn dismiss(&mut self, stream: PublicationId) {
        self.dismissed.truncate(MAX_DISMISSED - 1);
        self.dismissed.push_front(stream);
        self.take_early(stream);
    }

    /// Counts a look at a new stream, if there is time for one.
    pub(super) fn admit(&mut self, now: Instant) -> Result<(), Rejected> {
        self.looks.take_if(|&mut (since, _)| now - since >= LOOKS.1);
        let (_, looks) = self.looks.get_or_insert((now, 0));
        *looks += 1;
        if *looks <= LOOKS.0 { Ok(()) } else { Err(Rejected::Overload) }
    }

    pub(super) fn keep(&mut self, address: Address, packet: Packet<'_>) {
        let is_dismissed = || self.dismissed.iter().any(|&stream| Tag::of(stream) == address.tag);
        if address.blocks_after(0) >= EARLY_BLOCKS || is_dismissed() {
            return;
        }
        self.early_bytes += KEEPING_BYTES + packet.as_bytes().len();
        self.early.push_back((address, packet.as_bytes().into()));
        while self.early_bytes > MAX_EARLY_BYTES
            && let Some((_, oldest)) = self.early.pop_front()
        {
            self.early_bytes -= KEEPING_BYTES + oldest.len();
        }
    }

    /// The packets that came before a stream's announcement.
    pub(super) fn take_early(&mut self, stream: PublicationId) -> VecDeque<(Address, Box<[u8]>)> {
        let own;
        let all = std::mem::take(&mut self.early).into_iter();
        (own, self.early) = all.partition(|(address, _)| address.tag == Tag::of(stream));
        self.early_bytes = self.early.iter().map(|(_, it)| KEEPING_BYTES + it.len()).sum();
        own
    }
}
