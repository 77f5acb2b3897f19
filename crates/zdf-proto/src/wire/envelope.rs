//! What surrounds every message: a checksum, or with a key an AES-256-GCM seal.

use std::collections::VecDeque;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::control::Control;
use super::{Message, Rejected, VERSION, encoding};
use crate::SharedKey;
use crate::ids::Sequence;

const MAGIC: [u8; 2] = *b"zd";
/// Set in the version byte of a sealed datagram.
const SEALED: u8 = 0x80;

const PLAIN_HEAD: usize = 7;
const CHECKSUM: usize = 4;
const SEALED_HEAD: usize = PLAIN_HEAD + 4 + 8;
const TAG: usize = 16;

/// A receiver hears a handful of senders, with three sessions each. A miss costs about as much as
/// opening one datagram.
const SESSIONS_KEPT: usize = 16;

/// CRC-32C.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    crc32c::crc32c(bytes).to_le_bytes()
}

/// How many bytes the envelope adds to a message.
pub(crate) fn overhead(sealed: bool) -> usize {
    if sealed { SEALED_HEAD + TAG } else { PLAIN_HEAD + CHECKSUM }
}

/// Checks only what the envelopes of all versions have in common.
pub(crate) fn recognise(datagram: &[u8]) -> Result<(), Rejected> {
    let is_ours = datagram.len() >= PLAIN_HEAD && datagram.starts_with(&MAGIC);
    is_ours.then_some(()).ok_or(Rejected::Foreign)
}

struct Session {
    id: [u8; 8],
    cipher: LessSafeKey,
}

impl Session {
    fn new(key: &SharedKey, id: [u8; 8]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, &key.session_key(&id));
        Self { id, cipher: LessSafeKey::new(key.expect("AES-256 takes 32 bytes")) }
    }
}

/// The 64-bit counter in a sealed head, padded with zeros.
fn nonce(head: &[u8]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&head[3..11]);
    Nonce::assume_unique_for_key(nonce)
}

/// Wraps messages. Its owner gives each sequence number to it only once.
///
/// Every sealer draws its own session, and so has its own key, and starts the counter's high half
/// at random. To repeat a nonce, two sealers would have to agree in 96 random bits.
pub(crate) struct Sealer {
    session: Option<Session>,
    counter_base: u64,
}

impl Sealer {
    pub(crate) fn new(key: Option<&SharedKey>) -> Self {
        Self::with_session(key, rand::random(), rand::random())
    }

    pub(super) fn with_session(key: Option<&SharedKey>, id: [u8; 8], epoch: u32) -> Self {
        Self { session: key.map(|key| Session::new(key, id)), counter_base: u64::from(epoch) << 32 }
    }

    pub(crate) fn overhead(&self) -> usize {
        overhead(self.session.is_some())
    }

    /// Fills all of `datagram`; `write` puts the message in the room between head and trailer.
    pub(crate) fn seal(
        &self,
        sequence: Sequence,
        datagram: &mut [u8],
        write: impl FnOnce(&mut [u8]),
    ) {
        let counter = self.counter_base.wrapping_add(sequence.0).to_le_bytes();
        datagram[..2].copy_from_slice(&MAGIC);
        match &self.session {
            None => {
                let (covered, trailer) = datagram.split_at_mut(datagram.len() - CHECKSUM);
                covered[2] = VERSION;
                covered[3..PLAIN_HEAD].copy_from_slice(&counter[..4]);
                write(&mut covered[PLAIN_HEAD..]);
                trailer.copy_from_slice(&checksum(covered));
            }
            Some(session) => {
                let (head, rest) = datagram.split_at_mut(SEALED_HEAD);
                let (body, trailer) = rest.split_at_mut(rest.len() - TAG);
                head[2] = VERSION | SEALED;
                head[3..11].copy_from_slice(&counter);
                head[11..].copy_from_slice(&session.id);
                write(body);
                let tag =
                    session.cipher.seal_in_place_separate_tag(nonce(head), Aad::from(&*head), body);
                trailer.copy_from_slice(tag.expect("a datagram is far below GCM's limit").as_ref());
            }
        }
    }

    pub(crate) fn seal_bytes(&self, sequence: Sequence, message: &[u8]) -> Vec<u8> {
        let mut datagram = vec![0; message.len() + self.overhead()];
        self.seal(sequence, &mut datagram, |room| room.copy_from_slice(message));
        datagram
    }

    pub(crate) fn seal_control<C: Control>(&self, sequence: Sequence, message: &C) -> Vec<u8> {
        self.seal_bytes(sequence, &encoding::encode(&(C::KIND, message)))
    }
}

