//! The repair packets as `docs/codec.md` specifies them, written a second time, and its vectors.

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use zdf_codec::repair::{Header, Policy, SourceBlock, payload_len};
use zdf_codec::{Code, LANE};

use crate::{block, cases};

const PRIMES: [u128; 16] = [
    4099, 5003, 6007, 7001, 8009, 9001, 10007, 11003, 12007, 13001, 14009, 15013, 16001, 17011,
    18013, 19001,
];

/// The source packets of a group, each with its shift in bytes.
pub fn members(k: usize, header: Header) -> Vec<(usize, usize)> {
    let [seed, g, j] = [header.seed(), header.groups(), header.group()].map(u128::from);
    let mut members = Vec::new();
    for row in (0..).take_while(|row| row * g < k as u128) {
        let state = (seed * 65536 + g + (row + 1) * 0x9E3779B97F4A7C15) % (1 << 64);
        let steps = [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)];
        let w = steps.iter().fold(state, |z, (bits, factor)| (z ^ z >> bits) * factor % (1 << 64));
        let index = row * g + (PRIMES[(w % 16) as usize] * j + w % (1 << 32) / 16) % g;
        let shift = w * (2 * j + 1) % (1 << 64) / (1 << 32) * 5 / (1 << 32);
        if index < k as u128 {
            members.push((index as usize, 4 * shift as usize));
        }
    }
    members
}

fn round(seed: u16, groups: u16) -> impl Iterator<Item = Header> {
    (0..groups).map(move |group| Header::new(seed, groups, group).unwrap())
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn a_repair_packet_is_the_specified_sum(
        k in prop_oneof![1..300_usize, 1..=15_000_usize],
        lanes in 1..4_usize,
        (seed, groups, group) in any::<(u16, u16, u16)>(),
        is_dense: bool,
    ) {
        let sender = block(k, lanes, &mut SmallRng::seed_from_u64(seed.into()));
        let groups = 1 + groups % (k as u16).min(if is_dense { 5 } else { Header::MAX_GROUPS });
        let header = Header::new(seed, groups, group % groups).unwrap();
        let mut expected = vec![0; lanes * LANE + 16];
        for (index, shift) in members(k, header) {
            for (sum, byte) in expected[shift..].iter_mut().zip(sender.packet(index)) {
                *sum ^= byte;
            }
        }
        expected.push(7);
        let mut out = vec![7; payload_len(sender.code()) + 1];
        sender.write_repair(header, &mut out);
        prop_assert_eq!(out, expected);
    }

    #[test]
    fn a_round_holds_each_source_packet_once(k in 1..6000_usize, seed: u16, groups: u16) {
        let groups = 1 + groups % (k as u16).min(Header::MAX_GROUPS);
        let dealt = round(seed, groups).flat_map(|header| members(k, header));
        let mut indices: Vec<_> = dealt.map(|(index, _)| index).collect();
        indices.sort_unstable();
        prop_assert!(indices.into_iter().eq(0..k));
    }

    #[test]
    fn any_five_bytes_are_refused_or_written_back(bytes: [u8; Header::LEN]) {
        let counts = u32::from_le_bytes([bytes[2], bytes[3], bytes[4], 0]);
        let expected = (counts % 4096 < counts / 4096).then_some(bytes);
        prop_assert_eq!(Header::from_bytes(bytes).ok().map(Header::to_bytes), expected);
    }
}

#[test]
fn the_documented_vectors_hold() {
    let groups: Vec<_> = round(1, 3).map(|header| members(10, header)).collect();
    assert_eq!(groups[0], [(0, 4), (3, 16), (7, 0)]);
    assert_eq!(groups[1], [(2, 0), (4, 8), (8, 0), (9, 8)]);
    assert_eq!(groups[2], [(1, 16), (5, 0), (6, 0)]);

    let header = Header::new(1, 3, 1).unwrap();
    assert_eq!(header.to_bytes(), [0x01, 0x00, 0x01, 0x30, 0x00]);
    let source: Vec<_> = (0..320).map(|at| (at % 251) as u8).collect();
    let mut payload = [0; 48];
    let sender = SourceBlock::new(&Code::new(10, 32).unwrap(), &source).unwrap();
    sender.write_repair(header, &mut payload);
    assert_eq!(
        payload.map(|byte| format!("{byte:02x}")).concat(),
        "4547454b4d4f4d4be0e0e0f0f0f0f0f0e0e0e0f0f0f0f0f0\
         e0e0e0d0d0d0d0d0a5a7a5dbdddfdddb0000000000000000"
    );

    for (k, seed, groups, fingerprint) in [
        (1, 0, 1, 3),
        (100, 7, 1, 16136),
        (3724, 4660, 46, 490075372),
        (4096, 65535, 124, 1574102510),
        (15000, 40000, 4095, 689166086809_u64),
    ] {
        let terms = (1..).zip(round(seed, groups)).flat_map(|(j, header)| {
            members(k, header).into_iter().map(move |(i, s)| j * ((i + 1) * (s / 4 + 1)) as u64)
        });
        assert_eq!(terms.sum::<u64>(), fingerprint, "k = {k}");
    }
}

#[test]
fn a_policy_goes_on_round_after_round_however_its_packets_are_ordered() {
    let mut policy = Policy::new(&Code::new(1000, LANE).unwrap(), u16::MAX);
    let orders = [3, 0, 7, 25, 5].map(|count| policy.take(40, count).unwrap());
    let expected = [u16::MAX, 0, 1, 2].into_iter().flat_map(|seed| round(seed, 10));
    assert!(orders.into_iter().flatten().eq(expected));
}

#[test]
fn a_policy_never_repeats_a_packet_when_the_need_changes() {
    let mut policy = Policy::new(&Code::new(1000, LANE).unwrap(), 0);
    let needs = [400, 390, 100, 3, 400, 1, 0, 5, 937];
    let headers = needs.into_iter().flat_map(|missing| policy.take(missing, 30).unwrap());
    assert_eq!(headers.collect::<std::collections::HashSet<_>>().len(), 30 * needs.len());
    assert_eq!(policy.take(938, 1), None);
}
