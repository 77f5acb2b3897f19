//! From repeated runs to medians, spreads and ratios.

use std::collections::BTreeMap;

use serde::Serialize;
use zdf_lab::Exit;

use crate::case::{Case, Entrant, MIB};
use crate::tool::Tool;
use crate::trial::Run;

/// The tools against which every row's speed is given.
pub const YARDSTICKS: [Tool; 4] = [Tool::Zdf, Tool::ZdfReleased, Tool::Uftp, Tool::Udpcast];

/// How one entrant's runs went.
#[derive(Clone, Default)]
pub struct Outcomes {
    pub runs: Vec<Run>,
    pub failures: usize,
}

#[derive(Serialize)]
pub struct CaseFigures {
    #[serde(flatten)]
    pub case: Case,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub entrant: Entrant,
    pub verified: usize,
    pub failed: usize,
    /// Over the verified runs, if there are any.
    #[serde(flatten)]
    pub figures: Option<Figures>,
    /// How many times as fast as each yardstick it is, by medians.
    pub speed_against: BTreeMap<Tool, f64>,
}

#[derive(Serialize)]
pub struct Figures {
    pub seconds: Spread,
    pub wire_per_file: Spread,
    pub sender_cpu_seconds: Spread,
    /// The mean over the hosts.
    pub receiver_cpu_seconds: Spread,
    pub sender_rss_mib: Spread,
    /// The largest among the hosts.
    pub receiver_rss_mib: Spread,
    pub disk_per_file: Spread,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl CaseFigures {
    /// `outcomes` are in the order of the case's entrants.
    pub fn new(case: Case, outcomes: &[Outcomes]) -> Self {
        let row = |(&entrant, outcomes): (_, &Outcomes)| Row {
            entrant,
            verified: outcomes.runs.len(),
            failed: outcomes.failures,
            figures: Figures::new(&outcomes.runs, case.bytes as f64),
            speed_against: BTreeMap::new(),
        };
        let mut this = Self { rows: case.entrants.iter().zip(outcomes).map(row).collect(), case };
        for at in 0..this.rows.len() {
            let entrant = this.rows[at].entrant;
            let ratio = |yardstick| Some((yardstick, this.speed(entrant, yardstick)?));
            this.rows[at].speed_against = YARDSTICKS.into_iter().filter_map(ratio).collect();
        }
        this
    }

    fn speed(&self, Entrant { tool, offload }: Entrant, yardstick: Tool) -> Option<f64> {
        let theirs = self.of(yardstick, offload && yardstick.is_zdf())?;
        Some(theirs.seconds.median / self.of(tool, offload)?.seconds.median)
    }

    pub fn of(&self, tool: Tool, offload: bool) -> Option<&Figures> {
        self.rows.iter().find(|row| row.entrant == Entrant { tool, offload })?.figures.as_ref()
    }

    /// A peer's occasional failure is a finding. One of zdf's, or a row of nothing, is a fault.
    pub fn is_sound(&self) -> bool {
        self.rows.iter().all(|r| r.verified > 0 && (r.failed == 0 || !r.entrant.tool.is_zdf()))
    }
}

impl Figures {
    fn new(runs: &[Run], bytes: f64) -> Option<Self> {
        let over_runs = |measure: &dyn Fn(&Run) -> f64| Spread::of(runs.iter().map(measure));
        let cpu = |exits: &[Exit]| exits.iter().map(|exit| exit.cpu.as_secs_f64()).sum::<f64>();
        let rss = |exits: &[Exit]| {
            exits.iter().map(|exit| exit.peak_rss as f64 / MIB as f64).fold(0.0, f64::max)
        };
        Some(Self {
            seconds: over_runs(&|run| run.seconds)?,
            wire_per_file: over_runs(&|run| run.wire_bytes as f64 / bytes)?,
            sender_cpu_seconds: over_runs(&|run| cpu(&run.senders))?,
            receiver_cpu_seconds: over_runs(&|r| cpu(&r.receivers) / r.receivers.len() as f64)?,
            sender_rss_mib: over_runs(&|run| rss(&run.senders))?,
            receiver_rss_mib: over_runs(&|run| rss(&run.receivers))?,
            disk_per_file: over_runs(&|run| run.disk_bytes as f64 / bytes)?,
        })
    }
}

impl Spread {
    fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let (min, max) = (*values.first()?, *values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some(Self { median, min, max })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(Spread::of([]), None);
        assert_eq!(Spread::of([9.0, 1.0, 2.0]), Some(Spread { median: 2.0, min: 1.0, max: 9.0 }));
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
    }

    #[test]
    fn a_row_with_offload_is_held_against_zdf_with_offload_and_the_peers_without() {
        let mut case = Case::all().remove(0);
        let timed = [
            (Tool::Zdf, false, 4.0),
            (Tool::Uftp, false, 6.0),
            (Tool::Zdf, true, 1.0),
            (Tool::ZdfKey, true, 2.0),
        ];
        case.entrants = timed.map(|(tool, offload, _)| Entrant { tool, offload }).into();
        let outcomes = timed.map(|(.., seconds)| {
            let (senders, receivers) = Default::default();
            let run = Run { seconds, wire_bytes: 0, senders, receivers, disk_bytes: 0 };
            Outcomes { runs: vec![run], failures: 0 }
        });
        let rows = CaseFigures::new(case, &outcomes).rows;
        assert_eq!(rows[3].speed_against, [(Tool::Zdf, 0.5), (Tool::Uftp, 3.0)].into());
    }
}
