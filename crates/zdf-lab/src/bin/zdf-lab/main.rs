//! zdf beside UFTP, udpcast and bare UDP, on hosts in network namespaces.

mod bars;
mod bench;
mod case;
mod figures;
mod plot;
mod raw;
mod table;
mod tool;
mod trial;

use std::process::ExitCode;

use clap::Parser;

/// Benchmarks zdf on hosts in network namespaces. Needs root
#[derive(Parser)]
#[command(version, max_term_width = 100)]
enum Command {
    Bench(bench::Args),
    Bars(bars::Args),
    #[command(hide = true)]
    RawSend(raw::SendArgs),
    #[command(hide = true)]
    RawRecv(raw::RecvArgs),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Bench(args) => bench::run(&args),
        Command::Bars(args) => bars::run(&args),
        Command::RawSend(args) => raw::send(&args).map_err(Into::into),
        Command::RawRecv(args) => raw::receive(&args).map_err(Into::into),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
