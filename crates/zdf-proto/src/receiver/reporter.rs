//! Telling senders what is lacking and what has arrived.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::config::ReceiverConfig;
use super::counts::PacketCounts;
use super::downloads::Downloads;
use super::patching::notes::{self, Terms};
use super::publications::{PublicationKey, Publications, State};
use super::senders::{self, Pending, RemoteSender, Senders};
use crate::ids::{PublicationId, Sequence};
use crate::meter::Meter;
use crate::wire::control::{
    COLLECTING_PER_REPORT, HOST_NAME_BYTES, LACKS_PER_REPORT, REPORT_ENTRY_BYTES, Repairable,
    Report, Status, Unwanted,
};
use crate::wire::encoding;
use crate::wire::envelope::Sealer;
use crate::wire::notes::{Note, Reused};
use crate::wire::options::Options;
use crate::{BlockNo, HostId};

/// A final status, `Done` or `Declined`, is repeated this often, at gaps that start here and grow
/// by a third: two seconds in all, unless the sender asks for longer intervals. Then it is only
/// sent now and again.
const REPEATS: u32 = 12;
/// A sender that has fallen silent may only be stalled, so even it is told this often.
const REPEATS_UNHEARD: u32 = 4;
const FIRST_GAP: Duration = Duration::from_millis(25);
const MAX_REPEAT_TIME: Duration = Duration::from_secs(60);
const REMINDER_GAP: Duration = Duration::from_secs(10);
/// The final statuses in one report leave room for what is being collected.
const FINAL_PER_REPORT: usize = 16;
/// A sender may end as soon as it hears `Done`, and a script then starts the next. A receiver that
/// is still listening for other senders would take that one's transfer, a turn too early. So it
/// says for up to this long that it is finishing.
const MAX_DEFERRAL: Duration = Duration::from_millis(1500);

/// A parcel that has been silent for this long, beyond a few reports, is gone from its sender.
const PARCEL_PATIENCE: Duration = Duration::from_secs(3);

/// A share of 1, as reports give it.
const WHOLE: u16 = 10_000;

type Entries = Vec<(PublicationId, Status)>;

pub(super) struct Reporter {
    host: HostId,
    host_name: Vec<u8>,
    /// A set overhead is an experiment on the fountain code, so it asks for output packets.
    takes_repair: bool,
    sealer: Sealer,
    sequence: Sequence,
    rng: SmallRng,
    deferred_until: Option<Instant>,
}

impl Reporter {
    pub(super) fn new(config: &ReceiverConfig) -> Self {
        Self {
            host: config.host,
            host_name: config.host_name.iter().copied().take(HOST_NAME_BYTES).collect(),
            takes_repair: config.overhead.is_none(),
            sealer: Sealer::new(config.key.as_ref()),
            sequence: Sequence::default(),
            rng: SmallRng::seed_from_u64(config.seed),
            deferred_until: None,
        }
    }

    pub(super) fn set_host(&mut self, host: HostId) {
        self.host = host;
    }

    /// Holds `Done` back from senders of one publication. Only the first call does.
    pub(super) fn defer_done(&mut self, now: Instant) {
        self.deferred_until.get_or_insert(now + MAX_DEFERRAL);
    }

    /// Where in an interval to report, from 0 to 1, so that hosts do not all report at once.
    pub(super) fn draw_phase(&mut self) -> f64 {
        self.rng.random()
    }

