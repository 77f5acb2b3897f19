//! Small numbers for publications, so that what a host lacks takes one bit for each.

use std::collections::VecDeque;

use crate::ids::PublicationId;

/// A host does not repeat what it has said of a publication that comes back on the air unchanged.
/// So this many keep their slots after they are withdrawn.
const MAX_RESERVED: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Slot(usize);

impl Slot {
    pub(super) const FIRST: Self = Self(0);

    pub(super) fn index(self) -> usize {
        self.0
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct SlotSet(Vec<u64>);

impl SlotSet {
    pub(super) fn set(&mut self, Slot(number): Slot, member: bool) {
        let (word, bit) = (number / 64, number % 64);
        if member && word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        if let Some(word) = self.0.get_mut(word) {
            *word = *word & !(1 << bit) | u64::from(member) << bit;
        }
    }

    pub(super) fn contains(&self, Slot(number): Slot) -> bool {
        self.0.get(number / 64).is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    pub(super) fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(a, b)| a & b != 0)
    }

    /// It takes no memory if it is empty.
    pub(super) fn without(&self, other: &Self) -> Self {
        let word = |at: usize| self.0[at] & !other.0.get(at).unwrap_or(&0);
        let len = (0..self.0.len()).rfind(|&at| word(at) != 0).map_or(0, |last| last + 1);
        Self((0..len).map(word).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Slot> {
        let words = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        words.flat_map(|(at, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| Slot(64 * at + bit))
        })
    }
}

#[derive(Default)]
pub(super) struct Slots {
    pub(super) in_use: SlotSet,
    /// Oldest first.
    reserved: VecDeque<(PublicationId, Slot)>,
    count: usize,
}

impl Slots {
    /// Returns a slot, and whether it is new to this publication.
    pub(super) fn take(&mut self, id: PublicationId) -> (Slot, bool) {
        let own = self.reserved.iter().position(|&(owner, _)| owner == id);
        let reused = own.or((self.reserved.len() >= MAX_RESERVED).then_some(0));
        let slot = match reused.and_then(|at| self.reserved.remove(at)) {
            Some((_, slot)) => slot,
            None => {
                self.count += 1;
                Slot(self.count - 1)
            }
        };
        self.in_use.set(slot, true);
        (slot, own.is_none())
    }

    pub(super) fn give_back(&mut self, id: PublicationId, slot: Slot) {
        self.in_use.set(slot, false);
        self.reserved.push_back((id, slot));
    }
}
