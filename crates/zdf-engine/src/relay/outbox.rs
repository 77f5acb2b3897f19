//! The datagrams of one read, gathered into batches again.

use std::ops::Range;
use std::sync::Arc;

use crate::net::{Batch, SendSocket};

#[derive(Default)]
pub(super) struct Outbox {
    bytes: Vec<u8>,
    extents: Vec<Extent>,
}

struct Extent {
    socket: Arc<SendSocket>,
    range: Range<usize>,
    segment_len: usize,
}

impl Outbox {
    pub(super) fn push(&mut self, socket: &Arc<SendSocket>, datagram: &[u8]) {
        let (start, segment_len) = (self.bytes.len(), datagram.len());
        self.bytes.extend_from_slice(datagram);
        let limit = Batch::MAX_BYTES.min(Batch::MAX_SEGMENTS * segment_len);
        match self.extents.last_mut() {
            Some(last)
                if Arc::ptr_eq(&last.socket, socket)
                    && last.segment_len == segment_len
                    && last.range.len() + segment_len <= limit =>
            {
                last.range.end += segment_len;
            }
            _ => {
                let (socket, range) = (Arc::clone(socket), start..self.bytes.len());
                self.extents.push(Extent { socket, range, segment_len });
            }
        }
    }

    /// The batches in order, each stretch with the socket that it goes by.
    pub(super) fn stretches(&self) -> impl Iterator<Item = (&SendSocket, Vec<Batch<'_>>)> {
        let batch = |extent: &Extent| Batch {
            bytes: &self.bytes[extent.range.clone()],
            segment_len: extent.segment_len,
        };
        let stretches = self.extents.chunk_by(|a, b| Arc::ptr_eq(&a.socket, &b.socket));
        stretches.map(move |stretch| (&*stretch[0].socket, stretch.iter().map(batch).collect()))
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.extents.clear();
    }
}
