//! What an announcement offers: content under a name and a version.

use serde::{Deserialize, Serialize};

use super::geometry::{Geometry, GeometryError};
use super::hash_tree::{self, HashTree};
use super::index::Index;
use super::name::{self, Name, NameError};
use crate::ids::{BlockNo, ContentHash, TransferId, Version};
use crate::wire::encoding;
use crate::{Profile, PublicKey, SigningKey};

/// Keeps a signature over a publication from meaning anything elsewhere.
const SIGNATURE_CONTEXT: &[u8] = b"zdf 1 publication\0";

/// The permissions and modification time of a file, folder or link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    mode: u16,
    seconds: i64,
    nanoseconds: u32,
}

impl Attributes {
    /// Permission bits and the sticky bit. Setuid and setgid never travel.
    const MODE_BITS: u32 = 0o1777;

    /// Takes a `st_mode` and a time since 1970.
    pub fn new(mode: u32, seconds: i64, nanoseconds: u32) -> Self {
        Self { mode: (mode & Self::MODE_BITS) as u16, seconds, nanoseconds }
    }

    /// The permission bits, without setuid or setgid whatever the wire said.
    pub fn mode(self) -> u32 {
        u32::from(self.mode) & Self::MODE_BITS
    }

    /// The modification time, as seconds and nanoseconds since 1970.
    pub fn modified(self) -> (i64, u32) {
        (self.seconds, self.nanoseconds.min(999_999_999))
    }
}

/// What a stream holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shape {
    /// The bytes of one file.
    File,
    /// An [`Index`], then the bytes of each file in it.
    Tree {
        /// The index's length in bytes.
        index_len: u64,
    },
}

/// A transfer: a stream, its hash, and how it is cut up. It has no name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manifest {
    shape: Shape,
    geometry: Geometry,
    hash: ContentHash,
}

impl Manifest {
    /// Describes the stream that `tree` was built from.
    pub fn new(shape: Shape, tree: &HashTree) -> Self {
        Self { shape, geometry: tree.geometry(), hash: tree.root() }
    }

    /// Describes a file that came in blocks of its own, as they were read.
    pub(crate) fn of_stream(size: u64, hash: ContentHash) -> Self {
        Self { shape: Shape::File, geometry: Geometry::nominal(size), hash }
    }

    /// What the stream holds.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// How the stream is cut up.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The stream's hash.
    pub fn hash(&self) -> ContentHash {
        self.hash
    }

    /// The name that the transfer's packets go by.
    pub fn transfer(&self) -> TransferId {
        self.unchecked().transfer()
    }

    /// Whether `proof` shows that `data` is this transfer's `block`.
    pub fn verifies(&self, block: BlockNo, data: &[u8], proof: &[u8]) -> bool {
        hash_tree::proven_root(&self.geometry, block, data, proof) == Some(self.hash)
    }

    fn unchecked(&self) -> UncheckedManifest {
        UncheckedManifest {
            shape: self.shape,
            profile: self.geometry.profile(),
            size: self.geometry.size(),
            packet_len: self.geometry.packet_len() as u16,
            block_len: self.geometry.block_len() as u32,
            hash: self.hash,
        }
    }
}

/// A transfer under a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Publication {
    /// The content.
    pub manifest: Manifest,
    /// A file's name in the output folder. A tree's index names its own entries.
    pub name: Name,
    /// Later publications of a name replace earlier ones.
    pub version: Version,
    /// A file's attributes. A tree's index holds its own.
    pub attributes: Attributes,
    /// How many bytes of the stream the sender says are zeros that take no disk, if they are many.
    /// No hash or signature covers this.
    pub zeros: u64,
}

impl Publication {
    /// Gives `manifest` a name.
    pub fn new(manifest: Manifest, name: Name, version: Version, attributes: Attributes) -> Self {
        Self { manifest, name, version, attributes, zeros: 0 }
    }

    /// Whether a host that has this has no more need of `other`.
    pub(crate) fn supersedes(&self, other: &Self) -> bool {
        self.name == other.name
            && (self.version >= other.version || self.manifest.hash == other.manifest.hash)
    }

    pub(crate) fn unchecked(&self) -> UncheckedPublication {
        UncheckedPublication {
            manifest: self.manifest.unchecked(),
            name: self.name.as_bytes().to_vec(),
            version: self.version,
            attributes: self.attributes,
        }
    }
}

/// Why a receiver will not take a publication.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The receiver trusts some keys, and nobody signed.
    #[error("it is not signed, and --trust takes only signed transfers")]
    Unsigned,
    /// The receiver trusts some keys, and none of them signed.
    #[error("it is signed with a different key than those given to --trust")]
    UnknownSigner,
    /// A newer version has been delivered.
    #[error("it is older than the version already delivered here")]
    Older,
    /// It is larger than the receiver was told to take.
    #[error("it is {size} bytes long, and --max-size is {limit}")]
    TooLarge {
        /// What the announcement claims.
        size: u64,
        /// The receiver's limit.
        limit: u64,
    },
    /// Its lengths are past the format's limits.
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    /// Its name, or one at the top of its tree, is not allowed.
    #[error(transparent)]
    Name(#[from] NameError),
    /// Its index is too large or breaks the rules.
    #[error(transparent)]
    Index(#[from] super::index::IndexError),
    /// It is a tree, and the receiver has room for a single file only.
    #[error(
        "it is a folder or several files, and only a single file can go to standard output or a device"
    )]
    NotAFile,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct UncheckedManifest {
    pub(crate) shape: Shape,
    pub(crate) profile: Profile,
    pub(crate) size: u64,
    pub(crate) packet_len: u16,
    pub(crate) block_len: u32,
    pub(crate) hash: ContentHash,
}

impl UncheckedManifest {
    pub(crate) fn transfer(&self) -> TransferId {
        TransferId::of(&encoding::encode(self))
    }
}

/// A publication as the wire has it, with nothing checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct UncheckedPublication {
    pub(crate) manifest: UncheckedManifest,
    pub(crate) name: Vec<u8>,
    pub(crate) version: Version,
    pub(crate) attributes: Attributes,
}

impl UncheckedPublication {
    /// The name for messages. One that is too long is cut to just too long.
    pub(crate) fn shown_name(&self) -> Vec<u8> {
        self.name.iter().copied().take(name::MAX_LEN + 1).collect()
    }

    pub(crate) fn check(&self) -> Result<Publication, Refusal> {
        let UncheckedManifest { shape, profile, size, packet_len, block_len, hash } = self.manifest;
        let geometry = Geometry::new(profile, size, packet_len.into(), block_len as usize)?;
        if let Shape::Tree { index_len } = shape {
            Index::check_len(index_len, size)?;
        }
        let manifest = Manifest { shape, geometry, hash };
        Ok(Publication::new(manifest, Name::new(&self.name)?, self.version, self.attributes))
    }
}

pub(crate) fn sign(key: &SigningKey, encoded_claim: &[u8]) -> Vec<u8> {
    key.sign(&[SIGNATURE_CONTEXT, encoded_claim].concat()).to_vec()
}

/// Passes everything when no key is trusted.
pub(crate) fn check_signature(
    trusted: &[PublicKey],
    encoded_claim: &[u8],
    signature: &[u8],
) -> Result<(), Refusal> {
    if trusted.is_empty() {
        return Ok(());
    }
    let signature = signature.try_into().map_err(|_| Refusal::Unsigned)?;
    let message = [SIGNATURE_CONTEXT, encoded_claim].concat();
    let genuine = trusted.iter().any(|key| key.signed(&message, signature));
    genuine.then_some(()).ok_or(Refusal::UnknownSigner)
}
