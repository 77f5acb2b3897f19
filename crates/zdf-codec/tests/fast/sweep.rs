//! Why a sampler's packets now and then stall, and that a sweep's do not.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::{Code, Decoder, EDGE_ROOM, Edge, LANE, MAX_PACKETS, Planner, Sampler, Sweep};

use crate::checks::checks;
use crate::{block, draw, packet};

const K: usize = 3724;

/// The seeds below 50,000 with which the tuned sampler needs more than 6% extra, and the packets
/// that it stalls on.
const STALLS: [(u64, [u16; 4]); 3] = [
    (23571, [1599, 2205, 3457, 3769]),
    (30727, [1107, 1378, 1917, 3324]),
    (35727, [1134, 1738, 2033, 3056]),
];

/// Those packets of a sweep that survive the loss.
fn swept(code: &Code, seed: u64, loss: f64) -> impl Iterator<Item = Vec<Edge>> + use<> {
    let (sweep, mut rng) = (Sweep::new(code, seed), SmallRng::seed_from_u64(seed));
    (0..).filter_map(move |number| {
        let mut edges = Vec::new();
        sweep.draw(number, &mut rng, &mut edges);
        (!rng.random_bool(loss)).then_some(edges)
    })
}

fn suffice(code: &Code, packets: impl IntoIterator<Item = Vec<Edge>>) -> bool {
    let mut planner = Planner::new(code);
    packets.into_iter().for_each(|edges| planner.add(&edges).unwrap());
    planner.is_solvable()
}

fn untouched(code: &Code, packets: impl Iterator<Item = Vec<Edge>>) -> Vec<u16> {
    let mut is_touched = vec![false; code.precoded_packets()];
    packets.flatten().for_each(|edge| is_touched[usize::from(edge.index)] = true);
    (0..).zip(is_touched).filter_map(|(index, touched)| (!touched).then_some(index)).collect()
}

#[test]
fn a_sampler_stalls_on_an_untouched_codeword_which_no_decoder_could_mend() {
    let code = Code::new(K, LANE).unwrap();
    for (seed, codeword) in STALLS {
        let (sampler, mut rng) = (Sampler::tuned(&code), SmallRng::seed_from_u64(seed));
        let packets: Vec<_> = (0..K * 106 / 100).map(|_| draw(&sampler, &mut rng)).collect();
        assert!(!suffice(&code, packets.clone()));

        // Inverting all four packets would change no output packet and no check.
        let untouched = untouched(&code, packets.into_iter());
        assert!(codeword.iter().all(|index| untouched.contains(index)));
        for check in checks(K) {
            assert_eq!(codeword.iter().filter(|index| check.contains(index)).count() % 2, 0);
        }
        assert!(suffice(&code, swept(&code, seed, 0.2).take(K * 103 / 100)));
    }
}

/// A block has a few dozen codewords of four packets, so this share keeps a stall below 1 in 10⁷.
#[test]
fn a_sweep_leaves_under_one_packet_in_150_untouched_at_20_percent_loss() {
    for k in [3277, K, 4096] {
        let code = Code::new(k, LANE).unwrap();
        let count = |seed| untouched(&code, swept(&code, seed, 0.2).take(k * 105 / 100)).len();
        assert!((0..100).map(count).sum::<usize>() < 100 * code.precoded_packets() / 150);
    }
}

#[test]
fn a_sweep_decodes_within_the_redundancy_rule_at_any_loss() {
    for k in [600, 3277, 4096] {
        let code = Code::new(k, LANE).unwrap();
        for (seed, loss) in (0..).zip([0.0, 0.05, 0.2, 0.5, 0.8].repeat(6)) {
            let packets = swept(&code, seed, loss).take(k + 2 * k.isqrt());
            assert!(suffice(&code, packets), "k = {k}, seed {seed}");
        }
    }
}

#[test]
fn swept_packets_are_valid_fit_their_room_and_give_the_source() {
    for k in (1..80).chain([200, 211, 212, 213, MAX_PACKETS]) {
        let (source, encoder) = block(k, 2, &mut SmallRng::seed_from_u64(1));
        let code = encoder.code();
        let mut decoder = Decoder::new(code);
        for edges in swept(code, k as u64, 0.1).take(2 * k + 50) {
            assert!(2 * edges.len() + code.payload_len(&edges) - code.packet_len() <= EDGE_ROOM);
            let packet = packet(&encoder, edges);
            decoder.add(&packet.edges, &packet.payload).unwrap();
        }
        assert!(decoder.into_source() == Some(source), "k = {k}");
    }
}
