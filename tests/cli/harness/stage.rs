//! One test's own folder and group, and the commands that run there.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tempfile::TempDir;

use super::{Process, eventually};

pub const MIB: usize = 1 << 20;

/// One of our commands: as just built, or from the folder that `ZDF_BINARIES` names.
pub fn binary(name: &str) -> PathBuf {
    let built = Path::new(env!("CARGO_BIN_EXE_zdf")).parent().unwrap();
    std::env::var_os("ZDF_BINARIES").map_or(built.into(), PathBuf::from).join(name)
}

/// A group that no other test has, in this process or in one running beside it. Its port lies
/// below those that the kernel hands out.
pub(super) fn fresh_group() -> SocketAddrV4 {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    let (number, pid) = (NEXT.fetch_add(1, Ordering::Relaxed), process::id());
    let port = 10_000 + (pid % 83) as u16 * 256 + u16::from(number);
    SocketAddrV4::new(Ipv4Addr::new(239, 254, pid as u8, number), port)
}

/// Paths are relative to the stage's folder, and arguments are split at spaces.
pub struct Stage {
    folder: Arc<TempDir>,
    /// Where senders keep their records of versions.
    state: Arc<TempDir>,
    binaries: PathBuf,
    pub group: SocketAddrV4,
}

impl Stage {
    pub fn new() -> Self {
        let [folder, state] = [(); 2].map(|()| tempfile::tempdir().unwrap().into());
        Self { folder, state, binaries: binary(""), group: fresh_group() }
    }

    /// The same folder and group, with the commands of another release.
    #[allow(dead_code, reason = "only the tests of mixed releases need it")]
    pub fn with_binaries(&self, binaries: &Path) -> Self {
        let (folder, state) = (Arc::clone(&self.folder), Arc::clone(&self.state));
        Self { folder, state, binaries: binaries.into(), group: self.group }
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(path)
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Writes a file of random bytes, which its path and length decide, and returns them.
    pub fn file(&self, path: &str, len: usize) -> Vec<u8> {
        let seed =
            path.bytes().fold(len as u64, |seed, byte| seed.rotate_left(7) ^ u64::from(byte));
        let mut content = vec![0; len];
        SmallRng::seed_from_u64(seed).fill_bytes(&mut content);
        self.write(path, &content);
        content
    }

    pub fn holds(&self, path: &str, content: impl AsRef<[u8]>) -> bool {
        fs::read(self.path(path)).is_ok_and(|found| found == content.as_ref())
    }

    #[track_caller]
    pub fn comes_to_hold(&self, path: &str, content: impl AsRef<[u8]>) {
        eventually(&format!("the right content in {path}"), || self.holds(path, &content));
    }

    /// The names in an output folder, but for the receiver's own.
    pub fn delivered(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let names = entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned());
        let mut names: Vec<_> = names.filter(|name| name != ".zdf").collect();
        names.sort();
        names
    }

    /// The files in the spool of an output folder.
    pub fn spool(&self, folder: &str) -> Vec<PathBuf> {
        let (mut files, mut pending) = (Vec::new(), vec![self.path(folder).join(".zdf/spool")]);
        while let Some(folder) = pending.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                if entry.path().is_dir() { &mut pending } else { &mut files }.push(entry.path());
            }
        }
        files
    }

    /// Any program, with no network arguments added.
    pub fn command(&self, program: impl AsRef<Path>, args: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.args(args.split_whitespace()).current_dir(self.folder.path()).stdin(Stdio::null());
        command.env_remove("NOTIFY_SOCKET").env("XDG_STATE_HOME", self.state.path());
        command
    }

    /// A command line of ours, such as `zdf-send a`, confined to this stage's group on loopback.
    pub fn confined(&self, line: &str) -> Command {
        self.confined_to(self.group, line)
    }

    pub fn confined_to(&self, group: SocketAddrV4, line: &str) -> Command {
        let (name, args) = line.split_once(' ').unwrap_or((line, ""));
        let mut command = self.command(self.binaries.join(name), args);
        command.args(["--group", &group.to_string(), "--interface", "127.0.0.1"]);
        if name == "zdf-send" {
            command.args(["--ttl", "0"]);
            // A sender must leave the cores to the other tests, and not outlive a killed one.
            for default in [["--rate", "50M"], ["--duration", "10min"]] {
                if !args.contains(default[0]) {
                    command.args(default);
                }
            }
        }
        command
    }

    /// Starts a confined command line.
    pub fn run(&self, line: &str) -> Process {
        Process::spawn(&mut self.confined(line))
    }

    /// Starts a confined command line from a shell that first runs `set_up`.
    pub fn run_after(&self, set_up: &str, line: &str) -> Process {
        let (inner, mut shell) = (self.confined(line), self.command("sh", "-c"));
        shell.arg(format!(r#"{set_up} && exec "$0" "$@""#));
        Process::spawn(shell.arg(inner.get_program()).args(inner.get_args()))
    }

    pub fn send(&self, args: &str) -> Process {
        self.run(&format!("zdf-send --json {args}"))
    }

    /// Starts a receiver, and waits until it has joined the group.
    #[track_caller]
    pub fn recv(&self, output: &str, args: &str) -> Process {
        self.recv_with(output, args, |command| command)
    }

    #[track_caller]
    pub fn recv_with(
        &self,
        output: &str,
        args: &str,
        adjust: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Process {
        let mut command = self.confined(&format!("zdf-recv --json --output {output} {args}"));
        let mut receiver = Process::spawn(adjust(&mut command));
        receiver.event("listening");
        receiver
    }

    /// Runs a transfer into `out` to its end, and returns the receiver.
    #[track_caller]
    pub fn transfer(&self, send_args: &str, recv_args: &str) -> Process {
        let mut receiver = self.recv("out", recv_args);
        let mut sender = self.send(&format!("--receivers 1 {send_args}"));
        sender.exits(0);
        receiver.exits(0);
        receiver
    }

    /// Runs `zdf keygen`.
    pub fn keygen(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(self.binaries.join("zdf"), &format!("keygen {args}")))
    }
}
