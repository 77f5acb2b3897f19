//! What lets a sender send only what hosts lack, and send that compressed.
//!
//! A *map* lists a stream's content-defined *chunks*, so that a host can find them in files that it
//! has. A *parcel* holds some *ranges* of one block, compressed together.

pub(crate) mod chunker;
pub(crate) mod compressibility;
mod leb128;
pub(crate) mod map;
pub(crate) mod parcel;
pub(crate) mod ranges;
pub(crate) mod zeros;

/// When a sender compresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compress {
    /// When the hosts that lack a block can read it so, and it saves time.
    #[default]
    Auto,
    /// Whenever it saves bytes, and also for silent hosts, which must then be able to read it.
    On,
    /// Never. What hosts have already, and runs of zeros, are still left out.
    Off,
}
