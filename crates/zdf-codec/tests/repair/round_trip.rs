//! What is planned gives the source back.

use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::repair::{Policy, Workspace};
use zdf_codec::{Encoder, MAX_PACKETS, MAX_SHIFT, Sampler, Shape};

use crate::{Host, block, cases, draw};

/// Sends a mix of packets to a host that lost a share of the source, until it decodes.
fn repair(k: usize, lanes: usize, loss: f64, output_share: f64, seed: u64, space: &mut Workspace) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let sender = block(k, lanes, &mut rng);
    let code = sender.code();
    let mut host = Host::new(&sender, |_| !rng.random_bool(loss));
    let mut policy = Policy::new(code, rng.random());
    let wide = Sampler::new(code, &[(Shape { degree: 5, max_shift: MAX_SHIFT }, 1.0)]).unwrap();
    let samplers = [Sampler::tuned(code), wide];

    while !host.decodes(space) {
        assert!(host.planner.packets() < 2 * k + 100);
        let missing = host.planner.missing().min(k / 2);
        for _ in 0..host.planner.shortfall() {
            match policy.take(missing, 1).filter(|_| !rng.random_bool(output_share)) {
                Some(mut headers) => host.hear_repair(headers.next().unwrap()).unwrap(),
                None => {
                    let sampler = &samplers[usize::from(rng.random_bool(0.1))];
                    host.hear_output(&draw(sampler, &mut rng)).unwrap();
                }
            }
        }
    }
    assert_eq!((host.planner.missing(), host.planner.shortfall()), (0, 0));
}

proptest! {
    #![proptest_config(cases(600))]

    #[test]
    fn any_mix_of_packets_gives_the_source(
        k in 1..300_usize,
        lanes in 1..8_usize,
        loss in prop_oneof![0.0..1.0, Just(0.0), Just(1.0)],
        output_share in prop_oneof![0.0..1.0, Just(0.0), Just(1.0)],
        seed: u64,
    ) {
        repair(k, lanes, loss, output_share, seed, &mut Workspace::default());
    }
}

#[test]
fn one_workspace_serves_blocks_of_every_size() {
    let mut workspace = Workspace::default();
    for (k, lanes) in [(3724, 44), (1, 2047), (MAX_PACKETS, 1), (40, 2047), (4096, 3), (2, 1)] {
        for (loss, output_share) in [(0.05, 0.0), (0.5, 0.0), (0.2, 0.5), (0.9, 1.0), (1.0, 0.99)] {
            repair(k, lanes, loss, output_share, 1, &mut workspace);
        }
    }
}

#[test]
fn threads_get_the_encoder_s_output_packets_from_one_source_block() {
    for k in [1, 7, 8, 500] {
        let sender = block(k, 3, &mut SmallRng::seed_from_u64(1));
        let encoder = Encoder::new(sender.code(), sender.source().to_vec()).unwrap();
        assert_eq!(encoder.source(), sender.source());
        let compare = |degree| {
            let shape = Shape { degree, max_shift: MAX_SHIFT };
            let sampler = Sampler::new(sender.code(), &[(shape, 1.0)]).unwrap();
            let mut rng = SmallRng::seed_from_u64(1);
            for _ in 0..200 {
                let edges = draw(&sampler, &mut rng);
                let (mut expected, mut payload) = ([1; 200], [1; 200]);
                encoder.write(&edges, &mut expected);
                sender.write_output(&edges, &mut payload);
                assert_eq!(payload, expected);
            }
        };
        std::thread::scope(|scope| {
            for degree in [1, 2, 4, 255] {
                scope.spawn(move || compare(degree));
            }
        });
    }
}
