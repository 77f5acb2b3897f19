//! The precode's second implementation against the encoder, and the vectors in `docs/codec.md`.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use zdf_codec::{BLOCK_PACKETS, LANE, MAX_PACKETS};

use crate::block;
use crate::checks::checks;

#[test]
fn the_encoder_satisfies_every_specified_check() {
    let mut rng = SmallRng::seed_from_u64(1);
    for k in (1..200).chain([1000, BLOCK_PACKETS, MAX_PACKETS]) {
        let (source, encoder) = block(k, 1, &mut rng);
        let (precoded, checks) = (encoder.into_buffer(), checks(k));
        assert_eq!(precoded.len(), (k + checks.len()) * LANE);
        assert!(precoded.starts_with(&source));
        for (check, byte) in checks.iter().flat_map(|check| (0..LANE).map(move |b| (check, b))) {
            let bytes = check.iter().map(|&packet| precoded[usize::from(packet) * LANE + byte]);
            assert_eq!(bytes.fold(0, |sum, byte| sum ^ byte), 0, "k = {k}");
        }
    }
}

#[test]
fn the_checks_of_a_small_block_are_as_documented() {
    let documented: [&[u16]; 9] = [
        &[0, 2, 3, 4, 9],
        &[0, 1, 5, 7, 10],
        &[2, 6, 8, 9, 10, 11],
        &[1, 3, 11, 12],
        &[4, 10, 12, 13],
        &[3, 5, 7, 9, 13, 14],
        &[0, 6, 8, 12, 14, 15],
        &[1, 2, 6, 7, 13, 15, 16],
        &[4, 5, 8, 11, 14, 15, 16, 17],
    ];
    assert_eq!(checks(9), documented);
}

#[test]
fn the_fingerprints_of_larger_blocks_are_as_documented() {
    let fingerprint = |k| {
        let checks = checks(k);
        let terms = (1..)
            .zip(&checks)
            .flat_map(|(c, check)| check.iter().map(move |&j| c * (u64::from(j) + 1)));
        (k, checks.len(), terms.sum::<u64>())
    };
    let documented = [
        (8, 6, 1113),
        (100, 30, 422_004),
        (4096, 291, 4_423_946_659),
        (15_000, 844, 163_746_222_740),
    ];
    assert_eq!([8, 100, 4096, 15_000].map(fingerprint), documented);
}
