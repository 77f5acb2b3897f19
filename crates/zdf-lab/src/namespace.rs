//! A network namespace that only a file descriptor keeps alive.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::{panic, thread};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};

use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Namespace(Arc<File>);

impl Namespace {
    pub(crate) fn new() -> Result<Self> {
        on_new_thread(|| match unshare(CloneFlags::CLONE_NEWNET) {
            Ok(()) => Ok(Self(File::open("/proc/thread-self/ns/net")?.into())),
            Err(Errno::EPERM) => Err(Error::Unprivileged),
            Err(errno) => Err(errno.into()),
        })
    }

    /// A path by which another process can name it.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// Moves the calling thread in for good, with all that it starts from then on.
    pub(crate) fn enter(&self) -> Result {
        Ok(setns(&self.0, CloneFlags::CLONE_NEWNET)?)
    }

    pub(crate) fn inside<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| self.enter().and_then(|()| work()))
    }

    /// Reads one of the tables in `/proc/net`.
    pub(crate) fn table(&self, name: &str) -> Result<String> {
        self.inside(|| Ok(fs::read_to_string(format!("/proc/thread-self/net/{name}"))?))
    }

    /// Sets a value under `/proc/sys/net`, unless the kernel lacks the feature altogether.
    pub(crate) fn sysctl(&self, name: &str, value: &str) -> Result {
        self.inside(|| match fs::write(format!("/proc/sys/net/{name}"), value) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => Ok(result?),
        })
    }

    /// Runs `command`, split at spaces, to its end and returns what it printed.
    pub(crate) fn run(&self, command: &str, input: &str) -> Result<String> {
        let mut words = command.split_whitespace();
        let program = words.next().unwrap_or_default();
        let mut child = self.inside(|| {
            Command::new(program)
                .args(words)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .map_err(|error| Error::Missing(program.into(), error))
        })?;
        child.stdin.take().expect("it is piped").write_all(input.as_bytes())?;
        let output = child.wait_with_output()?;
        if !output.status.success() {
            return Err(Error::Program {
                command: command.into(),
                what: format!("ended with {}", output.status),
                output: format!("{input}\n{}", String::from_utf8_lossy(&output.stderr)),
            });
        }
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

/// A namespace belongs to a thread, so one that is thrown away afterwards has nothing to undo.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}
