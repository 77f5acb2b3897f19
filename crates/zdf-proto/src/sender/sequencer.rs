//! Giving each message its sequence number and its envelope.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::burst::Burst;
use super::history::History;
use super::order::Order;
use super::packets::Packets;
use super::position::Series;
use super::transmission::Transmission;
use crate::SharedKey;
use crate::ids::{PublicationId, RunId, Sequence};
use crate::wire::control::{Acknowledgement, Announcement, Control, Heartbeat, Lasting, OnAir};
use crate::wire::envelope::Sealer;
use crate::wire::journal::SignedPage;
use crate::wire::options::Options;

pub(super) struct Sequencer {
    run: RunId,
    /// Each series of numbers has a session of its own, since a number is also a nonce.
    sealer: Arc<Sealer>,
    repair_sealer: Arc<Sealer>,
    pub(super) history: History,
    /// Messages that not every host counts are numbered apart, or they would pass for loss.
    aside: (Sealer, Sequence),
    rng: SmallRng,
}

impl Sequencer {
    pub(super) fn new(key: Option<&SharedKey>, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            run: RunId(rng.random()),
            sealer: Arc::new(Sealer::new(key)),
            repair_sealer: Arc::new(Sealer::new(key)),
            history: History::default(),
            aside: (Sealer::new(key), Sequence::default()),
            rng,
        }
    }

    pub(super) fn run(&self) -> RunId {
        self.run
    }

    pub(super) fn random(&mut self) -> u64 {
        self.rng.random()
    }

    pub(super) fn announce<'a>(
        &mut self,
        transmissions: impl Iterator<Item = &'a Transmission>,
        (on_air, is_lasting): (usize, bool),
        report_interval: Duration,
    ) -> Burst {
        let options = Options::default().with(&OnAir(on_air as u32));
        let options = if is_lasting { options.with(&Lasting) } else { options };
        let mut burst = Burst::default();
        for transmission in transmissions {
            let announcement = Announcement {
                run: self.run,
                report_interval_ms: report_interval.as_millis().try_into().unwrap_or(u32::MAX),
                publication: transmission.encoded.clone(),
                signature: transmission.signature.clone(),
                options: transmission.add_options(options.clone()),
            };
            let position = self.history.number_announcement();
            burst.push(Some(position), &self.sealer.seal_control(position.main, &announcement));
        }
        burst
    }

    pub(super) fn order(
        &mut self,
        transmission: &Transmission,
        packets: Packets,
        batch_len: usize,
    ) -> Order {
        Order {
            publication: transmission.id,
            name: transmission.publication.name.clone(),
            transfer: transmission.transfer,
            stream: None,
            position: self.history.number_packets(transmission.id, &packets),
            seed: self.rng.random(),
            sealer: Arc::clone(match packets.series() {
                Series::Main => &self.sealer,
                Series::Repair => &self.repair_sealer,
            }),
            parcel: transmission.parcel(packets.block).cloned(),
            packets,
            batch_len,
        }
    }

    pub(super) fn heartbeat(&mut self) -> Burst {
        let mut burst = Burst::default();
        burst.push(None, &self.number_apart(&Heartbeat { run: self.run }));
        burst
    }

    pub(super) fn pages(&mut self, pages: &[SignedPage]) -> Burst {
        let mut burst = Burst::default();
        pages.iter().for_each(|page| burst.push(None, &self.number_apart(page)));
        burst
    }

    pub(super) fn acknowledge(&mut self, publications: Vec<PublicationId>) -> Vec<u8> {
        self.number_apart(&Acknowledgement { run: self.run, publications })
    }

    fn number_apart(&mut self, message: &impl Control) -> Vec<u8> {
        let (sealer, next) = &mut self.aside;
        sealer.seal_control(next.take(1), message)
    }
}
