//! Which entries of a journal have been heard.

use std::ops::Range;

/// Past this many runs, the oldest is forgotten, and so is the gap after it.
const MAX_RUNS: usize = 256;

/// Runs of numbers, in rising order and with gaps between them. A run may be empty: it then only
/// says where the journal stood.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Numbers(Vec<Range<u64>>);

impl Numbers {
    pub(super) fn runs(&self) -> &[Range<u64>] {
        &self.0
    }

    pub(super) fn covers(&self, numbers: &Range<u64>) -> bool {
        self.0.iter().any(|run| run.start <= numbers.start && numbers.end <= run.end)
    }

    pub(super) fn insert(&mut self, mut new: Range<u64>) {
        self.0.retain(|run| {
            let touches = run.start <= new.end && new.start <= run.end;
            if touches {
                new = new.start.min(run.start)..new.end.max(run.end);
            }
            !touches
        });
        self.0.insert(self.0.partition_point(|run| run.start < new.start), new);
        self.0.drain(..self.0.len().saturating_sub(MAX_RUNS));
    }

    /// The numbers between the runs.
    pub(super) fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.windows(2).map(|pair| pair[0].end..pair[1].start)
    }

    pub(super) fn remove(&mut self, gap: Range<u64>) {
        let inside = |run: &Range<u64>| run.start <= gap.start && gap.end <= run.end;
        if let Some(at) = self.0.iter().position(inside).filter(|_| !gap.is_empty()) {
            let Range { start, end } = self.0[at].clone();
            self.0.splice(at..=at, [start..gap.start, gap.end..end]);
            self.0.drain(..self.0.len().saturating_sub(MAX_RUNS));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn gaps_are_exactly_the_unheard_numbers_between_heard_ones(
            pages in prop::collection::vec((0..60_u64, 1..6_u64), 1..20),
        ) {
            let mut numbers = Numbers::default();
            pages.iter().for_each(|&(first, len)| numbers.insert(first..first + len));
            let heard = |n: &u64| pages.iter().any(|&(first, len)| (first..first + len).contains(n));
            let (first, last) = ((0..70).find(heard).unwrap(), (0..70).rfind(heard).unwrap());
            prop_assert!(numbers.gaps().flatten().eq((first..last).filter(|n| !heard(n))));
            prop_assert!((0..70).all(|n| numbers.covers(&(n..n + 1)) == heard(&n)));
        }
    }
}
