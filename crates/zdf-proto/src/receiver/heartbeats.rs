//! Noticing, once for each run, that a sender has nothing on the air.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::ids::RunId;

/// Past this many, all are forgotten and so noticed again.
const MAX_SENDERS: usize = 64;

#[derive(Default)]
pub(crate) struct Heartbeats(BTreeMap<SocketAddr, RunId>);

impl Heartbeats {
    /// Returns whether this is the run's first heartbeat.
    pub(crate) fn hear(&mut self, from: SocketAddr, run: RunId) -> bool {
        if self.0.len() == MAX_SENDERS && !self.0.contains_key(&from) {
            self.0.clear();
        }
        self.0.insert(from, run) != Some(run)
    }
}
