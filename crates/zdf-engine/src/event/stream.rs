//! How a stream is doing at a receiver.

use crate::StreamDescription;

/// How far a stream has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StreamProgress {
    /// What it is.
    pub stream: StreamDescription,
    /// The bytes that have been written.
    pub bytes: u64,
}
