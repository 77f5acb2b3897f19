//! Telling what is not arriving: silent senders, stalled transfers and missed ones.

use std::time::Instant;

use super::Receiver;
use super::download::Download;
use super::event::{Event, Progress};
use super::liveness::{HeardSender, Liveness};
use super::missed::{GRACE, Missed};
use super::publications::PublicationKey;
use super::stalls::Stalls;
use super::store::{Fault, Presence, Store};
use crate::wire::encoding;
use crate::wire::journal::{Page, SignedPage};
use crate::{Publication, Rejected};

#[derive(Default)]
pub(super) struct Watchdog {
    pub(super) liveness: Liveness,
    pub(super) missed: Missed,
    stalls: Stalls,
}

impl Watchdog {
    /// The store has this publication now.
    pub(super) fn settle(&mut self, held: &Publication) {
        self.stalls.settle(held);
        self.missed.settle(held);
    }
}

impl<S: Store> Receiver<S> {
    /// The senders that are heard, and those that have fallen silent.
    pub fn heard_senders(&self) -> &[HeardSender] {
        self.watchdog.liveness.senders()
    }

    /// What is on the air and not here, whether it is being collected, waits its turn or has failed.
    pub fn lacking(&self, now: Instant) -> impl Iterator<Item = &Publication> {
        self.publications.lacking(now)
    }

    /// The transfers that have stopped arriving.
    pub fn stalled(&self) -> impl Iterator<Item = Progress<'_>> {
        self.watchdog.stalls.iter()
    }

    /// The transfers that a journal lists, that have not been delivered, and that still could be.
    /// A receiver of a [single transfer](crate::ReceiverConfig::single_transfer) reads no journals.
    pub fn missed(&self) -> impl Iterator<Item = Progress<'_>> {
        self.watchdog.missed.iter()
    }

    /// How many entries of journals have not been heard, though earlier and later ones have.
    pub fn unheard_entries(&self) -> u64 {
        self.watchdog.missed.unheard()
    }

    /// Whether this receiver, or an earlier one, has heard a journal.
    pub fn knows_a_journal(&self) -> bool {
        self.watchdog.missed.knows_a_journal()
    }

    /// What to keep of journals for the next receiver, if that has changed since the last call.
    pub fn take_journal_state(&mut self) -> Option<String> {
        self.watchdog.missed.take_unsaved()
    }

    /// Goes on from what [`take_journal_state`](Self::take_journal_state) last gave an earlier
    /// receiver. Call it before the first datagram.
    pub fn restore_journal_state(&mut self, now: Instant, state: &str) {
        self.watchdog.missed = Missed::parse(now, state);
    }

    pub(super) fn hear_page(&mut self, now: Instant, signed: &SignedPage) -> Result<(), Rejected> {
        let page: Page = encoding::decode(&signed.page).ok_or(Rejected::Malformed)?;
        if self.config.single_transfer || !self.watchdog.missed.is_news(&page) {
            return Ok(());
        }
        // A page costs as much as a new publication does: a signature check, and looks at the disk.
        self.publications.admit(now, false)?;
        if !signed.is_trusted(&self.config.trusted) {
            return Err(Rejected::Unexpected);
        }
        self.watchdog.missed.hear(now, &page, self.config.is_authenticated());
        Ok(())
    }

    /// For a few calls a second.
    pub(super) fn watch(&mut self, now: Instant) {
        let Self { watchdog, downloads, publications, events, .. } = self;
        for HeardSender { address, last_heard, .. } in watchdog.liveness.review(now) {
            events.push_back(Event::Silence { sender: address, time: now - last_heard });
        }
        for (publication, share) in watchdog.stalls.review(now, downloads, publications) {
            events.push_back(Event::Stalled { publication, share });
        }
        let has_paused = |it: &Download<_>| it.is_waiting() && now - it.last_heard >= GRACE;
        for download in downloads.iter().filter(|download| has_paused(download)) {
            watchdog.missed.set_share(download.key.transfer, download.progress().share);
        }
        watchdog.missed.review(now, |transfer, name| {
            downloads.get(transfer).is_some_and(|download| !has_paused(download))
                || downloads.is_opening(transfer)
                || publications.last_announced(transfer, name).is_some_and(|at| now - at < GRACE)
        });
    }

    /// Notes how far each download has come, for a later receiver.
    pub(super) fn note_shares(&mut self) {
        for download in self.downloads.iter() {
            self.watchdog.missed.set_share(download.key.transfer, download.progress().share);
        }
    }

    /// Takes what the store found of an entry of a journal, if the look was for one.
    pub(super) fn examined_entry(
        &mut self,
        now: Instant,
        key: PublicationKey,
        found: &Result<Presence, Fault<S::Error>>,
    ) {
        if let Some((publication, share)) = self.watchdog.missed.examined(now, key, found) {
            self.events.push_back(Event::Missed { publication, share });
        }
    }
}
