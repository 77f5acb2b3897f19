//! What one sender has on the air, and whether all of it has been heard.
//!
//! A sender announces its publications in rounds, a few at a time. Most say how many they have. Of
//! a sender of the first release, all have been heard once several rounds bring nothing new.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use super::publications::PublicationKey;

/// The inventory of a sender with more names than this is never complete.
const MAX_NAMES: usize = 16_384;
/// Beacons come a tenth of a second apart. What is being sent is announced more often, which says
/// nothing about the rounds.
const REPEAT_GAP: Duration = Duration::from_millis(90);
/// Beacons and idle data each go in a round of their own, so it takes over two rounds' worth of
/// announcements to be sure of one. Loss calls for more.
const ROUNDS: (f64, f64) = (3.0, 30.0);
/// The accepted chance that all of a publication's announcements were lost.
const MISS_CHANCE: f64 = 1e-6;
/// A publication has been withdrawn once this many times the rounds have passed without it.
const WITHDRAWN_AFTER: u64 = 4;

#[derive(Default)]
pub(super) struct Inventory {
    /// By the hash of the name, since a sender has one publication of each.
    names: HashMap<u64, Listed>,
    /// How many the sender says that it has.
    declared: Option<u32>,
    /// The announcements that have counted, and how many had when a name was last new.
    announcements: u64,
    last_news: u64,
}

struct Listed {
    key: PublicationKey,
    /// When one of its announcements last counted, and that one's number.
    counted: (Instant, u64),
    /// Kept here too, because the table of publications is smaller and forgets.
    needed: bool,
}

impl Inventory {
    pub(super) fn len(&self) -> usize {
        self.names.len()
    }

    /// Whether anything suggests more than the one publication that most senders have.
    pub(super) fn may_have_several(&self) -> bool {
        self.len() > 1 || self.declared > Some(1)
    }

    pub(super) fn hear(
        &mut self,
        now: Instant,
        name: &[u8],
        key: PublicationKey,
        declared: Option<u32>,
    ) {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        let name = hasher.finish();
        let one_too_many = declared.is_some_and(|count| self.len() >= count as usize)
            && !self.names.contains_key(&name);
        if declared != self.declared || one_too_many {
            // There is no telling which names have gone.
            *self = Self { declared, ..Self::default() };
        }
        if let Some(listed) = self.names.get_mut(&name).filter(|listed| listed.key == key) {
            if now >= listed.counted.0 + REPEAT_GAP {
                self.announcements += 1;
                listed.counted = (now, self.announcements);
            }
            return;
        }
        self.last_news = self.announcements;
        if self.len() < MAX_NAMES {
            let counted = (now, self.announcements);
            self.names.insert(name, Listed { key, counted, needed: true });
        }
    }

    /// The sender says that it has nothing on the air.
    pub(super) fn empty(&mut self) {
        *self = Self { declared: Some(0), ..Self::default() };
    }

    /// Whether every publication has been heard, when this share of datagrams is lost.
    pub(super) fn is_complete(&self, loss: f64) -> bool {
        match self.declared {
            Some(count) => self.len() >= count as usize,
            None => self.len() > 0 && self.announcements - self.last_news >= self.enough(loss),
        }
    }

    /// Whether any publication that is still on the air is needed, or may be. `is_needed` gives
    /// `None` for one that it has forgotten.
    pub(super) fn has_needed(
        &mut self,
        loss: f64,
        is_needed: impl Fn(PublicationKey) -> Option<bool>,
    ) -> bool {
        let oldest = match self.declared {
            Some(_) => 0,
            None => self.announcements.saturating_sub(WITHDRAWN_AFTER * self.enough(loss)),
        };
        let mut any = false;
        for listed in self.names.values_mut() {
            listed.needed = is_needed(listed.key).unwrap_or(listed.needed);
            any |= listed.needed && listed.counted.1 >= oldest;
        }
        any
    }

    /// The announcements among which each publication is all but sure to be.
    fn enough(&self, loss: f64) -> u64 {
        let rounds = (MISS_CHANCE.ln() / loss.ln()).ceil().clamp(ROUNDS.0, ROUNDS.1);
        rounds as u64 * self.len() as u64
    }
}
