//! Counting what one sender's sequence numbers say was lost or repeated.

use crate::Rejected;
use crate::wire::control::Reception;

/// Real networks reorder by far less than this many datagrams.
const WINDOW: u32 = 1024;
/// A longer leap is no outage: the sender started afresh, or someone else made up the number.
const MAX_GAP: u32 = 1 << 24;

pub(crate) struct Meter {
    newest: u32,
    /// One bit for each of the last [`WINDOW`] numbers, at its remainder.
    seen: [u64; WINDOW as usize / 64],
    heard: u64,
    expected: u64,
    gaps: u32,
}

impl Meter {
    /// A meter whose first datagram will have this number.
    pub(crate) fn starting_at(sequence: u32) -> Self {
        Self {
            newest: sequence.wrapping_sub(1),
            seen: Default::default(),
            heard: 0,
            expected: 0,
            gaps: 0,
        }
    }

    pub(crate) fn count(&mut self, sequence: u32) -> Result<(), Rejected> {
        let ahead = sequence.wrapping_sub(self.newest);
        if self.newest.wrapping_sub(sequence) >= WINDOW {
            if ahead >= WINDOW {
                self.seen.fill(0);
            } else {
                for skipped in 0..ahead {
                    let (word, bit) = place(sequence.wrapping_sub(skipped));
                    self.seen[word] &= !bit;
                }
            }
            self.expected += if ahead <= MAX_GAP { u64::from(ahead) } else { 1 };
            self.gaps = self.gaps.wrapping_add((ahead > 1).into());
            self.newest = sequence;
        }
        let (word, bit) = place(sequence);
        if self.seen[word] & bit != 0 {
            return Err(Rejected::Duplicate);
        }
        self.seen[word] |= bit;
        self.heard += 1;
        Ok(())
    }

    pub(crate) fn newest(&self) -> u32 {
        self.newest
    }

    pub(crate) fn heard(&self) -> u64 {
        self.heard
    }

    pub(crate) fn reception(&self) -> Reception {
        Reception { newest: self.newest, heard: self.heard as u32, gaps: self.gaps }
    }

    /// It falls again when a late datagram arrives.
    pub(crate) fn lost(&self) -> u64 {
        self.expected.saturating_sub(self.heard)
    }
}

fn place(sequence: u32) -> (usize, u64) {
    ((sequence % WINDOW / 64) as usize, 1 << (sequence % 64))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost_after(sequences: &[u32]) -> u64 {
        let mut meter = Meter::starting_at(sequences[0]);
        sequences.iter().for_each(|&sequence| meter.count(sequence).unwrap());
        meter.lost()
    }

    #[test]
    fn gaps_are_loss_and_reordering_is_not() {
        assert_eq!(lost_after(&[10, 11, 14, 5000]), 2 + 4985);
        assert_eq!(lost_after(&[10, 13, 11, 12]), 0);
        assert_eq!(lost_after(&[u32::MAX - 1, u32::MAX, 1]), 1);
    }

    #[test]
    fn a_repeat_is_refused_but_a_number_one_window_on_is_not() {
        let mut meter = Meter::starting_at(7);
        (7..7 + 3 * WINDOW).for_each(|sequence| meter.count(sequence).unwrap());
        assert_eq!(meter.count(3 * WINDOW), Err(Rejected::Duplicate));
    }

    #[test]
    fn a_made_up_number_does_not_shut_out_the_real_ones() {
        assert_eq!(lost_after(&[1, 2, 1 << 30, 3, 4]), 0);
    }
}
