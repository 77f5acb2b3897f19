//! Which of the announced publications are wanted.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::event::Event;
use super::rounds::{Rounds, Turn};
use super::store::{Fault, Presence};
use crate::ids::{PublicationId, RunId};
use crate::{Name, Publication, Rejected, TransferId};

const MAX_PUBLICATIONS: usize = 4096;
/// A publication that has not been announced for this long is forgotten.
const FORGET_AFTER: Duration = Duration::from_secs(120);
/// Each new publication costs a signature check and a look at the disk. They are let in this far
/// apart, after a first burst. One whose data has been heard may draw on a burst of twice the size,
/// so a flood of announcements cannot crowd it out.
const ADMISSION_GAP: Duration = Duration::from_millis(2);
const ADMISSION_BURST: u32 = 512;
/// How many runs are remembered for each publication.
const RUNS_REMEMBERED: usize = 8;

/// How long each answer of the store stands. What is held is looked at again to notice its loss,
/// for at most one part in [`RECHECK_PARTS`] of the time.
const RECHECK_HELD: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));
const RECHECK_PARTS: u32 = 200;
const RECHECK_REFUSED: Duration = Duration::from_secs(10);
const RECHECK_FAILED: Duration = Duration::from_secs(15);
const RECHECK_BUSY: Duration = Duration::from_millis(500);

/// Sorts the publications of one transfer next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PublicationKey {
    pub(super) transfer: TransferId,
    pub(super) id: PublicationId,
}

impl PublicationKey {
    pub(super) fn all_of(transfer: TransferId) -> RangeInclusive<Self> {
        let key = |byte| Self { transfer, id: PublicationId([byte; 8]) };
        key(0)..=key(u8::MAX)
    }