    /// The next report that is due, and where to send it.
    pub(super) fn next<P>(
        &mut self,
        now: Instant,
        senders: &mut Senders,
        publications: &Publications,
        downloads: &mut Downloads<P>,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        let defers = self.deferred_until.is_some_and(|end| now < end) && !downloads.is_closing();
        let is_due = |sender: &RemoteSender| sender.next_report.is_some_and(|due| due <= now);
        while let Some((&to, sender)) = senders.by_address.iter_mut().find(|(_, it)| is_due(it)) {
            let worthwhile = sender.is_alive(now) || owes_done(now, sender, publications);
            let mut entries = if worthwhile {
                final_statuses(now, sender, publications, defers)
            } else {
                Vec::new()
            };
            let goes_on = worthwhile && sender.pending.values().any(|it| !has_given_up(now, it));
            let gap = sender.interval.mul_f64(self.rng.random_range(1.0..1.2));
            sender.schedule_report(now, goes_on.then_some(gap));

            let sender = &senders.by_address[&to];
            let unwanted = unwanted(sender, publications, &entries);
            let (repairable, notes) = add_collecting(
                (now, self.takes_repair),
                (sender, senders),
                publications,
                downloads,
                &mut entries,
            );
            if worthwhile && !entries.is_empty() {
                let options = match unwanted {
                    Unwanted(0) => Options::default(),
                    _ => Options::default().with(&unwanted),
                };
                let options = match reused(sender, &entries) {
                    Reused(0) => options,
                    reused => options.with(&reused),
                };
                let report = Report {
                    run: sender.run?,
                    host: self.host,
                    name: self.host_name.clone(),
                    reception: sender.meter.reception(),
                    entries,
                    options: match self.takes_repair {
                        true => options.with(&repairable).with_notes(&notes),
                        false => options,
                    },
                };
                return Some((to, self.sealer.seal_control(self.sequence.take(1), &report)));
            }
        }
        None
    }
}

/// Whether a sender is still to be told of something that is held.
pub(super) fn owes_done(now: Instant, sender: &RemoteSender, publications: &Publications) -> bool {
    sender.pending.iter().any(|(&key, pending)| {
        let told_enough = has_given_up(now, pending)
            || !sender.is_alive(now) && pending.sent.is_some_and(|(n, ..)| n >= REPEATS_UNHEARD);
        sender.state(key, publications) == Some(State::Held) && !told_enough
    })
}

fn has_given_up(now: Instant, pending: &Pending) -> bool {
    pending.sent.is_some_and(|(times, first, _)| times >= REPEATS || now - first > MAX_REPEAT_TIME)
}

/// Whether it is time to send a final status (again). If so, it counts as sent.
fn take_turn(now: Instant, pending: &mut Pending) -> bool {
    let (times, first, last) = pending.sent.unwrap_or((0, now, now));
    let gap = match times {
        0 => Duration::ZERO,
        _ if has_given_up(now, pending) => REMINDER_GAP,
        _ => FIRST_GAP.mul_f64((4.0_f64 / 3.0).powi(times as i32 - 1)),
    };
    let due = now >= last + gap;
    if due {
        pending.sent = Some((times.saturating_add(1), first, now));
    }
    due
}

fn final_statuses(
    now: Instant,
    sender: &mut RemoteSender,
    publications: &Publications,
    defers: bool,
) -> Entries {
    let defers = defers && !sender.inventory.may_have_several();
    let due = |(&key, pending): (&PublicationKey, &mut Pending)| {
        let status = match senders::state(&sender.passed_over, key, publications)? {
            State::Held if defers && !sender.passed_over.contains_key(&key) => {
                return Some((
                    key.id,
                    Status::Collecting { share: WHOLE, taken: 0, lacks: Vec::new() },
                ));
            }
            State::Held => Status::Done,
            State::Declined => Status::Declined,
            State::Unknown | State::Wanted => {
                pending.sent = None;
                return None;
            }
        };
        take_turn(now, pending).then_some((key.id, status))
    };
    sender.pending.iter_mut().filter_map(due).take(FINAL_PER_REPORT).collect()
}

/// Which of the final statuses decline what the store was told not to take.
fn unwanted(sender: &RemoteSender, publications: &Publications, entries: &Entries) -> Unwanted {
    let is_unwanted = |(id, status): &(PublicationId, Status)| {
        *status == Status::Declined
            && sender.pending.keys().any(|&key| key.id == *id && publications.is_unwanted(key))
    };
    Unwanted(entries.iter().rev().fold(0, |bits, entry| bits << 1 | u16::from(is_unwanted(entry))))
}

