//! What was ordered and sent of late, to set a report against what its host could have heard.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::burst::Batch;
use super::transmission::Packets;
use crate::BlockNo;
use crate::ids::{PublicationId, Sequence};
use crate::wire::envelope;

/// Whatever lies further back than this many orders has arrived or is lost.
const ORDERS_REMEMBERED: usize = 1024;
/// Times of departure are kept this far apart, for round trips of up to two seconds.
const DEPARTURE_SPACING: Duration = Duration::from_millis(1);
const DEPARTURES_REMEMBERED: usize = 2048;

#[derive(Default)]
pub(super) struct History {
    next: Sequence,
    /// Both are newest first.
    orders: VecDeque<Ordered>,
    departures: VecDeque<(Sequence, Instant)>,
}

struct Ordered {
    publication: PublicationId,
    packets: Packets,
    end: Sequence,
}

impl History {
    /// The first number that has yet to be taken.
    pub(super) fn next(&self) -> Sequence {
        self.next
    }

    pub(super) fn number_announcement(&mut self) -> Sequence {
        self.next.take(1)
    }

    /// Returns the number of the first packet.
    pub(super) fn number_packets(
        &mut self,
        publication: PublicationId,
        packets: Packets,
    ) -> Sequence {
        let first = self.next.take(packets.count);
        self.orders.truncate(ORDERS_REMEMBERED - 1);
        self.orders.push_front(Ordered { publication, packets, end: self.next });
        first
    }

    pub(super) fn count_sent(&mut self, now: Instant, batch: Batch<'_>) {
        let first = envelope::sequence_of(batch.bytes).and_then(|it| self.next.latest_like(it));
        // A heartbeat is numbered apart, and so out of order.
        let follows = |&first: &Sequence| {
            let latest = self.departures.front();
            latest.is_none_or(|&(before, at)| before < first && now - at >= DEPARTURE_SPACING)
        };
        if let Some(first) = first.filter(follows) {
            self.departures.truncate(DEPARTURES_REMEMBERED - 1);
            self.departures.push_front((first, now));
        }
    }

    /// How long ago the datagram after `newest` left, which a report that names `newest` had yet
    /// to hear. While datagrams flow, that is the round trip.
    pub(super) fn round_trip(&self, now: Instant, newest: Sequence) -> Duration {
        let unheard = self.departures.partition_point(|&(first, _)| first > newest);
        unheard.checked_sub(1).map_or(Duration::ZERO, |oldest| now - self.departures[oldest].1)
    }

    /// The packets of a block that were ordered after `newest`, which a report cannot know of.
    pub(super) fn in_flight(
        &self,
        publication: PublicationId,
        block: BlockNo,
        newest: Sequence,
    ) -> u64 {
        (self.orders.iter().take_while(|ordered| ordered.end.0 > newest.0 + 1))
            .filter(|ordered| (ordered.publication, ordered.packets.block) == (publication, block))
            .map(|ordered| u64::from(ordered.packets.count).min(ordered.end.0 - newest.0 - 1))
            .sum()
    }
}
