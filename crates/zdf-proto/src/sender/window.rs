//! Keeping a fast sender within reach of its fastest host.
//!
//! A host that is off its processor for a few milliseconds overflows its socket at several gigabits
//! a second, and the repair then costs more than the wait would have. What even the fastest host
//! has no room for is lost to all, so the sender waits for that one, and for no other.

use std::time::{Duration, Instant};

use crate::ids::Sequence;

/// What may wait in a host's socket. A buffer of 4 MiB holds this, and what is on its way.
pub(super) const QUEUE_BYTES: usize = 2 << 20;
/// A host that reads nothing for this long may be gone, and holds nobody up any more.
const PATIENCE: Duration = Duration::from_millis(30);

#[derive(Default)]
pub(super) struct Window {
    /// The first datagram that has yet to leave.
    next: Sequence,
    /// The first that no host has room for, and until when that holds.
    end: Option<(Sequence, Instant)>,
}

impl Window {
    /// A host has room for what comes before `end`, and should say more within `delay`.
    pub(super) fn open_to(&mut self, now: Instant, end: Sequence, delay: Duration) {
        if self.end.is_none_or(|(before, _)| end > before) {
            self.end = Some((end, now + delay + PATIENCE));
        }
    }

    pub(super) fn count_sent(&mut self, next: Sequence) {
        self.next = next;
    }

    /// Until when to wait for a report, if the window is full.
    pub(super) fn shut_until(&self) -> Option<Instant> {
        self.end.filter(|&(end, _)| self.next >= end).map(|(_, until)| until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_fastest_host_is_waited_for_and_not_for_long() {
        let (now, mut window) = (Instant::now(), Window::default());
        window.count_sent(Sequence(5000));
        assert_eq!(window.shut_until(), None, "nobody reports");

        window.open_to(now, Sequence(4000), Duration::ZERO);
        assert_eq!(window.shut_until(), Some(now + PATIENCE));
        window.open_to(now + PATIENCE, Sequence(4000), Duration::ZERO);
        assert_eq!(window.shut_until(), Some(now + PATIENCE), "it has read no more");

        window.open_to(now, Sequence(6000), Duration::ZERO);
        window.open_to(now, Sequence(4500), Duration::ZERO);
        assert_eq!(window.shut_until(), None, "another host has room");
    }
}
