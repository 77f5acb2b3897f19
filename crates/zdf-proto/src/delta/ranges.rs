//! A set of the bytes of one block.

use std::ops::Range;

use super::leb128;

/// Rising ranges, of which none is empty and no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ranges(Vec<Range<usize>>);

impl From<Range<usize>> for Ranges {
    fn from(range: Range<usize>) -> Self {
        Self::from_iter([range])
    }
}

impl FromIterator<Range<usize>> for Ranges {
    /// The ranges must come in the order of their starts. They may overlap.
    fn from_iter<I: IntoIterator<Item = Range<usize>>>(ranges: I) -> Self {
        let mut all = Self::default();
        ranges.into_iter().for_each(|range| all.push(range));
        all
    }
}

impl Ranges {
    /// Adds a range that starts no earlier than the last one does.
    pub(crate) fn push(&mut self, range: Range<usize>) {
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => self.0.push(range),
        }
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
        self.0.iter().cloned()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.iter().map(|range| range.len()).sum()
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        let mut both: Vec<_> = self.iter().chain(other.iter()).collect();
        both.sort_by_key(|range| range.start);
        both.into_iter().collect()
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for mut range in self.iter() {
            let cuts = &other.0[other.0.partition_point(|cut| cut.end <= range.start)..];
            for cut in cuts.iter().take_while(|cut| cut.start < range.end) {
                rest.push(range.start..cut.start);
                range.start = cut.end;
            }
            rest.push(range);
        }
        rest
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.without(self).is_empty()
    }

    /// The numbers of the pieces of `unit` bytes that hold any of these bytes.
    pub(crate) fn in_units(&self, unit: usize) -> Self {
        self.iter().map(|range| range.start / unit..range.end.div_ceil(unit)).collect()
    }

    /// The bytes below `len` of the pieces with these numbers.
    pub(crate) fn in_bytes(&self, unit: usize, len: usize) -> Self {
        self.iter().map(|range| range.start * unit..(range.end * unit).min(len)).collect()
    }

    /// Fills in the narrowest gaps, until at most `count` ranges are left, and at least one.
    pub(crate) fn coarsened(&self, count: usize) -> Self {
        let mut after_gap: Vec<_> = (1..self.0.len()).collect();
        after_gap.sort_by_key(|&at| self.0[at].start - self.0[at - 1].end);
        let mut ranges = self.0.clone();
        for &at in after_gap.iter().take(self.0.len().saturating_sub(count)) {
            ranges[at].start = self.0[at - 1].end;
        }
        ranges.into_iter().collect()
    }

    /// Writes a count, and for each range the gap before it and its length.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        leb128::put(self.0.len() as u64, out);
        let mut end = 0;
        for range in self.iter() {
            leb128::put((range.start - end) as u64, out);
            leb128::put(range.len() as u64, out);
            end = range.end;
        }
    }

    /// Takes at most `count` ranges that end at or below `end`.
    pub(crate) fn take(bytes: &mut &[u8], count: usize, end: usize) -> Option<Self> {
        let (mut all, mut at) = (Self::default(), 0_usize);
        let mut advance = |bytes: &mut &[u8]| {
            at = at.checked_add(leb128::take(bytes)?.try_into().ok()?)?;
            (at <= end).then_some(at)
        };
        for _ in 0..leb128::take(bytes).filter(|&claimed| claimed <= count as u64)? {
            all.push(advance(bytes)?..advance(bytes)?);
        }
        Some(all)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn of(bits: u64) -> Ranges {
        (0..64).filter(|at| bits >> at & 1 == 1).map(|at| at..at + 1).collect()
    }

    proptest! {
        #[test]
        fn ranges_combine_as_sets_do(a: u64, b: u64) {
            prop_assert_eq!(of(a).union(&of(b)), of(a | b));
            prop_assert_eq!(of(a).without(&of(b)), of(a & !b));
            prop_assert_eq!(of(a).intersection(&of(b)), of(a & b));
            prop_assert_eq!(of(a).bytes(), a.count_ones() as usize);
        }

        #[test]
        fn rounding_and_coarsening_lose_no_byte(bits: u64, unit in 1..9_usize, count in 1..9_usize) {
            let coarse = of(bits).in_units(unit).coarsened(count).in_bytes(unit, 64);
            prop_assert!(coarse.covers(&of(bits)) && coarse.iter().len() <= count);
        }

        #[test]
        fn ranges_read_back_only_within_their_bounds(bits in 1 << 63..=u64::MAX) {
            let (ranges, mut bytes) = (of(bits), Vec::new());
            ranges.encode(&mut bytes);
            let count = ranges.iter().len();
            prop_assert_eq!(Ranges::take(&mut &bytes[..], count, 64), Some(ranges));
            prop_assert_eq!(Ranges::take(&mut &bytes[..], count, 63), None);
            prop_assert_eq!(Ranges::take(&mut &bytes[..], count - 1, 64), None);
        }
    }
}
