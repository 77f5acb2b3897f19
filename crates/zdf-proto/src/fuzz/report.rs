//! Lying reports, into a sender that is on the air.

use std::time::{Duration, Instant};

use arbitrary::{Result, Unstructured};

use super::sample::{self, SAMPLES, address, control};
use super::{damage, magnitude};
use crate::ids::{PublicationId, RunId, Sequence};
use crate::wire::Message;
use crate::wire::control::{HOST_NAME_BYTES, Lack, Reception, Repairable, Report, Status};
use crate::wire::envelope::{Opener, Sealer};
use crate::wire::options::Options;
use crate::*;

const SET_RATE: Rate = Rate::from_bits_per_second(2_000_000);

/// Whatever hosts report, a sender sends only blocks that exist, numbers its datagrams in order,
/// keeps to its rate's limits, keeps its table consistent, and replies with less than it was sent.
pub fn report(script: &mut Unstructured) -> Result<()> {
    let mut config = SenderConfig::new(Link::new(1500, false));
    (config.key, config.seed, config.start_rate) = (sample::shared_key(script)?, 0, SET_RATE);
    config.rate = *script.choose(&[RatePolicy::Auto, RatePolicy::Fixed(SET_RATE)])?;
    config.mode = *script.choose(&[
        Mode::Continuous { idle_rate: config.min_rate },
        Mode::Once { redundancy: None, receivers: None },
        Mode::Once { redundancy: None, receivers: Some(3) },
        Mode::Once { redundancy: Some(2.0), receivers: Some(3) },
    ])?;
    config.unasked = *script.choose(&[Some(0.0), None])?;
    let mut station = Station::new(config);
    station.transmit(1);
    while !script.is_empty() {
        match script.int_in_range(0..=7)? {
            0..=3 => station.hear_report(script)?,
            4 | 5 => station.transmit(script.int_in_range(1..=40)?),
            6 => station.now += Duration::from_millis(1 << script.int_in_range(0..=22)?),
            _ if matches!(station.config.mode, Mode::Once { .. }) => {}
            _ => match (&script.choose(&*SAMPLES)?.publication, script.arbitrary()?) {
                (publication, true) => station.sender.publish(publication.clone()),
                (publication, false) => station.sender.withdraw(&publication.name),
            },
        }
        station.check();
    }
    Ok(())
}

struct Station {
    now: Instant,
    config: SenderConfig,
    sender: Sender,
    sealer: Sealer,
    opener: Opener,
    reports: Sequence,
    /// What a host learns by listening.
    run: RunId,
    datagrams: u32,
    repair_datagrams: u32,
}

impl Station {
    fn new(config: SenderConfig) -> Self {
        let now = Instant::now();
        let mut sender = Sender::new(now, config.clone());
        sender.publish(SAMPLES[0].publication.clone());
        let (sealer, opener) = (Sealer::new(config.key.as_ref()), Opener::new(config.key.clone()));
        let (reports, run) = (Sequence::default(), RunId([0; 8]));
        Self {
            now,
            config,
            sender,
            sealer,
            opener,
            reports,
            run,
            datagrams: 0,
            repair_datagrams: 0,
        }
    }

    fn transmit(&mut self, orders: u32) {
        for _ in 0..orders {
            self.now = self.now.max(self.sender.free_at());
            let mut burst = Burst::default();
            match self.sender.poll(self.now) {
                Next::Announce(announcements) => burst = announcements,
                Next::Encode(order) => {
                    let sample = SAMPLES.iter().find(|sample| sample.transfer == order.transfer());
                    let encoder =
                        &sample.expect("it was published").encoders[order.block().index()];
                    order.encode(encoder, &mut burst);
                    assert_ne!(burst.batches().count(), 0, "an order for no packets");
                }
                Next::Wait(until) => {
                    assert!(until > self.now, "an idle sender would spin");
                    self.now = until;
                }
                Next::End(_) => return,
            }
            for batch in burst.batches() {
                self.sender.count_sent(self.now, batch);
                batch.datagrams().for_each(|datagram| self.listen(datagram.into()));
            }
        }
    }

