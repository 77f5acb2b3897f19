//! Three codecs, each put through the same job in the fastest way that its API offers.
//!
//! A codec encodes a block into repair packets only, and decodes it from them. Whatever it can keep
//! from one block to the next, it keeps: buffers, tables, and raptorq's encoding plan.

use rand::rngs::SmallRng;
use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, SourceBlockDecoder, SourceBlockEncoder,
};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use zdf_codec::{Code, EDGE_ROOM, Edge, Encoder, LANE, Planner, Sampler, Workspace};

use super::Error;
use crate::clock::timed;

/// One block to encode and decode.
pub struct Round<'a> {
    pub code: &'a Code,
    pub source: &'a [u8],
    /// How many packets to make, all of which the decoder gets.
    pub packets: usize,
    pub rng: SmallRng,
}

/// Both methods return CPU seconds.
pub trait Contender {
    fn name(&self) -> &'static str;

    /// Encodes the block, and keeps the packets until the next call.
    fn encode(&mut self, round: &Round) -> Result<f64, Error>;

    /// Decodes those packets, and fails unless they give the source.
    fn decode(&mut self, round: &Round) -> Result<f64, Error>;

    fn verdict(&self, intact: bool, seconds: f64) -> Result<f64, Error> {
        intact.then_some(seconds).ok_or(Error::NotDecoded(self.name()))
    }
}

#[derive(Default)]
pub struct Zdf {
    block: Vec<u8>,
    edges: Vec<Edge>,
    degrees: Vec<usize>,
    payloads: Vec<u8>,
    workspace: Workspace,
}

impl Zdf {
    /// The room for each payload and its tail.
    fn slot(code: &Code) -> usize {
        code.packet_len() + EDGE_ROOM / LANE * LANE
    }

    fn write_packets(&mut self, round: &Round) -> Result<(), Error> {
        let encoder = Encoder::new(round.code, std::mem::take(&mut self.block))?;
        let (sampler, mut rng) = (Sampler::tuned(round.code), round.rng.clone());

        self.edges.clear();
        self.degrees.clear();
        self.payloads.resize(round.packets * Self::slot(round.code), 0);
        for payload in self.payloads.chunks_mut(Self::slot(round.code)) {
            let start = self.edges.len();
            sampler.draw(&mut rng, &mut self.edges);
            encoder.write(&self.edges[start..], payload);
            self.degrees.push(self.edges.len() - start);
        }
        self.block = encoder.into_buffer();
        Ok(())
    }

    fn plan_and_replay(&mut self, code: &Code) -> Result<Option<&[u8]>, Error> {
        let mut planner = Planner::new(code);
        let mut payloads = Vec::with_capacity(self.degrees.len());
        let mut rest = self.edges.as_slice();
        for (&degree, slot) in self.degrees.iter().zip(self.payloads.chunks(Self::slot(code))) {
            let edges;
            (edges, rest) = rest.split_at(degree);
            planner.add(edges)?;
            payloads.push(&slot[..code.payload_len(edges)]);
        }
        Ok(planner.plan().map(|plan| plan.replay(&payloads, &mut self.workspace)).transpose()?)
    }
}

impl Contender for Zdf {
    fn name(&self) -> &'static str {
        "zdf"
    }

    fn encode(&mut self, round: &Round) -> Result<f64, Error> {
        // Each clock starts with the source in memory. This encoder works in the caller's buffer,
        // so filling it stands for the read that every sender makes.
        self.block.clear();
        self.block.extend_from_slice(round.source);
        let (written, seconds) = timed(|| self.write_packets(round));
        written.map(|()| seconds)
    }

    fn decode(&mut self, round: &Round) -> Result<f64, Error> {
        let (decoded, seconds) = timed(|| self.plan_and_replay(round.code));
        let intact = decoded? == Some(round.source);
        self.verdict(intact, seconds)
    }
}

#[derive(Default)]
pub struct RaptorQ {
    packets: Vec<EncodingPacket>,
}

impl RaptorQ {
    /// One block, with no sub-blocks.
    fn config(code: &Code) -> ObjectTransmissionInformation {
        ObjectTransmissionInformation::new(
            code.source_len() as u64,
            code.packet_len() as u16,
            1,
            1,
            8,
        )
    }
}

impl Contender for RaptorQ {
    fn name(&self) -> &'static str {
        "raptorq"
    }

    fn encode(&mut self, round: &Round) -> Result<f64, Error> {
        let (packets, seconds) = timed(|| {
            let encoder = SourceBlockEncoder::new(0, &Self::config(round.code), round.source);
            encoder.repair_packets(0, round.packets as u32)
        });
        self.packets = packets;
        Ok(seconds)
    }

    fn decode(&mut self, round: &Round) -> Result<f64, Error> {
        let (config, len) = (Self::config(round.code), round.source.len() as u64);
        let (decoded, seconds) =
            timed(|| SourceBlockDecoder::new(0, &config, len).decode(self.packets.drain(..)));
        self.verdict(decoded.as_deref() == Some(round.source), seconds)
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

impl Contender for ReedSolomon {
    fn name(&self) -> &'static str {
        "reed-solomon-simd"
    }

    fn encode(&mut self, round: &Round) -> Result<f64, Error> {
        let (encoder, len) = (&mut self.encoder, round.code.packet_len());
        encoder.reset(round.code.source_packets(), round.packets, len)?;
        let (encoded, seconds) = timed(|| {
            round.source.chunks(len).try_for_each(|shard| encoder.add_original_shard(shard))?;
            encoder.encode()
        });
        self.packets.clear();
        encoded?.recovery_iter().for_each(|shard| self.packets.extend_from_slice(shard));
        Ok(seconds)
    }

    fn decode(&mut self, round: &Round) -> Result<f64, Error> {
        let (decoder, len) = (&mut self.decoder, round.code.packet_len());
        decoder.reset(round.code.source_packets(), round.packets, len)?;
        let (decoded, seconds) = timed(|| {
            for (index, shard) in self.packets.chunks(len).enumerate() {
                decoder.add_recovery_shard(index, shard)?;
            }
            decoder.decode()
        });
        let intact = decoded?.restored_original_iter().eq(round.source.chunks(len).enumerate());
        self.verdict(intact, seconds)
    }
}
