//! Hosts in network namespaces, for running real programs over a network that misbehaves.
//!
//! A [`Switch`] is a bridge in a namespace of its own, and each [`Host`] is a namespace with one
//! interface, `eth0`, plugged into it. Nothing connects them to the machine's own network.
//!
//! Nothing outlives its owner, even one that is killed: the namespaces have no names and end with
//! their last user, a [`Process`] dies with its parent, and a [`Scratch`] folder has a janitor.
//!
//! It takes root, and the packages iproute2, nftables, ethtool and util-linux.

mod delay;
mod error;
mod host;
mod namespace;
mod process;
mod scratch;
mod switch;
mod wait;

pub use error::{Error, Result};
pub use host::{Batches, Host, Loss, Traffic};
pub use process::{Exit, Line, Process};
pub use scratch::{Scratch, disk_use, verify_copy};
pub use switch::Switch;
pub use wait::wait_until;
