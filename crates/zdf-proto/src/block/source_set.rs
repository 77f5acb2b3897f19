//! Which source packets of a block are at hand.

/// A set of the indices below some *k*.
#[derive(Clone)]
pub(crate) struct SourceSet {
    words: Box<[u64]>,
    len: u16,
}

impl SourceSet {
    pub(crate) fn new(k: u16) -> Self {
        Self { words: vec![0; usize::from(k).div_ceil(64)].into(), len: 0 }
    }

    pub(crate) fn len(&self) -> u16 {
        self.len
    }

    pub(crate) fn contains(&self, index: u16) -> bool {
        self.words[usize::from(index / 64)] >> (index % 64) & 1 == 1
    }

    /// Adds a set of the same *k*.
    pub(crate) fn add_all(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(own, other)| *own |= other);
        self.len = self.words.iter().map(|word| word.count_ones() as u16).sum();
    }

    /// Returns whether it is new.
    pub(crate) fn insert(&mut self, index: u16) -> bool {
        let is_new = !self.contains(index);
        self.words[usize::from(index / 64)] |= 1 << (index % 64);
        self.len += u16::from(is_new);
        is_new
    }
}
