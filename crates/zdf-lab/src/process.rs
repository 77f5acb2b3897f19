//! A program that runs on a host: what it prints, when it ends and what it cost.

use std::io::{BufRead, BufReader, Read};
use std::iter;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use serde_json::Value;
use wait4::Wait4;

use crate::namespace::Namespace;
use crate::{Error, Result};

/// How much of a program's output an error quotes.
const QUOTED_LINES: usize = 15;
/// Even a killed process has to finish the write that it is in.
const KILL_PATIENCE: Duration = Duration::from_secs(60);

/// A running or finished program. Dropping it kills it.
pub struct Process {
    command: String,
    pid: Pid,
    record: Arc<Record>,
}

/// A line from standard output or standard error.
#[derive(Clone, Debug)]
pub struct Line {
    /// When it was read.
    pub at: Instant,
    /// The line without its end.
    pub text: String,
}

/// How a process ended.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    /// Its exit status.
    pub status: ExitStatus,
    /// User and system time. That includes carrying what it sent across the switch.
    pub cpu: Duration,
    /// Peak resident memory in bytes. Linux never reports less than the parent had at the start.
    pub peak_rss: u64,
}

#[derive(Default)]
struct Record {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<Line>,
    /// Set only once `lines` is complete.
    exit: Option<Exit>,
    ended_at: Option<Instant>,
}

impl Process {
    pub(crate) fn spawn(namespace: Namespace, command: &Command) -> Result<Self> {
        let words = || iter::once(command.get_program()).chain(command.get_args());
        let mut wrapped = Command::new("setpriv");
        wrapped.args(["--pdeathsig", "KILL", "--"]).args(words());
        wrapped.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());

        let record = Arc::new(Record::default());
        let (started, start) = mpsc::channel();
        // The parent whose death kills the child is this thread, so it stays to the end.
        thread::spawn({
            let record = Arc::clone(&record);
            move || {
                let missing = |error| Error::Missing("setpriv".into(), error);
                match namespace.enter().and_then(|()| wrapped.spawn().map_err(missing)) {
                    Ok(child) => {
                        let pid = Pid::from_raw(child.id() as i32);
                        let _ = started.send(Ok(pid));
                        record.follow(child, pid);
                    }
                    Err(error) => drop(started.send(Err(error))),
                }
            }
        });
        let pid = start.recv().expect("the thread answers")?;
        let command = words().map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        Ok(Self { command, pid, record })
    }

    /// The first line that holds `text`, if there is one yet. Fails if there never will be.
    pub fn printed(&self, text: &str) -> Result<Option<Line>> {
        let state = self.record.lock();
        match state.line(text) {
            None if state.exit.is_some() => Err(self.fault(&state, &format!("print {text}"))),
            line => Ok(line),
        }
    }

    /// Waits for the first line that holds `text`.
    pub fn line(&self, text: &str, patience: Duration) -> Result<Line> {
        self.wait_for(&format!("print {text}"), patience, |state| state.line(text))
    }

    /// Waits for the first JSON object whose `event` is `name`, and says when it came.
    pub fn event(&self, name: &str, patience: Duration) -> Result<(Instant, Value)> {
        self.wait_for(&format!("report `{name}`"), patience, |state| {
            state.lines.iter().find_map(|line| {
                let object: Value = serde_json::from_str(&line.text).ok()?;
                (object["event"] == name).then_some((line.at, object))
            })
        })
    }

    /// Waits for it to end with exit status `code`.
    pub fn exits_with(&self, code: i32, patience: Duration) -> Result<Exit> {
        self.wait_for(&format!("exit with {code}"), patience, |state| {
            state.exit.filter(|exit| exit.status.code() == Some(code))
        })
    }

    /// Waits for it to end with exit status 0, and says when that was.
    pub fn succeeds(&self, patience: Duration) -> Result<Instant> {
        self.exits_with(0, patience)?;
        Ok(self.record.lock().ended_at.expect("it has ended"))
    }

    /// Whether it has yet to end.
    pub fn is_running(&self) -> bool {
        self.record.lock().exit.is_none()
    }

    /// Ends it with SIGKILL, unless it has ended already.
    pub fn kill(&self) -> Result<Exit> {
        self.signal(Signal::SIGKILL)?;
        self.wait_for("die", KILL_PATIENCE, |state| state.exit)
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&self, signal: Signal) -> Result {
        // It is reaped under this lock, so the id cannot have passed to another process.
        let state = self.record.lock();
        if state.exit.is_none() {
            kill(self.pid, signal)?;
        }
        Ok(())
    }

    fn wait_for<T>(
        &self,
        what: &str,
        patience: Duration,
        find: impl Fn(&State) -> Option<T>,
    ) -> Result<T> {
        let pending = |state: &mut State| state.exit.is_none() && find(state).is_none();
        let waited = self.record.changed.wait_timeout_while(self.record.lock(), patience, pending);
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        find(&state).ok_or_else(|| self.fault(&state, what))
    }

    fn fault(&self, state: &State, expected: &str) -> Error {
        let what = match state.exit {
            Some(exit) => format!("should {expected}, but ended with {}", exit.status),
            None => format!("did not {expected} in time"),
        };
        let quoted = &state.lines[state.lines.len().saturating_sub(QUOTED_LINES)..];
        let output = quoted.iter().map(|line| format!("  | {}\n", line.text)).collect();
        Error::Program { command: self.command.clone(), what, output }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Err(error) = self.kill() {
            eprintln!("warning: {error}");
        }
    }
}

impl Record {
    fn follow(&self, mut child: Child, pid: Pid) {
        let (stdout, stderr) =
            child.stdout.take().zip(child.stderr.take()).expect("both are piped");
        thread::scope(|scope| {
            scope.spawn(|| self.read(stdout));
            self.read(stderr);
        });
        waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).expect("it is our child");
        let mut state = self.lock();
        let wait4::ResUse { status, rusage } = child.wait4().expect("it has ended");
        let cpu = rusage.utime + rusage.stime;
        state.ended_at = Some(Instant::now());
        state.exit = Some(Exit { status, cpu, peak_rss: rusage.maxrss });
        self.changed.notify_all();
    }

    fn read(&self, pipe: impl Read) {
        for bytes in BufReader::new(pipe).split(b'\n').map_while(|line| line.ok()) {
            let line = Line { at: Instant::now(), text: String::from_utf8_lossy(&bytes).into() };
            self.lock().lines.push(line);
            self.changed.notify_all();
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn line(&self, text: &str) -> Option<Line> {
        self.lines.iter().find(|line| line.text.contains(text)).cloned()
    }
}
