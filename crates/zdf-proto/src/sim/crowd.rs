//! The real sender before ten thousand hosts.
//!
//! So many cannot each decode a large transfer in a test, so these only count their packets. They
//! report by the real rules, in real datagrams.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::world::megabits;
use crate::content::publication::{UncheckedManifest, UncheckedPublication};
use crate::ids::{PublicationId, Sequence};
use crate::wire::Message;
use crate::wire::control::{Announcement, LACKS_PER_REPORT, Lack, Reception, Report, Status};
use crate::wire::envelope::{Opener, Sealer};
use crate::wire::options::Options;
use crate::*;

const HOSTS: usize = 10_000;
const FRAME_LEN: usize = 1500;

struct Counter {
    loss: f32,
    /// What each block still lacks.
    lacks: Vec<f32>,
    heard: f32,
    next_report: Option<Instant>,
    acknowledged: bool,
}

impl Counter {
    fn status(&self, cursor: usize) -> Status {
        let round = (0..self.lacks.len()).map(|n| (cursor + n) % self.lacks.len());
        let lack = |block: usize| Lack {
            block: BlockNo(block as u32),
            packets: self.lacks[block].ceil() as u16,
        };
        let lacks: Vec<_> =
            round.map(lack).filter(|lack| lack.packets > 0).take(LACKS_PER_REPORT).collect();
        let taken = self.lacks.iter().map(|lack| lack.max(0.0) as u32).sum::<u32>().wrapping_neg();
        if lacks.is_empty() {
            Status::Done
        } else {
            Status::Collecting { share: 5000, taken, lacks }
        }
    }
}

fn publication(size: u64) -> Publication {
    let geometry = Geometry::choose(size, Profile::Fast, Link::new(1500, false), false).unwrap();
    let (packet_len, block_len) = (geometry.packet_len() as u16, geometry.block_len() as u32);
    let (shape, profile, hash) = (Shape::File, Profile::Fast, ContentHash([0; 32]));
    let manifest = UncheckedManifest { shape, profile, size, packet_len, block_len, hash };
    UncheckedPublication {
        manifest,
        name: b"image".into(),
        version: Version(1),
        attributes: Attributes::default(),
    }
    .check()
    .unwrap()
}

/// Returns the reports' bytes on the wire in each second, until the sender has counted every host.
fn serve(expected: Option<u32>) -> Vec<usize> {
    let (start, mut rng) = (Instant::now(), SmallRng::seed_from_u64(1));
    let publication = publication(256 << 20);
    let geometry = publication.manifest.geometry();
    let mut config = SenderConfig::new(Link::new(1500, false));
    (config.rate, config.seed) = (RatePolicy::Fixed(megabits(1000)), 1);
    config.mode = Mode::Once { redundancy: None, receivers: expected };
    let mut sender = Sender::new(start, config);
    sender.publish(publication);

    let needed = |block, extra: f32| geometry.source_packets(BlockNo(block)) as f32 * (1.0 + extra);
    let counter = |_| Counter {
        loss: rng.random_range(0.0..0.1),
        lacks: (0..geometry.block_count())
            .map(|block| needed(block, rng.random_range(0.005..0.03)))
            .collect(),
        heard: 0.0,
        next_report: None,
        acknowledged: false,
    };
    let mut hosts: Vec<_> = (0..HOSTS).map(counter).collect();
    let (sealer, frames) = (Sealer::new(None), vec![0; 512 * FRAME_LEN]);
    let (mut now, mut sent, mut cursor, mut heard) = (start, 0, 0, None::<Announcement>);
    let mut report_bytes = Vec::new();

    while sender.hosts_done() < HOSTS {
        now += Duration::from_millis(2);
        let second = (now - start).as_secs() as usize;
        assert!(second < 120, "only {} hosts are done", sender.hosts_done());
        report_bytes.resize(second + 1, 0);
        while sender.free_at() <= now {
            match sender.poll(now) {
                Next::Announce(burst) => {
                    let mut datagram = burst.batches().next().unwrap().bytes.to_vec();
                    let Ok((_, Message::Announcement(new))) = Opener::new(None).open(&mut datagram)
                    else {
                        panic!()
                    };
                    let interval = Duration::from_millis(new.report_interval_ms.into());
                    let doubled = heard
                        .as_ref()
                        .is_none_or(|old| new.report_interval_ms >= 2 * old.report_interval_ms);
                    for host in &mut hosts {
                        host.heard += 1.0;
                        if doubled
                            || host.next_report.is_none_or(|due| due > now + interval.mul_f64(1.2))
                        {
                            host.next_report = Some(now + interval.mul_f64(rng.random()));
                        }
                    }
                    (sent, heard) = (sent + 1, Some(new));
                }
                Next::Encode(order) => {
                    let datagram_len = FRAME_LEN - 42;
                    sender.count_sent(
                        now,
                        Batch::unnumbered(&frames[..order.packets() * datagram_len], datagram_len),
                    );
                    (sent, cursor) = (sent + order.packets() as u32, order.block().index());
                    for host in &mut hosts {
                        let arrived = order.packets() as f32 * (1.0 - host.loss);
                        host.heard += arrived;
                        host.lacks[cursor] -= arrived;
                    }
                }
                Next::Wait(_) | Next::End(_) => break,
            }
        }
        let announcement = heard.as_ref().unwrap();
        let interval = Duration::from_millis(announcement.report_interval_ms.into());
        for (number, host) in (0_u32..).zip(&mut hosts) {
            if host.acknowledged || host.next_report.is_none_or(|due| due > now) {
                continue;
            }
            host.next_report = Some(now + interval.mul_f64(rng.random_range(1.0..1.2)));
            let report = Report {
                run: announcement.run,
                host: HostId::of(&[&number.to_le_bytes()]),
                name: format!("node-{number}.cluster").into(),
                reception: Reception {
                    newest: sent - 1,
                    heard: host.heard as u32,
                    gaps: sent.saturating_sub(host.heard as u32),
                },
                options: Options::default(),
                entries: vec![(
                    PublicationId::of(&announcement.publication, &[]),
                    host.status(cursor),
                )],
            };
            let mut datagram = sealer.seal_control(Sequence(0), &report);
            report_bytes[second] += datagram.len() + 42;
            if rng.random::<f32>() >= host.loss {
                let from = SocketAddr::from((Ipv4Addr::from(number), 1));
                let reply = sender.handle(now, from, &mut datagram).unwrap();
                host.acknowledged = reply.is_some() && rng.random::<f32>() >= host.loss;
            }
        }
    }
    report_bytes
}

fn share_of_a_gigabit(bytes: usize) -> f64 {
    bytes as f64 * 8.0 / 1e9
}

#[test]
fn ten_thousand_expected_hosts_are_all_counted_and_report_under_one_percent_in_every_second() {
    let seconds = serve(Some(HOSTS as u32));
    let worst = share_of_a_gigabit(*seconds.iter().max().unwrap());
    println!(
        "{} s; reports took {:.2}% of the rate in the worst second",
        seconds.len(),
        100.0 * worst
    );
    assert!(worst < 0.01);
}

#[test]
fn ten_thousand_unexpected_hosts_are_all_counted_and_report_under_one_percent() {
    let seconds = serve(None);
    let mean = share_of_a_gigabit(seconds.iter().sum::<usize>() / seconds.len());
    let worst = share_of_a_gigabit(*seconds.iter().max().unwrap());
    println!(
        "{} s; reports took {:.2}% of the rate, {:.2}% at worst",
        seconds.len(),
        100.0 * mean,
        100.0 * worst
    );
    assert!(mean < 0.01);
}
