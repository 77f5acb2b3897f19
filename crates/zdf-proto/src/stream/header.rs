//! The header that lets one block of a stream stand alone. It is coded together with the block.

use bytes::{Buf, BufMut};

use crate::ids::PublicationId;
use crate::wire::envelope::checksum;
use crate::wire::stream::Mark;
use crate::{ContentHash, PublicKey, SigningKey};

const FIELDS: usize = 1 + 1 + 8 + 8 + 4 + 32 + 32;
const CHECKSUM: usize = 4;
const SIGNATURE: usize = 64;
pub(crate) const LEN: usize = FIELDS + CHECKSUM + SIGNATURE;

/// Keeps a signature over a header from meaning anything elsewhere.
const SIGNATURE_CONTEXT: &[u8] = b"zdf 1 stream block\0";

/// The encoding in which a block holds the stream's bytes as they are.
pub(crate) const PLAIN: u8 = 0;
/// The one in which it holds them as a parcel.
pub(crate) const PARCEL: u8 = 1;
const LAST: u8 = 1;

/// The hash of one block's bytes.
///
/// Without a signature, whoever could forge the bytes could forge this too. It then has to catch
/// only accidents, and a quick hash spares the sender a second pass of BLAKE3.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BlockHash([u8; 32]);

impl BlockHash {
    pub(crate) fn of(bytes: &[u8], is_signed: bool) -> Self {
        if is_signed {
            return Self(blake3::hash(bytes).into());
        }
        let mut hash = [0; 32];
        hash[..16].copy_from_slice(&xxhash_rust::xxh3::xxh3_128(bytes).to_le_bytes());
        Self(hash)
    }

    /// A receiver that trusts no `signer` may hear a signed stream all the same.
    pub(crate) fn matches(self, bytes: &[u8], signer: Option<PublicKey>) -> bool {
        signer.is_none() && self == Self::of(bytes, false) || self == Self::of(bytes, true)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    /// How what follows the header stands for the stream's bytes.
    pub(crate) encoding: u8,
    pub(crate) is_last: bool,
    pub(crate) start: Mark,
    /// How many bytes of the stream the block stands for.
    pub(crate) len: u32,
    /// Of those bytes. A receiver needs it only after a gap.
    pub(crate) hash: BlockHash,
    /// Of the whole stream up to the block's end, which chains the block to all before it.
    pub(crate) running_hash: ContentHash,
}

impl Header {
    pub(crate) fn to_bytes(self, stream: PublicationId, key: Option<&SigningKey>) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        let (fields, mut rest) = bytes.split_at_mut(FIELDS);
        let mut out = &mut fields[..];
        out.put_u8(self.encoding);
        out.put_u8(if self.is_last { LAST } else { 0 });
        out.put_u64_le(self.start.block);
        out.put_u64_le(self.start.offset);
        out.put_u32_le(self.len);
        out.put_slice(&self.hash.0);
        out.put_slice(&self.running_hash.0);
        let covered = covered(stream, fields);
        rest.put_slice(&checksum(&covered));
        rest.put_slice(&key.map_or([0; SIGNATURE], |key| key.sign(&covered)));
        bytes
    }

    /// `None` unless the header is intact, of this stream, and signed by any `signer` given.
    pub(crate) fn from_bytes(
        bytes: &[u8; LEN],
        stream: PublicationId,
        signer: Option<PublicKey>,
    ) -> Option<Self> {
        let (mut fields, rest) = bytes.split_at(FIELDS);
        let (covered, signature) = (covered(stream, fields), rest.last_chunk()?);
        if checksum(&covered) != rest[..CHECKSUM]
            || signer.is_some_and(|key| !key.signed(&covered, signature))
        {
            return None;
        }
        let (encoding, flags) = (fields.get_u8(), fields.get_u8());
        let start = Mark { block: fields.get_u64_le(), offset: fields.get_u64_le() };
        let len = fields.get_u32_le();
        let hash = BlockHash(*fields.first_chunk()?);
        let running_hash = ContentHash(*fields.last_chunk()?);
        Some(Self { encoding, is_last: flags & LAST != 0, start, len, hash, running_hash })
    }
}

fn covered(stream: PublicationId, fields: &[u8]) -> Vec<u8> {
    [SIGNATURE_CONTEXT, &stream.0, fields].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signer_vouches_only_for_the_strong_hash() {
        let signer = Some(SigningKey::from_bytes([1; 32]).public_key());
        let [quick, strong] = [false, true].map(|is_signed| BlockHash::of(b"", is_signed));
        assert_eq!(quick.0[..16], 0x99aa06d3014798d86001c324468d497f_u128.to_le_bytes());
        assert!(quick.matches(b"", None) && !quick.matches(b"", signer));
        assert!(strong.matches(b"", None) && strong.matches(b"", signer));
        assert!(!quick.matches(b"x", None) && !strong.matches(b"x", None));
    }
}
