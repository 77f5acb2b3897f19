//! Comparing the journals that are heard with what has been delivered.
//!
//! An entry that is not among the recent deliveries is a suspect. Once nothing more of it is coming,
//! the store is asked. If that lacks it too, it has been missed.

mod numbers;
mod text;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::numbers::Numbers;
use super::event::Progress;
use super::publications::PublicationKey;
use super::store::{Fault, Presence};
use crate::ids::PublicationId;
use crate::journal::{self, JournalId, WINDOW};
use crate::wire::journal::Page;
use crate::{Name, Publication, Refusal, TransferId};

const MAX_JOURNALS: usize = 16;
/// More than a sender repeats, so that an entry which is dropped here is not heard again.
const MAX_ENTRIES: usize = 2 * WINDOW;
const MAX_DELIVERIES: usize = 2 * WINDOW;
const MAX_SHARES: usize = 256;
/// A page may overtake its transfer's last packets, or the first of a run that sends it again.
pub(super) const GRACE: Duration = Duration::from_secs(2);
/// What was missed may also come by hand, which only a look at the store shows.
const RECHECK: Duration = Duration::from_secs(300);

struct Entry {
    publication: Publication,
    /// For a look at the store. No announcement has this key.
    key: PublicationKey,
    share: f64,
    is_missed: bool,
    /// `None` during a look.
    next_look: Option<Instant>,
}

impl Entry {
    fn new(publication: Publication, next_look: Instant) -> Self {
        let id = PublicationId::of(&journal::encode(&publication), b"journal");
        let key = PublicationKey { transfer: publication.manifest.transfer(), id };
        Self { publication, key, share: 0.0, is_missed: false, next_look: Some(next_look) }
    }
}

/// Each list is oldest first.
#[derive(Default)]
pub(super) struct Missed {
    journals: VecDeque<(JournalId, Numbers)>,
    entries: VecDeque<Entry>,
    /// The store cannot vouch for these, since users move deliveries away.
    deliveries: VecDeque<PublicationId>,
    /// How much has come of transfers that may never complete.
    shares: VecDeque<(TransferId, f64)>,
    /// The entries that are due for a look.
    due: VecDeque<(PublicationKey, Publication)>,
    unsaved: bool,
}

fn delivery_id(publication: &Publication) -> PublicationId {
    PublicationId::of(&journal::encode(publication), &[])
}

fn push_bounded<T>(list: &mut VecDeque<T>, limit: usize, item: T) {
    list.drain(..list.len().saturating_sub(limit - 1));
    list.push_back(item);
}

