//! What was ordered and sent of late, to set a report against what its host could have heard.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::packets::Packets;
use super::position::{Position, Series};
use crate::BlockNo;
use crate::ids::{PublicationId, Sequence};
use crate::wire::control::Reception;

/// Whatever lies further back than this many orders has arrived or is lost.
const ORDERS_REMEMBERED: usize = 1024;
/// Times of departure are kept this far apart, for round trips of up to two seconds.
const DEPARTURE_SPACING: Duration = Duration::from_millis(1);
const DEPARTURES_REMEMBERED: usize = 2048;

#[derive(Default)]
pub(super) struct History {
    next: Position,
    /// Both are newest first.
    orders: VecDeque<Ordered>,
    departures: VecDeque<(Position, Instant)>,
}

struct Ordered {
    publication: PublicationId,
    block: BlockNo,
    series: Series,
    count: u32,
    last: Position,
}

impl History {
    pub(super) fn next(&self) -> Position {
        self.next
    }

    /// How far a host has come. `None` if it claims to have heard what was never sent.
    pub(super) fn locate(&self, main: Reception, repair: Option<Reception>) -> Option<Position> {
        let after = |next: Sequence, heard: Reception| {
            Some(Sequence(next.latest_like(heard.newest)?.0 + 1))
        };
        let repair = repair.map_or(Some(Sequence(0)), |heard| after(self.next.repair, heard))?;
        Some(Position { main: after(self.next.main, main)?, repair })
    }

    pub(super) fn number_announcement(&mut self) -> Position {
        self.next.take(Series::Main, 1)
    }

    /// Returns the position of the first packet.
    pub(super) fn number_packets(
        &mut self,
        publication: PublicationId,
        packets: &Packets,
    ) -> Position {
        let (series, &Packets { block, count, .. }) = (packets.series(), packets);
        let first = self.next.take(series, count - 1);
        let last = self.next.take(series, 1);
        self.orders.truncate(ORDERS_REMEMBERED - 1);
        self.orders.push_front(Ordered { publication, block, series, count, last });
        first
    }

    pub(super) fn count_departure(&mut self, now: Instant, position: Position) {
        let follows = |&(before, at): &(Position, Instant)| {
            position.is_past(before) && now - at >= DEPARTURE_SPACING
        };
        if self.departures.front().is_none_or(follows) {
            self.departures.truncate(DEPARTURES_REMEMBERED - 1);
            self.departures.push_front((position, now));
        }
    }

    /// How long ago the first datagram left that a host had yet to hear. While datagrams flow,
    /// that is the round trip.
    pub(super) fn round_trip(&self, now: Instant, heard: Position) -> Duration {
        let unheard = self.departures.partition_point(|&(position, _)| !heard.is_past(position));
        unheard.checked_sub(1).map_or(Duration::ZERO, |oldest| now - self.departures[oldest].1)
    }

    /// How long ago the last datagram left that a host has heard. That is never less than the
    /// round trip.
    pub(super) fn age(&self, now: Instant, heard: Position) -> Option<Duration> {
        let unheard = self.departures.partition_point(|&(position, _)| !heard.is_past(position));
        self.departures.get(unheard).map(|&(_, at)| now - at)
    }

    /// The packets of a block that a host's report cannot know of.
    pub(super) fn in_flight(
        &self,
        publication: PublicationId,
        block: BlockNo,
        heard: Position,
    ) -> u64 {
        let unheard = |ordered: &Ordered| {
            let behind = ordered.last.of(ordered.series).0 - heard.of(ordered.series).0;
            u64::from(ordered.count).min(behind + 1)
        };
        (self.orders.iter().take_while(|ordered| !heard.is_past(ordered.last)))
            .filter(|ordered| (ordered.publication, ordered.block) == (publication, block))
            .map(unheard)
            .sum()
    }
}
