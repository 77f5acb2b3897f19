//! What the receiver of a stream tells its user.

use std::time::Duration;

use crate::stream::Description;
use crate::{Name, Publication, Refusal, Summary};

/// Something that a user may want to know.
#[derive(Debug)]
pub enum Event<E> {
    /// The sink is open, and the sender is being told that this host is there.
    Started(Description),
    /// The sender went away before it began. Nothing was written, and another stream may follow.
    Withdrawn(Name),
    /// A block's packets gave a wrong result, and it is being collected again.
    Spoiled {
        /// The stream's name.
        name: Name,
        /// The block's number.
        block: u64,
    },
    /// A part of the stream is lost for good.
    Gap {
        /// The stream's name.
        name: Name,
        /// Where the part starts.
        offset: u64,
        /// Its length. Unless gaps are skipped, more may be lost after it.
        bytes: u64,
    },
    /// The whole stream has been verified, written and flushed.
    Complete {
        /// What it turned out to be.
        publication: Publication,
        /// What it took.
        summary: Summary,
    },
    /// An earlier receiver took this stream.
    PassedOver(Name),
    /// A stream breaks a rule.
    Refused {
        /// The name that it claims, of any bytes.
        name: Vec<u8>,
        /// The rule.
        reason: Refusal,
    },
    /// A stream will not be complete.
    Failed {
        /// Its name.
        name: Name,
        /// Why.
        failure: Failure<E>,
    },
}

/// Why a stream will not be complete.
#[derive(Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure<E> {
    /// Its first block was gone when this receiver came.
    #[error("it began before this host was there, and its start cannot be sent again")]
    Late,
    /// The sender has gone on without this receiver.
    #[error("this host took nothing for too long, and the sender has gone on without it")]
    LeftBehind,
    /// It has one gap or more.
    #[error("a part of it is lost, and cannot be sent again")]
    Gap,
    /// The sender has not been heard for so long.
    #[error("its sender has been silent for {} s, and may have died", .0.as_secs_f64())]
    Silence(Duration),
    /// The sender has said that it stops.
    #[error("its sender stopped before the end")]
    Aborted,
    /// It has grown past the receiver's limit.
    #[error("it is longer than the limit of {0} bytes")]
    TooLong(u64),
    /// A block is in an encoding that a later release added.
    #[error("it is in encoding {0}, from a later release\nupgrade zdf")]
    Encoding(u8),
    /// The sink cannot take it.
    #[error(transparent)]
    Sink(E),
}

/// How far a stream has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// What it is.
    pub description: &'a Description,
    /// The bytes that have been written.
    pub bytes: u64,
}