    fn listen(&mut self, mut datagram: Vec<u8>) {
        assert!(datagram.len() <= self.config.link.datagram_len());
        let (sequence, message) = self.opener.open(&mut datagram).expect("a sender makes sense");
        let count = match message {
            Message::Heartbeat(_) => return,
            Message::Repair(_) => &mut self.repair_datagrams,
            _ => &mut self.datagrams,
        };
        assert_eq!(sequence, *count);
        *count += 1;
        if let Message::Announcement(announcement) = message {
            self.run = announcement.run;
        }
    }

    fn hear_report(&mut self, script: &mut Unstructured) -> Result<()> {
        let host: u8 = script.int_in_range(0..=7)?;
        let newest = self.datagrams.wrapping_sub(script.int_in_range(0..=20)?);
        let mut repairable =
            Repairable { several_senders: script.ratio(1, 8)?, ..Repairable::default() };
        if let Some(newest) = self.repair_datagrams.checked_sub(script.int_in_range(1..=20)?) {
            repairable.reception = Some(reception(script, newest)?);
        }
        for _ in 0..script.int_in_range(0..=12)? {
            repairable.known.push(magnitude(script)? as u16 % 16);
        }
        let report = Report {
            run: self.run,
            host: HostId::of(&[&[host]]),
            name: vec![host; script.int_in_range(0..=70)?],
            reception: reception(script, newest)?,
            entries: (0..script.int_in_range(0..=7)?)
                .map(|_| entry(script))
                .collect::<Result<_>>()?,
            options: match script.ratio(1, 4)? {
                true => Options::default(),
                false => Options::default().with(&repairable),
            },
        };
        let mut message = control(&report);
        damage(script, &mut message)?;
        let mut datagram = self.sealer.seal_bytes(self.reports.take(1), &message);
        let from = address(if script.int_in_range(0..=15)? == 15 { 99 } else { host.into() });
        if let Ok(Some(mut reply)) = self.sender.handle(self.now, from, &mut datagram) {
            assert!(reply.len() < datagram.len(), "a reply amplifies");
            assert!(matches!(self.opener.open(&mut reply), Ok((_, Message::Acknowledgement(_)))));
        }
        Ok(())
    }

    fn check(&self) {
        match self.config.rate {
            RatePolicy::Fixed(rate) => assert_eq!(self.sender.rate(), rate),
            _ => assert!(self.sender.rate() >= self.config.min_rate),
        }
        assert_eq!(self.sender.hosts().filter(|host| host.done).count(), self.sender.hosts_done());
        for host in self.sender.hosts() {
            assert!((0.0..=1.0).contains(&host.loss) && (0.0..=1.0).contains(&host.progress));
            assert!(host.name.len() <= HOST_NAME_BYTES);
        }
    }
}

fn reception(script: &mut Unstructured, newest: u32) -> Result<Reception> {
    let (heard, gaps) =
        (newest / script.int_in_range(1..=4)?, newest / script.int_in_range(1..=200)?);
    Ok(Reception { newest, heard, gaps })
}

fn entry(script: &mut Unstructured) -> Result<(PublicationId, Status)> {
    let publication = PublicationId::of(&script.choose(&*SAMPLES)?.announcement.publication, &[]);
    let lack = |script: &mut Unstructured| {
        Ok(Lack { block: BlockNo(script.int_in_range(0..=3)?), packets: magnitude(script)? as u16 })
    };
    let status = match script.int_in_range(0..=7)? {
        6 => Status::Declined,
        7 => Status::Done,
        lacks => Status::Collecting {
            share: script.arbitrary()?,
            taken: script.int_in_range(0..=1)?,
            lacks: (0..lacks).map(|_| lack(script)).collect::<Result<_>>()?,
        },
    };
    Ok((publication, status))
}
