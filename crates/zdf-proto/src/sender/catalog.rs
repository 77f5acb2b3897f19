//! The table of what is on the air.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::{Index, IndexMut};
use std::time::Instant;

use super::demand::Tier;
use super::hosts::Request;
use super::slots::{Slot, SlotSet, Slots};
use super::transmission::Transmission;
use crate::ids::PublicationId;
use crate::{Name, Publication};

pub(super) struct Catalog<S> {
    entries: BTreeMap<PublicationId, Entry<S>>,
    /// Those that are new or being collected. The others only circulate at the idle rate.
    pub(super) active: BTreeSet<PublicationId>,
    /// Those that have yet to be announced often enough for every host to have heard.
    pub(super) new: BTreeSet<PublicationId>,
    slots: Slots,
}

struct Entry<S> {
    transmission: Transmission,
    slot: Slot,
    source: S,
}

impl<S> Default for Catalog<S> {
    fn default() -> Self {
        let (entries, active, new, slots) = Default::default();
        Self { entries, active, new, slots }
    }
}

impl<S> Catalog<S> {
    /// Returns the publication's slot, unless hosts know it from an earlier time on the air.
    pub(super) fn insert(&mut self, transmission: Transmission, source: S) -> Option<Slot> {
        self.remove(&transmission.publication.name);
        let id = transmission.id;
        let (slot, is_new) = self.slots.take(id);
        self.entries.insert(id, Entry { transmission, slot, source });
        self.active.insert(id);
        self.new.insert(id);
        is_new.then_some(slot)
    }

    pub(super) fn remove(&mut self, name: &Name) {
        self.entries.retain(|id, entry| {
            let stays = entry.transmission.publication.name != *name;
            if !stays {
                self.active.remove(id);
                self.new.remove(id);
                self.slots.give_back(*id, entry.slot);
            }
            stays
        });
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn publications(&self) -> impl ExactSizeIterator<Item = (&Publication, &S)> {
        self.entries.values().map(|entry| (&entry.transmission.publication, &entry.source))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = (Slot, &Name)> {
        self.entries.values().map(|entry| (entry.slot, &entry.transmission.publication.name))
    }

    /// The sources of those that have had their quota, and that no host is collecting.
    pub(super) fn spent(&self) -> impl Iterator<Item = &S> {
        self.entries.iter().filter(|(id, _)| !self.active.contains(id)).map(|(_, it)| &it.source)
    }

    pub(super) fn source(&self, id: PublicationId) -> Option<&S> {
        Some(&self.entries.get(&id)?.source)
    }

    pub(super) fn slot(&self, id: PublicationId) -> Option<Slot> {
        Some(self.entries.get(&id)?.slot)
    }

    /// The slots of all that is on the air.
    pub(super) fn slots(&self) -> &SlotSet {
        &self.slots.in_use
    }

    pub(super) fn first_mut(&mut self) -> Option<&mut Transmission> {
        self.entries.values_mut().next().map(|entry| &mut entry.transmission)
    }

    /// The next publication in a round over all of them.
    pub(super) fn after(&self, id: PublicationId) -> Option<PublicationId> {
        let mut round = self.entries.range((Excluded(id), Unbounded)).chain(&self.entries);
        round.next().map(|(&id, _)| id)
    }

    /// Adds to the demand for a publication, if it is still on the air.
    pub(super) fn request(&mut self, now: Instant, tier: Tier, request: &Request) {
        if let Some(entry) = self.entries.get_mut(&request.publication) {
            entry.transmission.request(now, (tier, request.ability), &request.blocks);
            self.active.insert(request.publication);
        }
    }

    /// Replaces all demand with `requests`.
    pub(super) fn replace_demand<'a>(
        &mut self,
        now: Instant,
        requests: impl Iterator<Item = (Tier, &'a Request)>,
    ) {
        let active: Vec<_> = self.active.iter().copied().collect();
        let asked: Vec<_> = active.iter().map(|&id| self[id].demand.clear()).collect();
        requests.for_each(|(tier, request)| self.request(now, tier, request));
        // Going over old requests again does not make them new.
        for (id, asked) in active.into_iter().zip(asked) {
            let last_asked = &mut self[id].demand.last_asked;
            *last_asked = last_asked.map(|now| asked.unwrap_or(now));
        }
    }
}

impl<S> Index<PublicationId> for Catalog<S> {
    type Output = Transmission;

    fn index(&self, id: PublicationId) -> &Transmission {
        &self.entries[&id].transmission
    }
}

impl<S> IndexMut<PublicationId> for Catalog<S> {
    fn index_mut(&mut self, id: PublicationId) -> &mut Transmission {
        &mut self.entries.get_mut(&id).expect("only what is on the air is chosen").transmission
    }
}
