//! How often hosts may report, and so how long one may be silent.

use std::time::{Duration, Instant};

pub(super) struct ReportInterval {
    current: Duration,
    announced: Duration,
    /// The longest of late, and when it was last in force.
    longest: (Duration, Instant),
}

impl ReportInterval {
    pub(super) fn new(now: Instant) -> Self {
        Self { current: Duration::ZERO, announced: Duration::ZERO, longest: (Duration::ZERO, now) }
    }

    pub(super) fn current(&self) -> Duration {
        self.current
    }

    pub(super) fn set(&mut self, now: Instant, interval: Duration) {
        self.current = interval;
        // Hosts keep to a longer interval until they hear of the shorter one.
        let (longest, since) = self.longest;
        if interval >= longest || now - since > 2 * longest {
            self.longest = (interval, now);
        }
    }

    /// The interval for an announcement that is about to go out.
    pub(super) fn announce(&mut self) -> Duration {
        self.announced = self.current;
        self.current
    }

    /// Whether hosts are reporting at least twice as often as they should.
    pub(super) fn has_doubled(&self) -> bool {
        self.current >= 2 * self.announced
    }

    /// A host that is silent for longer than this is taken to be gone.
    pub(super) fn timeout(&self) -> Duration {
        Duration::from_millis(500) + 3 * self.longest.0
    }
}
