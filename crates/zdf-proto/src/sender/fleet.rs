//! Who has what: each host against what is on the air.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::hosts::{Host, HostStatus};
use super::slots::{Slot, SlotSet};
use crate::Name;
use crate::wire::control::CHECK_IN_INTERVAL;

/// A running host answers a new publication well within this, even if it is one of many.
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// A host with nothing to answer is quiet after it has missed this many check-ins.
const CHECK_INS_MISSED: u32 = 3;

/// How a host stands. The order is that of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum HostState {
    /// It is there, lacks something, and is not receiving it.
    Behind,
    /// It has stopped reporting.
    Quiet,
    /// It is collecting something.
    Receiving,
    /// It has reported a copy of all that it wants.
    Current,
}

/// One host of a [`Fleet`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FleetHost {
    /// What its reports say.
    pub status: HostStatus,
    /// How it stands.
    pub state: HostState,
    behind: SlotSet,
    has_missed: bool,
}

impl FleetHost {
    /// Whether it lacks something on the air, or has said nothing since an entry of a queue went by.
    pub fn is_behind(&self) -> bool {
        self.has_missed || !self.behind.is_empty()
    }

    /// How many names [`Fleet::behind`] gives for it.
    pub fn behind_count(&self) -> usize {
        self.behind.len()
    }
}

/// The hosts that have reported, at one moment. A host takes one bit for each publication.
#[derive(Clone, Debug, Default)]
pub struct Fleet {
    /// By slot.
    names: Vec<Option<Name>>,
    hosts: Vec<FleetHost>,
}

/// What a host's state depends on, besides the host.
pub(super) struct Circumstances<'a> {
    pub(super) now: Instant,
    pub(super) on_air: &'a SlotSet,
    /// Since when something has been on the air, and since when the newest publication.
    pub(super) busy_since: Instant,
    pub(super) last_published: Instant,
    pub(super) host_timeout: Duration,
}

impl Fleet {
    pub(super) fn new<'a>(
        publications: impl Iterator<Item = (Slot, &'a Name)>,
        hosts: impl Iterator<Item = &'a Host>,
        circumstances: &Circumstances<'_>,
    ) -> Self {
        let mut names = Vec::new();
        for (slot, name) in publications {
            names.resize(names.len().max(slot.index() + 1), None);
            names[slot.index()] = Some(name.clone());
        }
        Self { names, hosts: hosts.map(|host| circumstances.judge(host)).collect() }
    }

    /// The hosts of a stream, which is all that is on the air. Those silent for `timeout` are quiet.
    pub(super) fn of_stream<'a>(
        name: &Name,
        hosts: impl Iterator<Item = &'a HostStatus>,
        (now, timeout): (Instant, Duration),
    ) -> Self {
        let judge = |status: &HostStatus| {
            let mut behind = SlotSet::default();
            behind.set(Slot::FIRST, !status.done);
            let state = match status {
                HostStatus { done: true, .. } => HostState::Current,
                HostStatus { declined: true, .. } => HostState::Behind,
                _ if now - status.last_heard > ANSWER_TIME + timeout => HostState::Quiet,
                _ => HostState::Receiving,
            };
            FleetHost { status: status.clone(), state, behind, has_missed: false }
        };
        Self { names: vec![Some(name.clone())], hosts: hosts.map(judge).collect() }
    }

    /// Every host.
    pub fn hosts(&self) -> &[FleetHost] {
        &self.hosts
    }

    /// How many hosts are behind on each name.
    pub fn hosts_behind(&self) -> HashMap<&Name, usize> {
        let mut counts = vec![0; self.names.len()];
        for slot in self.hosts.iter().flat_map(|host| host.behind.iter()) {
            counts[slot.index()] += 1;
        }
        self.names.iter().zip(counts).filter_map(|(name, n)| Some((name.as_ref()?, n))).collect()
    }

    /// The names whose current version a host has not reported, unless it does not want them.
    pub fn behind<'a>(&'a self, host: &'a FleetHost) -> impl Iterator<Item = &'a Name> {
        host.behind.iter().filter_map(|slot| self.names.get(slot.index())?.as_ref())
    }
}

impl Circumstances<'_> {
    fn judge(&self, host: &Host) -> FleetHost {
        let behind = self.on_air.without(&host.settled);
        let silence = |since: Instant| self.now - host.status.last_heard.max(since);
        let owes_answer = !behind.without(&host.declined).is_empty();
        let patience = ANSWER_TIME + self.host_timeout;
        let is_overdue = owes_answer && silence(self.last_published) > patience;
        // A host checks in on hearing an announcement, so it cannot while nothing is on the air.
        let has_left = !self.on_air.is_empty()
            && silence(self.busy_since) > CHECK_INS_MISSED * CHECK_IN_INTERVAL + patience;
        let has_missed = host.missed_since.is_some_and(|since| silence(since) > patience);
        let state = if is_overdue || has_left || has_missed {
            HostState::Quiet
        } else if behind.is_empty() {
            HostState::Current
        } else if host.is_collecting(self.now, self.host_timeout) {
            HostState::Receiving
        } else {
            HostState::Behind
        };
        FleetHost { status: host.status.clone(), state, behind, has_missed }
    }
}
