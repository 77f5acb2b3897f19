//! The blocks of a tree that a host has whole in its own files, and that its spool does not copy.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use zdf_proto::reuse::Finds;
use zdf_proto::{BlockNo, Geometry};

#[derive(Clone, Default)]
pub(super) struct Referred {
    finds: Option<Arc<Finds>>,
    blocks: BTreeSet<BlockNo>,
}

impl Referred {
    /// All of a download's blocks come with the same finds.
    pub(super) fn add(&mut self, block: BlockNo, finds: &Arc<Finds>) {
        self.finds.get_or_insert_with(|| Arc::clone(finds));
        self.blocks.insert(block);
    }

    /// The whole stream, of which `data` has the other blocks. Nothing has verified it.
    pub(super) fn into_stream(self, data: File, geometry: Geometry) -> impl Read {
        Stream { referred: self, data, geometry, offset: 0, block: Vec::new() }
    }
}

struct Stream {
    referred: Referred,
    data: File,
    geometry: Geometry,
    offset: u64,
    /// The block at `offset`, if it is a referred one and has been begun.
    block: Vec<u8>,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let block = BlockNo((self.offset / self.geometry.block_len() as u64) as u32);
        let range = self.geometry.range(block);
        let within = (self.offset - range.start) as usize;
        let len = buffer.len().min((range.end - self.offset) as usize);
        let read =
            match self.referred.finds.as_ref().filter(|_| self.referred.blocks.contains(&block)) {
                Some(finds) => {
                    self.block.resize(self.geometry.data_len(block), 0);
                    if within == 0 && !finds.read_block(block, &mut self.block) {
                        return Err(ErrorKind::UnexpectedEof.into());
                    }
                    buffer[..len].copy_from_slice(&self.block[within..][..len]);
                    len
                }
                None => self.data.read_at(&mut buffer[..len], self.offset)?,
            };
        self.offset += read as u64;
        Ok(read)
    }
}
