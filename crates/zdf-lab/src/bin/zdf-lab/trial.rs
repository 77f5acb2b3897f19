//! One run of one tool.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use zdf_lab::{
    Batches, Exit, Host, Process, Result, Scratch, Switch, disk_use, verify_copy, wait_until,
};

use crate::case::{Case, Entrant, MIB, Script};
use crate::tool::{Job, Programs, Tool};

/// Lines carry their own times, so this sets only how often disk use is sampled.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
/// Room for the programs themselves and their sockets, beside the copies.
const WORKING_BYTES: u64 = 256 * MIB;

/// The hosts and the file of one case.
pub struct Stage<'a> {
    case: &'a Case,
    programs: &'a Programs,
    scratch: &'a Scratch,
    origin: Host,
    hosts: Vec<Host>,
    file: PathBuf,
    key: PathBuf,
}

/// What it took to put a verified copy on every host.
#[derive(Clone)]
pub struct Run {
    /// From the sender's launch until the last host has the file: for zdf until it exits, and for the
    /// peers, which linger, until it says so.
    pub seconds: f64,
    /// All that the sender's host sent, until the sender ended.
    pub wire_bytes: u64,
    pub senders: Vec<Exit>,
    pub receivers: Vec<Exit>,
    /// The most that was seen in the first host's folder.
    pub disk_bytes: u64,
}

struct Receiver {
    process: Process,
    folder: PathBuf,
}

impl<'a> Stage<'a> {
    pub fn new(
        case: &'a Case,
        programs: &'a Programs,
        switch: &Switch,
        scratch: &'a Scratch,
    ) -> Result<Self> {
        let (origin, hosts) = (switch.host()?, switch.hosts(case.hosts)?);
        for host in &hosts {
            // Like the hosts of any LAN, they have a route that covers multicast.
            host.ip("route add default dev eth0")?;
            host.lose_outgoing(if case.script.is_one_way() { 1.0 } else { 0.0 })?;
        }
        origin.ip("route add default dev eth0")?;
        let key = scratch.path().join("key");
        if case.entrants.iter().any(|entrant| entrant.tool == Tool::ZdfKey) {
            origin.spawn(&programs.keygen(&key))?.exits_with(0, case.patience())?;
        }
        let file = scratch.random_file("payload", case.bytes, 0)?;
        Ok(Self { case, programs, scratch, origin, hosts, file, key })
    }

    pub fn run(&self, Entrant { tool, offload }: Entrant) -> Result<Run> {
        self.origin.send_batches(if offload { Batches::Whole } else { Batches::Split })?;
        for host in &self.hosts {
            host.lose_incoming(tool.loss(self.case.loss()))?;
        }
        let job = Job { tool, case: self.case, file: &self.file, key: &self.key };
        self.warm_memory()?;
        self.transfer(job, &Scratch::new_in(self.scratch.path())?)
    }

    /// Uses and frees as much memory as a run will. A virtual machine may hand free pages back to
    /// its host, and then writes to them ten times as slowly, whichever tool's turn it is.
    fn warm_memory(&self) -> Result {
        let bytes = self.case.bytes * self.hosts.len() as u64 + WORKING_BYTES;
        Ok(fs::remove_file(self.scratch.random_file("ballast", bytes, 0)?)?)
    }

    fn transfer(&self, job: Job, copies: &Scratch) -> Result<Run> {
        let patience = self.case.patience();
        let latecomers = usize::from(self.case.script == Script::LateJoin);
        let (punctual, late) = self.hosts.split_at(self.hosts.len() - latecomers);
        let mut receivers = self.listen(job, punctual, copies)?;

        let before = self.origin.sent()?;
        let sent = || self.origin.sent().map(|now| (now - before).bytes);
        let start = Instant::now();
        let send = |hosts| self.origin.spawn(&self.programs.sender(job, hosts));
        let mut senders = vec![send(if job.tool.is_zdf() { &self.hosts } else { punctual })?];
        if !late.is_empty() {
            wait_until("half of the file", patience, || Ok(sent()? >= self.case.bytes / 2))?;
            if !job.tool.is_zdf() {
                // The peers admit nobody to a session under way, so the latecomer gets its own.
                senders[0].exits_with(0, patience)?;
            }
            receivers.extend(self.listen(job, late, copies)?);
            if !job.tool.is_zdf() {
                senders.push(send(late)?);
            }
        }
        let (end, disk_bytes) = self.finish(job.tool, &receivers).or_else(|error| {
            // A sender that gave up knows best why the hosts were left waiting.
            let mut ended = senders.iter().filter(|sender| !sender.is_running());
            ended.try_for_each(|sender| sender.exits_with(0, patience).map(drop)).and(Err(error))
        })?;

        if self.case.script == Script::Endless {
            senders.iter().try_for_each(|sender| sender.signal(Signal::SIGTERM))?;
        }
        let senders = senders.iter().map(|s| s.exits_with(0, patience)).collect::<Result<_>>()?;
        let wire_bytes = sent()?;
        let exits = receivers.iter().map(|r| r.process.kill()).collect::<Result<_>>()?;
        receivers.iter().try_for_each(|receiver| verify_copy(&self.file, &receiver.folder))?;
        let seconds = (end - start).as_secs_f64();
        Ok(Run { seconds, wire_bytes, senders, receivers: exits, disk_bytes })
    }

    fn listen(&self, job: Job, hosts: &[Host], copies: &Scratch) -> Result<Vec<Receiver>> {
        let start = |host: &Host| {
            let folder = copies.folder()?;
            Ok(Receiver { process: host.spawn(&self.programs.receiver(job, &folder))?, folder })
        };
        let receivers: Vec<_> = hosts.iter().map(start).collect::<Result<_>>()?;
        let (listening, _) = job.tool.signs(self.case.script);
        for receiver in &receivers {
            receiver.process.line(listening, self.case.patience())?;
        }
        Ok(receivers)
    }

    /// Waits until every host has the file. Returns when that was, and the peak of disk use.
    fn finish(&self, tool: Tool, receivers: &[Receiver]) -> Result<(Instant, u64)> {
        let (_, done) = tool.signs(self.case.script);
        let deadline = Instant::now() + self.case.patience();
        let watched: &Path = &receivers[0].folder;
        let mut disk_bytes = 0;
        while receivers[0].process.printed(done)?.is_none() && Instant::now() < deadline {
            disk_bytes = disk_bytes.max(disk_use(watched));
            thread::sleep(SAMPLE_INTERVAL);
        }
        let left = || deadline.saturating_duration_since(Instant::now());
        let ends = receivers.iter().map(|Receiver { process, .. }| match tool.is_zdf() {
            true => process.succeeds(left()),
            false => Ok(process.line(done, left())?.at),
        });
        let end = ends.collect::<Result<Vec<_>>>()?.into_iter().max().expect("there are hosts");
        Ok((end, disk_bytes.max(disk_use(watched))))
    }
}
