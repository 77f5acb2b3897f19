//! Times several codecs on the same blocks and the same losses.
//!
//! Each codec is charged for one copy of the source when it encodes, and for one copy of what
//! arrived when it decodes. Whatever it can keep from one block to the next, it keeps.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use zdf_codec::Code;

use super::Error;
use super::peers::{RaptorQ, ReedSolomon};

/// How many blocks a codec does in a row. As in a transfer, all but the first then find its working
/// memory in the cache.
const TURN: usize = 8;

/// Which packets of one block reach the decoder.
pub struct Survivors {
    /// One for each source packet.
    pub source: Vec<bool>,
    /// One for each coded packet that the encoder makes.
    pub coded: Vec<bool>,
}

/// One block to encode and decode.
pub struct Job<'a, P> {
    pub code: &'a Code,
    pub source: &'a [u8],
    pub survivors: Survivors,
    /// What zdf makes its coded packets from.
    pub plan: P,
}

impl<P> Job<'_, P> {
    /// The source packets that arrive, with their numbers.
    pub fn source_packets(&self) -> impl Iterator<Item = (usize, &[u8])> {
        surviving(self.source.chunks(self.code.packet_len()).enumerate(), &self.survivors.source)
    }
}

/// Those of `packets` that arrive.
pub fn surviving<T>(packets: impl Iterator<Item = T>, arrives: &[bool]) -> impl Iterator<Item = T> {
    packets.zip(arrives).filter_map(|(packet, arrives)| arrives.then_some(packet))
}

/// Both methods return CPU seconds.
pub trait Contender<P> {
    fn name(&self) -> &'static str;

    /// Makes the coded packets, and keeps them until the next call.
    fn encode(&mut self, job: &Job<P>) -> Result<f64, Error>;

    /// Decodes the surviving packets. The time is `None` unless they give the source.
    fn decode(&mut self, job: &Job<P>) -> Result<Option<f64>, Error>;
}

/// One codec's median speeds, in MB of source a second.
pub struct Speed {
    pub name: &'static str,
    pub encode: f64,
    pub decode: f64,
}

/// The speeds of `zdf` and then of its peers, on the blocks that `draw` gives for each number.
///
/// The codecs take turns, so that a busy spell of the machine slows them all alike.
pub fn race<P>(
    code: &Code,
    blocks: u32,
    zdf: &mut dyn Contender<P>,
    draw: impl Fn(u32) -> (Survivors, P),
) -> Result<Vec<Speed>, Error> {
    if blocks == 0 {
        return Ok(Vec::new());
    }
    let (mut raptorq, mut reed_solomon) = (RaptorQ::default(), ReedSolomon::new(code)?);
    let mut contenders: [&mut dyn Contender<P>; 3] = [zdf, &mut raptorq, &mut reed_solomon];
    let mut times = contenders.each_ref().map(|_| (Vec::new(), Vec::new()));
    let mut source = vec![0; code.source_len()];

    for first in (0..blocks).step_by(TURN) {
        SmallRng::seed_from_u64(first.into()).fill(&mut source[..]);
        let jobs: Vec<_> = ((first..blocks).take(TURN).map(&draw))
            .map(|(survivors, plan)| Job { code, source: &source, survivors, plan })
            .collect();
        for (contender, (encode, decode)) in contenders.iter_mut().zip(&mut times) {
            // A sender only encodes, so no decoding comes between the encodings that are timed.
            for job in &jobs {
                encode.push(contender.encode(job)?);
            }
            for job in &jobs {
                contender.encode(job)?;
                decode.push(contender.decode(job)?.ok_or(Error::NotDecoded(contender.name()))?);
            }
        }
    }

    let median_speed = |mut seconds: Vec<f64>| {
        seconds.sort_by(f64::total_cmp);
        source.len() as f64 / 1e6 / seconds[seconds.len() / 2]
    };
    let speeds = contenders.iter().zip(times).map(|(contender, (encode, decode))| Speed {
        name: contender.name(),
        encode: median_speed(encode),
        decode: median_speed(decode),
    });
    Ok(speeds.collect())
}
