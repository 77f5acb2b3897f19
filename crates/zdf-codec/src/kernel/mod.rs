//! The loops that touch payloads, written once and compiled for each instruction set.
#![allow(unsafe_code)]

mod program;
mod recurrence;
#[cfg(test)]
mod tests;
mod words;

pub(crate) use self::program::Program;
use self::program::run;
pub(crate) use self::recurrence::Recurrence;
use self::recurrence::slide;
use self::words::add_words;
use crate::buffer::CACHE_LINE;
use crate::schedule::Direction;
use crate::{Edge, LANE};

pub(crate) type Lane = [u8; LANE];

pub(crate) const ZERO: Lane = [0; LANE];

/// How many columns a transposition moves at once: four cache lines of each row.
pub(crate) const TILE: usize = 8;

/// An instruction set that this processor is known to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Kernel(InstructionSet);

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    /// Whatever the target always has: SSE2 on x86-64, NEON on AArch64.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

/// Defines a method of [`Kernel`] that runs an inlined function in the kernel's instruction set.
macro_rules! dispatch {
    ($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty),*);) => {
        $(#[$doc])*
        pub(crate) fn $name(self, $($arg: $type),*) {
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2")]
            fn avx2($($arg: $type),*) {
                $name($($arg),*)
            }

            match self.0 {
                InstructionSet::Portable => $name($($arg),*),
                // SAFETY: only `best` makes this value, after it has detected AVX2.
                #[cfg(target_arch = "x86_64")]
                InstructionSet::Avx2 => unsafe { avx2($($arg),*) },
            }
        }
    };
}

impl Kernel {
    /// The fastest kernel that this processor runs.
    pub(crate) fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return Self(InstructionSet::Avx2);
        }
        Self(InstructionSet::Portable)
    }

    dispatch! {
        /// Sets `sum` to the XOR of the shifted packets that `edges` name. Each packet is `lanes`
        /// long, and `sum` has room for it and the largest shift.
        fn set(sum: &mut [Lane], packets: &[Lane], lanes: usize, edges: &[Edge]);
    }

    dispatch! {
        /// Like [`set`](Self::set), but XORs onto what `sum` holds.
        fn add(sum: &mut [Lane], packets: &[Lane], lanes: usize, edges: &[Edge]);
    }

    dispatch! {
        /// Like [`add`](Self::add) for the repair code, whose shifts count words. `sum` is a packet
        /// and a repair packet's tail long, or longer.
        fn add_words(sum: &mut [u8], packets: &[Lane], lanes: usize, edges: &[Edge]);
    }

    dispatch! {
        /// Runs `recurrence` at each position in the first `distance` bytes of `memory`.
        fn slide(recurrence: &Recurrence, memory: &mut [u8], distance: usize, direction: Direction);
    }

    dispatch! {
        /// XORs `packet` onto three sums. As separate arguments, they are known not to overlap.
        fn spread(packet: &[Lane], a: &mut [Lane], b: &mut [Lane], c: &mut [Lane]);
    }

    dispatch! {
        /// Runs `program` on `window`.
        fn run(program: &Program, window: &mut [Lane]);
    }

    dispatch! {
        /// Fills the first [`TILE`] lanes of each row of `grid`. A column is some lanes and the row
        /// of the first, with zeros above and below.
        fn to_rows(columns: &[(&[Lane], isize); TILE], grid: &mut [Lane], width: usize);
    }

    dispatch! {
        /// Copies the first lanes of each row of `grid` out to packets. A column is a packet's
        /// index and the row of its first lane.
        fn to_packets(grid: &[Lane], width: usize, columns: &[(u16, u8)], packets: &mut [Lane], lanes: usize);
    }
}

#[inline(always)]
fn set(sum: &mut [Lane], packets: &[Lane], lanes: usize, edges: &[Edge]) {
    combine(sum, false, packets, lanes, edges);
}

#[inline(always)]
fn add(sum: &mut [Lane], packets: &[Lane], lanes: usize, edges: &[Edge]) {
    combine(sum, true, packets, lanes, edges);
}

