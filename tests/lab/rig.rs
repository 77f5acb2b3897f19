//! zdf's commands on the lab's hosts.

use std::env;
use std::fmt::{Debug, Display};
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use zdf_lab::{Host, Process, Result, Scratch, Switch, verify_copy, wait_until};

pub const MIB: u64 = 1 << 20;
/// Three times what the longest step takes.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A network with one host to send from, and a folder. Every test gets its own.
pub struct Rig {
    pub switch: Switch,
    pub origin: Host,
    pub scratch: Scratch,
}

/// A running `zdf-recv`.
pub struct Receiver {
    pub process: Process,
    pub folder: PathBuf,
}

impl Rig {
    pub fn new() -> Result<Self> {
        let switch = Switch::new()?;
        Ok(Self { origin: switch.host()?, scratch: Scratch::new_in(&env::temp_dir())?, switch })
    }

    pub fn file(&self, bytes: u64) -> Result<PathBuf> {
        self.scratch.random_file("payload", bytes, 0)
    }

    /// New hosts, each of which loses `share` of what comes to it.
    pub fn lossy_hosts(&self, count: usize, share: f64) -> Result<Vec<Host>> {
        let hosts = self.switch.hosts(count)?;
        hosts.iter().try_for_each(|host| host.lose_incoming(share))?;
        Ok(hosts)
    }

    /// Starts `zdf-send` on the origin.
    pub fn send(&self, path: &Path, flags: &str) -> Result<Process> {
        send_from(&self.origin, path, flags)
    }

    /// Starts `zdf-recv` on a new folder, and returns once it listens.
    pub fn receive(&self, host: &Host, flags: &str) -> Result<Receiver> {
        Receiver::start(host, self.scratch.folder()?, flags.split_whitespace())?.listening()
    }

    pub fn receive_on_all(&self, hosts: &[Host], flags: &str) -> Result<Vec<Receiver>> {
        hosts.iter().map(|host| self.receive(host, flags)).collect()
    }

    /// Waits until the origin has sent `bytes` more.
    pub fn let_pass(&self, bytes: u64) -> Result {
        let goal = self.origin.sent()?.bytes + bytes;
        wait_until("the sender to get on", PATIENCE, || Ok(self.origin.sent()?.bytes >= goal))
    }
}

/// One of our commands: as just built, or from the folder that `ZDF_BINARIES` names.
pub fn binary(name: &str) -> PathBuf {
    let built = Path::new(env!("CARGO_BIN_EXE_zdf")).parent().expect("it is in a folder");
    env::var_os("ZDF_BINARIES").map_or(built.into(), PathBuf::from).join(name)
}

pub fn send_from(host: &Host, path: &Path, flags: &str) -> Result<Process> {
    let mut command = Command::new(binary("zdf-send"));
    host.spawn(command.arg("--json").args(flags.split_whitespace()).arg(path))
}

impl Receiver {
    pub fn start<'a>(
        host: &Host,
        folder: PathBuf,
        flags: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self> {
        let mut command = Command::new(binary("zdf-recv"));
        command.args(["--json", "--output"]).arg(&folder).args(flags);
        Ok(Self { process: host.spawn(&command)?, folder })
    }

    pub fn listening(self) -> Result<Self> {
        self.process.event("listening", PATIENCE)?;
        Ok(self)
    }

    /// Checks that it ends well with a true copy. Returns its `complete` event.
    pub fn delivers(&self, file: &Path) -> Result<(Instant, Value)> {
        self.process.exits_with(0, PATIENCE)?;
        verify_copy(file, &self.folder)?;
        self.process.event("complete", PATIENCE)
    }
}

/// Checks every receiver, and says when the last had the file.
pub fn all_deliver(receivers: &[Receiver], file: &Path) -> Result<Instant> {
    let ends = receivers.iter().map(|receiver| Ok(receiver.delivers(file)?.0));
    Ok(ends.collect::<Result<Vec<_>>>()?.into_iter().max().expect("there are receivers"))
}

/// Lets a host hear nothing for now.
pub fn deafen(host: &Host) -> Result {
    host.miss(0..u64::MAX)
}

/// Lets a host hear the next `wire_bytes` at most, and nothing after them.
pub fn ration(host: &Host, wire_bytes: f64) -> Result {
    // The filter does not count Ethernet headers, which are just under 1% of full frames.
    host.miss((wire_bytes * 0.99) as u64..u64::MAX)
}

/// A numeric field of an event.
pub fn number(event: &Value, field: &str) -> f64 {
    event[field].as_f64().unwrap_or_else(|| panic!("no number `{field}` in {event}"))
}

/// The packets that a receiver used for each source packet, from its `complete` event.
pub fn packets_per_source_packet(complete: &Value) -> f64 {
    number(complete, "packets_used") / number(complete, "source_packets")
}

/// Prints a figure under the test's name.
pub fn show(what: impl Display, figure: f64) {
    print!("\n    {what}: {figure:.3} ");
}

/// Prints a figure, and fails unless it is within `bounds`.
#[track_caller]
pub fn require(what: impl Display, figure: f64, bounds: impl RangeBounds<f64> + Debug) {
    show(format_args!("{what} (must be in {bounds:.3?})"), figure);
    assert!(bounds.contains(&figure), "{what} is {figure:.3}, outside {bounds:.3?}");
}