fn reused(sender: &RemoteSender, entries: &Entries) -> Reused {
    let reusing = sender.pending.iter().filter(|(_, pending)| pending.reused > 0);
    let listed = reusing.filter(|(key, _)| entries.iter().any(|(id, _)| *id == key.id));
    Reused(listed.map(|(_, pending)| pending.reused).sum())
}

/// Adds the transfers that lack least, so that small ones get out of the way. Returns what a
/// sender needs besides to choose among source, repair and output packets, and parcels.
fn add_collecting<P>(
    (now, takes_parcels): (Instant, bool),
    (to, senders): (&RemoteSender, &Senders),
    publications: &Publications,
    downloads: &mut Downloads<P>,
    entries: &mut Entries,
) -> (Repairable, Vec<Note>) {
    let geometry = |key| Some(publications.get(key)?.manifest.geometry());
    let missing = |(&key, pending): (&PublicationKey, &Pending)| {
        to.state(key, publications).filter(|&state| state == State::Wanted)?;
        let missing = match downloads.get(key.transfer) {
            Some(download) => download.counts.missing_packets(),
            None if downloads.takes_more() || downloads.is_opening(key.transfer) => {
                geometry(key)?.sum_over_blocks(|k| k)
            }
            None => return None,
        };
        Some((missing, key, pending.cursor.unwrap_or(BlockNo(0))))
    };
    let mut wanted: Vec<_> = to.pending.iter().filter_map(missing).collect();
    wanted.sort_unstable();
    wanted.truncate(COLLECTING_PER_REPORT);

    let limit = LACKS_PER_REPORT / wanted.len().max(1);
    let reception = to.repair_meter.as_ref().map(Meter::reception);
    let mut repairable = Repairable { reception, ..Repairable::default() };
    let packet_len =
        wanted.iter().filter_map(|&(_, key, _)| Some(geometry(key)?.packet_len())).max();
    let (mut notes, room) = (Vec::new(), notes::room(packet_len.unwrap_or(0)));
    let own_room = room.saturating_sub(encoding::encode(entries).len()) / wanted.len().max(1);
    for (_, key, cursor) in wanted {
        let sends_it = |sender: &&RemoteSender| {
            sender.is_alive(now) && sender.pending.keys().any(|it| it.transfer == key.transfer)
        };
        let sharing = senders.iter().filter(sends_it).count().max(1);
        let (share, taken, needs) = if let Some(download) = downloads.get(key.transfer) {
            let needs = match downloads.can_take_packets(download) {
                true => download.counts.needs(cursor, limit, sharing as u16),
                false => Vec::new(),
            };
            ((download.progress().share * f64::from(WHOLE)) as u16, download.taken, needs)
        } else {
            // A download starts when its first packet is heard, so one block is enough to ask for.
            let unopened = geometry(key).filter(|_| !downloads.is_opening(key.transfer));
            (0, 0, unopened.map(|it| PacketCounts::whole_need(&it, cursor)).into_iter().collect())
        };
        let noted = match to.pending[&key].offer.filter(|_| takes_parcels) {
            Some(offer) => {
                let (has_basis, patience) =
                    (publications.has_basis(key), PARCEL_PATIENCE + 3 * to.interval);
                let terms = Terms { now, offer, has_basis, patience, limit, room: own_room };
                notes::annotate(needs, downloads.get_mut(key.transfer), &terms)
            }
            None => needs.into_iter().map(|need| (need, Note::Packets)).collect(),
        };
        let ((lacks, known), own_notes): ((_, Vec<_>), Vec<_>) = noted.into_iter().unzip();
        entries.push((key.id, Status::Collecting { share, taken, lacks }));
        let len = encoding::encode(&(&entries, &repairable.known, &known)).len();
        let has_notes = notes.iter().chain(&own_notes).any(|note| *note != Note::Packets);
        if len > REPORT_ENTRY_BYTES
            || has_notes && len + encoding::encode(&(&notes, &own_notes)).len() > room
        {
            entries.pop();
        } else {
            notes.extend(own_notes);
            repairable.known.extend(known);
            repairable.several_senders |= sharing > 1;
        }
    }
    (repairable, notes)
}
