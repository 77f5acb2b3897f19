//! The planner against the reference decoder, and against the planner for output packets alone.

use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::repair::{Header, Policy, Workspace};
use zdf_codec::{Edge, Sampler};

use crate::oracle::Oracle;
use crate::{Host, block, cases, draw};

proptest! {
    #![proptest_config(cases(100))]

    /// The packets are long enough that peeling from their two ends never meets before it repeats.
    #[test]
    fn the_planner_succeeds_at_the_same_packet_as_the_reference_decoder(
        k in 1..48_usize,
        loss in 0.0..1.0,
        output_share in prop_oneof![0.0..1.0, Just(0.0)],
        seed: u64,
    ) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let sender = block(k, 20, &mut rng);
        let mut host = Host::new(&sender, |_| !rng.random_bool(loss));
        let mut oracle = Oracle::new(sender.code(), &host.damaged_block(), &host.known);
        let sampler = Sampler::tuned(sender.code());
        let most_groups = host.planner.missing() as u16 / 3 + 1;
        while !host.decodes(&mut Workspace::default()) {
            prop_assert_eq!(oracle.decode(), None);
            if rng.random_bool(output_share) {
                let edges = draw(&sampler, &mut rng);
                host.hear_output(&edges).unwrap();
                oracle.add_output(&edges, host.payloads.last().unwrap());
            } else {
                let groups = rng.random_range(1..=most_groups);
                let header = Header::new(rng.random(), groups, rng.random_range(0..groups))?;
                host.hear_repair(header).unwrap();
                oracle.add_repair(header, host.payloads.last().unwrap());
            }
        }
        prop_assert_eq!(oracle.decode(), Some(sender.source().to_vec()));
    }
}

#[test]
fn source_and_repair_packets_never_make_a_host_need_more_output_packets() {
    for (seed, k) in (0..).zip([1, 5, 40, 300, 3724].repeat(8)) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let sender = block(k, 2, &mut rng);
        let sampler = Sampler::tuned(sender.code());
        let mut plain = Host::new(&sender, |_| false);
        let mut mixed = Host::new(&sender, |_| rng.random_bool(0.03));
        for header in Policy::new(sender.code(), 1).take(k / 20, 20).unwrap() {
            mixed.hear_repair(header).unwrap();
        }

        let mut planner = zdf_codec::Planner::new(sender.code());
        while !planner.is_solvable() {
            let edges = draw(&sampler, &mut rng);
            planner.add(&edges).unwrap();
            plain.hear_output(&edges).unwrap();
            mixed.hear_output(&edges).unwrap();
        }
        assert!(plain.decodes(&mut Workspace::default()), "seed {seed}");
        assert!(mixed.decodes(&mut Workspace::default()), "seed {seed}");
    }
}

#[test]
fn a_late_source_packet_counts_as_an_output_packet_of_one_edge() {
    let sender = block(100, 2, &mut SmallRng::seed_from_u64(1));
    let mut host = Host::new(&sender, |index| index > 1);
    host.hear_repair(Header::new(0, 1, 0).unwrap()).unwrap();
    assert!(!host.decodes(&mut Workspace::default()));
    host.hear_output(&[Edge { index: 1, shift: 0 }]).unwrap();
    assert!(host.decodes(&mut Workspace::default()));
}
