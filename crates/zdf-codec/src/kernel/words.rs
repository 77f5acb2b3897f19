//! Sums of packets that are shifted by less than a lane.

use super::{Lane, merge};
use crate::repair::{TAIL, WORD};
use crate::{Edge, LANE};

#[inline(always)]
pub(super) fn add_words(sum: &mut [u8], packets: &[Lane], lanes: usize, edges: &[Edge]) {
    let len = lanes * LANE;
    let packet = |edge: &Edge| packets[usize::from(edge.index) * lanes..][..lanes].as_flattened();
    let shift = |edge: &Edge| usize::from(edge.shift) * WORD;

    // The body is the lanes of the sum that every packet fills: all but the first, and the tail.
    let (body, _) = sum[LANE..len].as_chunks_mut();
    let part = |edge: &Edge| packet(edge)[LANE - shift(edge)..].as_chunks().0;
    // The rest is three halves of a lane, and an integer shift moves the bytes within those.
    let (mut head, mut neck, mut tail) = (0, 0, 0);
    for group in edges.chunks(4) {
        match group {
            [a] => merge(body, true, [part(a)]),
            [a, b] => merge(body, true, [part(a), part(b)]),
            [a, b, c] => merge(body, true, [part(a), part(b), part(c)]),
            [a, b, c, d] => merge(body, true, [part(a), part(b), part(c), part(d)]),
            _ => unreachable!("a group has one to four edges"),
        }
        for edge in group {
            let (packet, bits) = (packet(edge), 8 * shift(edge) as u32);
            head ^= half(packet, 0).unbounded_shl(bits);
            neck ^= half(packet, TAIL - shift(edge));
            tail ^= half(packet, len - TAIL).unbounded_shr(u128::BITS - bits);
        }
    }
    for (at, value) in [(0, head), (TAIL, neck), (len, tail)] {
        let bytes = (half(sum, at) ^ value).to_le_bytes();
        sum[at..][..TAIL].copy_from_slice(&bytes);
    }
}

#[inline(always)]
fn half(bytes: &[u8], at: usize) -> u128 {
    const { assert!(2 * TAIL == LANE) };
    u128::from_le_bytes(bytes[at..][..TAIL].as_chunks().0[0])
}
