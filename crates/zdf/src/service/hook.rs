//! `--exec`: a command that runs after each delivery.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use std::{fmt, io};

use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{debug, warn};
use zdf_engine::escaped;

use super::notify;

/// Enough for a new host that catches up with a large folder, in a few megabytes at worst.
const MAX_QUEUED: usize = 4096;
/// A command may take as long as it needs, but after this long the operator hears of it.
const SLOW: Duration = Duration::from_secs(60);

/// Runs commands one at a time, in the order of the deliveries.
pub(crate) struct Hooks {
    queue: mpsc::Sender<Queued>,
    runner: JoinHandle<usize>,
    skipped: usize,
}

struct Job {
    command: OsString,
    path: PathBuf,
    name: OsString,
    hash: String,
}

type Queued = (Job, Box<dyn FnOnce() -> bool + Send>);

impl Hooks {
    /// Starts the task that runs the commands, on the current runtime.
    pub(crate) fn new() -> Self {
        let (queue, mut jobs) = mpsc::channel::<Queued>(MAX_QUEUED);
        let runner = tokio::spawn(async move {
            let mut failed = 0;
            while let Some((job, still_due)) = jobs.recv().await {
                failed += usize::from(still_due() && !job.run().await);
            }
            failed
        });
        Self { queue, runner, skipped: 0 }
    }

    /// Queues `command` for the delivery of `name` at `path`, and returns at once. When its turn
    /// comes, it runs if it is `still_due`.
    pub(crate) fn run(
        &mut self,
        command: &OsStr,
        path: &Path,
        name: &OsStr,
        hash: impl fmt::Display,
        still_due: impl FnOnce() -> bool + Send + 'static,
    ) {
        let job = Job {
            command: command.into(),
            // Absolute, so that it survives a `cd` and is never taken for an option.
            path: path::absolute(path).unwrap_or_else(|_| path.into()),
            name: name.into(),
            hash: hash.to_string(),
        };
        if self.queue.try_send((job, Box::new(still_due))).is_err() {
            self.skipped += 1;
            warn!(
                "skipped --exec for {}: {MAX_QUEUED} earlier deliveries are still waiting for it\n\
                 make the command faster, or have it start its work in the background",
                escaped(name.as_bytes())
            );
        }
    }

    /// Waits for every queued command, and returns how many of all failed or were skipped.
    pub(crate) async fn finish(self) -> usize {
        drop(self.queue);
        self.skipped + self.runner.await.expect("the runner neither panics nor is aborted")
    }
}

impl Job {
    /// Returns whether the command succeeded.
    async fn run(&self) -> bool {
        let name = escaped(self.name.as_bytes());
        let outcome = self.status().await;
        match &outcome {
            Ok(status) if status.success() => debug!("--exec succeeded for {name}"),
            Ok(status) => warn!("--exec failed for {name} ({status})"),
            Err(error) => warn!("cannot run --exec for {name}: {error}"),
        }
        outcome.is_ok_and(|status| status.success())
    }

    async fn status(&self) -> io::Result<ExitStatus> {
        let mut child = self.shell().spawn()?;
        if let Ok(status) = timeout(SLOW, child.wait()).await {
            return status;
        }
        warn!(
            "--exec for {} is still running after {} s\n\
             reception goes on, but the commands for later deliveries wait for this one",
            escaped(self.name.as_bytes()),
            SLOW.as_secs()
        );
        child.wait().await
    }

    fn shell(&self) -> Command {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(&self.command);
        // The sender chooses the name, so it must never be part of what the shell parses.
        shell.env("ZDF_PATH", &self.path).env("ZDF_NAME", &self.name).env("ZDF_HASH", &self.hash);
        for variable in notify::VARIABLES {
            shell.env_remove(variable);
        }
        // Standard output belongs to --json.
        shell.stdin(Stdio::null()).stdout(io::stderr());
        shell
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn queue(hooks: &mut Hooks, command: &str, path: &Path, name: &[u8]) {
        hooks.run(command.as_ref(), path, OsStr::from_bytes(name), "c0ffee", || true);
    }

    #[tokio::test]
    async fn a_name_reaches_the_command_as_data() {
        let (mut hooks, log) = (Hooks::new(), tempfile::NamedTempFile::new().unwrap());
        let name = b"$(exit 1); `false` '\"\n\xff";
        queue(&mut hooks, r#"printf %s "$#$ZDF_HASH$ZDF_NAME" > "$ZDF_PATH""#, log.path(), name);
        assert_eq!(hooks.finish().await, 0);
        assert_eq!(fs::read(log).unwrap(), [b"0c0ffee", &name[..]].concat());
    }

    #[tokio::test]
    async fn commands_run_in_order_past_a_slow_one_that_fails() {
        let (mut hooks, log) = (Hooks::new(), tempfile::NamedTempFile::new().unwrap());
        let record = r#"printf %s "$ZDF_NAME" >> "$ZDF_PATH""#;
        queue(&mut hooks, &format!("sleep 0.1; {record}; exit 7"), log.path(), b"a");
        queue(&mut hooks, record, log.path(), b"b");
        assert_eq!(hooks.finish().await, 1);
        assert_eq!(fs::read(log).unwrap(), b"ab");
    }

    #[tokio::test]
    async fn a_full_queue_skips_commands_and_does_not_wait() {
        let mut hooks = Hooks::new();
        for _ in 0..MAX_QUEUED + 3 {
            queue(&mut hooks, "true", Path::new("a"), b"a");
        }
        assert_eq!(hooks.skipped, 3);
    }

    #[test]
    fn the_command_cannot_speak_for_the_service() {
        let job = Job { command: "".into(), path: "".into(), name: "".into(), hash: "".into() };
        let shell = job.shell();
        assert!(shell.as_std().get_envs().any(|set| set == ("NOTIFY_SOCKET".as_ref(), None)));
    }
}
