//! The hosts that take a stream: how far each has come, and which are left behind.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::sender::hosts::{Heard, Host, MAX_HOSTS};
use crate::wire::stream::{Instance, Report, Status, Verdict};
use crate::{HostId, HostStatus, Rejected};

/// Why a stream goes on without a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Departure {
    /// It still reports, and gets no further.
    #[error("it is stuck, and has taken nothing for {} s", .0.as_secs_f64())]
    Stuck(Duration),
    /// It reports no more.
    #[error("it has stopped reporting")]
    Silent,
    /// It has said so.
    #[error("it has given up")]
    GaveUp,
    /// Another receiver has taken its place, too late for the start.
    #[error("it was restarted")]
    Restarted,
}

pub(super) struct Member {
    pub(super) host: Host,
    instance: Instance,
    status: Status,
    is_left_behind: bool,
    /// Whether it has had a reply.
    is_told: bool,
    passed: u64,
    is_asking: bool,
    /// The most that it has reported as written and as taken.
    written: u64,
    taken: u64,
    /// When it last got further, or had nothing to take.
    moved_at: Instant,
}

impl Member {
    /// Whether the sender waits for it.
    pub(super) fn is_active(&self) -> bool {
        !self.is_left_behind && self.status < Status::Done
    }

    /// What it is to be told, once the sender no longer waits for it.
    pub(super) fn verdict(&mut self, reported: Status) -> Option<Verdict> {
        let verdict = match reported {
            Status::Done | Status::Failed => Some(Verdict::Acknowledged),
            _ => self.is_left_behind.then_some(Verdict::LeftBehind),
        };
        self.is_told |= verdict.is_some();
        verdict
    }

    fn leave_behind(&mut self, why: Departure) -> (HostStatus, Departure) {
        (self.is_left_behind, self.host.status.declined) = (true, true);
        (self.host.status.clone(), why)
    }
}

#[derive(Default)]
pub(super) struct Members {
    all: BTreeMap<HostId, Member>,
    /// Those that the driver has yet to hear of.
    pub(super) departures: VecDeque<(HostStatus, Departure)>,
}

impl Members {
    /// Takes a host's progress from its report. A new receiver gets in only while the stream
    /// `is_open`, and gives `None` after that.
    pub(super) fn hear(
        &mut self,
        now: Instant,
        from: SocketAddr,
        (report, heard): (&Report, Heard),
        is_open: bool,
    ) -> Result<Option<&mut Member>, Rejected> {
        let may_join = is_open && report.status == Status::Receiving;
        let newcomer = || Member {
            host: Host::new(now, from, heard),
            instance: report.instance,
            status: Status::Receiving,
            is_left_behind: false,
            is_told: false,
            passed: 0,
            is_asking: false,
            written: 0,
            taken: 0,
            moved_at: now,
        };
        let is_full = self.all.len() == MAX_HOSTS;
        let member = match self.all.entry(report.host) {
            Entry::Occupied(known) if known.get().instance == report.instance => known.into_mut(),
            Entry::Occupied(mut known) if may_join => {
                known.insert(newcomer());
                known.into_mut()
            }
            Entry::Occupied(known) => {
                let old = Some(known.into_mut()).filter(|old| old.is_active());
                let old = old.filter(|_| report.status == Status::Receiving);
                self.departures.extend(old.map(|old| old.leave_behind(Departure::Restarted)));
                return Ok(None);
            }
            Entry::Vacant(_) if is_full => return Err(Rejected::Overload),
            // A short stream can reach a host whose earlier reports were all lost.
            Entry::Vacant(new) if may_join || report.status == Status::Done => {
                new.insert(newcomer())
            }
            Entry::Vacant(_) => return Ok(None),
        };
        if member.is_active() {
            if report.written > member.written || report.taken > member.taken {
                member.moved_at = now;
            }
            member.is_asking = !report.lacks.is_empty();
            // Reports may overtake each other.
            member.status = member.status.max(report.status);
            member.passed = member.passed.max(report.passed);
            member.written = member.written.max(report.written);
            member.taken = member.taken.max(report.taken);
            member.host.status.done = member.status == Status::Done;
            if member.status == Status::Failed {
                self.departures.push_back(member.leave_behind(Departure::GaveUp));
            }
        }
        Ok(Some(member))
    }

    /// Before the start, a host may come and go without being missed.
    pub(super) fn forget_absent(&mut self, now: Instant, timeout: Duration) {
        self.all.retain(|_, it| it.is_active() && now - it.host.status.last_heard <= timeout);
        self.departures.clear();
    }

    /// The time that a host has waited for the start is no stall.
    pub(super) fn start(&mut self, now: Instant) {
        self.all.values_mut().for_each(|member| member.moved_at = now);
    }

    /// Leaves behind each host that has taken nothing of the `begun` blocks for a `stall`.
    pub(super) fn drop_stuck(
        &mut self,
        now: Instant,
        begun: u64,
        stall: Duration,
        timeout: Duration,
    ) {
        let slowest = self.passed();
        for member in self.all.values_mut().filter(|member| member.is_active()) {
            let last_heard = member.host.status.last_heard;
            let is_heard = now - last_heard <= timeout;
            // A flush may take any time, and holds up no other host. Nor is a host to blame while
            // the sender is busy with one that is further back.
            let is_waiting = member.passed >= begun || member.is_asking && member.passed > slowest;
            if is_heard && (is_waiting || member.status == Status::Flushing) {
                member.moved_at = member.moved_at.max(last_heard);
            } else if now - member.moved_at > stall.max(timeout) {
                let why = if is_heard { Departure::Stuck(stall) } else { Departure::Silent };
                self.departures.push_back(member.leave_behind(why));
            }
        }
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Member> + Clone {
        self.all.values()
    }

    pub(super) fn active(&self) -> impl Iterator<Item = &Member> {
        self.iter().filter(|member| member.is_active())
    }

    /// Whether any host is active, or is still there and has yet to hear that it was left behind.
    pub(super) fn are_awaited(&self, now: Instant, timeout: Duration) -> bool {
        let is_heard = |member: &Member| now - member.host.status.last_heard <= timeout;
        self.iter().any(|member| member.is_active() || !member.is_told && is_heard(member))
    }

    /// How many blocks every active host has written.
    pub(super) fn passed(&self) -> u64 {
        self.active().map(|member| member.passed).min().unwrap_or(u64::MAX)
    }

    pub(super) fn left_behind(&self) -> usize {
        self.iter().filter(|member| member.is_left_behind).count()
    }
}
