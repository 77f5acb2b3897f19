//! `zdf-sim repair`: one block, sent source first and then repaired for a room of reporting hosts.

use std::io::{self, Write};

use clap::value_parser;
use rand::Rng;
use rand::rngs::SmallRng;
use rayon::prelude::*;
use zdf_codec::repair::{Header, Planner, Policy, TAIL};
use zdf_codec::{Code, EDGE_ROOM, Sampler};

use crate::codec::{Error, USUAL_PACKETS};
use crate::overhead::{PACKET_LEN, parse_loss, trial_rng};

/// The bytes of Ethernet, IPv4, UDP and zdf before a packet's edges or repair header.
const FRAME_HEADERS: usize = 66;

/// The bytes of the one edge that names a source packet.
const EDGE_LEN: usize = 2;

/// The flags of `zdf-sim repair`.
#[derive(clap::Args)]
pub struct Args {
    /// Source packets in a block
    #[arg(long, default_value_t = USUAL_PACKETS)]
    k: usize,

    /// Hosts in the room, each of which loses packets by itself
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u32).range(1..))]
    hosts: u32,

    /// The share of packets that each host loses, from 0 to 0.95
    #[arg(long, value_name = "P", default_value_t = 0.05, value_parser = parse_loss)]
    loss: f64,

    /// Packets that are lost or arrive together
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    batch: u32,

    /// Blocks to send
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    trials: u32,

    /// Fixes every figure
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
}

/// What one block cost.
struct Cost {
    bytes: usize,
    /// The packets sent after every host had *k*, which is when a perfect code would be done.
    surplus: usize,
    /// How often the sender answered the reports.
    answers: usize,
}

/// Simulates and prints.
pub fn run(args: &Args) -> Result<(), Error> {
    let code = Code::new(args.k, PACKET_LEN)?;
    let costs = (0..args.trials)
        .into_par_iter()
        .map(|trial| send_block(&code, args, trial_rng(args.seed, trial)))
        .collect::<Result<Vec<_>, _>>()?;

    let mut out = io::stdout();
    let Args { k, hosts, loss, batch, trials, .. } = args;
    writeln!(out, "k = {k}, {hosts} hosts, loss {loss} in batches of {batch}, {trials} blocks")?;
    writeln!(out, "  {:<34} {:>8} {:>8} {:>8}", "", "mean", "99%", "worst")?;
    let mut row = |name: &str, digits: usize, pick: &dyn Fn(&Cost) -> f64| {
        let mut values: Vec<_> = costs.iter().map(pick).collect();
        values.sort_by(f64::total_cmp);
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let [high, worst] = [99, 100].map(|n| values[(values.len() * n).div_ceil(100) - 1]);
        writeln!(out, "  {name:<34} {mean:>8.digits$} {high:>8.digits$} {worst:>8.digits$}")
    };
    let source_len = code.source_len() as f64;
    row("wire / source × (1 − loss)", 4, &|cost| cost.bytes as f64 / source_len * (1.0 - loss))?;
    row("packets beyond a perfect code's", 1, &|cost| cost.surplus as f64)?;
    row("answers to reports", 1, &|cost| cost.answers as f64)?;
    Ok(())
}

struct Host {
    planner: Planner,
    /// How many packets have arrived, of any kind.
    arrived: usize,
}

/// Each report arrives, and the sender answers the largest ask, allowing for the loss.
fn send_block(code: &Code, args: &Args, mut rng: SmallRng) -> Result<Cost, zdf_codec::Error> {
    let (k, batch) = (args.k, args.batch as usize);
    let mut hosts = Vec::new();
    for _ in 0..args.hosts {
        let batches: Vec<_> = (0..k.div_ceil(batch)).map(|_| !rng.random_bool(args.loss)).collect();
        let planner = Planner::new(code, |index| batches[index / batch]);
        hosts.push(Host { arrived: k - planner.missing(), planner });
    }

    let frame = FRAME_HEADERS + code.packet_len();
    let mut cost = Cost { bytes: k * (frame + EDGE_LEN), surplus: 0, answers: 0 };
    let (mut policy, sampler) = (Policy::new(code, rng.random()), Sampler::tuned(code));
    let mut edges = Vec::new();
    loop {
        hosts.retain_mut(|host| !host.planner.is_solvable());
        let most = |pick: fn(&Planner) -> usize| hosts.iter().map(|host| pick(&host.planner)).max();
        let (Some(missing), Some(asked)) = (most(Planner::missing), most(Planner::shortfall))
        else {
            return Ok(cost);
        };
        cost.answers += 1;
        let count = (asked as f64 / (1.0 - args.loss)) as usize;
        let mut headers = policy.take(missing, count).into_iter().flatten();
        let mut hears = Vec::new();
        for number in 0..count {
            if number.is_multiple_of(batch) {
                hears = hosts.iter().map(|_| !rng.random_bool(args.loss)).collect();
            }
            let header = headers.next();
            if header.is_none() {
                edges.clear();
                sampler.draw(&mut rng, &mut edges);
            }
            cost.bytes += frame + header.map_or(EDGE_ROOM, |_| Header::LEN + TAIL);
            cost.surplus += usize::from(hosts.iter().all(|host| host.arrived >= k));
            for (host, _) in hosts.iter_mut().zip(&hears).filter(|(_, hears)| **hears) {
                host.arrived += 1;
                match header {
                    // A host goes on without a repair packet that is beyond its bounds.
                    Some(header) => drop(host.planner.add_repair(header)),
                    None => host.planner.add_output(&edges)?,
                }
            }
        }
    }
}
