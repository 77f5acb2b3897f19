//! Experiments and benchmarks.

mod clock;
mod codec;
mod overhead;
mod paper;
mod room;
mod search;

use std::error::Error;
use std::process::ExitCode;

use clap::Parser;

/// Experiments and benchmarks for zigzag decodable fountain codes.
#[derive(Parser)]
#[command(name = "zdf-sim", version)]
enum Command {
    /// Repeat the paper's experiments: erasure rate, decoding processes and time against overhead
    Paper(paper::Args),
    /// Measure the fast code's overhead, and its speed beside raptorq and reed-solomon-simd
    Codec(codec::Args),
    /// Simulate the repair of a block for a room of hosts that lose packets and report
    Repair(room::Args),
    /// Search for the distribution and the precode size that put the fewest bytes on the wire
    Search(search::Args),
}

impl Command {
    fn run(&self) -> Result<(), Box<dyn Error>> {
        match self {
            Self::Paper(args) => paper::run(args)?,
            Self::Codec(args) => codec::run(args)?,
            Self::Repair(args) => room::run(args)?,
            Self::Search(args) => search::run(args)?,
        }
        Ok(())
    }
}

fn main() -> ExitCode {
    match Command::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
