//! `zdf-sim codec`: the fast code's overhead, and its speed beside two other erasure codes.

mod contenders;

use std::io::{self, Write};

use clap::value_parser;
use indicatif::{ProgressBar, ProgressFinish};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use zdf_codec::{BLOCK_PACKETS, Code, EDGE_ROOM, LANE, Sampler};

use self::contenders::{Contender, RaptorQ, ReedSolomon, Round, Zdf};
use crate::overhead::{DATAGRAM_ROOM, Overheads, packets_needed, trial_rng};

/// The source packets in a typical full block. A transfer's have from 3277 to 4096.
pub const USUAL_PACKETS: usize = 3724;

/// Each decoder gets this share of packets beyond *k*, or as many as zdf needs if that is more.
const SURPLUS: f64 = 0.02;

/// How many blocks a codec does in a row. As in a transfer, all but the first then find its working
/// memory in the cache.
const TURN: usize = 8;

/// The flags of `zdf-sim codec`.
#[derive(clap::Args)]
pub struct Args {
    /// Source packets in a block
    #[arg(long, default_value_t = BLOCK_PACKETS)]
    k: usize,

    /// Bytes in a packet; the default is what zdf-send uses at an MTU of 1500
    #[arg(long, value_name = "BYTES", default_value_t = (DATAGRAM_ROOM - EDGE_ROOM) / LANE * LANE)]
    packet_bytes: usize,

    /// Blocks over which the overhead is measured
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
    trials: u32,

    /// Blocks that each codec is timed on; 0 measures the overhead alone
    #[arg(long, value_name = "N", default_value_t = 40)]
    rounds: u32,

    /// Fixes every figure but the speeds
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,

    /// Print one JSON object in place of the table
    #[arg(long)]
    json: bool,
}

/// Why the benchmark stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Zdf(#[from] zdf_codec::Error),
    #[error("reed-solomon-simd cannot code such a block: {0}")]
    ReedSolomon(#[from] reed_solomon_simd::Error),
    #[error("{0} did not give the block back\n  try another --seed")]
    NotDecoded(&'static str),
    #[error("cannot print the results: {0}")]
    Print(#[from] io::Error),
}

/// One codec's median speeds, in MB of source a second.
struct Speed {
    name: &'static str,
    encode: f64,
    decode: f64,
}

/// Measures and prints.
pub fn run(args: &Args) -> Result<(), Error> {
    let code = Code::new(args.k, args.packet_bytes)?;
    let speeds = race(&code, args)?;
    let progress = ProgressBar::new(args.trials.into()).with_finish(ProgressFinish::AndClear);
    let overheads =
        Overheads::measure(&code, &Sampler::tuned(&code), args.trials, args.seed, &progress);
    drop(progress);

    if args.json {
        writeln!(io::stdout(), "{}", json(args, &overheads, &speeds))?;
    } else {
        table(&mut io::stdout(), args, &overheads, &speeds)?;
    }
    Ok(())
}

/// The codecs take turns, so that a busy spell of the machine slows them all alike.
fn race(code: &Code, args: &Args) -> Result<Vec<Speed>, Error> {
    if args.rounds == 0 {
        return Ok(Vec::new());
    }
    let mut contenders: [Box<dyn Contender>; 3] =
        [Box::new(Zdf::default()), Box::new(RaptorQ::default()), Box::new(ReedSolomon::new(code)?)];
    let mut times = contenders.each_ref().map(|_| (Vec::new(), Vec::new()));
    let mut source = vec![0; code.source_len()];
    let usual = (args.k as f64 * (1.0 + SURPLUS)).ceil() as usize;

    for first in (0..args.rounds).step_by(TURN) {
        SmallRng::seed_from_u64(first.into()).fill(&mut source[..]);
        let rounds: Vec<_> = (first..args.rounds)
            .take(TURN)
            .map(|number| {
                let rng = trial_rng(args.seed, number);
                let packets = packets_needed(code, &Sampler::tuned(code), rng.clone()).max(usual);
                Round { code, source: &source, packets, rng }
            })
            .collect();
        for (contender, (encode, decode)) in contenders.iter_mut().zip(&mut times) {
            // A sender only encodes, so no decoding comes between the encodings that are timed.
            for round in &rounds {
                encode.push(contender.encode(round)?);
            }
            for round in &rounds {
                contender.encode(round)?;
                decode.push(contender.decode(round)?);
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

fn json(args: &Args, overheads: &Overheads, speeds: &[Speed]) -> Value {
    let by_codec = |pick: fn(&Speed) -> f64| -> Value {
        speeds.iter().map(|speed| (speed.name.replace('-', "_"), pick(speed))).collect()
    };
    json!({
        "k": args.k,
        "packet_bytes": args.packet_bytes,
        "trials": args.trials,
        "overhead_mean": overheads.mean(),
        "overhead_p99": overheads.quantile(0.99),
        "overhead_p999": overheads.quantile(0.999),
        "overhead_max": overheads.quantile(1.0),
        "encode": by_codec(|speed| speed.encode),
        "decode": by_codec(|speed| speed.decode),
    })
}

fn table(
    out: &mut impl Write,
    args: &Args,
    overheads: &Overheads,
    speeds: &[Speed],
) -> io::Result<()> {
    writeln!(out, "k = {}, {} bytes a packet, seed {}", args.k, args.packet_bytes, args.seed)?;
    writeln!(out, "\noverhead over {} blocks", args.trials)?;
    for (name, share) in [
        ("mean", overheads.mean()),
        ("99th percentile", overheads.quantile(0.99)),
        ("99.9th percentile", overheads.quantile(0.999)),
        ("worst", overheads.quantile(1.0)),
    ] {
        writeln!(out, "  {name:<18} {:>6.2}%", 100.0 * share)?;
    }

    let Some((zdf, peers)) = speeds.split_first() else { return Ok(()) };
    writeln!(out, "\nMB/s on one thread, median of {} blocks", args.rounds)?;
    writeln!(out, "  {:<18} {:>7} {:>7}", "", "encode", "decode")?;
    writeln!(out, "  {:<18} {:>7.0} {:>7.0}", zdf.name, zdf.encode, zdf.decode)?;
    for Speed { name, encode, decode } in peers {
        writeln!(
            out,
            "  {name:<18} {encode:>7.0} {decode:>7.0}   zdf is {:.1} and {:.1} times as fast",
            zdf.encode / encode,
            zdf.decode / decode,
        )?;
    }
    Ok(())
}
