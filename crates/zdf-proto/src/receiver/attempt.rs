//! One try at decoding a block, verifying it and storing it.

use zdf_codec::{Workspace, repair};

use super::assembly::Assembly;
use super::store::Spool;
use super::unwritten::Unwritten;
use crate::block::chunk::{self, Chunk, Entry};
use crate::block::decoder::{BlockDecoder, Decoded};
use crate::block::holdings::Holdings;
use crate::block::packet::RepairableBlock;
use crate::block::repairer::{Repairer, Shortfall};
use crate::content::READ_SKEW;
use crate::{BlockNo, Manifest};

pub(super) struct Attempt {
    pub(super) manifest: Manifest,
    pub(super) decoder: Option<Decoder>,
    /// Whether the spool has any packets of the block.
    pub(super) spooled: bool,
    /// How many packets the receiver believes there are.
    pub(super) counted: u16,
    /// The fewest output packets to try, and the most packets to keep if they fail.
    pub(super) least: u16,
    pub(super) most: u16,
    pub(super) scratch: Scratch,
}

/// What an attempt that falls short leaves for the next.
pub(super) enum Decoder {
    AllCoded(BlockDecoder),
    SourceFirst(Box<Repairer>),
}

/// The memory of one attempt. Reusing it spares page faults that cost more than the decoding.
#[derive(Default)]
pub(super) struct Scratch {
    spooled: Vec<u8>,
    all_coded: Workspace,
    block: Vec<u8>,
    repair: repair::Workspace,
}

pub(super) enum Attempted {
    Verified {
        packets_used: u32,
    },
    Short {
        packets: u16,
        /// Of a block that is sent source first.
        shortfall: Option<Shortfall>,
    },
    /// The packets are gone, because they gave a wrong block or will never give one.
    Spoiled,
}

impl Attempt {
    pub(super) fn run<P: Spool>(
        &mut self,
        Unwritten { block, spool, chunks, assembly, .. }: &mut Unwritten<P>,
    ) -> Result<Attempted, P::Error> {
        let (block, spool) = (*block, &**spool);
        let mut spooled = std::mem::take(&mut self.scratch.spooled);
        spooled.resize(READ_SKEW, 0);
        if self.spooled {
            spool.read(block, &mut spooled)?;
        }
        let in_memory = chunks.iter().flat_map(Chunk::entries);
        let entries: Vec<_> =
            chunk::spooled_entries(&spooled[READ_SKEW..]).chain(in_memory).collect();
        let mut holdings = RepairableBlock::of(&self.manifest.geometry(), block)
            .map(|block| Holdings::of(block, entries.iter().copied()));
        if let Some((holdings, assembly)) = holdings.as_mut().zip(assembly.as_ref()) {
            holdings.source.add_all(assembly.held());
        }
        let attempted = match holdings.filter(|it| it.is_source_first() || assembly.is_some()) {
            Some(holdings) => self.repair((spool, block), &holdings, assembly.as_mut())?,
            None => self.decode((spool, block), &entries)?,
        };
        self.scratch.spooled = spooled;
        if self.spooled && !matches!(attempted, Attempted::Short { .. }) {
            spool.clear(block)?;
        }
        Ok(attempted)
    }

    /// Decodes the whole block from output packets.
    fn decode<P: Spool>(
        &mut self,
        (spool, block): (&P, BlockNo),
        entries: &[Entry<'_>],
    ) -> Result<Attempted, P::Error> {
        let mut decoder = match self.decoder.take() {
            Some(Decoder::AllCoded(decoder)) => decoder,
            _ => BlockDecoder::new(&self.manifest.geometry(), block),
        };
        let packets = entries.iter().filter_map(|entry| entry.output()).take(self.most.into());
        match decoder.attempt(packets, self.least.into(), &mut self.scratch.all_coded) {
            Decoded::Short { packets, offered } if offered < self.most.into() => {
                self.decoder = Some(Decoder::AllCoded(decoder));
                Ok(Attempted::Short { packets: packets as u16, shortfall: None })
            }
            Decoded::Short { .. } | Decoded::Unsound => Ok(Attempted::Spoiled),
            Decoded::Block { bytes, packets_used } => {
                keep(&self.manifest, (spool, block), &bytes, packets_used)
            }
        }
    }

    /// Decodes only the source packets that are missing.
    fn repair<P: Spool>(
        &mut self,
        (spool, block): (&P, BlockNo),
        holdings: &Holdings<'_>,
        assembly: Option<&mut Assembly>,
    ) -> Result<Attempted, P::Error> {
        let geometry = self.manifest.geometry();
        let mut repairer = match self.decoder.take() {
            Some(Decoder::SourceFirst(repairer)) if repairer.goes_on_with(holdings) => repairer,
            _ => Box::new(Repairer::new(&geometry, block, holdings)),
        };
        let (schedule, payloads) = match repairer.plan(holdings) {
            Ok(plan) => plan,
            Err(_) if holdings.len() >= self.most.into() => return Ok(Attempted::Spoiled),
            Err(shortfall) => {
                let packets = repairer.packets() as u16;
                self.decoder = Some(Decoder::SourceFirst(repairer));
                return Ok(Attempted::Short { packets, shortfall: Some(shortfall) });
            }
        };

        let packet_len = geometry.packet_len();
        let place = |bytes: &mut [u8], (index, payload): (u16, &[u8])| {
            bytes[usize::from(index) * packet_len..][..packet_len].copy_from_slice(payload);
        };
        let Scratch { block: memory, repair: workspace, .. } = &mut self.scratch;
        let bytes = match assembly {
            Some(assembly) if !holdings.has_placed => assembly.bytes(),
            assembly => {
                let end = READ_SKEW + geometry.source_packets(block) as usize * packet_len;
                memory.resize(memory.len().max(end), 0);
                let bytes = &mut memory[READ_SKEW..end];
                if holdings.has_placed {
                    spool.read_placed(block, &mut bytes[..geometry.data_len(block)])?;
                }
                assembly.iter().flat_map(|it| it.packets()).for_each(|packet| place(bytes, packet));
                bytes
            }
        };
        holdings.loose.iter().for_each(|&packet| place(bytes, packet));
        match schedule.replay(bytes, &payloads, workspace) {
            Ok(()) => keep(&self.manifest, (spool, block), bytes, repairer.packets()),
            Err(_) => Ok(Attempted::Spoiled),
        }
    }
}

/// Stores a decoded block if it matches its hash.
fn keep<P: Spool>(
    manifest: &Manifest,
    (spool, block): (&P, BlockNo),
    bytes: &[u8],
    packets_used: usize,
) -> Result<Attempted, P::Error> {
    let (geometry, packets_used) = (manifest.geometry(), packets_used as u32);
    let (data, proof) = bytes[..geometry.coded_len(block)].split_at(geometry.data_len(block));
    if !manifest.verifies(block, data, proof) {
        return Ok(Attempted::Spoiled);
    }
    spool.keep(block, data, proof, packets_used)?;
    Ok(Attempted::Verified { packets_used })
}
