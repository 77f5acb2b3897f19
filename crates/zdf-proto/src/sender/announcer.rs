//! When a publication is announced among its own packets.

/// A new publication is announced this many times in quick succession.
const OPENING_ANNOUNCEMENTS: u32 = 8;
/// Well under what a receiver keeps while it waits for an announcement.
const MAX_SPACING: u64 = 1024;

pub(super) struct Announcer {
    announcements: u32,
    packets_since: u32,
    /// The most packets between two announcements.
    spacing: u32,
}

impl Announcer {
    /// A publication that ends after so many `packets` has announcements all through them, so that
    /// no burst of loss takes them all and leaves enough of the data.
    pub(super) fn new(packets: Option<u64>) -> Self {
        let spacing = packets.map_or(MAX_SPACING, |packets| share_of(packets).min(MAX_SPACING));
        Self { announcements: 0, packets_since: 0, spacing: spacing as u32 }
    }

    pub(super) fn is_opening(&self) -> bool {
        self.announcements < OPENING_ANNOUNCEMENTS
    }

    pub(super) fn is_due(&self) -> bool {
        let spacing = if self.is_opening() { 1 } else { self.spacing };
        self.announcements == 0 || self.packets_since >= spacing
    }

    /// The most packets that may go in one order.
    pub(super) fn limit(&self) -> u32 {
        self.spacing
    }

    pub(super) fn count_announcement(&mut self) {
        self.announcements = self.announcements.saturating_add(1);
        self.packets_since = 0;
    }

    pub(super) fn count_packets(&mut self, packets: u32) {
        self.packets_since = self.packets_since.saturating_add(packets);
    }
}

fn share_of(packets: u64) -> u64 {
    (packets / u64::from(OPENING_ANNOUNCEMENTS)).max(1)
}
