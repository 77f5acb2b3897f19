//! The zdf protocol: its wire format and its state machines, with no sockets, files or clock.
//!
//! A [`Sender`] and a [`Receiver`] take the time and datagrams, and give back what to do. Whatever
//! is slow (encoding, decoding, hashing, storage) comes out as a value that may run on any thread:
//! an [`Order`] or a [`Job`]. So the same code serves real sockets and the tests' simulated network.

mod block;
mod content;
mod delta;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ids;
mod journal;
mod keys;
mod meter;
mod monitor;
mod receiver;
mod relay;
#[doc(hidden)]
pub mod rendezvous;
mod sender;
#[cfg(any(test, fuzzing))]
mod sim;
#[doc(hidden)]
pub mod stream;
mod text;
mod units;
mod wire;

pub use block::encoder::BlockEncoder;
pub use content::geometry::{Geometry, GeometryError, Link};
pub use content::hash_tree::HashTree;
pub use content::index::{Entry, EntryKind, Index, IndexError};
pub use content::name::{Name, NameError};
pub use content::publication::{Attributes, Manifest, Publication, Refusal, Shape};
pub use delta::Compress;
pub use ids::{BlockNo, ContentHash, HostId, TransferId, Version};
pub use journal::{Journal, JournalError};
pub use keys::{PublicKey, SharedKey, SigningKey};
pub use monitor::{Monitor, Sighting, Traffic};
pub use receiver::job::{Job, Outcome};
pub use receiver::liveness::HeardSender;
pub use receiver::store::{Fault, Held, Presence, Spool, Store};
pub use receiver::{Action, Event, Progress, Receiver, ReceiverConfig, Summary};
pub use relay::Relay;
pub use sender::burst::{Batch, Burst};
pub use sender::config::{Mode, SenderConfig};
pub use sender::fleet::{Fleet, FleetHost, HostState};
pub use sender::hosts::HostStatus;
pub use sender::order::Order;
pub use sender::{Ending, Next, Sender};
pub use text::{Escaped, escaped};
pub use units::{Profile, Rate, RatePolicy};
pub use wire::Rejected;

/// What zdf's own driver needs for maps and parcels. This module is outside the promise of
/// compatibility, and may change in any release.
#[doc(hidden)]
pub mod reuse {
    pub use crate::delta::compressibility::Compressibility;
    pub use crate::delta::zeros::{PAGE, runs};
    pub use crate::receiver::patching::finds::{Basis, Finds};
    pub use crate::sender::parcels::packing::{Packed, Packing};
}

// The first release's names.
#[doc(hidden)]
pub use sender::{burst::Batch as Run, order::Order as Visit};