impl Missed {
    pub(super) fn iter(&self) -> impl Iterator<Item = Progress<'_>> {
        let missed = self.entries.iter().filter(|entry| entry.is_missed);
        missed.map(|entry| Progress { publication: &entry.publication, share: entry.share })
    }

    /// How many entries are known only by the gap that they leave in the numbers.
    pub(super) fn unheard(&self) -> u64 {
        let gaps = self.journals.iter().flat_map(|(_, numbers)| numbers.gaps());
        gaps.fold(0, |sum, gap| sum.saturating_add(gap.end - gap.start))
    }

    pub(super) fn knows_a_journal(&self) -> bool {
        !self.journals.is_empty()
    }

    pub(super) fn is_news(&self, page: &Page) -> bool {
        let listed = page.first..page.first.saturating_add(page.entries.len() as u64);
        !self.journals.iter().any(|(id, numbers)| *id == page.journal && numbers.covers(&listed))
    }

    pub(super) fn hear(&mut self, now: Instant, page: &Page, authenticated: bool) {
        let known = self.journals.iter().position(|(id, _)| *id == page.journal);
        let (_, mut numbers) = known
            .and_then(|at| self.journals.remove(at))
            .unwrap_or((page.journal, Numbers::default()));
        let listed = page.first..page.first.saturating_add(page.entries.len() as u64);
        for (number, entry) in listed.clone().zip(&page.entries) {
            // An entry that cannot be read, or whose name is not allowed, could not be taken either.
            // The store must never be asked about such a name.
            if !numbers.covers(&(number..number + 1))
                && let Some(publication) = journal::decode(entry)
                && publication.name.check_top_level(authenticated).is_ok()
                && !self.deliveries.contains(&delivery_id(&publication))
            {
                self.suspect(Entry::new(publication, now + GRACE));
            }
        }
        numbers.insert(listed);
        push_bounded(&mut self.journals, MAX_JOURNALS, (page.journal, numbers));
        self.unsaved = true;
    }

    fn suspect(&mut self, entry: Entry) {
        if self.entries.iter().all(|known| known.key != entry.key) {
            push_bounded(&mut self.entries, MAX_ENTRIES, entry);
        }
    }

    /// Notes how much there is of a transfer that is not complete.
    pub(super) fn set_share(&mut self, transfer: TransferId, share: f64) {
        if self.shares.contains(&(transfer, share)) {
            return;
        }
        self.shares.retain(|&(known, _)| known != transfer);
        push_bounded(&mut self.shares, MAX_SHARES, (transfer, share));
        for entry in self.entries.iter_mut().filter(|entry| entry.key.transfer == transfer) {
            entry.share = share;
        }
        self.unsaved = true;
    }

    /// The store has this publication now. Of the older versions of its name, a suspect stays, so
    /// that it is told of once.
    pub(super) fn settle(&mut self, held: &Publication) {
        self.entries.retain(|Entry { publication, is_missed, .. }| {
            let is_same = publication.name == held.name
                && publication.manifest.hash() == held.manifest.hash();
            !(is_same || *is_missed && held.supersedes(publication))
        });
        let (id, transfer) = (delivery_id(held), held.manifest.transfer());
        self.shares.retain(|&(known, _)| known != transfer);
        if !self.deliveries.contains(&id) {
            push_bounded(&mut self.deliveries, MAX_DELIVERIES, id);
        }
        self.unsaved = true;
    }

    /// Queues a look at each entry that is due for one, and of which nothing `is_coming`.
    pub(super) fn review(&mut self, now: Instant, is_coming: impl Fn(TransferId, &Name) -> bool) {
        for entry in &mut self.entries {
            let is_due = |at: &mut Instant| {
                *at <= now && !is_coming(entry.key.transfer, &entry.publication.name)
            };
            if entry.next_look.take_if(is_due).is_some() {
                self.due.push_back((entry.key, entry.publication.clone()));
            }
        }
    }

    pub(super) fn next_look(&mut self) -> Option<(PublicationKey, Publication)> {
        self.due.pop_front()
    }

    /// Takes what the store found. Returns the publication and its share if it is newly missed.
    pub(super) fn examined<E>(
        &mut self,
        now: Instant,
        key: PublicationKey,
        found: &Result<Presence, Fault<E>>,
    ) -> Option<(Publication, f64)> {
        let at = self.entries.iter().position(|entry| entry.key == key)?;
        let entry = &mut self.entries[at];
        let (is_missed, can_still_come) = match found {
            Err(Fault::Busy) => {
                entry.next_look = Some(now + GRACE);
                return None;
            }
            Ok(Presence::Present | Presence::Unwanted) => (false, false),
            Err(Fault::Refused(Refusal::Older)) => (true, false),
            Ok(Presence::Missing) | Err(_) => (true, true),
        };
        if let Some(&(_, share)) = self.shares.iter().find(|(id, _)| *id == key.transfer) {
            entry.share = share;
        }
        let is_news = is_missed && !std::mem::replace(&mut entry.is_missed, true);
        let news = is_news.then(|| (entry.publication.clone(), entry.share));
        entry.next_look = Some(now + RECHECK);
        if !can_still_come {
            self.entries.remove(at);
        }
        self.unsaved |= is_news || !can_still_come;
        news
    }

    /// The state as text, if it has changed. There is nothing to keep until a journal is heard.
    pub(super) fn take_unsaved(&mut self) -> Option<String> {
        (self.knows_a_journal() && std::mem::take(&mut self.unsaved)).then(|| self.to_text())
    }
}
