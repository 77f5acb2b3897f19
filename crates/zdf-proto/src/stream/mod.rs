//! Streams: bytes of unknown length that go out in order, as they are read.
//!
//! This module serves zdf's own crates, and is outside the promise of compatibility.
//!
//! A stream has no hash in advance, so a [`Cutter`] makes each [`Block`] stand alone, with a header
//! that proves its place. A [`Sender`] keeps a window of blocks until every host has written them.
//! A [`Receiver`] collects them in any order, and writes them to a [`Sink`] in the right one.

pub(crate) mod cutter;
pub(crate) mod description;
pub(crate) mod header;
pub(crate) mod packing;

pub use self::cutter::{Block, Cutter, Filled};
pub use self::description::Description;
pub use crate::receiver::stream::event::{Event, Failure, Progress};
pub use crate::receiver::stream::job::{Destination, Job, Outcome, Sink};
pub use crate::receiver::stream::{Action, Options as ReceiverOptions, Other, Receiver};
pub use crate::sender::stream::members::Departure;
pub use crate::sender::stream::{Ending, Options as SenderOptions, Sender, Step};

/// The bytes of blocks that a sender keeps. It takes 200 ms at 1 Gbit/s, which is time for several
/// rounds of repair, and leaves either end within 64 MiB.
pub(crate) const WINDOW_BYTES: usize = 24 << 20;
/// The most blocks that it keeps. Short ones come ten a second, so these last most of a minute.
pub(crate) const WINDOW_BLOCKS: usize = 512;
