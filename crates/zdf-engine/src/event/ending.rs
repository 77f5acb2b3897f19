//! How a run ends.

use std::sync::Arc;

use super::Progress;
use crate::error::store::StoreError;
use crate::{Name, StreamFailure};

/// Why a sender, receiver or monitor has stopped. Not every ending is a success.
#[derive(Clone, Debug)]
#[must_use]
#[non_exhaustive]
pub enum Ending {
    /// A receiver has delivered its transfer, or enough hosts have told a sender so.
    Delivered,
    /// It was cancelled. A receiver keeps what it has for the next one.
    Cancelled,
    /// A sender has sent all of its redundancy.
    Spent,
    /// A sender's duration is over.
    TimeUp,
    /// A sender's duration ended while datagrams could not leave, and too little had been sent.
    Blocked,
    /// A sender's duration ended before the network came up.
    NoNetwork,
    /// A sender has gone on with its stream without some hosts. Any others have it all.
    #[non_exhaustive]
    LeftBehind {
        /// How many.
        hosts: usize,
    },
    /// A receiver's stream is not complete. What it wrote to a pipe or a device stays there.
    #[non_exhaustive]
    StreamFailed {
        /// The stream's name.
        name: Name,
        /// Why.
        failure: Arc<StreamFailure<StoreError>>,
    },
    /// A receiver has all that is on the air already.
    NothingMissing,
    /// A receiver's timeout has passed.
    #[non_exhaustive]
    NoProgress {
        /// What the next receiver goes on from.
        kept: Option<Box<Progress>>,
    },
    /// A receiver's output cannot take what is on the air.
    Failed(Vec<Arc<StoreError>>),
}
