//! Putting bytes that came as no packets into a block: from the host's own files, or from a parcel.

use std::sync::Arc;

use super::finds::{Finds, Found};
use super::inbox::{Collected, Short};
use crate::block::chunk::{Chunk, Entry, Placed};
use crate::block::holdings::is_source_first;
use crate::delta::parcel::Parcel;
use crate::delta::ranges::Ranges;
use crate::receiver::store::Spool;
use crate::wire::data::Packet;
use crate::{BlockNo, Manifest};

pub(super) enum Origin {
    Basis(Arc<Finds>),
    Parcel(Collected),
}

pub(in crate::receiver) struct Patch {
    pub(super) manifest: Manifest,
    pub(in crate::receiver) block: BlockNo,
    pub(super) origin: Origin,
    /// What earlier patches have left missing, if there were any.
    pub(super) missing: Option<Ranges>,
    /// Whether the spool has any packets of the block.
    pub(super) spooled: bool,
    pub(super) memory: Vec<u8>,
}

pub(in crate::receiver) struct Patched {
    pub(super) result: Effect,
    /// The bytes that came from the host's own files.
    pub(super) reused: usize,
}

pub(super) enum Effect {
    Verified,
    /// The block was whole and wrong, and all that the spool had of it is gone.
    Spoiled,
    /// The block still lacks `missing`. The spool has been told of these source `packets`.
    Placed {
        missing: Ranges,
        packets: Ranges,
    },
    /// The parcel needs more packets.
    Short(Short),
    /// The spool cannot hold part of a block.
    Unplaced,
    /// The parcel is not what its label says, or not one of this block.
    Unsound,
}

impl Patch {
    pub(in crate::receiver) fn run<P: Spool>(&mut self, spool: &P) -> Result<Patched, P::Error> {
        let (geometry, block) = (self.manifest.geometry(), self.block);
        let without_effect = |result| Ok(Patched { result, reused: 0 });
        let parcel = match &self.origin {
            Origin::Basis(_) => None,
            Origin::Parcel(collected) => match collected.decode() {
                Ok(bytes) => bytes.and_then(|bytes| Parcel::parse(bytes, &geometry, block)),
                Err(short) => return without_effect(Effect::Short(short)),
            },
        };
        let mut memory = std::mem::take(&mut self.memory);
        memory.resize(geometry.source_packets(block) as usize * geometry.packet_len(), 0);
        let (data, tail) = memory.split_at_mut(geometry.data_len(block));
        if self.missing.is_some() {
            spool.read_placed(block, data)?;
        }
        let (added, proof, reused) = match (&self.origin, &parcel) {
            (Origin::Basis(finds), _) => {
                let Found { chunks, zeros } = finds.write_to(block, data);
                (chunks.union(&zeros), finds.map.tree.proof(block), chunks.bytes())
            }
            (Origin::Parcel(_), Some(parcel)) => {
                parcel.write_to(data);
                (parcel.ranges(), parcel.proof().into(), 0)
            }
            (Origin::Parcel(_), None) => return without_effect(Effect::Unsound),
        };
        tail.fill(0);
        tail[..proof.len()].copy_from_slice(&proof);

        let missing = self.missing.take().unwrap_or_else(|| (0..data.len()).into()).without(&added);
        let result = match missing.is_empty() {
            true => self.keep(spool, (data, &proof), added.bytes() == data.len())?,
            false => self.place(spool, &memory, &added, missing)?,
        };
        self.memory = memory;
        Ok(Patched { result, reused })
    }

    /// With `is_sole`, this patch has given all of the block.
    fn keep<P: Spool>(
        &self,
        spool: &P,
        (data, proof): (&[u8], &[u8]),
        is_sole: bool,
    ) -> Result<Effect, P::Error> {
        let is_right = self.manifest.verifies(self.block, data, proof);
        let refers = || matches!(&self.origin, Origin::Basis(finds) if is_sole && spool.refer(self.block, data, finds));
        if is_right && !refers() {
            spool.keep(
                self.block,
                data,
                proof,
                self.manifest.geometry().source_packets(self.block),
            )?;
        }
        if self.spooled {
            spool.clear(self.block)?;
        }
        Ok(if is_right { Effect::Verified } else { Effect::Spoiled })
    }

    /// Writes what was `added` to its place. The source packets that are whole by now count as if
    /// they had arrived, so repair can do the rest. `source` holds them all, end to end.
    fn place<P: Spool>(
        &self,
        spool: &P,
        source: &[u8],
        added: &Ranges,
        missing: Ranges,
    ) -> Result<Effect, P::Error> {
        for range in added.iter() {
            if !spool.place(self.block, range.start, &[&source[range]])? {
                return Ok(Effect::Unplaced);
            }
        }
        let packet_len = self.manifest.geometry().packet_len();
        let k = source.len() / packet_len;
        let packets = Ranges::from(0..k).without(&missing.in_units(packet_len));
        if !is_source_first(k as u16, packets.bytes() as u16, false) {
            return Ok(Effect::Placed { missing, packets: Ranges::default() });
        }
        // The last packets hold the proof, which has no place in the stream.
        let within_data =
            Ranges::from(0..self.manifest.geometry().data_len(self.block) / packet_len);
        let placed = packets.intersection(&within_data);
        let placed: Vec<_> =
            placed.iter().map(|it| Placed::encode(it.start as u16..it.end as u16)).collect();
        let mut chunk = Chunk::new();
        // A range for every other packet and the longest proof fit in a chunk together.
        chunk.push(Entry::Placed(Placed(&placed)));
        for index in packets.without(&within_data).iter().flatten() {
            let edge = ((index as u16) << 2).to_le_bytes();
            let bytes = [&[1][..], &edge, &source[index * packet_len..][..packet_len]].concat();
            chunk.push(Packet::parse(&bytes).expect("it has one edge and a payload"));
        }
        spool.append(self.block, &[chunk.finish()])?;
        Ok(Effect::Placed { missing, packets })
    }
}
