//! `zdf demo`: the real sender and three real receivers, on loopback.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use std::{env, fs, io};

use indicatif::HumanBytes;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use zdf_engine::{Publication, Rate, SourceError};

use crate::exit::{Exit, Failure};
use crate::program::Program;
use crate::service::signals::Signals;
use crate::{log, runtime};

/// The rate is chosen so that a copy takes about this long, if the rate is within these bounds.
const PACE: Duration = Duration::from_secs(1);
const RATES: (Rate, Rate) =
    (Rate::from_bits_per_second(100_000), Rate::from_bits_per_second(1_000_000_000));
/// Each receiver's loss in percent. The last joins late.
const LOSSES: [u8; 3] = [0, 30, 5];

pub(crate) async fn run(path: Option<PathBuf>) -> Result<Exit, Failure> {
    let mut signals = Signals::new(false).map_err(Failure::system("listen for signals"))?;
    tokio::select! {
        result = demonstrate(path) => result,
        _ = signals.next() => Ok(Exit::Failed),
    }
}

async fn demonstrate(path: Option<PathBuf>) -> Result<Exit, Failure> {
    let stage = Stage::new()?;
    let path = path.unwrap_or_else(|| stage.executable.clone());
    let original = describe(path.clone()).await?;
    let (name, size) = (&original.name, original.manifest.geometry().size());
    name.check_top_level(false).map_err(|cause| SourceError::Name { path: path.clone(), cause })?;
    let rate = Rate::of(size, PACE).clamp(RATES.0, RATES.1);
    let one_copy = Duration::from_secs_f64(size as f64 * 8.0 / rate.bits_per_second() as f64);
    log::line(format_args!(
        "Sending {name} ({}) to three receivers over loopback multicast at {rate}.\n",
        HumanBytes(size)
    ));

    let mut receivers = Vec::new();
    for loss in &LOSSES[..2] {
        receivers.push(stage.start_receiver(*loss).await?);
    }
    let mut sender = stage.command(Program::Send);
    sender.env("XDG_STATE_HOME", stage.folder.path());
    sender.args(["--ttl=0", "--receivers=3", &format!("--rate={}", rate.bits_per_second())]);
    // Should the demo be killed, its sender must not go on for ever.
    sender.arg(format!("--duration={}s", 60 + 20 * one_copy.as_secs())).arg("--").arg(&path);
    let mut sender = Actor::start(sender)?;
    sender.wait_for("sending").await;
    tokio::time::sleep(one_copy / 2).await;
    receivers.push(stage.start_receiver(LOSSES[2]).await?);

    log::line("receiver  joined    loss  source packets  packets used  overhead    time  hash");
    let mut all_match = true;
    for (number, (mut receiver, loss)) in (1..).zip(receivers.into_iter().zip(LOSSES)) {
        let joined = if number == LOSSES.len() { "late" } else { "on time" };
        let complete = receiver.wait_for("complete").await;
        let exited_well = receiver.succeeds().await;
        let copy = describe(stage.output(loss).join(name.as_os_str())).await;
        let matches = copy.is_ok_and(|copy| copy.manifest.hash() == original.manifest.hash());
        all_match &= exited_well && matches;
        let Event { source_packets: k, packets_used: used, seconds, .. } =
            complete.unwrap_or_default();
        let overhead = 100.0 * used.saturating_sub(k) as f64 / k.max(1) as f64;
        let verdict = if matches { "match" } else { "DIFFERS" };
        log::line(format_args!(
            "{number:<8}  {joined:<7}  {loss:>4}%  {k:>14}  {used:>12}  {overhead:>7.1}%  {seconds:>4.1} s  {verdict}"
        ));
    }
    if all_match && sender.succeeds().await {
        log::line("\nAll three copies are identical to the original.");
        Ok(Exit::Done)
    } else {
        tracing::error!("the demo failed: not every receiver has a true copy");
        Ok(Exit::Failed)
    }
}

/// Hashes a file, or a folder with all its names, modes and times.
async fn describe(path: PathBuf) -> Result<Publication, SourceError> {
    runtime::blocking(move || zdf_engine::internal::describe(path)).await
}

/// A group and a folder that nobody else is using.
struct Stage {
    executable: PathBuf,
    group: String,
    folder: TempDir,
}

impl Stage {
    fn new() -> Result<Self, Failure> {
        let free = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|socket| socket.local_addr());
        let port = free.map_err(Failure::system("use the loopback interface"))?.port();
        Ok(Self {
            executable: executable().map_err(Failure::system("find this executable"))?,
            group: format!("239.255.91.{}:{port}", rand::random_range(1..255)),
            folder: temporary_folder().map_err(Failure::system("make a temporary folder"))?,
        })
    }

    fn output(&self, loss: u8) -> PathBuf {
        Path::join(self.folder.path(), format!("loss-{loss}"))
    }

    fn command(&self, program: Program) -> Command {
        let mut command = Command::new(&self.executable);
        command.arg0(program.name());
        command.args(["-qq", "--json", "--interface=127.0.0.1", "--group", &self.group]);
        command
    }

    async fn start_receiver(&self, loss: u8) -> Result<Actor, Failure> {
        let mut command = self.command(Program::Recv);
        command
            .args(["--timeout=60s", &format!("--simulate-loss={loss}%"), "--output"])
            .arg(self.output(loss));
        let mut receiver = Actor::start(command)?;
        receiver.wait_for("listening").await;
        Ok(receiver)
    }
}

/// A boot image or a chroot may have no `/proc` to ask.
fn executable() -> io::Result<PathBuf> {
    env::current_exe().or_else(|error| {
        let name = PathBuf::from(env::args_os().next().unwrap_or_default());
        let search = env::var_os("PATH").filter(|_| name.components().count() == 1);
        let places = env::split_paths(search.as_deref().unwrap_or_default());
        places.map(|it| it.join(&name)).find(|it| it.is_file()).ok_or(error)?.canonicalize()
    })
}

/// It may have no `/tmp` either.
fn temporary_folder() -> io::Result<TempDir> {
    let parent = Some(env::temp_dir()).filter(|it| it.is_dir());
    TempDir::with_prefix_in("zdf-demo-", parent.map_or_else(env::current_dir, Ok)?)
}

impl Drop for Stage {
    /// The copies of a read-only folder are read-only too, which would keep them from being removed.
    fn drop(&mut self) {
        fn unprotect(folder: &Path) -> io::Result<()> {
            fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
            let entries = fs::read_dir(folder)?.flatten();
            let mut folders =
                entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            folders.try_for_each(|entry| unprotect(&entry.path()))
        }
        let _ = unprotect(self.folder.path());
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Event {
    event: String,
    source_packets: u64,
    packets_used: u64,
    seconds: f64,
}

/// A process of the demo. Dropping it kills it.
struct Actor {
    child: Child,
    events: Lines<BufReader<ChildStdout>>,
}

impl Actor {
    fn start(mut command: Command) -> Result<Self, Failure> {
        let child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn();
        let mut child = child.map_err(Failure::system("start the demo's processes"))?;
        let events = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        Ok(Self { child, events })
    }

    /// `None` if the process ends first.
    async fn wait_for(&mut self, name: &str) -> Option<Event> {
        loop {
            let event: Event = serde_json::from_str(&self.events.next_line().await.ok()??).ok()?;
            if event.event == name {
                return Some(event);
            }
        }
    }

    async fn succeeds(mut self) -> bool {
        self.child.wait().await.is_ok_and(|status| status.success())
    }
}
