//! The situations in which the tools are compared.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::tool::Tool;

pub const MIB: u64 = 1 << 20;

/// Hosts, MiB and Mbit/s. One machine does the work of every host, so more hosts get a lower rate,
/// and a smaller file to keep the run short.
const GRID: [(usize, u64, u32); 3] = [(1, 16, 400), (16, 8, 100), (64, 4, 25)];
const GRID_LOSS_PERCENT: [u8; 4] = [0, 1, 5, 20];

#[derive(Clone, Debug, Serialize)]
pub struct Case {
    pub name: String,
    pub hosts: usize,
    pub bytes: u64,
    /// Independent at each host, on the way to it.
    pub loss_percent: u8,
    /// The cap on every tool's rate; without one they go flat out.
    pub megabits: Option<u32>,
    pub script: Script,
    #[serde(skip)]
    pub entrants: Vec<Entrant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Script {
    /// Every host listens before the sender starts, and can answer.
    Plain,
    /// Nothing gets back to the sender.
    OneWay,
    /// The last host starts when half the file's size has been sent.
    LateJoin,
    /// Nothing gets back, and the sender goes on until the hosts have the file.
    Endless,
    /// As `Plain`, from a pipe into a pipe.
    Pipe,
}

impl Script {
    pub fn is_one_way(self) -> bool {
        matches!(self, Self::OneWay | Self::Endless)
    }
}

/// A tool, and whether its batches cross the switch whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Entrant {
    pub tool: Tool,
    pub offload: bool,
}

impl Case {
    pub fn all() -> Vec<Self> {
        use Tool::{Raw, Udpcast, UdpcastPlain, Uftp, Zdf, ZdfAuto, ZdfKey, ZdfReleased};
        const MAIN: [Tool; 3] = [Zdf, Uftp, Udpcast];

        let mut cases = Vec::new();
        for loss in [0, 5] {
            // The peers send no batches, so offload changes nothing for them.
            let case = Self::new(&format!("flat-{loss}"), 1, 512, loss, None);
            let case = case.with(&[Zdf, ZdfAuto, ZdfKey, ZdfReleased, Uftp, Udpcast, Raw], false);
            cases.push(case.with(&[Zdf, ZdfAuto, ZdfKey, ZdfReleased, Raw], true));
        }
        for loss in [0, 5] {
            let case = Self::new(&format!("pipe-{loss}"), 1, 512, loss, None);
            let case = Self { script: Script::Pipe, ..case };
            cases.push(case.with(&[Zdf, ZdfAuto, Udpcast], false).with(&[Zdf, ZdfAuto], true));
        }
        for (hosts, mib, megabits) in GRID {
            for loss in GRID_LOSS_PERCENT {
                let name = format!("grid-{hosts}-{loss}");
                let case = Self::new(&name, hosts, mib, loss, Some(megabits));
                cases.push(case.with(&[Zdf, Uftp, Udpcast, Raw], false));
            }
        }
        let scripted = |name, script| Self { script, ..Self::new(name, 16, 16, 5, Some(100)) };
        let endless =
            Self { script: Script::Endless, ..Self::new("flat-one-way", 1, 512, 5, None) };
        let small = Self { bytes: 100 << 10, ..Self::new("small", 1, 0, 0, Some(100)) };
        cases.extend([
            endless.with(&[Zdf, ZdfReleased], false).with(&[Zdf, ZdfReleased], true),
            small.with(&[Zdf, ZdfReleased, Uftp, Udpcast], false),
            Self::new("capped", 16, 32, 5, Some(100))
                .with(&[Zdf, Uftp, Udpcast, UdpcastPlain], false),
            scripted("one-way", Script::OneWay).with(&[Zdf, Udpcast], false),
            scripted("late-join", Script::LateJoin).with(&MAIN, false),
            Self::new("size-400m", 1, 400, 5, None).with(&[Zdf], false),
            Self::new("size-4g", 1, 4096, 5, None).with(&[Zdf], false),
            Self::new("size-5g", 1, 5120, 0, None).with(&[Zdf, ZdfReleased], false),
            Self::new("tiny", 2, 1, 0, Some(100)).with(&[Zdf, Uftp, Udpcast, Raw], false),
        ]);
        cases
    }

    fn new(name: &str, hosts: usize, mib: u64, loss_percent: u8, megabits: Option<u32>) -> Self {
        let (name, bytes, script) = (name.into(), mib * MIB, Script::Plain);
        Self { name, hosts, bytes, loss_percent, megabits, script, entrants: Vec::new() }
    }

    fn with(mut self, tools: &[Tool], offload: bool) -> Self {
        // Bare UDP repairs nothing.
        let able = tools.iter().filter(|&&tool| tool != Tool::Raw || self.loss_percent == 0);
        self.entrants.extend(able.map(|&tool| Entrant { tool, offload }));
        self
    }

    /// Whether `words` is its name, or the first words of that.
    pub fn answers_to(&self, words: &str) -> bool {
        self.name.strip_prefix(words).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }

    pub fn is_in_grid(&self) -> bool {
        self.answers_to("grid")
    }

    pub fn loss(&self) -> f64 {
        f64::from(self.loss_percent) / 100.0
    }

    /// When a run counts as stalled: the slowest tool sends the file about four times over.
    pub fn patience(&self) -> Duration {
        let bits_per_second = f64::from(self.megabits.unwrap_or(500)) * 1e6;
        Duration::from_secs_f64(20.0 + 8.0 * (self.bytes * 8) as f64 / bits_per_second)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { hosts, loss_percent, .. } = self;
        let plural = if *hosts == 1 { "" } else { "s" };
        match self.bytes / MIB {
            0 => write!(f, "{} KiB", self.bytes >> 10)?,
            mib => write!(f, "{mib} MiB")?,
        }
        write!(f, " to {hosts} host{plural}, {loss_percent}% loss, ")?;
        match self.megabits {
            Some(megabits) => write!(f, "at {megabits} Mbit/s")?,
            None => f.write_str("flat out")?,
        }
        f.write_str(match self.script {
            Script::Plain => "",
            Script::OneWay | Script::Endless => ", no way back",
            Script::Pipe => ", from a pipe into a pipe",
            Script::LateJoin => ", one host joins halfway",
        })
    }
}

impl fmt::Display for Entrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.tool, if self.offload { ", offload" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_picks_cases_by_whole_words() {
        let count = |words| Case::all().iter().filter(|case| case.answers_to(words)).count();
        assert_eq!(["grid", "grid-1", "grid-16-5", "gri"].map(count), [12, 4, 1, 0]);
    }
}
