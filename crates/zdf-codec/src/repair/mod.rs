//! The repair code, for receivers that already have some of a block's source packets.
//!
//! A *round* deals all source packets into groups, and shifts each by a few words of four bytes.
//! Each group's XOR is one repair packet, which a short [`Header`] names. A receiver that lacks *m*
//! source packets needs slightly more than *m* repair packets, whichever packets it lacks, so one
//! stream of them serves many receivers at once.
//!
//! ```
//! use zdf_codec::Code;
//! use zdf_codec::repair::{Planner, Policy, SourceBlock, Workspace, payload_len};
//!
//! let message = b"only the missing ".repeat(10_000);
//! let code = Code::new(message.len().div_ceil(1024), 1024)?;
//! let sender = SourceBlock::new(&code, &message)?;
//! let mut policy = Policy::new(&code, 1);
//!
//! // The source packets go first, and every tenth is lost.
//! let arrived = |index: usize| index % 10 != 0;
//! let mut block = vec![0; code.source_len()];
//! for (index, place) in block.chunks_mut(1024).enumerate().filter(|(index, _)| arrived(*index)) {
//!     place.copy_from_slice(sender.packet(index));
//! }
//!
//! // The receiver reports two counts, and the sender answers, until the packets suffice.
//! let mut planner = Planner::new(&code, arrived);
//! let mut payloads = Vec::new();
//! let schedule = loop {
//!     let headers = policy.take(planner.missing(), planner.shortfall());
//!     for header in headers.expect("repair suits a receiver that lacks a tenth") {
//!         let mut payload = vec![0; payload_len(&code)];
//!         sender.write_repair(header, &mut payload);
//!         planner.add_repair(header)?;
//!         payloads.push(payload);
//!     }
//!     if let Some(schedule) = planner.plan() {
//!         break schedule;
//!     }
//! };
//! schedule.replay(&mut block, &payloads, &mut Workspace::default())?;
//! assert_eq!(block[..message.len()], message);
//! # Ok::<(), zdf_codec::Error>(())
//! ```
//!
//! The [`Planner`] also takes the output packets of an [`Encoder`](crate::Encoder), in any mix
//! with repair packets.

mod allowance;
mod block;
mod compile;
mod front;
mod header;
mod planner;
mod policy;
mod replay;
mod schedule;
mod solver;

pub use block::SourceBlock;
pub use header::{Header, Headers};
pub use planner::Planner;
pub use policy::{Policy, expected_packets, suits};
pub use replay::Workspace;
pub use schedule::Schedule;

use crate::{Code, LANE};

/// The unit of a shift, in bytes. A narrower word shortens the tail, and slows decoding.
pub(crate) const WORD: usize = 4;

/// How many different shifts there are. More of them save packets, and lengthen each one.
pub(crate) const SHIFTS: usize = 5;

const WORDS_PER_LANE: u8 = (LANE / WORD) as u8;

/// How many bytes longer than a source packet a repair packet's payload is.
pub const TAIL: usize = (SHIFTS - 1) * WORD;

/// The length of every repair packet's payload in this code.
pub fn payload_len(code: &Code) -> usize {
    code.packet_len() + TAIL
}
