//! Runs of one block's packets, laid out alike in memory and in the spool.
//!
//! A chunk is [`MAGIC`], a version, the body's length in two bytes, the body's checksum, and the
//! body: entries, each after its own two-byte length. A reader that meets damage looks for the next
//! magic.

use std::ops::Range;

use bytes::BufMut;

use super::packet::AnyPacket;
use crate::wire::data::Packet;
use crate::wire::envelope::checksum;
use crate::wire::repair::RepairPacket;

const MAGIC: [u8; 4] = *b"zdfp";
const HEAD: usize = MAGIC.len() + 1 + 2 + 4;
/// A chunk of output packets alone has the first release's version. That release skips the other.
const OUTPUT_ONLY: u8 = 1;
const ANY_ENTRY: u8 = 2;
/// An output packet begins with its degree, which is never zero. These begin the other entries.
const REPAIR: [u8; 2] = [0, 0];
const PLACED: [u8; 2] = [0, 1];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Entry<'a> {
    Packet(AnyPacket<'a>),
    Placed(Placed<'a>),
}

impl<'a> Entry<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        Some(match bytes.split_first_chunk()? {
            (&REPAIR, rest) => Self::Packet(AnyPacket::Repair(RepairPacket::parse(rest)?)),
            (&PLACED, rest) => Self::Placed(Placed(rest.as_chunks().0)),
            _ => Packet::parse(bytes)?.into(),
        })
    }

    pub(crate) fn output(self) -> Option<Packet<'a>> {
        match self {
            Self::Packet(AnyPacket::Output(packet)) => Some(packet),
            _ => None,
        }
    }
}

impl<'a> From<Packet<'a>> for Entry<'a> {
    fn from(packet: Packet<'a>) -> Self {
        Self::Packet(AnyPacket::Output(packet))
    }
}

/// The source packets that have been written to their place in the block, as rising ranges.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Placed<'a>(pub(crate) &'a [[u8; 4]]);

impl Placed<'_> {
    pub(crate) fn encode(range: Range<u16>) -> [u8; 4] {
        (u32::from(range.end) << 16 | u32::from(range.start)).to_le_bytes()
    }

    /// Each index below `k` at most once, whatever the ranges say.
    pub(crate) fn indices(self, k: u16) -> impl Iterator<Item = u16> {
        let mut done = 0;
        self.0.iter().flat_map(move |&[a, b, c, d]| {
            let range = u16::from_le_bytes([a, b]).max(done)..u16::from_le_bytes([c, d]).min(k);
            done = done.max(range.end);
            range
        })
    }
}

pub(crate) struct Chunk(Vec<u8>);

impl Chunk {
    /// Damage costs whole chunks, so they are small; a write takes many of them at once.
    pub(crate) const CAPACITY: usize = 64 << 10;

    pub(crate) fn new() -> Self {
        let mut bytes = Vec::with_capacity(Self::CAPACITY);
        bytes.extend(MAGIC);
        bytes.resize(HEAD, OUTPUT_ONLY);
        Self(bytes)
    }

    pub(crate) fn clear(&mut self) {
        self.0.truncate(HEAD);
        self.0[MAGIC.len()] = OUTPUT_ONLY;
    }

    /// Returns false if there is no room. An empty chunk has room for any entry of any geometry.
    pub(crate) fn push<'a>(&mut self, entry: impl Into<Entry<'a>>) -> bool {
        match entry.into() {
            Entry::Packet(AnyPacket::Output(packet)) => self.put(OUTPUT_ONLY, &[packet.as_bytes()]),
            Entry::Packet(AnyPacket::Repair(RepairPacket { header, payload })) => {
                self.put(ANY_ENTRY, &[&REPAIR, &header.to_bytes(), payload])
            }
            Entry::Placed(Placed(ranges)) => self.put(ANY_ENTRY, &[&PLACED, ranges.as_flattened()]),
        }
    }

    /// The same for a source packet, which is an output packet with one edge.
    pub(crate) fn push_source(&mut self, index: u16, payload: &[u8]) -> bool {
        self.put(OUTPUT_ONLY, &[&[1], &(index << 2).to_le_bytes(), payload])
    }

    fn put(&mut self, version: u8, parts: &[&[u8]]) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let fits = self.0.len() + 2 + len <= Self::CAPACITY;
        if fits {
            self.0[MAGIC.len()] = self.0[MAGIC.len()].max(version);
            self.0.put_u16_le(len as u16);
            parts.iter().for_each(|part| self.0.put_slice(part));
        }
        fits
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        entries_in(&self.0[HEAD..])
    }

    /// Fills in the head, and returns the chunk as the spool holds it.
    pub(crate) fn finish(&mut self) -> &[u8] {
        let (head, body) = self.0.split_at_mut(HEAD);
        let mut rest = &mut head[MAGIC.len() + 1..];
        rest.put_u16_le(body.len() as u16);
        rest.put_slice(&checksum(body));
        &self.0
    }
}

