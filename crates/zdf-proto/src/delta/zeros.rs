//! Finding runs of zeros.

use std::ops::Range;

/// The smallest hole that most file systems have.
pub const PAGE: usize = 4096;

/// Other bytes nearly always show at once, so this costs next to nothing for them.
pub(crate) fn are_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(PAGE).all(|page| page[0] == 0 && *page == [0; PAGE][..page.len()])
}

/// Splits bytes that lie at `offset` in a file into runs. Each comes with whether it is a hole:
/// pages of the file that hold only zeros, or as much of those pages as `bytes` has.
pub fn runs(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (Range<usize>, bool)> {
    let lead = (offset % PAGE as u64) as usize;
    let page = move |start: usize| start..(start + PAGE - (lead + start) % PAGE).min(bytes.len());
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = Some(end).filter(|&start| start < bytes.len())?;
        let is_hole = are_zeros(&bytes[page(start)]);
        end = page(start).end;
        while end < bytes.len() && are_zeros(&bytes[page(end)]) == is_hole {
            end = page(end).end;
        }
        Some((start..end, is_hole))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_follow_the_pages_of_the_file() {
        let mut bytes = vec![0; 4 * PAGE];
        bytes[2 * PAGE] = 1;
        let (data, hole) = (2 * PAGE - 100, 3 * PAGE - 100);
        let expected = [(0..data, true), (data..hole, false), (hole..4 * PAGE, true)];
        assert!(runs(PAGE as u64 + 100, &bytes).eq(expected));
    }
}
