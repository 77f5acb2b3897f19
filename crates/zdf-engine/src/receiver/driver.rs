//! The receiver's loop: it drives the state machine with the clock, the sockets and the pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::sync::watch;
use tokio::task::JoinSet;
use zdf_proto::{Action, Job, Outcome, Publication, Receiver};

use super::coalescing::{Coalescing, Reading};
use super::host;
use super::missed_file::MissedFile;
use super::receipts::Receipts;
use super::single_run::{self, SingleRun};
use super::streams::Streams;
use crate::StreamFailure;
use crate::event::{
    Ending, Event, PendingHook, Progress, ReceiverCounters, ReceiverStatus, Warning, emit, warn,
};
use crate::net::{ControlSocket, Interface, RecvOptions};
use crate::pool;
use crate::store::Destination;
use crate::subscription::Subscription;
use crate::worker::Link;

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// The file of what was missed is replaced whole, so a stream of small deliveries shares its writes.
const MISSED_WRITE_INTERVAL: Duration = Duration::from_millis(200);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);
/// Time to write out packets after being cancelled. A job that takes longer is safe to cut off.
const CLOSING_TIME: Duration = Duration::from_millis(1500);
/// System calls between two turns of the state machine.
const READS_PER_TURN: usize = 4;

/// Where the loop leaves its latest status.
pub(super) type StatusSlot = watch::Sender<Arc<ReceiverStatus>>;

/// What the loop itself needs of the settings.
#[derive(Default)]
pub(super) struct Options {
    pub(super) socket: RecvOptions,
    pub(super) daemon: bool,
    pub(super) next: bool,
    pub(super) skip_gaps: bool,
    pub(super) hooks: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) simulated_loss: Option<f64>,
    pub(super) nice: bool,
}

pub(super) struct Driver<D: Destination> {
    options: Options,
    receiver: Receiver<D>,
    streams: Streams<D>,
    output: Arc<D>,
    subscription: Subscription,
    control: ControlSocket,
    jobs: JoinSet<Outcome<D>>,
    /// At most one write of receipts, and one of what was missed.
    recording: JoinSet<()>,
    next_missed_write: Instant,
    single_run: SingleRun,
    knows_host_id: bool,
    /// Whether any datagram of the group has been accepted.
    has_heard: bool,
    /// For simulated loss.
    rng: SmallRng,
    coalescing: Coalescing,
    next_refresh: Instant,
    next_expiry: Instant,
    counters: ReceiverCounters,
    status: StatusSlot,
    /// How the run will end, once it has wound down or the time has come.
    verdict: Option<(Ending, Option<Instant>)>,
}

impl<D: Destination> Driver<D> {
    pub(super) fn new(
        options: Options,
        (receiver, streams): (Receiver<D>, Streams<D>),
        output: Arc<D>,
        subscription: Subscription,
        control: ControlSocket,
        status: StatusSlot,
    ) -> Self {
        let now = Instant::now();
        Self {
            options,
            receiver,
            streams,
            output,
            subscription,
            control,
            jobs: JoinSet::new(),
            recording: JoinSet::new(),
            next_missed_write: now,
            single_run: SingleRun::default(),
            knows_host_id: false,
            has_heard: false,
            rng: SmallRng::from_os_rng(),
            coalescing: Coalescing::new(now),
            next_refresh: now,
            next_expiry: now + EXPIRY_INTERVAL,
            counters: ReceiverCounters::default(),
            status,
            verdict: None,
        }
    }

    pub(super) async fn run(mut self, link: &Link) -> Ending {
        loop {
            let reading = self.read_group();
            if reading.datagrams > 0 && !std::mem::replace(&mut self.knows_host_id, true) {
                self.set_host_id();
            }
            let now = Instant::now();
            while let Some(outcome) = self.jobs.try_join_next() {
                self.receiver.finish(now, pool::joined(outcome));
            }
            let refresh_due = now >= self.next_refresh;
            if refresh_due {
                self.refresh(now);
            }
            self.act(now);
            // The receiver's answers hold only once all of its events have been heard.
            if refresh_due && self.verdict.is_none() && !self.streams.has_the_output() {
                self.review(now);
                self.act(now);
            }
            let transfers = (!self.streams.has_the_output()).then(|| self.receiver.wake_at());
            let wakes = transfers.into_iter().chain(self.streams.receiver.wake_at());
            let mut wake = wakes.fold(self.next_refresh, Instant::min);
            if let Some((ending, deadline)) = &self.verdict {
                let wound_down = !self.receiver.is_working()
                    && self.recording.is_empty()
                    && self.streams.has_wound_down()
                    && (self.streams.has_the_output() || self.receiver.has_reported(now));
                if wound_down || deadline.is_some_and(|deadline| now >= deadline) {
                    let ending = ending.clone();
                    self.publish_status(now);
                    return ending;
                }
                wake = wake.min(deadline.unwrap_or(wake));
            }
            if let Some(pause) =
                self.coalescing.after(now, reading, self.subscription.socket().buffer().bytes)
            {
                // tokio's own sleep would be cut short by each datagram. The thread is ours.
                std::thread::sleep(pause);
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                () = link.cancelled() => self.cancel(),
                Some(outcome) = self.jobs.join_next() => {
                    self.receiver.finish(Instant::now(), pool::joined(outcome));
                }
                Some(outcome) = self.streams.jobs.join_next() => {
                    self.streams.receiver.finish(Instant::now(), pool::joined(outcome));
                }
                Some(result) = self.recording.join_next() => pool::joined(result),
                () = self.control.readable() => self.read_replies(),
                () = self.subscription.socket().readable() => {}
                () = tokio::time::sleep_until(wake.into()) => {}
            }
        }
    }

