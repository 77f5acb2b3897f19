//! Aligned working memory.

use crate::LANE;
use crate::kernel::Lane;

pub(crate) const CACHE_LINE: usize = 64;

/// Lanes that start on a cache line, so that none of them straddles two.
#[derive(Clone, Default)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    /// That many lanes. They are zero at first, and later hold whatever was left in them.
    pub(crate) fn lanes(&mut self, count: usize) -> &mut [Lane] {
        let len = count * LANE + CACHE_LINE;
        if self.0.len() < len {
            // Freeing first keeps the peak down. The spare room costs nothing until it is touched,
            // and saves faulting the whole buffer in again for a slightly taller grid.
            self.0 = Vec::new();
            self.0 = vec![0; len + len / 2];
        }
        let skip = self.0.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        &mut self.0[skip..].as_chunks_mut().0[..count]
    }

    /// The first lanes of those that [`lanes`](Self::lanes) last gave.
    pub(crate) fn filled(&self, count: usize) -> &[Lane] {
        let skip = self.0.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        &self.0[skip..].as_chunks().0[..count]
    }
}
