//! Sums of packets that are shifted by less than a lane.

use super::{Lane, Words, ZERO, load, merge, mix, store, xor};
use crate::repair::{TAIL, WORD};
use crate::{Edge, LANE};

/// A lane of zeros, then one of ones, from which a mask for any shift can be cut.
static STEP: [Lane; 2] = [ZERO, [u8::MAX; LANE]];

#[inline(always)]
pub(super) fn add_words(sum: &mut [u8], packets: &[Lane], lanes: usize, edges: &[Edge]) {
    let (sum, bytes) = (&mut sum[..lanes * LANE + TAIL], packets.as_flattened());
    // Reading a few packets side by side overlaps their cache misses.
    for group in edges.chunks(4) {
        match *group {
            [a] => add_group(sum, bytes, [a]),
            [a, b] => add_group(sum, bytes, [a, b]),
            [a, b, c] => add_group(sum, bytes, [a, b, c]),
            [a, b, c, d] => add_group(sum, bytes, [a, b, c, d]),
            _ => unreachable!("a group has one to four edges"),
        }
    }
}

/// Reads each packet through a window as long as the sum, which starts the packet's shift before
/// it. The window's first and last lanes also show the neighbouring packets, which a mask hides.
#[inline(always)]
fn add_group<const N: usize>(sum: &mut [u8], bytes: &[u8], edges: [Edge; N]) {
    let len = sum.len() - TAIL;
    let place = |edge: Edge| (usize::from(edge.index) * len, usize::from(edge.shift) * WORD);
    let lane = |bytes: &[u8], at: usize| load(&bytes[at..][..LANE].as_chunks().0[0]);

    // The block's first and last packets have no neighbours to see.
    if edges.into_iter().map(place).any(|(start, _)| start == 0 || start + len >= bytes.len()) {
        for (start, shift) in edges.into_iter().map(place) {
            sum[shift..]
                .iter_mut()
                .zip(&bytes[start..][..len])
                .for_each(|(sum, byte)| *sum ^= byte);
        }
        return;
    }

    let (mut first, mut last) = (Words::default(), Words::default());
    let mut parts = [&[][..]; N];
    for (part, (start, shift)) in parts.iter_mut().zip(edges.into_iter().map(place)) {
        let window = &bytes[start - shift..][..len + LANE];
        let mask = lane(STEP.as_flattened(), LANE - shift);
        let (head, tail) = (lane(window, 0), lane(window, len));
        first = mix(first, std::array::from_fn(|word| head[word] & mask[word]));
        last = mix(last, std::array::from_fn(|word| tail[word] & !mask[word]));
        *part = window[LANE..].as_chunks().0;
    }
    let (lanes, tail) = sum.as_chunks_mut();
    xor(&mut lanes[0], &store(first));
    merge(&mut lanes[1..], true, parts);
    tail[..TAIL].iter_mut().zip(&store(last)).for_each(|(sum, byte)| *sum ^= byte);
}
