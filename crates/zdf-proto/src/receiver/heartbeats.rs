//! Noticing, once for each run, that a sender has nothing on the air.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::ids::RunId;

/// Past this many, all are forgotten and so noticed again.
const MAX_SENDERS: usize = 64;
/// Any sender has nothing on the air while it starts, so it takes a second heartbeat this much
/// later. That also bounds the news that a flood of heartbeats makes.
const CONFIRMATION_TIME: Duration = Duration::from_millis(500);

/// Each sender's run, and the time of its first heartbeat until it has been noticed.
#[derive(Default)]
pub(crate) struct Heartbeats(BTreeMap<SocketAddr, (RunId, Option<Instant>)>);

impl Heartbeats {
    /// Returns whether to tell the user now.
    pub(crate) fn hear(&mut self, now: Instant, from: SocketAddr, run: RunId) -> bool {
        if self.0.len() == MAX_SENDERS && !self.0.contains_key(&from) {
            self.0.clear();
        }
        if let Some((_, first)) = self.0.get_mut(&from).filter(|(known, _)| *known == run) {
            return first.take_if(|first| now >= *first + CONFIRMATION_TIME).is_some();
        }
        self.0.insert(from, (run, Some(now)));
        false
    }
}
