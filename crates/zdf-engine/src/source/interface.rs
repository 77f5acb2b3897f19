//! The interface of all that gives the bytes of a transfer.

use std::ops::Range;

use zdf_proto::Shape;

use crate::error::source::SourceError;

/// Whether bytes that have just been read are the ones that were hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Certainty {
    /// Nothing suggests a change.
    Unchanged,
    /// Only their hash can tell.
    Doubtful,
}

/// Compares a range of the source with its hash. It must get the ranges in rising order.
pub(super) type IsIntact<'a> = dyn FnMut(Range<u64>) -> Result<bool, SourceError> + 'a;

/// Bytes of a known length that can be read in any order. Its methods run in the pool.
pub(super) trait Source: Send + Sync {
    fn len(&self) -> u64;

    fn shape(&self) -> Shape {
        Shape::File
    }

    /// Fails if the bytes have certainly changed since the scan.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Certainty, SourceError>;

    /// Looks for changes that no read would notice, such as another file under the same path.
    fn check(&self, _is_intact: &mut IsIntact<'_>) -> Result<(), SourceError> {
        Ok(())
    }
}
