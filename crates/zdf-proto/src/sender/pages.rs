//! Which pages of the journal go out, and when.

use std::time::{Duration, Instant};

use super::config::SenderConfig;
use crate::journal::{self, Journal};
use crate::wire::envelope;
use crate::wire::journal::{Page, SignedPage};
use crate::{Publication, Rate, SigningKey};

/// A new entry goes out in this many quick rounds, and later in its turn.
const REPEATS: u32 = 3;
const QUICK_INTERVAL: Duration = Duration::from_millis(100);
const INTERVAL: Duration = Duration::from_secs(1);
/// Pages take at most one part in so many of the rate.
const PARTS: u32 = 20;
const MAX_NEW_PAGES: usize = 8;
/// A short run has no time for rounds, so it ends on older pages, within both of these bounds.
const MAX_CLOSING_PAGES: usize = 64;
const CLOSING_TIME: Duration = Duration::from_millis(250);
/// Their count then takes one byte.
const MAX_PAGE_ENTRIES: usize = 250;

pub(super) struct Pages {
    journal: Journal,
    key: Option<SigningKey>,
    /// The bytes that a page has for its entries, and those that it takes on the wire besides.
    room: usize,
    overhead: usize,
    /// The oldest entry that is still new, and the quick rounds that are left.
    new_from: u64,
    repeats_left: u32,
    /// The next of the older pages ends before this number.
    older: u64,
    pub(super) next_round: Instant,
}

impl Pages {
    pub(super) fn new(now: Instant, journal: Journal, config: &SenderConfig) -> Self {
        let overhead = envelope::overhead(config.key.is_some()) + SignedPage::OVERHEAD;
        Self {
            key: config.signing_key.clone(),
            room: config.link.datagram_len().saturating_sub(overhead),
            overhead: overhead + config.link.frame_overhead(),
            new_from: journal.next,
            repeats_left: REPEATS,
            older: 0,
            next_round: now,
            journal,
        }
    }

    pub(super) fn add(&mut self, publication: Publication) {
        if std::mem::replace(&mut self.repeats_left, REPEATS) == 0 {
            self.new_from = self.journal.next;
        }
        self.journal.push(publication);
    }

    /// The newest page, any others with new entries, and one older page.
    pub(super) fn round(&mut self, now: Instant, rate: Rate) -> Vec<SignedPage> {
        let mut pages = vec![self.page_before(self.journal.next)];
        let mut covered = pages[0].first;
        let new_from = self.new_from.max(self.oldest());
        while self.repeats_left > 0 && covered > new_from && pages.len() < MAX_NEW_PAGES {
            let page = self.page_before(covered);
            covered = page.first;
            pages.push(page);
        }
        pages.extend(self.next_older(covered));
        self.repeats_left = self.repeats_left.saturating_sub(1);
        let least = if self.repeats_left > 0 { QUICK_INTERVAL } else { INTERVAL };
        let wire_bytes = pages.iter().map(|page| self.wire_len(page)).sum();
        self.next_round = now + least.max(PARTS * rate.time_for(wire_bytes));
        self.sign(&pages)
    }

    /// Older pages from the newest back, with the newest page before, among and after them.
    pub(super) fn closing(&self, rate: Rate) -> Vec<SignedPage> {
        let newest = self.page_before(self.journal.next);
        let most = rate.bytes_in(CLOSING_TIME) / (self.room + self.overhead);
        let before =
            |page: &Page| (page.first > self.oldest()).then(|| self.page_before(page.first));
        let mut pages: Vec<_> = std::iter::successors(before(&newest), before)
            .take(most.clamp(1, MAX_CLOSING_PAGES))
            .collect();
        for at in [pages.len(), pages.len() / 2, 0] {
            pages.insert(at, newest.clone());
        }
        self.sign(&pages)
    }

    fn next_older(&mut self, covered: u64) -> Option<Page> {
        if self.older <= self.oldest() || self.older > covered {
            self.older = covered;
        }
        let page = (self.older > self.oldest()).then(|| self.page_before(self.older))?;
        self.older = page.first;
        Some(page)
    }

    fn oldest(&self) -> u64 {
        self.journal.next - self.journal.ended.len() as u64
    }

    /// As many of the entries before number `end` as fit. Any one entry fits the smallest MTU.
    fn page_before(&self, end: u64) -> Page {
        let candidates = self.journal.ended.range(..(end - self.oldest()) as usize).rev();
        let (mut entries, mut len) = (Vec::new(), 0);
        for entry in candidates.take(MAX_PAGE_ENTRIES).map(journal::encode) {
            len += SignedPage::ENTRY_OVERHEAD + entry.len();
            if len > self.room && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        entries.reverse();
        Page { journal: self.journal.id, first: end - entries.len() as u64, entries }
    }

    fn wire_len(&self, page: &Page) -> usize {
        self.overhead + page.entries.iter().map(Vec::len).sum::<usize>()
    }

    fn sign(&self, pages: &[Page]) -> Vec<SignedPage> {
        pages.iter().map(|page| SignedPage::new(page, self.key.as_ref())).collect()
    }
}
