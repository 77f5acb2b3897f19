//! Sums of packets that are shifted by less than a lane.

use super::{Lane, ZERO, merge, xor};
use crate::repair::{SHIFTS, WORD};
use crate::{Edge, LANE};

#[inline(always)]
pub(super) fn add_words(sum: &mut [u8], packets: &[Lane], lanes: usize, edges: &[Edge]) {
    let packet = |edge: &Edge| &packets[usize::from(edge.index) * lanes..][..lanes];

    // The body is the lanes of the sum that every packet fills: all but the first, and the tail.
    let (body, _) = sum[LANE..lanes * LANE].as_chunks_mut();
    let part = |edge: &Edge| {
        packet(edge).as_flattened()[LANE - usize::from(edge.shift) * WORD..].as_chunks().0
    };
    // Summing the end lanes for each shift first leaves few pieces of odd length to add.
    let mut ends = [[ZERO; 2]; SHIFTS];
    for group in edges.chunks(4) {
        match group {
            [a] => merge(body, true, [part(a)]),
            [a, b] => merge(body, true, [part(a), part(b)]),
            [a, b, c] => merge(body, true, [part(a), part(b), part(c)]),
            [a, b, c, d] => merge(body, true, [part(a), part(b), part(c), part(d)]),
            _ => unreachable!("a group has one to four edges"),
        }
        for edge in group {
            let [first, last] = &mut ends[usize::from(edge.shift)];
            xor(first, &packet(edge)[0]);
            xor(last, &packet(edge)[lanes - 1]);
        }
    }
    for (shift, [first, last]) in ends.iter().enumerate() {
        let (head, tail) = (&first[..LANE - shift * WORD], &last[LANE - shift * WORD..]);
        xor_bytes(&mut sum[shift * WORD..LANE], head);
        xor_bytes(&mut sum[lanes * LANE..][..tail.len()], tail);
    }
}

#[inline(always)]
fn xor_bytes(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}
