//! The memory into which datagrams are received, and from which they are handed out in place.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;

use super::sys::{self, MAX_MESSAGES, Message};

/// Any message may turn out to be a batch of 64 KiB; only the pages that are written take memory.
/// The extra 23 cache lines keep the starts of the slots out of each other's cache sets.
const SLOT_BYTES: usize = (64 << 10) + 23 * 64;
/// One call should bring no more than a core's L2 cache holds, since the caller reads it next.
const CALL_BYTES: usize = 512 << 10;

pub(super) struct ReadBuffer {
    memory: Box<[u8]>,
    messages: Vec<Message>,
    /// How many slots to offer: all while messages are single datagrams, few while they are batches.
    slots: usize,
}

impl ReadBuffer {
    pub(super) fn new() -> Self {
        Self {
            memory: vec![0; MAX_MESSAGES * SLOT_BYTES].into(),
            messages: Vec::with_capacity(MAX_MESSAGES),
            slots: MAX_MESSAGES,
        }
    }

    /// Replaces the contents with what one system call brings.
    pub(super) fn fill(&mut self, socket: &Socket) -> io::Result<()> {
        self.messages.clear();
        let slots = self.memory.chunks_exact_mut(SLOT_BYTES).take(self.slots);
        sys::receive_messages(socket, slots, &mut self.messages)?;
        let bytes: usize = self.messages.iter().map(|message| message.len).sum();
        self.slots = (CALL_BYTES * self.messages.len() / bytes.max(1)).clamp(1, MAX_MESSAGES);
        Ok(())
    }

    pub(super) fn messages(&self) -> &[Message] {
        &self.messages
    }

    pub(super) fn datagrams(&mut self) -> impl Iterator<Item = (SocketAddr, &mut [u8])> {
        let slots = self.memory.chunks_exact_mut(SLOT_BYTES);
        self.messages.iter().zip(slots).flat_map(|(message, slot)| {
            slot[..message.len].chunks_mut(message.segment_len).map(|bytes| (message.from, bytes))
        })
    }
}
