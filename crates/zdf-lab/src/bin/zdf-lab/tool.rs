//! How each tool is run.

use std::env;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::ValueEnum;
use serde::Serialize;
use zdf_lab::{Host, Loss};

use crate::case::{Case, Script};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    /// zdf at the case's rate, or with --rate max
    Zdf,
    /// zdf with --rate auto
    ZdfAuto,
    /// zdf with --key
    ZdfKey,
    /// An earlier release of zdf, from --released
    ZdfReleased,
    /// UFTP
    Uftp,
    /// udpcast, with Reed-Solomon packets sized for the loss where that helps
    Udpcast,
    /// udpcast as it runs when it is not told the loss
    UdpcastPlain,
    /// The file once, in batches of bare UDP: the limit of this machine
    Raw,
}

impl Tool {
    pub fn is_zdf(self) -> bool {
        matches!(self, Self::Zdf | Self::ZdfAuto | Self::ZdfKey | Self::ZdfReleased)
    }

    fn is_udpcast(self) -> bool {
        matches!(self, Self::Udpcast | Self::UdpcastPlain)
    }

    /// What its receiver prints once it listens, and once it has the file.
    pub fn signs(self, script: Script) -> (&'static str, &'static str) {
        match self {
            Self::Uftp => ("Loaded", "RESULT;"),
            Self::Udpcast | Self::UdpcastPlain => ("UDP receiver for", "Transfer complete"),
            Self::Raw => ("listening", "complete"),
            _ if script == Script::Pipe => ("listening", "verified"),
            _ => (r#""listening""#, r#""complete""#),
        }
    }

    /// udpcast stalls when it loses control packets, so it alone loses only data.
    pub fn loss(self, share: f64) -> Loss {
        Loss { share, min_bytes: if self.is_udpcast() { 1000 } else { 0 } }
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is hidden").get_name())
    }
}

/// Where the programs are, and what the user adds to their flags.
pub struct Programs {
    pub zdf_dir: PathBuf,
    pub released_dir: PathBuf,
    pub lab: PathBuf,
    pub send_flags: String,
    pub recv_flags: String,
}

/// What one run is about.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub tool: Tool,
    pub case: &'a Case,
    pub file: &'a Path,
    pub key: &'a Path,
}

impl Programs {
    /// Fails before the first run, with what to do, if a tool is not there.
    pub fn check(&self, tool: Tool) -> Result<(), String> {
        let cure = match tool {
            Tool::Uftp => "apt-get install uftp",
            Tool::Udpcast | Tool::UdpcastPlain => "apt-get install udpcast",
            Tool::ZdfReleased => "cargo build --release, in a checkout of that release",
            _ => "cargo build --release",
        };
        let path = env::var_os("PATH").unwrap_or_default();
        for program in self.pair(tool) {
            if !program.is_file() && !env::split_paths(&path).any(|d| d.join(&program).is_file()) {
                return Err(format!("{} is missing\n  get it with: {cure}", program.display()));
            }
        }
        Ok(())
    }

    /// The sender and the receiver.
    fn pair(&self, tool: Tool) -> [PathBuf; 2] {
        match tool {
            Tool::Uftp => ["uftp", "uftpd"].map(PathBuf::from),
            Tool::Udpcast | Tool::UdpcastPlain => ["udp-sender", "udp-receiver"].map(PathBuf::from),
            Tool::Raw => [self.lab.clone(), self.lab.clone()],
            Tool::ZdfReleased => ["zdf-send", "zdf-recv"].map(|name| self.released_dir.join(name)),
            _ => ["zdf-send", "zdf-recv"].map(|name| self.zdf_dir.join(name)),
        }
    }

    pub fn keygen(&self, key: &Path) -> Command {
        let mut command = Command::new(self.zdf_dir.join("zdf"));
        command.args(["keygen", "shared"]).arg(key);
        command
    }

    /// A sender that ends by itself once `hosts` have the file.
    pub fn sender(&self, job: Job, hosts: &[Host]) -> Command {
        let [program, _] = self.pair(job.tool);
        let flags = match job.tool {
            Tool::Uftp => uftp_flags(job.case, hosts),
            Tool::Udpcast | Tool::UdpcastPlain => udpcast_flags(job, hosts),
            Tool::Raw => match job.case.megabits {
                Some(megabits) => format!("raw-send --megabits {megabits}"),
                None => "raw-send".into(),
            },
            _ => zdf_flags(job, hosts),
        };
        let mut command = command(&program, job, &flags, &self.send_flags);
        if job.case.script == Script::Pipe {
            return piped(
                command.args(job.tool.is_zdf().then_some("-")),
                r#"< <(cat "$0")"#,
                job.file,
            );
        }
        command.args(job.tool.is_udpcast().then_some("--file")).arg(job.file);
        command
    }