    fn read_group(&mut self) -> Reading {
        let now = Instant::now();
        let (mut datagrams, mut bytes) = (0, 0);
        let mut handle = |from, datagram: &mut [u8]| {
            if self.options.simulated_loss.is_some_and(|share| self.rng.random::<f64>() < share) {
                return Ok(());
            }
            datagrams += 1;
            bytes += datagram.len() as u64;
            let handled = self.streams.handle(now, from, datagram, &mut self.receiver);
            self.has_heard |= handled.is_ok();
            handled.inspect_err(|reason| {
                *self.counters.rejected.entry(reason.label()).or_default() += 1
            })
        };
        let emptied = (0..READS_PER_TURN).any(|_| self.subscription.read(now, &mut handle) == 0);
        self.counters.datagrams += datagrams;
        self.counters.bytes += bytes;
        Reading { datagrams, emptied }
    }

    /// It waits for the first datagram, since the interface may get its address after the start.
    fn set_host_id(&mut self) {
        let RecvOptions { group, interface: choice, .. } = &self.options.socket;
        let current = Interface::choose(group, choice.as_ref()).ok();
        if let Some(interface) = current.as_ref().or(self.subscription.socket().interface()) {
            let id = host::id(interface, self.output.path());
            self.receiver.set_host(id);
            self.streams.receiver.set_host(id);
        }
    }

    fn read_replies(&mut self) {
        let mut buffer = [0; 1500];
        if let Some((ends, datagram)) = self.control.try_recv(&mut buffer)
            && let Err(reason) =
                self.streams.handle(Instant::now(), ends.remote, datagram, &mut self.receiver)
        {
            *self.counters.rejected.entry(reason.label()).or_default() += 1;
        }
    }

    fn act(&mut self, now: Instant) {
        while let Some(event) = self.streams.act(now, &self.control) {
            self.on_event(now, event);
        }
        while !self.streams.has_the_output()
            && let Some(action) = self.receiver.poll(now)
        {
            match action {
                Action::Run(job) if self.options.nice => {
                    drop(self.jobs.spawn_blocking(|| run_politely(job)))
                }
                Action::Run(job) => drop(self.jobs.spawn_blocking(|| job.run())),
                Action::Report(to, datagram) => drop(self.control.try_send(to, &datagram)),
                Action::Tell(event) => {
                    if let Some(event) = Event::of(event) {
                        self.on_event(now, event);
                    }
                }
            }
        }
        self.streams.give_way_to(&self.receiver);
        if self.recording.is_empty() {
            self.record_receipts();
            self.record_misses(now);
        }
    }

    fn record_misses(&mut self, now: Instant) {
        if (now >= self.next_missed_write || self.verdict.is_some())
            && let Some(state) = self.receiver.take_journal_state()
        {
            self.next_missed_write = now + MISSED_WRITE_INTERVAL;
            let file = MissedFile::of(self.output.path());
            self.recording.spawn_blocking(move || {
                file.write(&state).unwrap_or_else(|error| warn(Warning::MissesUnsaved(error)));
            });
        }
    }

    fn record_receipts(&mut self) {
        let new = [self.receiver.take_receipts(), self.streams.receiver.take_receipts()].concat();
        if !new.is_empty() {
            let receipts = Receipts::of(self.output.path());
            self.recording.spawn_blocking(move || {
                if let Err(error) = receipts.add(&new) {
                    warn(Warning::ReceiptsUnsaved(error));
                }
            });
        }
    }

    fn on_event(&mut self, now: Instant, event: Event) {
        if matches!(event, Event::Complete { .. }) {
            // Whoever hears of a delivery finds it in the counters.
            self.publish_status(now);
        }
        let hook = match &event {
            Event::Present(publication) | Event::Complete { publication, .. } => {
                self.pending_hook(publication)
            }
            _ => None,
        };
        let ending = match &event {
            Event::Failed { publication, error }
                if self.options.daemon || self.verdict.is_some() =>
            {
                single_run::warn_of(&publication.name, error);
                None
            }
            _ if self.options.daemon => None,
            Event::StreamFailed { failure, .. }
                if self.options.next && matches!(**failure, StreamFailure::Late) =>
            {
                None
            }
            event => self.single_run.hear(now, event),
        };
        emit(event);
        hook.into_iter().map(Event::PendingHook).for_each(emit);
        if let Some(ending) = ending {
            self.finish(now, ending);
        }
    }

