//! Sending a stream's block as a parcel, where that makes it shorter.

use std::sync::{Arc, Mutex, PoisonError};

use crate::delta::compressibility;
use crate::delta::parcel;
use crate::sender::parcels::packer::{Effort, Packer};
use crate::{Compress, Rate};

/// How hard to compress the next block. A sender sets it, and its cutter reads it on another thread.
#[derive(Clone)]
pub(crate) struct Packing {
    compress: Compress,
    effort: Arc<Mutex<Effort>>,
}

impl Packing {
    /// For a `link` of that rate, or of any if `None`.
    pub(crate) fn new(compress: Compress, link: Option<Rate>) -> Self {
        let packing = Self { compress, effort: Arc::new(Mutex::new(Effort::None)) };
        packing.adjust(link, true);
        packing
    }

    /// A fast link never waits for compression: a block is compressed only while others queue.
    pub(crate) fn adjust(&self, link: Option<Rate>, is_link_waiting: bool) {
        let effort = match Packer::new(self.compress, 1).effort(link, false) {
            Effort::None | Effort::Fast if self.compress == Compress::Auto => match is_link_waiting
            {
                true => Effort::None,
                false => Effort::Fast,
            },
            effort => effort,
        };
        *self.effort.lock().unwrap_or_else(PoisonError::into_inner) = effort;
    }

    /// `None` if the bytes are best sent as they are.
    pub(super) fn pack(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let effort = *self.effort.lock().unwrap_or_else(PoisonError::into_inner);
        let counts = compressibility::Counts::of(bytes);
        let level = effort.zstd_level().filter(|_| counts.is_compressible(bytes.len()));
        let pack = || parcel::pack(bytes, &[], &(0..bytes.len()).into(), level);
        (level.is_some() || counts.is_sparse(bytes.len()))
            .then(pack)
            .filter(|it| it.len() < bytes.len())
    }
}
