//! The fast code, through its public API.

mod checks;
mod hostile;
mod oracle;
mod overhead;
mod peeling;
mod precode;
mod refusals;
mod round_trip;
mod sweep;

use rand::Rng;
use zdf_codec::{Code, Edge, Encoder, LANE, Packet, Sampler};

/// A block of noise, and its encoder.
fn block(k: usize, lanes: usize, rng: &mut impl Rng) -> (Vec<u8>, Encoder) {
    let code = Code::new(k, lanes * LANE).unwrap();
    let mut source = vec![0; code.source_len()];
    rng.fill(&mut source[..]);
    (source.clone(), Encoder::new(&code, source).unwrap())
}

fn draw(sampler: &Sampler, rng: &mut impl Rng) -> Vec<Edge> {
    let mut edges = Vec::new();
    sampler.draw(rng, &mut edges);
    edges
}

fn packet(encoder: &Encoder, edges: Vec<Edge>) -> Packet {
    let mut payload = vec![0; encoder.code().payload_len(&edges)];
    encoder.write(&edges, &mut payload);
    Packet { edges, payload }
}

fn edges<const N: usize>(pairs: [(u16, u8); N]) -> Vec<Edge> {
    pairs.map(|(index, shift)| Edge { index, shift }).into()
}

/// The same cases on every run.
fn cases(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
