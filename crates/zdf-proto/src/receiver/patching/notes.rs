//! What a report says of each lack to a sender that makes maps and parcels.

use std::time::{Duration, Instant};

use super::inbox::Standing;
use super::{MAX_PATCHES, MapStage, Patching};
use crate::BlockNo;
use crate::receiver::counts::{self, Need, PacketCounts};
use crate::receiver::download::{Download, Stage};
use crate::wire::control::Lack;
use crate::wire::notes::{Description, Note, Offer};
use crate::wire::parcel::MAP;

/// What an MTU of 576 leaves of a sealed report over IPv6, and the most that senders read.
const LEAST_MESSAGE: usize = 493;
const MOST_MESSAGE: usize = 1400;
/// A report takes at most so many bytes besides its entries and notes, and an entry besides its lacks.
const OTHER_FIELDS: usize = 146;
const ENTRY_LEN: usize = 24;
/// A lack, its count of known packets and the tag of its note take at most this many bytes.
const LACK_LEN: usize = 5 + 3 + 3 + 1;
/// The length before a description takes this many.
const LENGTH_LEN: usize = 3;
/// A map is worth its time while one part in so many of the transfer is missing.
const MAP_PARTS: u64 = 16;

pub(in crate::receiver) type Noted = Vec<(Need, Note)>;

/// What the notes for one sender and one transfer depend on.
pub(in crate::receiver) struct Terms {
    pub(in crate::receiver) now: Instant,
    pub(in crate::receiver) offer: Offer,
    pub(in crate::receiver) has_basis: bool,
    /// How long a parcel may be silent.
    pub(in crate::receiver) patience: Duration,
    /// The most lacks to list.
    pub(in crate::receiver) limit: usize,
    /// The bytes that the entry and its notes may take.
    pub(in crate::receiver) room: usize,
}

fn of_map(packets: u16, note: Note) -> Noted {
    vec![((Lack { block: MAP, packets }, 0), note)]
}

/// The bytes that a report's entries and notes may take together, where data packets have this
/// length. A message of that length passes the path, and so does one that fits the least MTU.
pub(in crate::receiver) fn room(packet_len: usize) -> usize {
    packet_len.clamp(LEAST_MESSAGE, MOST_MESSAGE) - OTHER_FIELDS
}

/// Turns what the blocks lack of their own packets into what to ask for.
pub(in crate::receiver) fn annotate<P>(
    needs: Vec<Need>,
    download: Option<&mut Download<P>>,
    terms: &Terms,
) -> Noted {
    match download {
        Some(it) if it.stage == Stage::Collecting => it.patching.annotate(needs, &it.counts, terms),
        Some(_) => Vec::new(),
        None => before_download(needs, terms),
    }
}

/// For a transfer of which nothing has arrived, or whose spool is being opened if `needs` is empty.
fn before_download(needs: Vec<Need>, terms: &Terms) -> Noted {
    match (terms.offer.map && terms.has_basis, needs.is_empty()) {
        (true, true) => of_map(0, Note::Scanning),
        (true, false) => of_map(1, Note::Whole),
        (false, _) => needs.into_iter().map(|need| (need, whole(terms.offer))).collect(),
    }
}

fn whole(offer: Offer) -> Note {
    if offer.whole_blocks { Note::Whole } else { Note::Packets }
}

impl Patching {
    fn annotate(&mut self, needs: Vec<Need>, counts: &PacketCounts, terms: &Terms) -> Noted {
        if let Some(noted) = self.about_map(counts, terms).filter(|_| terms.offer.map) {
            return noted;
        }
        let mut room = terms.room.saturating_sub(ENTRY_LEN);
        let mut noted: Noted = Vec::new();
        for (need, note) in self.in_order(needs, counts, terms).take(terms.limit) {
            let len = LACK_LEN + if matches!(note, Note::Parcel(_)) { 8 } else { 0 };
            let reserved = if self.parts.is_empty() { 0 } else { terms.room / 2 };
            if room < len + reserved && !noted.is_empty() {
                break;
            }
            room = room.saturating_sub(len);
            noted.push((need, note));
        }
        self.describe(&mut noted, room);
        noted
    }

