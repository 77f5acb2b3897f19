//! The `bench` command: every chosen tool on every chosen case, several times.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::{env, fs};

use zdf_lab::{Scratch, Switch};

use crate::case::{Case, MIB};
use crate::figures::{CaseFigures, Outcomes};
use crate::tool::{Programs, Tool};
use crate::trial::Stage;
use crate::{plot, table};

/// Time zdf, UFTP, udpcast and bare UDP on the same cases, and verify every copy
///
/// Prints Markdown tables. Fails if a run of zdf fails, or if another tool never gets through a
/// case. Times mean something only on an idle machine. net.core.rmem_max limits the receive buffers
/// of zdf and its peers alike.
#[derive(clap::Args)]
pub struct Args {
    /// Cases by name or by its first words (flat, grid-16); --list shows them all
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "flat,pipe,small,grid,capped,one-way,late-join"
    )]
    #[arg(value_parser = known_case)]
    cases: Vec<String>,
    /// Run only these tools
    #[arg(long, value_delimiter = ',')]
    tools: Vec<Tool>,
    /// Runs of each tool on each case
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// Send this many MiB, in place of each case's own size
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    mib: Option<u32>,
    /// Print one JSON object a case
    #[arg(long)]
    json: bool,
    /// Draw the grid's wire bytes against loss and hosts into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Where the file and its copies live
    #[arg(long, default_value = "/dev/shm")]
    dir: PathBuf,
    /// Where zdf, zdf-send and zdf-recv are [default: beside this program]
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
    /// Also measure an earlier release, whose zdf-send and zdf-recv are in this folder
    #[arg(long, value_name = "DIR")]
    released: Option<PathBuf>,
    /// More flags for the sender, which win over the benchmark's own; use it with one tool
    #[arg(long, value_name = "FLAGS", default_value = "", allow_hyphen_values = true)]
    #[arg(hide_default_value = true)]
    send_flags: String,
    /// More flags for the receivers, likewise
    #[arg(long, value_name = "FLAGS", default_value = "", allow_hyphen_values = true)]
    #[arg(hide_default_value = true)]
    recv_flags: String,
    /// List the cases and exit
    #[arg(long)]
    list: bool,
}

fn known_case(name: &str) -> Result<String, &'static str> {
    let known = Case::all().iter().any(|case| case.answers_to(name));
    known.then(|| name.to_owned()).ok_or("there is no such case; see --list")
}

pub fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let mut out = io::stdout();
    if args.list {
        return Ok(Case::all().iter().try_for_each(|c| writeln!(out, "{:12} {c}", c.name))?);
    }
    let cases = chosen_cases(args);
    if cases.is_empty() {
        return Err("none of these tools runs in any of these cases".into());
    }
    if args.plot.is_some() && !cases.iter().any(Case::is_in_grid) {
        return Err("--plot draws the grid; add it to --cases".into());
    }
    let lab = env::current_exe()?;
    let programs = Programs {
        zdf_dir: args.bin_dir.clone().unwrap_or_else(|| lab.with_file_name("")),
        released_dir: args.released.clone().unwrap_or_default(),
        send_flags: args.send_flags.clone(),
        recv_flags: args.recv_flags.clone(),
        lab,
    };
    for entrant in cases.iter().flat_map(|case| &case.entrants) {
        programs.check(entrant.tool)?;
    }

    let mut all = Vec::new();
    for case in cases {
        let figures = measure(case, &programs, args)?;
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&figures)?)?;
        } else {
            writeln!(out, "{}", table::markdown(&figures))?;
        }
        all.push(figures);
    }
    if let Some(line) = table::growth(&all).filter(|_| !args.json) {
        writeln!(out, "{line}")?;
    }
    if let Some(path) = &args.plot {
        fs::write(path, plot::svg(&all)?).map_err(|e| format!("{}: {e}", path.display()))?;
    }
    match all.iter().find(|figures| !figures.is_sound()) {
        Some(figures) => Err(format!("runs failed in {}", figures.case.name).into()),
        None => Ok(()),
    }
}

fn chosen_cases(args: &Args) -> Vec<Case> {
    let mut cases = Case::all();
    for case in &mut cases {
        case.entrants.retain(|entrant| args.tools.is_empty() || args.tools.contains(&entrant.tool));
        case.entrants
            .retain(|entrant| entrant.tool != Tool::ZdfReleased || args.released.is_some());
        case.bytes = args.mib.map_or(case.bytes, |mib| u64::from(mib) * MIB);
    }
    cases.retain(|case| {
        !case.entrants.is_empty() && args.cases.iter().any(|name| case.answers_to(name))
    });
    cases
}

fn measure(case: Case, programs: &Programs, args: &Args) -> zdf_lab::Result<CaseFigures> {
    let (switch, scratch) = (Switch::new()?, Scratch::new_in(&args.dir)?);
    let stage = Stage::new(&case, programs, &switch, &scratch)?;
    let mut outcomes = vec![Outcomes::default(); case.entrants.len()];
    // The tools take turns, so that a slow minute on the machine falls on all of them.
    for _ in 0..args.repeats {
        for (&entrant, outcomes) in case.entrants.iter().zip(&mut outcomes) {
            match stage.run(entrant) {
                Ok(run) => {
                    eprintln!("{} {entrant}: {:.2} s", case.name, run.seconds);
                    outcomes.runs.push(run);
                }
                Err(error) => {
                    eprintln!("{} {entrant} failed: {error}", case.name);
                    outcomes.failures += 1;
                }
            }
        }
    }
    Ok(CaseFigures::new(case, &outcomes))
}
