//! Packets that no policy would send. Each is followed by an attempt to plan.

use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::repair::{Header, Policy, Workspace};
use zdf_codec::{Edge, Error, MAX_DEGREE, MAX_SHIFT, Sampler, Shape};

use crate::{Host, block, cases, draw};

const K: usize = 4000;

/// Has the host hear one header until it refuses it. Returns how often it took it.
fn flood(host: &mut Host, header: Header) -> usize {
    let before = host.planner.packets();
    while host.hear_repair(header).is_ok() {
        assert!(!host.planner.is_solvable());
    }
    assert!(matches!(host.hear_repair(header), Err(Error::EdgeLimit { .. })));
    host.planner.packets() - before
}

#[test]
fn a_host_finishes_from_output_packets_after_a_flood_of_repair_packets() {
    let mut rng = SmallRng::seed_from_u64(1);
    let sender = block(K, 1, &mut rng);
    let mut host = Host::new(&sender, |index| index % 10 == 0);
    assert_eq!(flood(&mut host, Header::new(1, 1, 0).unwrap()), (16 * K + 4096) / K);
    assert_eq!(flood(&mut host, Header::new(1, 2000, 5).unwrap()), (32 * K + 4096) / 2);
    assert_eq!(Policy::new(sender.code(), 1).take(host.planner.missing(), 1), None);

    let sampler = Sampler::tuned(sender.code());
    while !host.decodes(&mut Workspace::default()) {
        host.hear_output(&draw(&sampler, &mut rng)).unwrap();
    }
}

#[test]
fn other_hosts_dense_packets_leave_room_for_a_host_s_own_rounds() {
    let sender = block(K, 1, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |index| index % 10 != 0);
    flood(&mut host, Header::new(1, 1, 0).unwrap());
    for header in Policy::new(sender.code(), 1).take(host.planner.missing(), 440).unwrap() {
        host.hear_repair(header).unwrap();
    }
    assert!(host.decodes(&mut Workspace::default()));
}

#[test]
fn output_packets_of_the_highest_degree_are_soon_refused() {
    let mut rng = SmallRng::seed_from_u64(1);
    let sender = block(K, 1, &mut rng);
    let shape = Shape { degree: MAX_DEGREE, max_shift: MAX_SHIFT };
    let sampler = Sampler::new(sender.code(), &[(shape, 1.0)]).unwrap();
    let mut host = Host::new(&sender, |_| false);
    while host.hear_output(&draw(&sampler, &mut rng)).is_ok() {
        assert!(!host.planner.is_solvable());
    }
    assert_eq!(host.planner.packets(), (32 * K + 4096) / MAX_DEGREE);
}

#[test]
fn a_chain_deeper_than_the_planner_peels_waits_for_a_packet_that_starts_it() {
    let sender = block(K, 2, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |_| false);
    for index in (1..K as u16).cycle().take(3 * K) {
        let link = [Edge { index: index - 1, shift: 0 }, Edge { index, shift: MAX_SHIFT }];
        host.hear_output(&link).unwrap();
        assert!(!host.planner.is_solvable());
    }
    host.hear_output(&[Edge { index: 2000, shift: 0 }]).unwrap();
    assert!(host.decodes(&mut Workspace::default()));
}

#[test]
fn thousands_of_small_closed_sets_decode() {
    let sender = block(K, 2, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |_| false);
    for index in (0..K as u16).step_by(2) {
        for shift in [0, 1] {
            assert!(!host.planner.is_solvable());
            host.hear_output(&[Edge { index, shift }, Edge { index: index + 1, shift: 0 }])
                .unwrap();
        }
    }
    assert!(host.decodes(&mut Workspace::default()));
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn arbitrary_packets_are_refused_or_lead_to_the_source(
        k in 1..200_usize,
        loss in 0.0..1.0,
        seed: u64,
    ) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let sender = block(k, rng.random_range(1..4), &mut rng);
        let mut host = Host::new(&sender, |_| !rng.random_bool(loss));
        for _ in 0..4 * k {
            let (groups, shifts) = (rng.random_range(1..k as u16 + 3), rng.random_range(1..6));
            let header = Header::new(rng.random_range(0..3), groups, rng.random_range(0..groups))?;
            let edges: Vec<_> = (0..rng.random_range(0..6))
                .map(|_| Edge {
                    index: rng.random_range(0..=sender.code().precoded_packets() as u16),
                    shift: rng.random_range(0..shifts),
                })
                .collect();
            let heard =
                if rng.random() { host.hear_repair(header) } else { host.hear_output(&edges) };
            prop_assert_eq!(host.planner.packets(), host.payloads.len(), "{:?}", heard);
            if host.decodes(&mut Workspace::default()) {
                break;
            }
            prop_assert!(host.planner.shortfall() > 0);
        }
    }
}