    /// Unfinished parcels come first, however far the sender has moved on, since they take memory.
    fn in_order(
        &self,
        needs: Vec<Need>,
        counts: &PacketCounts,
        terms: &Terms,
    ) -> impl Iterator<Item = (Need, Note)> {
        let is_asking = !needs.is_empty();
        let begun = self.inbox.blocks().into_iter().filter(|&block| is_asking && block != MAP);
        let begun = begun.filter_map(|block| self.note(counts.need(block)?, counts, terms));
        let begun: Noted = begun.filter(|(_, note)| matches!(note, Note::Parcel(_))).collect();
        let rest = needs.into_iter().enumerate().filter_map(move |(at, need)| {
            let (need, note) = self.note(need, counts, terms)?;
            // A sender packs ahead of what it sends, and would be drawn backwards by these.
            let is_behind = at >= counts::ahead(terms.limit) && note == Note::Whole;
            (!is_behind && !matches!(note, Note::Parcel(_))).then_some((need, note))
        });
        begun.into_iter().chain(rest)
    }

    /// `None` once the blocks are all that matters.
    fn about_map(&self, counts: &PacketCounts, terms: &Terms) -> Option<Noted> {
        let is_worthwhile =
            terms.has_basis && counts.missing_packets() * MAP_PARTS > counts.source_packets();
        Some(match self.map {
            MapStage::Scanning(_) | MapStage::Filling { .. } => of_map(0, Note::Scanning),
            MapStage::Missing if is_worthwhile => {
                match self.inbox.standing(terms.now, MAP, terms.patience) {
                    Standing::None => of_map(1, Note::Whole),
                    Standing::Lacks(id, need) => vec![(need, Note::Parcel(id))],
                    Standing::Ready => of_map(0, Note::Scanning),
                }
            }
            MapStage::Missing | MapStage::Used => return None,
        })
    }

    fn note(
        &self,
        need @ (lack, _): Need,
        counts: &PacketCounts,
        terms: &Terms,
    ) -> Option<(Need, Note)> {
        let (block, part) = (lack.block, self.parts.get(&lack.block));
        if part.is_some_and(|part| part.patches >= MAX_PATCHES) {
            return Some((need, Note::Packets));
        }
        match self.inbox.standing(terms.now, block, terms.patience) {
            Standing::Ready => return None,
            // One that was made for other hosts may hold far more than is missing here.
            Standing::Lacks(id, rest) if rest.0.packets / 2 <= lack.packets => {
                return Some((rest, Note::Parcel(id)));
            }
            Standing::Lacks(..) | Standing::None => {}
        }
        // Once the block's own packets are well under way, the sender has chosen them.
        let (k, before) = (counts.thresholds(block).k, part.map_or(0, |part| part.packets));
        let since = counts.source_held(block).saturating_sub(before);
        let note = match part.and_then(|part| part.missing.as_ref()) {
            _ if counts.has_repair(block) || since > (k - before) / 4 => Note::Packets,
            Some(_) => Note::Part,
            None if counts.have(block) > k / 2 => Note::Packets,
            None => whole(terms.offer),
        };
        Some((need, note))
    }

    /// Names the ranges of the blocks whose turn it is, as far as `room` goes.
    fn describe(&mut self, noted: &mut Noted, mut room: usize) {
        let mut waiting: Vec<_> =
            noted.iter_mut().filter(|(_, note)| *note == Note::Part).collect();
        waiting.sort_by_key(|((lack, _), _)| lack.block.0.wrapping_sub(self.next_described));
        for (turn, ((Lack { block, .. }, _), note)) in waiting.into_iter().enumerate() {
            let Some(missing) = &self.parts[block].missing else { continue };
            // Only the first is made coarser to fit. The others can be first next time.
            let limit = if turn == 0 { room.saturating_sub(LENGTH_LEN) } else { usize::MAX };
            let description = Description::of(missing, limit);
            if turn > 0 && LENGTH_LEN + description.len() > room {
                break;
            }
            room = room.saturating_sub(LENGTH_LEN + description.len());
            let BlockNo(number) = *block;
            (*note, self.next_described) = (Note::Ranges(description), number + 1);
        }
    }
}
