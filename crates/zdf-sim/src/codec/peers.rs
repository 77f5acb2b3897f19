//! Two other erasure codes, each used in the fastest way that its API offers.

use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder,
};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use zdf_codec::Code;

use super::Error;
use super::race::{Contender, Job, surviving};
use crate::clock::timed;

/// With this many packets beyond *k*, raptorq can leave out its dense equations, and decodes
/// faster.
pub const RAPTORQ_SPARE: usize = 16;

/// The crate keeps its encoding plans by itself.
#[derive(Default)]
pub struct RaptorQ {
    packets: Vec<EncodingPacket>,
}

impl RaptorQ {
    /// One block, with no sub-blocks.
    fn config(code: &Code) -> ObjectTransmissionInformation {
        let (block_len, packet_len) = (code.source_len() as u64, code.packet_len() as u16);
        ObjectTransmissionInformation::new(block_len, packet_len, 1, 1, 8)
    }
}

impl<P> Contender<P> for RaptorQ {
    fn name(&self) -> &'static str {
        "raptorq"
    }

    fn encode(&mut self, job: &Job<P>) -> Result<f64, Error> {
        let (packets, seconds) = timed(|| {
            let encoder = SourceBlockEncoder::new(0, &Self::config(job.code), job.source);
            encoder.repair_packets(0, job.survivors.coded.len() as u32)
        });
        self.packets = packets;
        Ok(seconds)
    }

    fn decode(&mut self, job: &Job<P>) -> Result<Option<f64>, Error> {
        // The decoder makes its own copy of each packet, so this one is not timed.
        let own = |(index, packet): (usize, &[u8])| {
            EncodingPacket::new(PayloadId::new(0, index as u32), packet.to_vec())
        };
        let coded = surviving(self.packets.drain(..), &job.survivors.coded);
        let packets: Vec<_> = job.source_packets().map(own).chain(coded).collect();
        let (config, len) = (Self::config(job.code), job.source.len() as u64);
        let (decoded, seconds) = timed(|| SourceBlockDecoder::new(0, &config, len).decode(packets));
        Ok((decoded.as_deref() == Some(job.source)).then_some(seconds))
    }
}

pub struct ReedSolomon {
    encoder: ReedSolomonEncoder,
    decoder: ReedSolomonDecoder,
    packets: Vec<u8>,
}

impl ReedSolomon {
    pub fn new(code: &Code) -> Result<Self, Error> {
        let (k, len) = (code.source_packets(), code.packet_len());
        Ok(Self {
            encoder: ReedSolomonEncoder::new(k, k, len)?,
            decoder: ReedSolomonDecoder::new(k, k, len)?,
            packets: Vec::new(),
        })
    }
}

impl<P> Contender<P> for ReedSolomon {
    fn name(&self) -> &'static str {
        "reed-solomon-simd"
    }

    fn encode(&mut self, job: &Job<P>) -> Result<f64, Error> {
        let (encoder, len) = (&mut self.encoder, job.code.packet_len());
        encoder.reset(job.code.source_packets(), job.survivors.coded.len(), len)?;
        let (encoded, seconds) = timed(|| {
            job.source.chunks(len).try_for_each(|shard| encoder.add_original_shard(shard))?;
            encoder.encode()
        });
        self.packets.clear();
        encoded?.recovery_iter().for_each(|shard| self.packets.extend_from_slice(shard));
        Ok(seconds)
    }

    fn decode(&mut self, job: &Job<P>) -> Result<Option<f64>, Error> {
        let (decoder, len) = (&mut self.decoder, job.code.packet_len());
        decoder.reset(job.code.source_packets(), job.survivors.coded.len(), len)?;
        let lost = job.source.chunks(len).enumerate().filter(|&(at, _)| !job.survivors.source[at]);
        let coded = surviving(self.packets.chunks(len).enumerate(), &job.survivors.coded);
        // More packets than were lost would only be more to copy.
        let coded = coded.take(lost.clone().count());
        let (decoded, seconds) = timed(|| {
            for (index, shard) in job.source_packets() {
                decoder.add_original_shard(index, shard)?;
            }
            for (index, shard) in coded {
                decoder.add_recovery_shard(index, shard)?;
            }
            decoder.decode()
        });
        Ok(decoded?.restored_original_iter().eq(lost).then_some(seconds))
    }
}
