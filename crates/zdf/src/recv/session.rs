//! The receiver's loop: it drives the state machine with the clock, the sockets and the pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tracing::{error, warn};
use zdf_proto::{Action, Event, Job, Outcome, Publication, Receiver};

use super::coalescing::{Coalescing, Reading};
use super::host;
use super::receipts::Receipts;
use super::single_run::{self, SingleRun};
use super::view::View;
use crate::exit::Exit;
use crate::memory::IdleTrim;
use crate::net::{Interface, Mailbox};
use crate::runtime;
use crate::service::hook::Hooks;
use crate::service::supervisor::{Interruption, Supervisor};
use crate::settings::RecvSettings;
use crate::store::{Output, StoreError};
use crate::subscription::Subscription;

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);
/// Time to write out packets after a signal. A job that takes longer is safe to cut off.
const CLOSING_TIME: Duration = Duration::from_millis(1500);
/// System calls between two turns of the state machine.
const READS_PER_TURN: usize = 4;

pub(super) struct Session<'a> {
    settings: &'a RecvSettings,
    receiver: Receiver<Output>,
    output: Arc<Output>,
    subscription: Subscription,
    mailbox: Mailbox,
    view: View<'a>,
    hooks: &'a mut Hooks,
    jobs: JoinSet<Outcome<Output>>,
    /// At most one write of receipts.
    recording: JoinSet<()>,
    single_run: SingleRun,
    knows_host_id: bool,
    trim: IdleTrim,
    /// For `--simulate-loss`.
    rng: SmallRng,
    coalescing: Coalescing,
    next_refresh: Instant,
    next_expiry: Instant,
    /// How the session will end, once it has wound down or the time has come.
    verdict: Option<(Exit, Option<Instant>)>,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        settings: &'a RecvSettings,
        receiver: Receiver<Output>,
        output: Arc<Output>,
        subscription: Subscription,
        mailbox: Mailbox,
        view: View<'a>,
        hooks: &'a mut Hooks,
    ) -> Self {
        let now = Instant::now();
        Self {
            settings,
            receiver,
            output,
            subscription,
            mailbox,
            view,
            hooks,
            jobs: JoinSet::new(),
            recording: JoinSet::new(),
            single_run: SingleRun::default(),
            knows_host_id: false,
            trim: IdleTrim::default(),
            rng: SmallRng::from_os_rng(),
            coalescing: Coalescing::new(now),
            next_refresh: now,
            next_expiry: now + EXPIRY_INTERVAL,
            verdict: None,
        }
    }

    pub(super) async fn run(mut self, supervisor: &mut Supervisor<RecvSettings>) -> Exit {
        loop {
            let reading = self.read_group();
            if reading.datagrams > 0 && !std::mem::replace(&mut self.knows_host_id, true) {
                self.set_host_id();
            }
            let now = Instant::now();
            while let Some(outcome) = self.jobs.try_join_next() {
                self.receiver.finish(now, runtime::joined(outcome));
            }
            let refresh_due = now >= self.next_refresh;
            if refresh_due {
                supervisor.status(&self.refresh(now));
            }
            self.act(now);
            // The receiver's answers hold only once all of its events have been heard.
            if refresh_due && self.verdict.is_none() {
                self.review(now);
                self.act(now);
            }
            let mut wake = self.receiver.wake_at().min(self.next_refresh);
            if let Some((exit, deadline)) = self.verdict {
                let wound_down = !self.receiver.is_working()
                    && self.recording.is_empty()
                    && self.receiver.has_reported(now);
                if wound_down || deadline.is_some_and(|deadline| now >= deadline) {
                    return exit;
                }
                wake = wake.min(deadline.unwrap_or(wake));
            }
            if let Some(pause) =
                self.coalescing.after(now, reading, self.subscription.socket().buffer().bytes)
            {
                // tokio's own sleep would be cut short by each datagram.
                std::thread::sleep(pause);
                tokio::task::yield_now().await;
            }
            tokio::select! {
                            biased;
                            why = supervisor.interruption() => self.interrupt(why),
                            Some(outcome) = self.jobs.join_next() => {
                                self.receiver.finish(Instant::now(), runtime::joined(outcome));
                            }
                            Some(result) = self.recording.join_next() => runtime::joined(result),
            () = self.mailbox.readable() => self.read_replies(),
                            () = self.subscription.socket().readable() => {}
                            () = tokio::time::sleep_until(wake.into()) => {}
                        }
        }
    }

    fn read_group(&mut self) -> Reading {
        let (now, metrics) = (Instant::now(), self.view.metrics);
        let (mut datagrams, mut bytes) = (0, 0);
        let mut handle = |from, datagram: &mut [u8]| {
            if self.settings.simulate_loss.is_some_and(|share| self.rng.random::<f64>() < share) {
                return Ok(());
            }
            datagrams += 1;
            bytes += datagram.len() as u64;
            self.receiver
                .handle(now, from, datagram)
                .inspect_err(|reason| metrics.rejects.inc(reason.label()))
        };
        let emptied = (0..READS_PER_TURN).any(|_| self.subscription.read(now, &mut handle) == 0);
        metrics.packets.inc_by(datagrams);
        metrics.bytes.inc_by(bytes);
        Reading { datagrams, emptied }
    }

    /// It waits for the first datagram, since the interface may get its address after the start.
    fn set_host_id(&mut self) {
        let shared = &self.settings.shared;
        let current = Interface::choose(&shared.group, shared.interface.as_ref()).ok();
        if let Some(interface) = current.as_ref().or(self.subscription.socket().interface()) {
            self.receiver.set_host(host::id(interface, self.output.path()));
        }
    }

    fn read_replies(&mut self) {
        let mut buffer = [0; 1500];
        if let Some((from, datagram)) = self.mailbox.try_recv(&mut buffer)
            && let Err(reason) = self.receiver.handle(Instant::now(), from, datagram)
        {
            self.view.metrics.rejects.inc(reason.label());
        }
    }

    fn act(&mut self, now: Instant) {
        while let Some(action) = self.receiver.poll(now) {
            match action {
                Action::Run(job) => drop(self.jobs.spawn_blocking(|| run_politely(job))),
                Action::Report(to, datagram) => drop(self.mailbox.try_send(to, &datagram)),
                Action::Tell(event) => self.on_event(now, event),
            }
        }
        if self.recording.is_empty() {
            self.record_receipts();
        }
    }

    fn record_receipts(&mut self) {
        let new = self.receiver.take_receipts();
        if !new.is_empty() {
            let receipts = Receipts::of(self.output.path());
            self.recording.spawn_blocking(move || {
                if let Err(failure) = receipts.add(&new) {
                    warn!("{failure}\na run with --next may take the same transfer again");
                }
            });
        }
    }

    fn on_event(&mut self, now: Instant, event: Event<StoreError>) {
        self.view.tell(&event);
        if let Event::Present(publication) | Event::Complete { publication, .. } = &event {
            self.run_hook(publication.clone());
        }
        match event {
            Event::Failed { publication, error }
                if self.settings.daemon || self.verdict.is_some() =>
            {
                single_run::warn_of(&publication.name, &error);
            }
            _ if self.settings.daemon => {}
            event => {
                if let Some(exit) = self.single_run.hear(now, event) {
                    self.finish(now, exit);
                }
            }
        }
    }

    /// Ends the session if there is nothing left to take, or no time left to take it.
    fn review(&mut self, now: Instant) {
        match self.single_run.review(|| self.receiver.lacks_nothing(now)) {
            Some(exit) => self.finish(now, exit),
            None if self.single_run.is_listening(now) => {}
            None => self.check_timeout(now),
        }
    }

    /// Only a success is worth waiting for the sender to hear of, unless a signal has set a limit.
    fn finish(&mut self, now: Instant, exit: Exit) {
        let limit = self.verdict.and_then(|(_, deadline)| deadline);
        self.conclude(exit, limit.or((exit != Exit::Done).then_some(now + CLOSING_TIME)));
    }

    /// The command is owed from the delivery on, which may have been in an earlier run.
    fn run_hook(&mut self, publication: Publication) {
        let Some(command) = &self.settings.exec else { return };
        let Some(path) = self.output.pending_command(&publication) else { return };
        let (name, hash) = (publication.name.as_os_str().to_owned(), publication.manifest.hash());
        let output = Arc::clone(&self.output);
        self.hooks.run(command, &path, &name, hash, move || output.take_command(&publication));
    }

    fn interrupt(&mut self, why: Interruption) {
        let unfinished = !self.settings.daemon && self.verdict.is_none();
        if unfinished && why == Interruption::Stop {
            warn!(
                "interrupted\nwhat has been received is kept, and the next run goes on from there"
            );
        }
        let exit = self
            .verdict
            .map_or(if unfinished { Exit::Failed } else { Exit::Done }, |(exit, _)| exit);
        self.conclude(exit, Some(Instant::now() + CLOSING_TIME));
    }

    fn conclude(&mut self, exit: Exit, deadline: Option<Instant>) {
        self.receiver.close();
        self.single_run.warn_of_failures();
        self.verdict = Some((exit, deadline));
    }

    /// Returns a line for systemd.
    fn refresh(&mut self, now: Instant) -> String {
        self.next_refresh = now + REFRESH_INTERVAL;
        if self.verdict.is_none() {
            self.view.metrics.socket_drops.inc_by(self.subscription.tend(now));
        }
        self.trim.tend(now, self.receiver.last_progress());
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            let output = Arc::clone(&self.output);
            tokio::task::spawn_blocking(move || {
                output.expire().inspect_err(|error| warn!("{error}"))
            });
        }
        let active: Vec<_> = self.receiver.progress().collect();
        self.view.refresh(now, &active, self.receiver.packets_lost())
    }

    fn check_timeout(&mut self, now: Instant) {
        let Some(timeout) = self.settings.timeout else { return };
        if now - self.receiver.last_progress() < timeout || self.receiver.is_working() {
            return;
        }
        self.subscription.diagnose_any_silence();
        let kept = self.receiver.progress().next().map_or_else(String::new, |progress| {
            let (name, percent) = (&progress.publication.name, (100.0 * progress.share).floor());
            format!("\n{percent}% of {name} is kept, and the next run goes on from there")
        });
        error!("no progress for {}{kept}", humantime::format_duration(timeout));
        self.conclude(Exit::TimedOut, Some(now + CLOSING_TIME));
    }
}

/// Lets the socket's thread go first, since its datagrams do not wait. On Linux each thread has a
/// priority of its own. A sandbox may forbid the change, and little is lost.
fn run_politely(job: Job<Output>) -> Outcome<Output> {
    thread_local!(static LOWERED: bool = rustix::process::nice(4).is_ok());
    LOWERED.with(|_| job.run())
}
