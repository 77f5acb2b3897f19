//! Watching a group without receiving anything.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::block::packet::AnyPacket;
use crate::content::publication::UncheckedPublication;
use crate::ids::PublicationId;
use crate::meter::Meter;
use crate::receiver::heartbeats::Heartbeats;
use crate::stream::description;
use crate::wire::control::Announcement;
use crate::wire::envelope::Opener;
use crate::wire::{Message, encoding, stream};
use crate::{Link, Rate, Rejected, SharedKey};

/// Over less time, one burst would pass for a rate.
const MIN_WATCH: Duration = Duration::from_millis(250);
const MAX_SENDERS: usize = 64;
/// Past this many, all are forgotten and so shown again.
const MAX_SIGHTINGS: usize = 16_384;

/// Tells who is sending what, how fast, and how much of it is lost on the way here.
pub struct Monitor {
    opener: Opener,
    senders: BTreeMap<SocketAddr, Watched>,
    sighted: HashSet<(SocketAddr, PublicationId)>,
    heartbeats: Heartbeats,
    idle: Vec<SocketAddr>,
}

struct Watched {
    meter: Meter,
    since: Instant,
    wire_bytes: u64,
}

/// A transfer that a sender announces. Nothing in it has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sighting {
    /// Its name, of any bytes.
    pub name: Vec<u8>,
    /// Its length. That of a stream is only what its sender expects, or else 0.
    pub bytes: u64,
    /// Whether it carries a signature.
    pub signed: bool,
    /// Whether it is sent in order, as it is read.
    pub stream: bool,
}

/// What arrived from one sender over some time.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Traffic {
    /// Where it came from.
    pub sender: SocketAddr,
    /// How fast it arrived.
    pub rate: Rate,
    /// The share of datagrams that did not arrive.
    pub loss: f64,
}

impl Monitor {
    /// With a key it sees only what is sealed with that key.
    pub fn new(key: Option<SharedKey>) -> Self {
        Self {
            opener: Opener::new(key),
            senders: BTreeMap::new(),
            sighted: HashSet::new(),
            heartbeats: Heartbeats::default(),
            idle: Vec::new(),
        }
    }

    /// Counts a datagram, and returns the transfer that it announces if that is news.
    pub fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<Option<Sighting>, Rejected> {
        let wire_bytes = datagram.len() + Link::new(0, from.is_ipv6()).frame_overhead();
        let (sequence, message) = self.opener.open(datagram)?;
        if let Message::Heartbeat(heartbeat) = &message {
            if self.idle.len() < MAX_SENDERS && self.heartbeats.hear(now, from, heartbeat.run) {
                self.idle.push(from);
            }
            return Ok(None);
        }
        if let Message::Journal(_) = message {
            return Ok(None);
        }
        if self.senders.len() == MAX_SENDERS && !self.senders.contains_key(&from) {
            return Err(Rejected::Overload);
        }
        if let Message::Repair(_)
        | Message::Parcel(_)
        | Message::Stream(stream::Message::Packet(_, AnyPacket::Repair(_))) = message
        {
            // It is numbered apart, and the loss of the others says enough.
            self.senders.entry(from).and_modify(|sender| sender.wire_bytes += wire_bytes as u64);
            return Ok(None);
        }
        let fresh = || Watched { meter: Meter::starting_at(sequence), since: now, wire_bytes: 0 };
        let sender = self.senders.entry(from).or_insert_with(fresh);
        sender.meter.count(sequence)?;
        sender.wire_bytes += wire_bytes as u64;

        let (id, sighting) = match message {
            Message::Announcement(Announcement { publication, signature, .. }) => {
                let unchecked: UncheckedPublication =
                    encoding::decode(&publication).ok_or(Rejected::Malformed)?;
                let (name, bytes) = (unchecked.shown_name(), unchecked.manifest.size);
                let sighting =
                    Sighting { name, bytes, signed: !signature.is_empty(), stream: false };
                (PublicationId::of(&publication, &signature), sighting)
            }
            Message::Stream(stream::Message::Announcement(it)) => {
                let unchecked = description::UncheckedDescription::decode(&it.description)
                    .ok_or(Rejected::Malformed)?;
                let (name, bytes) = (unchecked.shown_name(), unchecked.size.unwrap_or(0));
                (
                    it.stream(),
                    Sighting { name, bytes, signed: !it.signature.is_empty(), stream: true },
                )
            }
            _ => return Ok(None),
        };
        if self.sighted.len() == MAX_SIGHTINGS {
            self.sighted.clear();
        }
        Ok(self.sighted.insert((from, id)).then_some(sighting))
    }

    /// The senders that have said since the last call that they have nothing on the air. Each run of
    /// a sender is given once.
    pub fn take_idle_senders(&mut self) -> Vec<SocketAddr> {
        std::mem::take(&mut self.idle)
    }

    /// The traffic of each sender that has been heard for long enough since its last was taken.
    pub fn take_traffic(&mut self, now: Instant) -> Vec<Traffic> {
        self.senders.retain(|_, watched| watched.wire_bytes > 0);
        let take = |(&sender, watched): (&SocketAddr, &mut Watched)| {
            let meter = Meter::starting_at(watched.meter.newest().wrapping_add(1));
            let past = std::mem::replace(watched, Watched { meter, since: now, wire_bytes: 0 });
            let (heard, lost) = (past.meter.heard() as f64, past.meter.lost() as f64);
            let rate = Rate::of(past.wire_bytes, now - past.since);
            Traffic { sender, rate, loss: lost / (heard + lost).max(1.0) }
        };
        let watched =
            self.senders.iter_mut().filter(|(_, watched)| now - watched.since >= MIN_WATCH);
        watched.map(take).collect()
    }
}
