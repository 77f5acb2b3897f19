//! How `udp-receiver` learns the group of a `udp-sender`, which alone is told it.
//!
//! This module is for zdf's own crates, and is outside the promise of compatibility. The format is
//! within it.

use std::net::Ipv4Addr;

/// The magic bytes, and the format's version.
const START: &[u8; 5] = b"zdfr\x01";
const QUESTION: u8 = 1;
const OFFER: u8 = 2;

/// Where a sender's stream will be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// A multicast group, or a broadcast or unicast address.
    pub address: Ipv4Addr,
    /// Random, and new for each run of a sender.
    pub run: u32,
}

impl Offer {
    /// What the stream is called, which keeps it apart from others in its group.
    pub fn name(self) -> String {
        format!("stream-{:08x}", self.run)
    }
}

/// A datagram of the rendezvous.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// From a receiver that is looking for a sender.
    Question,
    /// The answer of a sender that has not yet begun.
    Offer(Offer),
}

impl Message {
    /// Both kinds have one length, so an answer to a forged question amplifies nothing.
    pub const LEN: usize = 14;

    /// Its datagram.
    pub fn encode(self) -> Vec<u8> {
        let (kind, address, run) = match self {
            Self::Question => (QUESTION, Ipv4Addr::UNSPECIFIED, 0),
            Self::Offer(Offer { address, run }) => (OFFER, address, run),
        };
        [&START[..], &[kind], &address.octets(), &run.to_le_bytes()].concat()
    }

    /// Skips what a later release may add at the end.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let (&kind, rest) = datagram.strip_prefix(START)?.split_first()?;
        let (&address, rest) = rest.split_first_chunk::<4>()?;
        let (address, run) = (Ipv4Addr::from(address), u32::from_le_bytes(*rest.first_chunk()?));
        match kind {
            QUESTION => Some(Self::Question),
            OFFER if !address.is_unspecified() => Some(Self::Offer(Offer { address, run })),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_datagrams_are_as_specified() {
        let offer = Offer { address: Ipv4Addr::new(234, 90, 0, 1), run: 0x0a0b_0c0d };
        assert_eq!(offer.name(), "stream-0a0b0c0d");
        for (message, bytes) in [
            (Message::Question, b"zdfr\x01\x01\0\0\0\0\0\0\0\0"),
            (Message::Offer(offer), b"zdfr\x01\x02\xea\x5a\x00\x01\x0d\x0c\x0b\x0a"),
        ] {
            assert_eq!(message.encode(), bytes);
            assert_eq!(Message::decode(&[bytes, &b"more"[..]].concat()), Some(message));
            assert_eq!(Message::decode(&bytes[..Message::LEN - 1]), None);
        }
    }
}
