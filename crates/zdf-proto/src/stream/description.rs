//! What an announcement says of a stream.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zdf_codec::{Code, LANE, MAX_PACKETS};

use super::header;
use crate::content::name;
use crate::{
    Attributes, ContentHash, GeometryError, Manifest, Name, PublicKey, Publication, Refusal,
    SigningKey, Version,
};

/// Readers drop any other, so a later release raises it for what they could not follow.
const FORMAT: u8 = 1;
/// Keeps a signature over a description from meaning anything elsewhere.
pub(crate) const SIGNATURE_CONTEXT: &[u8] = b"zdf 1 stream\0";
/// Bounds the memory that one block takes to decode.
pub(crate) const MAX_BLOCK_LEN: usize = 4 << 20;
/// No packet is longer than the largest MTU.
const MAX_PACKET_LEN: usize = 9000;

/// What is known of a stream before it is read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// Its name in an output folder.
    pub name: Name,
    /// Later streams and transfers of a name replace earlier ones.
    pub version: Version,
    /// The attributes that it gets in an output folder.
    pub attributes: Attributes,
    /// The length that the sender expects, if its input is a file or a device.
    pub size: Option<u64>,
}

impl Description {
    /// A stream of unknown length.
    pub fn new(name: Name, version: Version, attributes: Attributes) -> Self {
        Self { name, version, attributes, size: None }
    }

    /// What the stream is, if it turns out to have this length and hash.
    pub fn publication(&self, size: u64, hash: ContentHash) -> Publication {
        let manifest = Manifest::of_stream(size, hash);
        Publication::new(manifest, self.name.clone(), self.version, self.attributes)
    }

    /// How much of the expected length these bytes are. 0 if there is none.
    pub fn share(&self, bytes: u64) -> f64 {
        self.size.map_or(0.0, |size| (bytes as f64 / size.max(1) as f64).min(1.0))
    }
}

/// The longest that a stream's packets and blocks are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) packet_len: usize,
    /// Without the header.
    pub(crate) block_len: usize,
}

impl Layout {
    /// The code of a block of `len` bytes, header included. `None` if the stream has no such block.
    pub(crate) fn code(self, len: usize) -> Option<Code> {
        let packet_len = len.next_multiple_of(LANE).min(self.packet_len);
        let fits = (header::LEN..=self.full_len()).contains(&len);
        fits.then(|| Code::new(len.div_ceil(packet_len), packet_len).ok())?
    }

    /// The length of a full block, header included.
    pub(crate) fn full_len(self) -> usize {
        header::LEN + self.block_len
    }

    fn is_workable(self) -> bool {
        (LANE..=MAX_PACKET_LEN).contains(&self.packet_len)
            && self.packet_len.is_multiple_of(LANE)
            && (1..=MAX_BLOCK_LEN).contains(&self.block_len)
            && self.full_len().div_ceil(self.packet_len) <= MAX_PACKETS
    }
}

/// A description as the wire has it, with nothing checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct UncheckedDescription {
    format: u8,
    /// Makes the id of each stream differ from all others.
    nonce: [u8; 16],
    name: Vec<u8>,
    version: Version,
    attributes: Attributes,
    pub(crate) size: Option<u64>,
    packet_len: u16,
    block_len: u32,
    outage_ms: u32,
}

impl UncheckedDescription {
    pub(crate) fn new(of: &Description, layout: Layout, outage: Duration, nonce: [u8; 16]) -> Self {
        Self {
            format: FORMAT,
            nonce,
            name: of.name.as_bytes().into(),
            version: of.version,
            attributes: of.attributes,
            size: of.size,
            packet_len: layout.packet_len as u16,
            block_len: layout.block_len as u32,
            outage_ms: outage.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        crate::wire::encoding::decode(bytes).filter(|unchecked: &Self| unchecked.format == FORMAT)
    }

    /// The name for messages. One that is too long is cut to just too long.
    pub(crate) fn shown_name(&self) -> Vec<u8> {
        self.name.iter().copied().take(name::MAX_LEN + 1).collect()
    }

    /// The longest loss of everything that the stream is meant to survive.
    pub(crate) fn outage(&self) -> Duration {
        Duration::from_millis(self.outage_ms.into())
    }

    pub(crate) fn check(&self) -> Result<(Description, Layout), Refusal> {
        let layout =
            Layout { packet_len: self.packet_len.into(), block_len: self.block_len as usize };
        if !layout.is_workable() {
            return Err(GeometryError::Unworkable.into());
        }
        let Self { version, attributes, size, .. } = *self;
        Ok((Description { name: Name::new(&self.name)?, version, attributes, size }, layout))
    }
}

pub(crate) fn sign(key: &SigningKey, description: &[u8]) -> Vec<u8> {
    key.sign(&[SIGNATURE_CONTEXT, description].concat()).into()
}

/// The trusted key that signed a description. `None` when no key is trusted.
pub(crate) fn signer(
    trusted: &[PublicKey],
    description: &[u8],
    signature: &[u8],
) -> Result<Option<PublicKey>, Refusal> {
    if trusted.is_empty() {
        return Ok(None);
    }
    let signature = signature.try_into().map_err(|_| Refusal::Unsigned)?;
    let message = [SIGNATURE_CONTEXT, description].concat();
    let signer = trusted.iter().find(|key| key.signed(&message, signature));
    signer.map(|&key| Some(key)).ok_or(Refusal::UnknownSigner)
}