#[inline(always)]
fn combine(sum: &mut [Lane], keep: bool, packets: &[Lane], lanes: usize, edges: &[Edge]) {
    let packet = |edge: &Edge| &packets[usize::from(edge.index) * lanes..][..lanes];
    let tail = usize::from(edges.iter().map(|edge| edge.shift).max().unwrap_or(0));

    // The body is the lanes that every packet reaches. Reading a few packets side by side overlaps
    // their cache misses.
    let body = if tail < lanes && !edges.is_empty() { tail..lanes } else { 0..0 };
    let part = |edge: &Edge| &packet(edge)[tail - usize::from(edge.shift)..];
    if !body.is_empty() {
        let sum = &mut sum[body.clone()];
        for (number, group) in edges.chunks(4).enumerate() {
            let keep = keep || number > 0;
            match group {
                [a] => merge(sum, keep, [part(a)]),
                [a, b] => merge(sum, keep, [part(a), part(b)]),
                [a, b, c] => merge(sum, keep, [part(a), part(b), part(c)]),
                [a, b, c, d] => merge(sum, keep, [part(a), part(b), part(c), part(d)]),
                _ => unreachable!("a group has one to four edges"),
            }
        }
    }

    // Each packet has `tail` lanes outside the body, or all of them if it is shorter than that.
    if !keep {
        sum[..body.start].fill(ZERO);
        sum[body.end..].fill(ZERO);
    }
    for edge in edges {
        let shift = usize::from(edge.shift);
        for end in 0..tail.min(lanes) {
            let lane = if end + shift < tail { end } else { end + body.len() };
            xor(&mut sum[lane + shift], &packet(edge)[lane]);
        }
    }
}

#[inline(always)]
fn merge<const N: usize>(sum: &mut [Lane], keep: bool, mut parts: [&[Lane]; N]) {
    for part in &mut parts {
        *part = &part[..sum.len()];
    }
    for at in 0..sum.len() {
        let mut words = load(if keep { &sum[at] } else { &ZERO });
        for part in parts {
            words = mix(words, load(&part[at]));
        }
        sum[at] = store(words);
    }
}

#[inline(always)]
fn spread(packet: &[Lane], a: &mut [Lane], b: &mut [Lane], c: &mut [Lane]) {
    for (((lane, a), b), c) in packet.iter().zip(a).zip(b).zip(c) {
        xor(a, lane);
        xor(b, lane);
        xor(c, lane);
    }
}

#[inline(always)]
fn to_rows(columns: &[(&[Lane], isize); TILE], grid: &mut [Lane], width: usize) {
    for (row, cells) in grid.chunks_mut(width).enumerate() {
        prefetch_next_tile(cells);
        for (cell, &(lanes, top)) in cells[..TILE].iter_mut().zip(columns) {
            *cell = *lanes.get(row.wrapping_sub(top as usize)).unwrap_or(&ZERO);
        }
    }
}

#[inline(always)]
fn to_packets(
    grid: &[Lane],
    width: usize,
    columns: &[(u16, u8)],
    packets: &mut [Lane],
    lanes: usize,
) {
    for lane in 0..lanes {
        prefetch_next_tile(&grid[lane * width..]);
        for (column, &(index, top)) in columns.iter().enumerate() {
            packets[usize::from(index) * lanes + lane] =
                grid[(usize::from(top) + lane) * width + column];
        }
    }
}

/// A grid has more rows than a processor follows by itself.
#[inline(always)]
fn prefetch_next_tile(row: &[Lane]) {
    for lane in (TILE..2 * TILE).step_by(CACHE_LINE / LANE) {
        let _address = row.as_ptr().wrapping_add(lane);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(_address.cast());
        }
    }
}

/// A lane in a shape that the compiler keeps in vector registers.
type Words = [u64; LANE / 8];

#[inline(always)]
fn load(lane: &Lane) -> Words {
    std::array::from_fn(|word| u64::from_ne_bytes(lane.as_chunks().0[word]))
}

#[inline(always)]
fn store(words: Words) -> Lane {
    let mut lane = ZERO;
    lane.copy_from_slice(words.map(u64::to_ne_bytes).as_flattened());
    lane
}

#[inline(always)]
fn mix(a: Words, b: Words) -> Words {
    std::array::from_fn(|word| a[word] ^ b[word])
}

#[inline(always)]
fn xor(target: &mut Lane, source: &Lane) {
    *target = store(mix(load(target), load(source)));
}
