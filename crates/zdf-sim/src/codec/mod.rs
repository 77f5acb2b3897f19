//! `zdf-sim codec`: the fast code's overhead, and its speed beside two other erasure codes.

mod all_coded;
mod peers;
mod race;
mod repair;

use std::io::{self, Write};

use clap::value_parser;
use indicatif::{ProgressBar, ProgressFinish};
use serde_json::{Value, json};
use zdf_codec::{Code, Sampler};

use self::race::Speed;
use crate::overhead::{Overheads, PACKET_LEN, parse_loss, swept_packets_needed};

/// The source packets in a full block at an MTU of 1500.
pub const USUAL_PACKETS: usize = 3724;

/// The flags of `zdf-sim codec`.
#[derive(clap::Args)]
pub struct Args {
    /// Source packets in a block
    #[arg(long, default_value_t = USUAL_PACKETS)]
    k: usize,

    /// Bytes in a packet; the default is what zdf-send uses at an MTU of 1500
    #[arg(long, value_name = "BYTES", default_value_t = PACKET_LEN)]
    packet_bytes: usize,

    /// Blocks over which the overhead is measured
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
    trials: u32,

    /// Blocks that each codec is timed on; 0 measures the overhead alone
    #[arg(long, value_name = "N", default_value_t = 40)]
    rounds: u32,

    /// Measure only the overhead of the sweep that --redundancy sends, at this share of loss
    #[arg(long, value_name = "LOSS", value_parser = parse_loss)]
    sweep: Option<f64>,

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

/// The figures for one way to send a block.
struct Results {
    overheads: Overheads,
    /// zdf's come first.
    speeds: Vec<Speed>,
}

/// Measures and prints.
pub fn run(args: &Args) -> Result<(), Error> {
    let code = Code::new(args.k, args.packet_bytes)?;
    let Args { trials, seed, .. } = *args;
    let losses = if args.sweep.is_some() { &[][..] } else { &repair::LOSSES };
    let blocks = u64::from(trials) * (1 + losses.len() as u64);
    let progress = ProgressBar::new(blocks).with_finish(ProgressFinish::AndClear);

    let all_coded = match args.sweep {
        None => Results {
            speeds: all_coded::speeds(&code, args)?,
            overheads: Overheads::measure(&code, &Sampler::tuned(&code), trials, seed, &progress),
        },
        Some(loss) => {
            let needed = |rng| swept_packets_needed(&code, loss, rng);
            let overheads = Overheads::of(&code, trials, seed, &progress, needed);
            Results { speeds: Vec::new(), overheads }
        }
    };
    let repairs = (losses.iter())
        .map(|&loss| Ok((loss, repair::measure(&code, args, loss, &progress)?)))
        .collect::<Result<Vec<_>, Error>>()?;
    drop(progress);

    let mut out = io::stdout();
    if args.json {
        let header = json!({ "k": args.k, "packet_bytes": args.packet_bytes, "trials": trials });
        let mut object = all_coded.json(header);
        object["repair"] =
            repairs.iter().map(|(loss, results)| results.json(json!({ "loss": loss }))).collect();
        writeln!(out, "{object}")?;
    } else {
        writeln!(out, "k = {}, {} bytes a packet, seed {seed}", args.k, args.packet_bytes)?;
        all_coded.print(&mut out, "all-coded", args)?;
        for (loss, results) in &repairs {
            results.print(&mut out, &format!("source first, {}% loss", 100.0 * loss), args)?;
        }
    }
    Ok(())
}

impl Results {
    /// `object` with these figures added.
    fn json(&self, mut object: Value) -> Value {
        let by_codec = |pick: fn(&Speed) -> f64| -> Value {
            self.speeds.iter().map(|speed| (speed.name.replace('-', "_"), pick(speed))).collect()
        };
        object["overhead_mean"] = self.overheads.mean().into();
        object["overhead_p99"] = self.overheads.quantile(0.99).into();
        object["overhead_p999"] = self.overheads.quantile(0.999).into();
        object["overhead_max"] = self.overheads.quantile(1.0).into();
        object["encode"] = by_codec(|speed| speed.encode);
        object["decode"] = by_codec(|speed| speed.decode);
        object
    }

    fn print(&self, out: &mut impl Write, title: &str, args: &Args) -> io::Result<()> {
        writeln!(out, "\n{title}: overhead over {} blocks", args.trials)?;
        for (name, share) in [
            ("mean", self.overheads.mean()),
            ("99th percentile", self.overheads.quantile(0.99)),
            ("99.9th percentile", self.overheads.quantile(0.999)),
            ("worst", self.overheads.quantile(1.0)),
        ] {
            writeln!(out, "  {name:<18} {:>6.2}%", 100.0 * share)?;
        }

        let Some((zdf, peers)) = self.speeds.split_first() else { return Ok(()) };
        writeln!(out, "\n{title}: MB/s on one thread, median of {} blocks", args.rounds)?;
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
}
