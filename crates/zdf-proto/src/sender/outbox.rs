//! Numbering what goes out, and remembering what may still be on its way.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::burst::Burst;
use super::item::Item;
use super::visit::Visit;
use crate::ids::{PublicationId, RunId, Sequence};
use crate::wire::control::{Acknowledgement, Announcement, Heartbeat, OnAir};
use crate::wire::envelope::Sealer;
use crate::wire::options::Options;
use crate::{BlockNo, SharedKey};

/// Whatever was ordered longer ago than this many visits has arrived or is lost.
const VISITS_REMEMBERED: usize = 1024;

pub(super) struct Outbox {
    pub(super) run: RunId,
    sealer: Arc<Sealer>,
    next: Sequence,
    /// Acknowledgements are numbered apart, or the other hosts would count them as lost.
    ack_sealer: Sealer,
    next_ack: Sequence,
    recent: VecDeque<Ordered>,
    rng: SmallRng,
}

struct Ordered {
    publication: PublicationId,
    block: BlockNo,
    packets: u32,
    end: Sequence,
}

impl Outbox {
    pub(super) fn new(key: Option<&SharedKey>, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            run: RunId(rng.random()),
            sealer: Arc::new(Sealer::new(key)),
            next: Sequence::default(),
            ack_sealer: Sealer::new(key),
            next_ack: Sequence::default(),
            recent: VecDeque::new(),
            rng,
        }
    }

    pub(super) fn random(&mut self) -> u32 {
        self.rng.random()
    }

    pub(super) fn next_sequence(&self) -> Sequence {
        self.next
    }

    pub(super) fn announce(
        &mut self,
        item: &mut Item,
        report_interval: Duration,
        on_air: usize,
        burst: &mut Burst,
    ) {
        item.count_announcement();
        let announcement = Announcement {
            run: self.run,
            report_interval_ms: report_interval.as_millis().try_into().unwrap_or(u32::MAX),
            publication: item.encoded.clone(),
            signature: item.signature.clone(),
            options: Options::default().with(&OnAir(on_air as u32)),
        };
        burst.push(&self.sealer.seal_control(self.next.take(1), &announcement));
    }

    pub(super) fn visit(
        &mut self,
        publication: PublicationId,
        item: &mut Item,
        (block, packets): (BlockNo, u32),
        run_datagrams: usize,
    ) -> Visit {
        item.count_sent(block, packets);
        let first = self.next.take(packets);
        self.recent.truncate(VISITS_REMEMBERED - 1);
        self.recent.push_front(Ordered { publication, block, packets, end: self.next });
        Visit {
            name: item.publication.name.clone(),
            transfer: item.transfer,
            block,
            packets: packets as usize,
            first,
            seed: self.rng.random(),
            sealer: Arc::clone(&self.sealer),
            run_datagrams,
        }
    }

    pub(super) fn heartbeat(&mut self, burst: &mut Burst) {
        burst.push(
            &self.ack_sealer.seal_control(self.next_ack.take(1), &Heartbeat { run: self.run }),
        );
    }

    pub(super) fn acknowledge(&mut self, publications: Vec<PublicationId>) -> Vec<u8> {
        let acknowledgement = Acknowledgement { run: self.run, publications };
        self.ack_sealer.seal_control(self.next_ack.take(1), &acknowledgement)
    }

    /// The packets of a block that were ordered after `newest`, which a report cannot know of.
    pub(super) fn in_flight(
        &self,
        publication: PublicationId,
        block: BlockNo,
        newest: Sequence,
    ) -> u64 {
        (self.recent.iter().take_while(|ordered| ordered.end.0 > newest.0 + 1))
            .filter(|ordered| (ordered.publication, ordered.block) == (publication, block))
            .map(|ordered| u64::from(ordered.packets).min(ordered.end.0 - newest.0 - 1))
            .sum()
    }
}