    pub fn receiver(&self, job: Job, folder: &Path) -> Command {
        let [_, program] = self.pair(job.tool);
        let copy = folder.join(job.file.file_name().unwrap_or_default());
        if job.case.script == Script::Pipe {
            let flags = if job.tool.is_zdf() { "--output -" } else { UDP_RECEIVER_FLAGS };
            return piped(
                &command(&program, job, flags, &self.recv_flags),
                r#"> >(cat > "$0")"#,
                &copy,
            );
        }
        let (flags, flag, path) = match job.tool {
            Tool::Uftp => (UFTPD_FLAGS.into(), "-D", folder),
            Tool::Udpcast | Tool::UdpcastPlain => (UDP_RECEIVER_FLAGS.into(), "--file", &*copy),
            Tool::Raw => (format!("raw-recv --bytes {}", job.case.bytes), "--file", &*copy),
            _ if job.case.script.is_one_way() => ("--json --silent".into(), "-o", folder),
            _ => ("--json".into(), "-o", folder),
        };
        let mut command = command(&program, job, &flags, &self.recv_flags);
        command.arg(flag).arg(path);
        command
    }
}

fn command(program: &Path, job: Job, flags: &str, more: &str) -> Command {
    let mut command = Command::new("setpriv");
    if job.tool != Tool::Raw {
        // With this privilege zdf would get a larger socket buffer than the peers can ask for.
        command.arg("--bounding-set=-net_admin");
    }
    command.arg(program);
    command.args(flags.split_whitespace().chain(more.split_whitespace()));
    if job.tool == Tool::ZdfKey {
        command.arg("--key").arg(job.key);
    }
    command
}

/// Runs a command with a `redirection`, in which `$0` is `path`. The shell gives its place to the
/// command, so the figures are the command's own.
fn piped(command: &Command, redirection: &str, path: &Path) -> Command {
    let mut shell = Command::new("bash");
    shell.arg("-c").arg(format!(r#"exec "$@" {redirection}"#)).arg(path);
    shell.arg(command.get_program()).args(command.get_args());
    shell
}

fn zdf_flags(job: Job, hosts: &[Host]) -> String {
    let rate = match job.case.megabits {
        _ if job.tool == Tool::ZdfAuto => "auto".into(),
        Some(megabits) => format!("{megabits}M"),
        None => "max".into(),
    };
    match job.case.script {
        Script::OneWay => format!("--rate {rate} --redundancy 1.12"),
        Script::Endless => format!("--rate {rate}"),
        Script::Pipe => format!("--rate {rate} --receivers {} --stream", hosts.len()),
        _ => format!("--rate {rate} --receivers {}", hosts.len()),
    }
}

const UFTPD_FLAGS: &str = "-d -q -I eth0 -B 104857600 -F @LOG";

/// The blocks are the largest that are not fragmented. Naming the hosts and a short round trip
/// spares UFTP the seconds that it otherwise waits for more of them.
fn uftp_flags(case: &Case, hosts: &[Host]) -> String {
    let kilobits = case.megabits.map_or(-1, |megabits| i64::from(megabits) * 1000);
    let ids: Vec<_> = hosts.iter().map(|host| format!("{:#010x}", host.ipv4().to_bits())).collect();
    format!("-I eth0 -R {kilobits} -b 1444 -B 104857600 -r 0.01:0.01:1 -s 50 -H {}", ids.join(","))
}

/// Without `--exit-wait 0` it holds back the news that it is done for half a second.
const UDP_RECEIVER_FLAGS: &str =
    "--interface eth0 --nokbd --no-progress --nosync --exit-wait 0 --rcvbuf 67108864";

/// Repeating its hello spares udpcast 2 s at the start. For several hosts it gets Reed-Solomon
/// packets to match the loss, which zdf is not told; at 16 hosts and 5% they save it a quarter.
fn udpcast_flags(Job { tool, case, .. }: Job, hosts: &[Host]) -> String {
    let cap = case.megabits.map_or(String::new(), |megabits| format!("--max-bitrate {megabits}m"));
    let wait = format!("--full-duplex --min-receivers {}", hosts.len());
    let mode = match case.script {
        Script::OneWay => format!("--async --autostart 1 {}", udpcast_fec(case.loss(), 5.0)),
        _ if tool == Tool::UdpcastPlain || hosts.len() == 1 || case.loss_percent == 0 => wait,
        _ => format!("{wait} {}", udpcast_fec(case.loss(), 3.5)),
    };
    let always = "--interface eth0 --nokbd --no-progress --rexmit-hello-interval 10";
    format!("{always} {cap} {mode}")
}

/// Covers a stripe's mean loss and `margin` standard deviations. A margin of 3.5 sends the fewest
/// bytes when hosts can ask for the rest, and 5 is about the least that serves all when they cannot.
fn udpcast_fec(loss: f64, margin: f64) -> String {
    const STRIPE: f64 = 128.0;
    let extra = (STRIPE * loss + margin * (STRIPE * loss).sqrt()) / (1.0 - loss);
    format!("--slice-size 1024 --fec 8x{extra:.0}/{STRIPE}")
}
