//! The interface of all that takes a complete transfer.

use std::sync::Arc;

use zdf_proto::stream::Description;
use zdf_proto::{Presence, Publication};

use super::destination::StreamSink;
use super::policy::Policy;
use super::spool::FileSpool;
use super::state::State;
use crate::error::store::Outcome;

/// Where verified blocks end up. Its methods run in the pool, and may block.
pub(super) trait Sink: Send + Sync {
    /// Says whether it has the publication already, or refuses it.
    fn examine(
        &self,
        state: &State,
        policy: &Policy,
        publication: &Publication,
    ) -> Outcome<Presence>;

    /// Takes the blocks of `spool`, which are all there and verified.
    fn deliver(
        &self,
        state: &State,
        policy: &Policy,
        spool: &FileSpool,
        publication: &Publication,
    ) -> Outcome<()>;

    /// Whether what it has taken lies in the folder of the `State`, under its name.
    fn keeps_deliveries(&self) -> bool {
        false
    }

    /// Makes ready for a stream, which needs no spool of packets.
    fn open_stream(
        &self,
        state: &State,
        policy: &Arc<Policy>,
        stream: &Description,
    ) -> Outcome<StreamSink>;

    /// Whether a delivery that failed part of the way can be made again.
    fn can_repeat(&self) -> bool;
}
