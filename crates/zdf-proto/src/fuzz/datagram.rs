//! Genuine, damaged and forged datagrams, into a receiver and a monitor.

use std::num::NonZeroUsize;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use zdf_codec::{Edge, LANE, MAX_SHIFT};

use super::sample::{self, Host, PUBLISHER, SAMPLES, address, control};
use super::{damage, magnitude, some_bytes};
use crate::content::publication::UncheckedPublication;
use crate::ids::{PublicationId, RunId};
use crate::sim::store::MemoryStore;
use crate::wire::control::{Acknowledgement, Announcement, Heartbeat, OnAir};
use crate::wire::encoding;
use crate::wire::options::Options;
use crate::{BlockNo, Monitor, Profile, Shape, Version};

/// Whatever a receiver hears, it delivers only what matches its hash and its rules, its reports
/// fit the smallest MTU, and afterwards it still takes a genuine transfer.
pub fn datagram(script: &mut Unstructured) -> Result<()> {
    let key = sample::shared_key(script)?;
    let switches: u8 = script.arbitrary()?;
    let on = |bit: u8| switches >> bit & 1 == 1;
    let host = Host::new(MemoryStore::default(), |config| {
        config.key = key.clone();
        config.trusted.extend((on(0) && on(1)).then(|| PUBLISHER.public_key()));
        config.silent = on(2) && on(3);
        config.max_size = on(4).then_some(5000);
        config.overhead = on(5).then_some(0.5);
        config.transfers = NonZeroUsize::MIN.saturating_add(7 * usize::from(on(6)));
        config.decoders = NonZeroUsize::MIN.saturating_add(on(7).into());
    });
    let forged = SAMPLES[0].publication.unchecked();
    let mut air = Air { host, monitor: Monitor::new(key), from: 0, gap: 0, forged };
    while !script.is_empty() {
        air.step(script)?;
    }
    air.host.assert_receives(&SAMPLES[0]);
    Ok(())
}

struct Air {
    host: Host,
    monitor: Monitor,
    /// The port that datagrams come from, and the sequence numbers that the next one skips.
    from: u16,
    gap: u32,
    /// What was last made up.
    forged: UncheckedPublication,
}

impl Air {
    fn step(&mut self, script: &mut Unstructured) -> Result<()> {
        let sample = script.choose(&*SAMPLES)?;
        match script.int_in_range(0..=15)? {
            0 | 1 => self.send(script, control(&sample.announcement))?,
            2 | 3 => {
                let block = sample.choose_block(script)?;
                for (n, message) in sample.source_or_repair(script, block)?.into_iter().enumerate()
                {
                    if n == 0 { self.send(script, message)? } else { self.send_intact(&message) }
                }
            }
            4 | 5 => {
                let draws =
                    sample.draws(sample.choose_block(script)?, script.arbitrary::<u8>()?.into());
                for (n, message) in draws.take(script.int_in_range(1..=24)?).enumerate() {
                    if n == 0 { self.send(script, message)? } else { self.send_intact(&message) }
                }
            }
            6 => self.forge_announcement(script, &sample.announcement)?,
            7 => self.forge_data(script)?,
            8 if script.arbitrary()? => {
                self.send(script, control(&Heartbeat { run: sample.announcement.run }))?;
            }
            8 => {
                let Announcement { run, publication, signature, .. } = &sample.announcement;
                let publications = vec![PublicationId::of(publication, signature)];
                self.send(script, control(&Acknowledgement { run: *run, publications }))?;
            }
            9 => self.send_intact(some_bytes(script)?),
            10 => (self.from, self.gap) = (script.int_in_range(0..=99)?, magnitude(script)? as u32),
            11 => {
                self.host.now += Duration::from_millis(1 << script.int_in_range(0..=18)?);
                let traffic = self.monitor.take_traffic(self.host.now);
                assert!(traffic.iter().all(|sender| (0.0..1.0).contains(&sender.loss)));
            }
            12 if !self.host.jobs.is_empty() => {
                self.host.finish(script.choose_index(self.host.jobs.len())?)
            }
            13 if script.int_in_range(0..=3)? == 3 => {
                if script.arbitrary()? {
                    self.host.receiver.close();
                    self.host.settle();
                }
                self.host.restart();
            }
            14 => {
                let mut datagram = self.host.seal(0, &control(&sample.announcement));
                damage(script, &mut datagram)?;
                self.hear(datagram);
            }
            _ => self.host.settle(),
        }
        self.host.poll();
        Ok(())
    }

    /// Changes one thing that a genuine announcement says, or that the last forged one did.
    fn forge_announcement(&mut self, script: &mut Unstructured, like: &Announcement) -> Result<()> {
        if script.arbitrary()? {
            self.forged = encoding::decode(&like.publication).expect("it is genuine");
        }
        let manifest = &mut self.forged.manifest;
        match script.int_in_range(0..=6)? {
            0 => manifest.size = magnitude(script)?,
            1 => manifest.packet_len = LANE as u16 * script.int_in_range(0..=300)?,
            2 => manifest.block_len = (magnitude(script)? << 10) as u32,
            3 => manifest.shape = Shape::Tree { index_len: magnitude(script)? },
            4 => (manifest.profile, manifest.packet_len) = (Profile::Paper, 125),
            5 => self.forged.version = Version(magnitude(script)?),
            _ => self.forged.name = some_bytes(script)?.into(),
        }
        let announcement = Announcement {
            run: RunId([script.int_in_range(0..=9)?; 8]),
            report_interval_ms: magnitude(script)? as u32,
            publication: encoding::encode(&self.forged),
            signature: like.signature.clone(),
            options: Options::default().with(&OnAir(magnitude(script)? as u32)),
        };
        self.send(script, control(&announcement))
    }

    /// Sends packets of the right length for the forged transfer.
    fn forge_data(&mut self, script: &mut Unstructured) -> Result<()> {
        let (block, first) = (BlockNo(script.int_in_range(0..=3)?), script.int_in_range(0..=99)?);
        let (degree, shift) = (script.int_in_range(1..=4)?, script.int_in_range(0..=MAX_SHIFT)?);
        let transfer = self.forged.manifest.transfer();
        let len = usize::from(self.forged.manifest.packet_len) + usize::from(shift) * LANE;
        for start in (first..).take(script.int_in_range(1..=40)?) {
            let edges: Vec<_> =
                (start..start + degree).map(|index| Edge { index, shift }).collect();
            self.send_intact(&sample::data(transfer, block, &edges, len));
        }
        Ok(())
    }

    fn send(&mut self, script: &mut Unstructured, mut message: Vec<u8>) -> Result<()> {
        damage(script, &mut message)?;
        self.send_intact(&message);
        Ok(())
    }

    fn send_intact(&mut self, message: &[u8]) {
        let datagram = self.host.seal(std::mem::take(&mut self.gap), message);
        self.hear(datagram);
    }

    /// Either may refuse it.
    fn hear(&mut self, mut datagram: Vec<u8>) {
        let (now, from) = (self.host.now, address(self.from));
        let _ = self.monitor.handle(now, from, &mut datagram.clone());
        let _ = self.host.receiver.handle(now, from, &mut datagram);
    }
}