fn entries_in(mut body: &[u8]) -> impl Iterator<Item = Entry<'_>> + Clone {
    std::iter::from_fn(move || {
        let (&len, rest) = body.split_first_chunk()?;
        let (entry, rest) = rest.split_at_checked(u16::from_le_bytes(len).into())?;
        body = rest;
        Entry::parse(entry)
    })
}

/// The entries of every intact chunk in `spooled`.
pub(crate) fn spooled_entries(mut spooled: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let next_body = move || {
        while !spooled.is_empty() {
            if let Some((body, rest)) = split_intact(spooled) {
                spooled = rest;
                return Some(body);
            }
            spooled = &spooled[1..];
        }
        None
    };
    std::iter::from_fn(next_body).flat_map(entries_in)
}

fn split_intact(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let [OUTPUT_ONLY | ANY_ENTRY, rest @ ..] = bytes.strip_prefix(&MAGIC)? else { return None };
    let (&len, rest) = rest.split_first_chunk()?;
    let (&sum, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u16::from_le_bytes(len).into())?;
    (checksum(body) == sum).then_some((body, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(payload: u8) -> Vec<u8> {
        let mut chunk = Chunk::new();
        assert!(chunk.push(Packet::parse(&[1, 4, 0, payload]).unwrap()));
        chunk.finish().to_vec()
    }

    fn payloads(spooled: &[u8]) -> Vec<u8> {
        spooled_entries(spooled)
            .filter_map(Entry::output)
            .map(|packet| packet.payload()[0])
            .collect()
    }

    #[test]
    fn the_format_stays_as_released() {
        let body = [4, 0, 1, 4, 0, 7];
        assert_eq!(sealed(7), [b"zdfp\x01\x06\x00", &checksum(&body)[..], &body].concat());
    }

    #[test]
    fn repair_and_placed_packets_make_a_chunk_that_the_first_release_skips() {
        let repair = RepairPacket::parse(&[9, 0, 0x01, 0x20, 0, 7]).unwrap();
        let ranges = [Placed::encode(1..3), Placed::encode(0..2), Placed::encode(4..300)];
        let entries =
            [Entry::Packet(AnyPacket::Repair(repair)), Entry::Placed(Placed(&ranges[..1]))];
        let mut chunk = Chunk::new();
        assert!(entries.iter().all(|&entry| chunk.push(entry)));
        let body = [8, 0, 0, 0, 9, 0, 0x01, 0x20, 0, 7, 6, 0, 0, 1, 1, 0, 3, 0];
        assert_eq!(chunk.finish(), [b"zdfp\x02\x12\x00", &checksum(&body)[..], &body].concat());
        assert!(spooled_entries(chunk.finish()).eq(entries));
        assert!(Placed(&ranges).indices(6).eq([1, 2, 4, 5]));
    }

    #[test]
    fn a_torn_or_damaged_chunk_costs_only_itself() {
        let middle = sealed(2);
        for at in 0..middle.len() {
            let torn = [sealed(1), middle[..at].to_vec(), sealed(3)].concat();
            assert_eq!(payloads(&torn), [1, 3], "torn at {at}");

            let mut damaged = [sealed(1), sealed(2), sealed(3)];
            damaged[1][at] ^= 0x10;
            assert_eq!(payloads(&damaged.concat()), [1, 3], "damaged at {at}");
        }
    }
}