    /// Stands for this publication as `run` sent it. Drivers keep these, so the bytes are a format.
    pub(super) fn receipt(self, run: RunId) -> [u8; 16] {
        std::array::from_fn(|at| if at < 8 { run.0[at] } else { self.id.0[at - 8] })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// The store has yet to say, or could not.
    Unknown,
    Wanted,
    Held,
    Declined,
}

impl State {
    /// Whether the publication's packets are of no use.
    pub(super) fn is_final(self) -> bool {
        matches!(self, Self::Held | Self::Declined)
    }
}

struct Entry {
    /// `None` if it was refused for what the announcement itself says.
    publication: Option<Publication>,
    state: State,
    /// Whether it is declined only because the store was told to take other names.
    is_unwanted: bool,
    /// Whether the store has files in which parts of it may be found.
    has_basis: bool,
    /// The next announcement after this has the store look again.
    recheck: Option<Instant>,
    last_announced: Instant,
    turn: Option<Turn>,
    /// How long the store last took to find it held.
    last_look: Duration,
    /// The runs that know the state.
    acknowledged_by: Vec<RunId>,
    announced_by: Vec<RunId>,
}

pub(super) struct Publications {
    all: BTreeMap<PublicationKey, Entry>,
    unexamined: BTreeSet<PublicationKey>,
    wanted: BTreeSet<PublicationKey>,
    /// When the admissions so far will have been paid for.
    admitted_until: Instant,
    /// The newest of those that the driver has yet to take.
    receipts: VecDeque<[u8; 16]>,
    rounds: Rounds,
}

impl Publications {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            all: BTreeMap::new(),
            unexamined: BTreeSet::new(),
            wanted: BTreeSet::new(),
            admitted_until: now,
            receipts: VecDeque::new(),
            rounds: Rounds::new(now),
        }
    }

    pub(super) fn get(&self, key: PublicationKey) -> Option<&Publication> {
        self.all.get(&key)?.publication.as_ref()
    }

    pub(super) fn state(&self, key: PublicationKey) -> Option<State> {
        Some(self.all.get(&key)?.state)
    }

    pub(super) fn has_basis(&self, key: PublicationKey) -> bool {
        self.all.get(&key).is_some_and(|entry| entry.has_basis)
    }

    pub(super) fn set_basis(&mut self, key: PublicationKey, has_basis: bool) {
        self.all.entry(key).and_modify(|entry| entry.has_basis = has_basis);
    }

    pub(super) fn wanted(&self) -> impl Iterator<Item = PublicationKey> {
        self.wanted.iter().copied()
    }

    /// Whether the transfer is known, and of no use under any of its names.
    pub(super) fn is_unneeded(&self, transfer: TransferId) -> bool {
        let mut entries = self.all.range(PublicationKey::all_of(transfer)).peekable();
        entries.peek().is_some() && entries.all(|(_, entry)| entry.state.is_final())
    }

    /// Whether the transfer is known, and is or may be of use under one of its names.
    pub(super) fn is_needed(&self, transfer: TransferId) -> bool {
        self.all.range(PublicationKey::all_of(transfer)).any(|(_, entry)| !entry.state.is_final())
    }

    pub(super) fn is_unwanted(&self, key: PublicationKey) -> bool {
        self.all.get(&key).is_some_and(|entry| entry.is_unwanted)
    }

    /// What is on the air, and is wanted but not held.
    pub(super) fn lacking(&self, now: Instant) -> impl Iterator<Item = &Publication> {
        let is_lacking = move |entry: &&Entry| {
            let is_wanted = matches!(entry.state, State::Wanted | State::Declined);
            is_wanted
                && !entry.is_unwanted
                && entry.turn.is_some_and(|it| self.rounds.awaits(now, it))
        };
        self.all.values().filter(is_lacking).filter_map(|entry| entry.publication.as_ref())
    }

    /// Whether the transfer is on the air, under any name.
    pub(super) fn is_on_air(&self, now: Instant, transfer: TransferId) -> bool {
        let mut entries = self.all.range(PublicationKey::all_of(transfer));
        entries.any(|(_, entry)| entry.turn.is_some_and(|it| self.rounds.awaits(now, it)))
    }

    /// When the transfer was last announced under this name.
    pub(super) fn last_announced(&self, transfer: TransferId, name: &Name) -> Option<Instant> {
        let entries = self.all.range(PublicationKey::all_of(transfer)).map(|(_, entry)| entry);
        let named = entries.filter(|it| it.publication.as_ref().is_some_and(|it| it.name == *name));
        named.map(|entry| entry.last_announced).max()
    }

    /// Notes that a publication has had its turn among the `on_air` of its sender.
    pub(super) fn note_turn(&mut self, now: Instant, key: PublicationKey, on_air: u32) {
        let turn = self.rounds.hear(now, on_air.min(MAX_PUBLICATIONS as u32));
        self.all.entry(key).and_modify(|entry| entry.turn = Some(turn));
    }

    /// Notes another announcement. Returns false if the publication is new.
    pub(super) fn renew(&mut self, now: Instant, key: PublicationKey) -> bool {
        let Some(entry) = self.all.get_mut(&key) else { return false };
        entry.last_announced = now;
        if entry.recheck.take_if(|due| *due <= now).is_some() {
            self.unexamined.insert(key);
        }
        true
    }

    /// Makes room for a new publication, unless too many have come of late.
    pub(super) fn admit(&mut self, now: Instant, data_heard: bool) -> Result<(), Rejected> {
        let burst = if data_heard { 2 * ADMISSION_BURST } else { ADMISSION_BURST };
        if self.admitted_until > now + burst * ADMISSION_GAP {
            return Err(Rejected::Overload);
        }
        self.admitted_until = self.admitted_until.max(now) + ADMISSION_GAP;
        if self.all.len() >= MAX_PUBLICATIONS {
            let mut ages: Vec<_> = self.all.values().map(|entry| entry.last_announced).collect();
            let (_, &mut cutoff, _) = ages.select_nth_unstable(MAX_PUBLICATIONS / 8);
            self.retain(|entry| entry.last_announced > cutoff);
        }
        Ok(())
    }

    pub(super) fn insert(
        &mut self,
        now: Instant,
        key: PublicationKey,
        publication: Option<Publication>,
    ) {
        let state = if publication.is_some() { State::Unknown } else { State::Declined };
        self.unexamined.extend(publication.is_some().then_some(key));
        let entry = Entry {
            publication,
            state,
            is_unwanted: false,
            has_basis: false,
            recheck: None,
            last_announced: now,
            turn: None,
            last_look: Duration::ZERO,
            acknowledged_by: Vec::new(),
            announced_by: Vec::new(),
        };
        self.all.insert(key, entry);
    }

    /// The next publication for the store to look at: of the `urgent` ones, if there is any.
    pub(super) fn next_unexamined(
        &mut self,
        urgent: impl Fn(TransferId) -> bool,
    ) -> Option<PublicationKey> {
        let first_urgent = self.unexamined.iter().find(|key| urgent(key.transfer));
        let key = *first_urgent.or(self.unexamined.first())?;
        self.unexamined.take(&key)
    }

    /// Takes what the store found, in a look that took `time`. Returns whether that is news.
    pub(super) fn examined(
        &mut self,
        now: Instant,
        key: PublicationKey,
        presence: Presence,
        time: Duration,
    ) -> bool {
        self.all.entry(key).and_modify(|entry| entry.is_unwanted = presence == Presence::Unwanted);
        match presence {
            Presence::Missing => self.set_state(key, State::Wanted, None),
            Presence::Present => {
                let gap = RECHECK_PARTS * self.usual_look(key, time);
                let recheck = now + gap.clamp(RECHECK_HELD.0, RECHECK_HELD.1);
                self.set_state(key, State::Held, Some(recheck))
            }
            Presence::Unwanted => self.set_state(key, State::Declined, None),
        }
    }

    /// Has the store look again at the other publications of the same name, too. Those that are off
    /// the air need no look, and get none.
    pub(super) fn delivered(&mut self, now: Instant, delivered: PublicationKey, of: &Publication) {
        self.set_state(delivered, State::Held, Some(now + RECHECK_HELD.0));
        for (&key, entry) in self.all.iter_mut().filter(|(key, _)| **key != delivered) {
            if entry.publication.as_ref().is_some_and(|other| other.name == of.name) {
                (entry.state, entry.recheck) = (State::Unknown, Some(now));
                self.wanted.remove(&key);
            }
        }
    }

    /// Backs off from a publication, starting at `from`. Returns the event, if the fault is news.
    pub(super) fn back_off<E>(
        &mut self,
        from: Instant,
        (key, publication): (PublicationKey, Publication),
        fault: Fault<E>,
    ) -> Option<Event<E>> {
        let (state, wait, event) = match fault {
            Fault::Busy => (State::Unknown, RECHECK_BUSY, None),
            Fault::Refused(reason) => {
                let name = publication.name.as_bytes().to_vec();
                (State::Declined, RECHECK_REFUSED, Some(Event::Refused { name, reason }))
            }
            Fault::Failed(error) => {
                (State::Declined, RECHECK_FAILED, Some(Event::Failed { publication, error }))
            }
        };
        let is_news = self.set_state(key, state, Some(from + wait));
        event.filter(|_| is_news)
    }

    pub(super) fn decline_for_good(&mut self, key: PublicationKey) {
        self.set_state(key, State::Declined, None);
    }

    /// Returns whether the state is news, as it is of a publication that has been forgotten.
    fn set_state(&mut self, key: PublicationKey, state: State, recheck: Option<Instant>) -> bool {
        let Some(entry) = self.all.get_mut(&key) else { return true };
        entry.recheck = recheck;
        let changed = std::mem::replace(&mut entry.state, state) != state;
        if changed {
            entry.acknowledged_by.clear();
        }
        if changed && state == State::Held {
            self.receipts.extend(entry.announced_by.iter().map(|&run| key.receipt(run)));
        }
        if state == State::Wanted {
            self.wanted.insert(key);
        } else {
            self.wanted.remove(&key);
        }
        changed
    }

    /// What a look at the store costs as a rule, given that the latest took `time`. One slow look
    /// may have waited for a lock, or hashed a file that it need not hash again.
    fn usual_look(&mut self, key: PublicationKey, time: Duration) -> Duration {
        let entry = self.all.get_mut(&key);
        entry.map_or(time, |entry| std::mem::replace(&mut entry.last_look, time).min(time))
    }

    pub(super) fn is_announced_by(&self, key: PublicationKey, run: RunId) -> bool {
        self.all.get(&key).is_some_and(|entry| entry.announced_by.contains(&run))
    }

    pub(super) fn note_run(&mut self, key: PublicationKey, run: RunId) {
        if let Some(entry) = self.all.get_mut(&key).filter(|it| !it.announced_by.contains(&run)) {
            entry.announced_by.truncate(RUNS_REMEMBERED - 1);
            entry.announced_by.insert(0, run);
            self.receipts.extend((entry.state == State::Held).then(|| key.receipt(run)));
        }
    }

    pub(super) fn take_receipts(&mut self) -> Vec<[u8; 16]> {
        std::mem::take(&mut self.receipts).into()
    }

    pub(super) fn acknowledge(&mut self, key: PublicationKey, run: RunId) {
        if let Some(entry) = self.all.get_mut(&key).filter(|entry| entry.state.is_final()) {
            entry.acknowledged_by.truncate(RUNS_REMEMBERED - 1);
            entry.acknowledged_by.insert(0, run);
        }
    }

    /// Whether the publication is known here, and `run` has yet to acknowledge its state.
    pub(super) fn needs_report(&self, key: PublicationKey, run: RunId) -> bool {
        self.all.get(&key).is_some_and(|entry| !entry.acknowledged_by.contains(&run))
    }

    pub(super) fn forget_stale(&mut self, now: Instant) {
        self.retain(|entry| now - entry.last_announced < FORGET_AFTER);
        self.receipts.drain(..self.receipts.len().saturating_sub(MAX_PUBLICATIONS));
    }

    fn retain(&mut self, keep: impl Fn(&Entry) -> bool) {
        self.all.retain(|_, entry| keep(entry));
        self.unexamined.retain(|key| self.all.contains_key(key));
        self.wanted.retain(|key| self.all.contains_key(key));
    }
}