/// Checks envelopes and takes the messages out.
pub(crate) struct Opener {
    key: Option<SharedKey>,
    sessions: VecDeque<Session>,
}

impl Opener {
    pub(crate) fn new(key: Option<SharedKey>) -> Self {
        Self { key, sessions: VecDeque::new() }
    }

    /// Returns the sequence number and the message, which is decrypted in place.
    pub(crate) fn open<'a>(
        &mut self,
        datagram: &'a mut [u8],
    ) -> Result<(u32, Message<'a>), Rejected> {
        let &[m0, m1, format, s0, s1, s2, s3] = datagram.first_chunk().ok_or(Rejected::Foreign)?;
        if [m0, m1] != MAGIC {
            return Err(Rejected::Foreign);
        }
        if format & !SEALED != VERSION {
            return Err(Rejected::Version(format & !SEALED));
        }
        let sealed = format & SEALED != 0;
        if datagram.len() < overhead(sealed) {
            return Err(Rejected::Damaged);
        }
        let body = if sealed { self.unseal(datagram)? } else { self.verify(datagram)? };
        Ok((u32::from_le_bytes([s0, s1, s2, s3]), Message::parse(body)?))
    }

    fn verify<'a>(&self, datagram: &'a [u8]) -> Result<&'a [u8], Rejected> {
        let (covered, trailer) = datagram.split_at(datagram.len() - CHECKSUM);
        if checksum(covered) != trailer {
            Err(Rejected::Damaged)
        } else if self.key.is_some() {
            Err(Rejected::LacksKey)
        } else {
            Ok(&covered[PLAIN_HEAD..])
        }
    }

    fn unseal<'a>(&mut self, datagram: &'a mut [u8]) -> Result<&'a [u8], Rejected> {
        let key = self.key.as_ref().ok_or(Rejected::NeedsKey)?;
        let (head, rest) = datagram.split_at_mut(SEALED_HEAD);
        let id = *head.last_chunk().expect("the head ends with the session");
        let open = |session: &Session, rest: &'a mut [u8]| {
            let body = session.cipher.open_in_place(nonce(head), Aad::from(&*head), rest);
            body.map(|body| &*body).map_err(|_| Rejected::WrongKey)
        };
        if let Some(session) = self.sessions.iter().find(|session| session.id == id) {
            return open(session, rest);
        }
        // Only a session that proves genuine may push another out.
        let session = Session::new(key, id);
        let body = open(&session, rest)?;
        self.sessions.truncate(SESSIONS_KEPT - 1);
        self.sessions.push_front(session);
        Ok(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::RunId;
    use crate::wire::control::Acknowledgement;

    fn key(byte: u8) -> Option<SharedKey> {
        Some(SharedKey::from_bytes([byte; 32]))
    }

    fn datagram(key: &Option<SharedKey>) -> Vec<u8> {
        let message = Acknowledgement { run: RunId([1; 8]), publications: Vec::new() };
        Sealer::new(key.as_ref()).seal_control(Sequence(7), &message)
    }

    #[test]
    fn every_mismatch_of_keys_has_its_own_reason() {
        for (sender, receiver, expected) in [
            (None, None, Ok(7)),
            (key(1), key(1), Ok(7)),
            (key(1), key(2), Err(Rejected::WrongKey)),
            (key(1), None, Err(Rejected::NeedsKey)),
            (None, key(1), Err(Rejected::LacksKey)),
        ] {
            let mut datagram = datagram(&sender);
            let opened = Opener::new(receiver).open(&mut datagram);
            assert_eq!(opened.map(|(sequence, _)| sequence), expected);
        }
    }

    #[test]
    fn any_flipped_bit_or_missing_byte_is_noticed() {
        for key in [None, key(1)] {
            let intact = datagram(&key);
            let mut opener = Opener::new(key);
            for bit in 0..intact.len() * 8 {
                let mut damaged = intact.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert!(opener.open(&mut damaged).is_err(), "bit {bit}");
                assert!(opener.open(&mut intact.clone()[..bit / 8]).is_err());
            }
        }
    }

    #[test]
    fn two_sealers_with_one_key_share_no_nonce_or_session() {
        assert_ne!(datagram(&key(1))[3..SEALED_HEAD], datagram(&key(1))[3..SEALED_HEAD]);
    }

    #[test]
    fn a_later_version_is_named() {
        let mut datagram = datagram(&None);
        datagram[2] = 9;
        assert_eq!(Opener::new(None).open(&mut datagram), Err(Rejected::Version(9)));
    }
}
