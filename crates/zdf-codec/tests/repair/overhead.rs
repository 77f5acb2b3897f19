//! The policy and the planner's estimates keep their promises.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::repair::{Header, Planner, Policy};
use zdf_codec::{Code, LANE};

use crate::dealing::members;

const K: usize = 3724;

/// Answers one host's reports over a lossy link. Returns how many packets it needed beyond those
/// that it lost, and how many answers.
fn serve(mut planner: Planner, loss: f64, rng: &mut SmallRng) -> (usize, usize) {
    let (lost, mut answers) = (planner.missing(), 0);
    let mut policy = Policy::new(&Code::new(K, LANE).unwrap(), rng.random());
    while !planner.is_solvable() {
        answers += 1;
        let count = (planner.shortfall() as f64 / (1.0 - loss)) as usize;
        for header in policy.take(planner.missing(), count).unwrap() {
            if !rng.random_bool(loss) && !planner.is_solvable() {
                planner.add_repair(header).unwrap();
            }
        }
    }
    (planner.packets() - lost, answers)
}

#[test]
fn a_host_needs_few_extra_packets_and_few_answers() {
    let code = Code::new(K, LANE).unwrap();
    for (loss, mean_extra) in [(0.001, 1), (0.01, 3), (0.05, 8), (0.2, 14)] {
        let (extra, answers): (Vec<_>, Vec<_>) = (0..100)
            .map(|seed| {
                let mut rng = SmallRng::seed_from_u64(seed);
                serve(Planner::new(&code, |_| !rng.random_bool(loss)), loss, &mut rng)
            })
            .unzip();
        assert!(extra.iter().sum::<usize>() <= 100 * mean_extra, "loss {loss}: {extra:?}");
        assert!(answers.iter().sum::<usize>() <= 100 * 3, "loss {loss}: {answers:?}");
    }
}

#[test]
fn runs_and_patterns_of_loss_cost_no_more_than_scattered_loss() {
    let code = Code::new(K, LANE).unwrap();
    let patterns: [fn(usize) -> bool; 4] =
        [|i| i < 186, |i| i >= K - 186, |i| i % 20 == 0, |i| i / 44 % 21 == 3];
    for is_lost in patterns {
        let extra = (0..50).map(|seed| {
            serve(Planner::new(&code, |i| !is_lost(i)), 0.05, &mut SmallRng::seed_from_u64(seed)).0
        });
        assert!(extra.sum::<usize>() <= 50 * 8);
    }
}

#[test]
fn a_packet_that_no_received_group_holds_takes_one_more_repair_packet() {
    let code = Code::new(K, LANE).unwrap();
    let mut planner = Planner::new(&code, |index| index % 5 != 0);
    let mut policy = Policy::new(&code, 1);
    let holds_first = |&header: &Header| members(K, header)[0].0 == 0;
    for header in policy.take(planner.missing(), 900).unwrap().filter(|h| !holds_first(h)) {
        planner.add_repair(header).unwrap();
    }
    assert!(!planner.is_solvable());
    assert_eq!((planner.missing(), planner.shortfall()), (1, 1));
    planner.add_repair(policy.take(1, 1).unwrap().next().unwrap()).unwrap();
    assert!(planner.is_solvable());
}

#[test]
fn hosts_that_lack_less_finish_on_the_way() {
    let code = Code::new(K, LANE).unwrap();
    for seed in 0..20 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let headers = Policy::new(&code, rng.random()).take(745, 745).unwrap();
        for loss in [0.001, 0.02, 0.1, 0.17] {
            let mut planner = Planner::new(&code, |_| !rng.random_bool(loss));
            headers.clone().for_each(|header| planner.add_repair(header).unwrap());
            assert!(planner.is_solvable(), "seed {seed}, loss {loss}");
        }
    }
}
