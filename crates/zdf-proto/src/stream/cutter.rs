//! Cutting a sender's input into blocks.

use zdf_codec::Code;
use zdf_codec::repair::SourceBlock;

use super::description::Layout;
use super::header::{self, BlockHash, Header};
use super::packing::Packing;
use crate::ids::PublicationId;
use crate::wire::stream::Mark;
use crate::{BlockEncoder, ContentHash, SigningKey};

/// Hashes, numbers and signs the blocks of one stream. It may work on a thread of its own.
pub struct Cutter {
    stream: PublicationId,
    layout: Layout,
    key: Option<SigningKey>,
    packing: Option<Packing>,
    next: Mark,
    hasher: blake3::Hasher,
}

/// What was read into a block.
#[derive(Clone, Copy, Debug)]
pub struct Filled {
    /// How many bytes.
    pub len: usize,
    /// Whether the input has ended.
    pub is_last: bool,
}

/// A block that is ready for its [`Sender`](super::Sender).
pub struct Block {
    pub(crate) header: Header,
    pub(crate) code: Code,
    /// Its length, header included.
    pub(crate) len: usize,
    pub(crate) encoder: BlockEncoder,
}

impl Block {
    /// The stream's length and hash, if it ends with this block.
    pub fn end(&self) -> Option<(u64, ContentHash)> {
        let Header { is_last, start, len, running_hash, .. } = self.header;
        is_last.then(|| (start.offset + u64::from(len), running_hash))
    }
}

impl Cutter {
    pub(crate) fn new(stream: PublicationId, layout: Layout, key: Option<SigningKey>) -> Self {
        Self {
            stream,
            layout,
            key,
            packing: None,
            next: Mark::default(),
            hasher: blake3::Hasher::new(),
        }
    }

    pub(crate) fn packing(self, packing: Packing) -> Self {
        Self { packing: Some(packing), ..self }
    }

    /// Makes the next block of what `fill` puts at the start of the room that it is given.
    ///
    /// A full block keeps `memory`, and leaves it empty. A short one is copied, so that it takes no
    /// more of the window than it needs.
    pub fn cut<E>(
        &mut self,
        memory: &mut Vec<u8>,
        fill: impl FnOnce(&mut [u8]) -> Result<Filled, E>,
    ) -> Result<Block, E> {
        let full_len = self.layout.full_len();
        let mut made = None;
        let mut source = SourceBlock::read(&self.code(full_len), std::mem::take(memory), |all| {
            let (head, rest) = all.split_at_mut(header::LEN);
            let (room, padding) = rest.split_at_mut(self.layout.block_len);
            let Filled { len, is_last } = fill(room)?;
            let (header, stored) = made.insert((self.describe(&room[..len], is_last), len));
            if let Some(parcel) = self.packing.as_ref().and_then(|it| it.pack(&room[..len])) {
                (header.encoding, *stored) = (header::PARCEL, parcel.len());
                room[..parcel.len()].copy_from_slice(&parcel);
            }
            head.copy_from_slice(&header.to_bytes(self.stream, self.key.as_ref()));
            padding.fill(0);
            Ok(())
        })?;
        let (header, stored) = made.expect("a block that was read has a header");
        let len = header::LEN + stored;
        if len < full_len {
            let short = SourceBlock::new(&self.code(len), &source.source()[..len]);
            let short = short.expect("the code is made for this length");
            *memory = std::mem::replace(&mut source, short).into_buffer();
        }
        let code = source.code().clone();
        Ok(Block { header, code, len, encoder: BlockEncoder::standalone(source) })
    }

    fn code(&self, len: usize) -> Code {
        self.layout.code(len).expect("a sender's own layout is workable")
    }

    fn describe(&mut self, bytes: &[u8], is_last: bool) -> Header {
        let start = self.next;
        self.next = Mark { block: start.block + 1, offset: start.offset + bytes.len() as u64 };
        Header {
            encoding: header::PLAIN,
            is_last,
            start,
            len: bytes.len() as u32,
            hash: BlockHash::of(bytes, self.key.is_some()),
            running_hash: ContentHash(self.hasher.update(bytes).finalize().into()),
        }
    }
}
