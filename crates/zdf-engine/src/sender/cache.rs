//! The precoded blocks that the sender keeps in memory.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use zdf_proto::{BlockEncoder, BlockNo, Geometry, TransferId};

use crate::error::source::SourceError;

/// Holds a transfer of 64 MiB whole, which can then be interleaved finely at no cost.
const MAX_BYTES: usize = 80 << 20;
/// Of a transfer that does not fit anyway, only the last few blocks are worth keeping, for top-ups.
const RECENT_BYTES: usize = 32 << 20;
/// Each block also has a precode, and the search through them is linear.
const MAX_BLOCKS: usize = 1024;

/// A block that the first thread to need it loads, while any others wait.
pub(super) struct Block {
    number: BlockNo,
    /// Whether it is compared with its hash when it is loaded.
    pub(super) verified: bool,
    /// The memory of a block that it pushed out, whose pages are faulted in already.
    spare: Mutex<Vec<u8>>,
    encoder: OnceLock<Result<BlockEncoder, Arc<SourceError>>>,
}

impl Block {
    /// The first caller's `load` makes the encoder, in the memory that it is given.
    pub(super) fn get_or_load(
        &self,
        load: impl FnOnce(Vec<u8>) -> Result<BlockEncoder, SourceError>,
    ) -> Result<&BlockEncoder, Arc<SourceError>> {
        let spare =
            || std::mem::take(&mut *self.spare.lock().expect("nothing panics under the lock"));
        self.encoder.get_or_init(|| load(spare()).map_err(Arc::new)).as_ref().map_err(Arc::clone)
    }

    fn into_buffer(self) -> Option<Vec<u8>> {
        Some(self.encoder.into_inner()?.ok()?.into_buffer())
    }
}

/// Most recently used first.
#[derive(Default)]
pub(super) struct Cache(VecDeque<Cached>);

struct Cached {
    transfer: TransferId,
    len: usize,
    used: Instant,
    block: Arc<Block>,
}

impl Cache {
    /// With `verified`, a copy that was never compared with its hash is dropped and loaded anew.
    pub(super) fn block(
        &mut self,
        now: Instant,
        transfer: TransferId,
        number: BlockNo,
        geometry: Geometry,
        verified: bool,
    ) -> Arc<Block> {
        let len = geometry.data_len(number);
        let limit = if geometry.size() <= MAX_BYTES as u64 { MAX_BYTES } else { RECENT_BYTES };
        let found = self
            .0
            .iter()
            .position(|cached| (cached.transfer, cached.block.number) == (transfer, number));
        let found = found.and_then(|at| self.0.remove(at));
        let mut cached =
            found.filter(|cached| cached.block.verified || !verified).unwrap_or_else(|| {
                let block = Block {
                    number,
                    verified,
                    spare: self.make_room(len, limit).into(),
                    encoder: OnceLock::new(),
                };
                Cached { transfer, len, used: now, block: block.into() }
            });
        cached.used = now;
        let block = Arc::clone(&cached.block);
        self.0.push_front(cached);
        block
    }

    /// Returns memory that suits a block of `len` bytes, if any came free.
    fn make_room(&mut self, len: usize, limit: usize) -> Vec<u8> {
        let mut spare = None;
        let mut bytes = len + self.0.iter().map(|cached| cached.len).sum::<usize>();
        while (bytes > limit || self.0.len() >= MAX_BLOCKS)
            && let Some(oldest) = self.0.pop_back()
        {
            bytes -= oldest.len;
            if oldest.len == len {
                spare = Arc::into_inner(oldest.block).and_then(Block::into_buffer);
            }
        }
        spare.unwrap_or_default()
    }

    /// Drops the blocks that were last used before `time`, but not the one that is being sent.
    pub(super) fn drop_older_than(&mut self, time: Instant) {
        let recent = self.0.iter().take_while(|cached| cached.used >= time).count();
        self.0.truncate(recent.max(1));
    }

    pub(super) fn forget(&mut self, transfer: TransferId) {
        self.0.retain(|cached| cached.transfer != transfer);
    }
}
