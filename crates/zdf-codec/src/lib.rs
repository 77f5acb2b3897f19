//! Zigzag decodable fountain (ZDF) codes.
//!
//! An [`Encoder`] turns a block of *k* source packets into output packets without end, and a
//! [`Decoder`] gets the block back from almost any set of slightly more than *k* of them.
//!
//! ```
//! use rand::{SeedableRng, rngs::StdRng};
//! use zdf_codec::{Code, Decoder, Encoder};
//!
//! let message = b"any packets will do ".repeat(10_000);
//! let code = Code::new(message.len().div_ceil(1024), 1024)?;
//! let encoder = Encoder::new(&code, message.clone())?;
//! let mut decoder = Decoder::new(&code);
//!
//! // Every second packet is lost on the way.
//! for packet in encoder.packets(StdRng::seed_from_u64(1)).step_by(2) {
//!     if let Some(block) = decoder.add(&packet.edges, &packet.payload)? {
//!         assert_eq!(block[..message.len()], message);
//!         break;
//!     }
//! }
//! # Ok::<(), zdf_codec::Error>(())
//! ```
//!
//! An output packet is the XOR of a few precoded packets, each shifted by a few [lanes](LANE), and
//! it travels with the list of its [`Edge`]s. The shifts let a peeling decoder go on, one lane at a
//! time, where a Raptor code's would stall.
//!
//! For speed, use the parts directly. [`Sampler::draw`] and [`Encoder::write`] make packets in your
//! own buffers. A [`Planner`] finds a [`Schedule`] from the edges alone, and
//! [`Schedule::replay`] runs it on payloads wherever they lie, in a reusable [`Workspace`].
//!
//! A sender that must fix the number of packets in advance draws them from a [`Sweep`].
//!
//! The code mends loss, not damage: check each packet before it is added, or the block after.
//!
//! The [`repair`] module serves receivers that have some of the source packets already.
//! The [`paper`] module holds the original code, which shifts by single bits.

mod buffer;
mod code;
mod decoder;
mod edge;
mod encoder;
mod error;
mod kernel;
pub mod paper;
mod planner;
mod precode;
pub mod repair;
mod replay;
mod sampler;
mod schedule;
mod splitmix;
mod sweep;

pub use code::{
    BLOCK_PACKETS, Code, EDGE_ROOM, LANE, MAX_DEGREE, MAX_PACKET_LEN, MAX_PACKETS, MAX_SHIFT,
};
pub use decoder::Decoder;
pub use edge::Edge;
pub use encoder::{Encoder, Packet};
pub use error::Error;
pub use planner::Planner;
pub use replay::Workspace;
pub use sampler::{Sampler, Shape};
pub use schedule::Schedule;
pub use sweep::Sweep;