    /// Ends the run if there is nothing left to take, or no time left to take it.
    fn review(&mut self, now: Instant) {
        match self.single_run.review(|| self.receiver.lacks_nothing(now)) {
            Some(ending) => self.finish(now, ending),
            None if self.single_run.is_listening(now) => {}
            None => self.check_timeout(now),
        }
    }

    /// Only a success is worth waiting for the sender to hear of, unless cancelling has set a limit.
    fn finish(&mut self, now: Instant, ending: Ending) {
        let limit = self.verdict.as_ref().and_then(|(_, deadline)| *deadline);
        let failed = matches!(ending, Ending::Failed(_) | Ending::StreamFailed { .. });
        self.conclude(ending, limit.or(failed.then_some(now + CLOSING_TIME)));
    }

    /// The hook is pending from the delivery on, which may have been in an earlier run.
    fn pending_hook(&self, publication: &Publication) -> Option<PendingHook> {
        let unknown = |error| warn(Warning::HookUnknown { name: publication.name.clone(), error });
        let path = self
            .options
            .hooks
            .then(|| self.output.pending_hook(publication))?
            .map_err(unknown)
            .ok()??;
        let output = Arc::clone(&self.output);
        Some(PendingHook::new(publication.clone(), path, move |it| output.take_hook(it)))
    }

    fn cancel(&mut self) {
        let limit = Some(Instant::now() + CLOSING_TIME);
        match &mut self.verdict {
            Some((_, deadline)) => *deadline = limit,
            None => self.conclude(Ending::Cancelled, limit),
        }
    }

    fn conclude(&mut self, ending: Ending, deadline: Option<Instant>) {
        emit(Event::Closing(ending.clone()));
        self.receiver.close();
        self.streams.receiver.close();
        self.single_run.warn_of_failures();
        self.verdict = Some((ending, deadline));
    }

    fn refresh(&mut self, now: Instant) {
        self.next_refresh = now + REFRESH_INTERVAL;
        if self.verdict.is_none() {
            self.counters.socket_drops += self.subscription.tend(now);
        }
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY_INTERVAL;
            let output = Arc::clone(&self.output);
            tokio::task::spawn_blocking(move || {
                output.expire().map_err(|error| warn(Warning::Cleanup(error)))
            });
        }
        self.publish_status(now);
    }

    fn publish_status(&mut self, now: Instant) {
        self.counters.datagrams_lost = self
            .counters
            .datagrams_lost
            .max(self.receiver.packets_lost() + self.streams.receiver.packets_lost());
        let senders = self.receiver.heard_senders();
        let status = Arc::new(ReceiverStatus {
            time: now,
            last_busy: self.last_progress(),
            transfers: self.receiver.progress().map(Progress::of).collect(),
            waiting: self.receiver.lacking(now).map(Progress::none_of).collect(),
            stalled: self.receiver.stalled().map(Progress::of).collect(),
            missed: self.receiver.missed().map(Progress::of).collect(),
            unheard_entries: self.receiver.unheard_entries(),
            senders: senders.to_vec(),
            silence: senders.iter().any(|sender| sender.lasting && sender.silent)
                || self.receiver.knows_a_journal() && !self.has_heard,
            stream: self.streams.progress(),
            counters: self.counters.clone(),
        });
        self.status.send_replace(Arc::clone(&status));
        emit(Event::ReceiverStatus(status));
    }

    /// A stream counts for as long as its sender is heard.
    fn last_progress(&self) -> Instant {
        self.receiver.last_progress().max(self.streams.last_busy)
    }

    fn check_timeout(&mut self, now: Instant) {
        let Some(timeout) = self.options.timeout else { return };
        if now.saturating_duration_since(self.last_progress()) < timeout
            || self.receiver.is_working()
        {
            return;
        }
        self.subscription.diagnose_any_silence();
        let kept = self.receiver.progress().next().map(|it| Box::new(Progress::of(it)));
        self.conclude(Ending::NoProgress { kept }, Some(now + CLOSING_TIME));
    }
}

/// Lets the socket's thread go first, since its datagrams do not wait. On Linux each thread has a
/// priority of its own. A sandbox may forbid the change, and little is lost.
fn run_politely<D: Destination>(job: Job<D>) -> Outcome<D> {
    thread_local!(static LOWERED: bool = rustix::process::nice(4).is_ok());
    LOWERED.with(|_| job.run())
}
