//! Datagrams in the form in which the kernel takes many at once.

/// Whole datagrams of one length, end to end. The last may be shorter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Batch<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) segment_len: usize,
}

impl Batch<'_> {
    /// Linux refuses an offloaded batch that is larger than one UDP datagram may be.
    pub(crate) const MAX_BYTES: usize = 65_507;
    /// The limit of every kernel that has offload; recent ones allow more.
    pub(crate) const MAX_SEGMENTS: usize = 64;

    pub(super) fn is_well_formed(&self) -> bool {
        (1..=Self::MAX_BYTES).contains(&self.segment_len)
            && self.bytes.len() <= Self::MAX_BYTES.min(Self::MAX_SEGMENTS * self.segment_len)
    }
}

/// What is left of some batches.
pub(super) struct Unsent<'a> {
    pub(super) batches: &'a [Batch<'a>],
    /// Bytes that have gone, from the start of the first batch.
    pub(super) offset: usize,
}

impl<'a> Unsent<'a> {
    /// Each message with its segment length: a whole batch with offload, else one datagram.
    pub(super) fn messages(
        &self,
        offload: bool,
    ) -> impl Iterator<Item = (&'a [u8], u16)> + use<'a> {
        let mut skip = self.offset;
        self.batches.iter().flat_map(move |batch| {
            let (gone, bytes) = batch.bytes.split_at(skip.min(batch.bytes.len()));
            skip -= gone.len();
            let message_len = if offload { Batch::MAX_BYTES } else { batch.segment_len };
            bytes.chunks(message_len).map(|message| (message, batch.segment_len as u16))
        })
    }

    pub(super) fn advance(&mut self, messages: usize, offload: bool) {
        self.offset += self.messages(offload).take(messages).map(|m| m.0.len()).sum::<usize>();
    }
}
