//! A list of XORs that slides along packets where they lie, a word or a lane at a time.

use super::{Lane, load, mix, store};
use crate::LANE;
use crate::repair::WORD;
use crate::schedule::Direction;

/// The sources in one operation. A repair packet has about this many more unknowns than one, and
/// a single shape leaves the loop no branch to mispredict.
const SOURCES: usize = 3;

/// `target ^= sources`, as distances in bytes from the position.
#[derive(Clone, Debug)]
struct Op {
    target: u32,
    sources: [u32; SOURCES],
}

/// The XORs to do at each position.
#[derive(Clone, Debug)]
pub(crate) struct Recurrence {
    ops: Vec<Op>,
    /// Whether an operation works on a lane, and not on a word.
    is_wide: bool,
    /// The largest distance in any operation. The safety of `slide` rests on it.
    furthest: usize,
}

impl Recurrence {
    pub(crate) fn new(is_wide: bool) -> Self {
        Self { ops: Vec::new(), is_wide, furthest: 0 }
    }

    /// Appends `target ^= sources`. At every position, there must be zeros at the distance `zero`.
    pub(crate) fn push(&mut self, target: usize, sources: &[usize], zero: usize) {
        self.furthest = sources.iter().fold(self.furthest.max(target).max(zero), |a, &b| a.max(b));
        assert!(self.furthest < u32::MAX as usize, "a block is far smaller than 4 GiB");
        self.ops.extend(sources.chunks(SOURCES).map(|chunk| Op {
            target: target as u32,
            sources: std::array::from_fn(|at| chunk.get(at).copied().unwrap_or(zero) as u32),
        }));
    }
}

#[inline(always)]
pub(super) fn slide(
    recurrence: &Recurrence,
    memory: &mut [u8],
    distance: usize,
    direction: Direction,
) {
    assert!(recurrence.furthest.saturating_add(distance) <= memory.len());
    let step = if recurrence.is_wide { LANE } else { WORD };
    let positions = distance / step;
    for count in 0..positions {
        let position = match direction {
            Direction::Forward => count,
            Direction::Backward => positions - 1 - count,
        };
        let start = memory[position * step..].as_mut_ptr();
        // SAFETY: a whole step from this position lies within `distance`, and the assertion leaves
        // room beyond that for the furthest operand.
        unsafe {
            if recurrence.is_wide {
                run_on_lanes(&recurrence.ops, start);
            } else {
                run_on_words(&recurrence.ops, start);
            }
        }
    }
}

/// # Safety
///
/// The word at each of the distances from `start` must be valid for reads and writes.
#[inline(always)]
unsafe fn run_on_words(ops: &[Op], start: *mut u8) {
    const { assert!(size_of::<u32>() == WORD) };
    let word = |distance: u32| start.wrapping_add(distance as usize).cast::<u32>();
    for op in ops {
        // SAFETY: the caller vouches for the distances.
        unsafe {
            let mut sum = word(op.target).read_unaligned();
            for source in op.sources {
                sum ^= word(source).read_unaligned();
            }
            word(op.target).write_unaligned(sum);
        }
    }
}

/// # Safety
///
/// The lane at each of the distances from `start` must be valid for reads and writes.
#[inline(always)]
unsafe fn run_on_lanes(ops: &[Op], start: *mut u8) {
    let lane = |distance: u32| start.wrapping_add(distance as usize).cast::<Lane>();
    for op in ops {
        // SAFETY: the caller vouches for the distances, and no reference outlives its load.
        unsafe {
            let mut sum = load(&*lane(op.target));
            for source in op.sources {
                sum = mix(sum, load(&*lane(source)));
            }
            *lane(op.target) = store(sum);
        }
    }
}
