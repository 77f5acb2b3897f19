//! The state machine that sends a stream.
//!
//! The [`Window`] holds the blocks and chooses the packets. The [`Members`] are the hosts whose
//! progress moves the window. The rate and the reports' interval are a transfer's own.

mod announcer;
mod bursts;
pub(crate) mod members;
mod options;
mod reports;
mod spread;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use self::announcer::Announcer;
use self::members::{Departure, Members};
pub use self::options::Options;
use self::options::Plan;
use self::spread::Spread;
use self::window::Window;
use super::history::History;
use super::hosts;
use super::report_interval::ReportInterval;
use super::throttle::Throttle;
use crate::ids::{PublicationId, Sequence};
use crate::stream::description::{self, Layout, UncheckedDescription};
use crate::stream::packing::Packing;
use crate::stream::{Block, Cutter, Description};
use crate::wire::encoding;
use crate::wire::envelope::{Opener, Sealer};
use crate::wire::stream::{Announcement, Phase};
use crate::{Batch, Burst, Fleet, HostStatus, Rate, SenderConfig};

/// With no host, the table needs no closer look than this.
const IDLE_REVIEW: Duration = Duration::from_millis(100);
/// The memory of so many blocks is kept for the next ones.
const MAX_SPARE: usize = 4;

/// What to do next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Send the burst.
    Send,
    /// Ask again at this time, or after a report or a block.
    Wait(Instant),
    /// The stream is over.
    End(Ending),
}

/// Why a stream is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Every host that took part has written it all.
    Delivered,
    /// All of it has been sent, for hosts that are not waited for.
    Spent,
    /// So many hosts were left behind. Any others have written it all.
    LeftBehind(usize),
    /// The driver asked for it.
    Aborted,
}

/// Sends one stream.
///
/// Its driver [pushes](Self::push) the blocks of its [`cutter`](Self::cutter) while there is room.
/// It calls [`poll`](Self::poll) when the last burst has gone and [`free_at`](Self::free_at) has come.
pub struct Sender {
    plan: Plan,
    layout: Layout,
    id: PublicationId,
    /// The latest one. It holds the phase.
    announcement: Announcement,
    announcer: Announcer,
    packing: Packing,
    window: Window,
    members: Members,
    first_host: Option<Instant>,
    has_started: bool,
    is_aborted: bool,
    throttle: Throttle,
    interval: ReportInterval,
    next_review: Instant,
    history: History,
    opener: Opener,
    /// Each series of numbers has a session of its own, since a number is also a nonce.
    sealer: Arc<Sealer>,
    repair_sealer: Arc<Sealer>,
    replies: (Sealer, Sequence),
    spare: Vec<Vec<u8>>,
    rng: SmallRng,
}

impl Sender {
    /// A sender that has no block yet.
    pub fn new(now: Instant, of: Description, config: SenderConfig, options: Options) -> Self {
        let plan = Plan::new(of, config, options);
        Self::with_layout(now, plan.layout(), plan)
    }

    /// Short packets and blocks make long streams cheap.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn laid_out(self, now: Instant, layout: Layout) -> Self {
        Self::with_layout(now, layout, self.plan)
    }

    fn with_layout(now: Instant, layout: Layout, plan: Plan) -> Self {
        let (config, key) = (&plan.config, plan.config.key.as_ref());
        let mut rng = SmallRng::seed_from_u64(config.seed);
        // A block's signature holds only within its stream, so no seed may repeat a stream's id.
        let unchecked =
            UncheckedDescription::new(&plan.description, layout, config.outage, rand::random());
        let description = encoding::encode(&unchecked);
        let signature = config.signing_key.as_ref().map(|it| description::sign(it, &description));
        let announcement = Announcement {
            report_interval_ms: 0,
            description,
            signature: signature.unwrap_or_default(),
            phase: if plan.serves_hosts() { Phase::Waiting } else { Phase::Sending },
            oldest: Default::default(),
            begun: 0,
        };
        Self {
            layout,
            id: announcement.stream(),
            announcer: Announcer::new(config.header_len() + encoding::encode(&announcement).len()),
            announcement,
            packing: Packing::new(config.compress, Throttle::new(now, config).capacity()),
            window: Window::default(),
            members: Members::default(),
            first_host: None,
            has_started: !plan.serves_hosts(),
            is_aborted: false,
            throttle: Throttle::new(now, config),
            interval: ReportInterval::new(now),
            next_review: now,
            history: History::default(),
            opener: Opener::new(config.key.clone()),
            sealer: Sealer::new(key).into(),
            repair_sealer: Sealer::new(key).into(),
            replies: (Sealer::new(key), Sequence::default()),
            spare: Vec::new(),
            rng: SmallRng::from_rng(&mut rng),
            plan,
        }
    }

    /// Makes the blocks of this stream, from its first on.
    pub fn cutter(&self) -> Cutter {
        Cutter::new(self.id, self.layout, self.plan.config.signing_key.clone())
            .packing(self.packing.clone())
    }

    /// Whether it takes another block. This is how slow hosts hold the input back.
    pub fn has_room(&self) -> bool {
        self.window.has_room()
    }

    /// Whether a block would go out at once, so that a short one is better than none.
    pub fn is_hungry(&self) -> bool {
        self.has_started() && self.window.has_room() && !self.window.has_backlog()
    }

    /// Takes the cutter's next block.
    pub fn push(&mut self, block: Block) {
        let (k, outage) = (block.code.source_packets() as u32, self.plan.config.outage);
        let spread = self.plan.redundancy.map(|it| Spread::new(k, it, outage, self.rng.random()));
        self.window.push(block, spread, self.rng.random());
    }

    /// The memory of a block that is no longer needed, for the cutter.
    pub fn take_spare(&mut self) -> Option<Vec<u8>> {
        self.spare.pop()
    }

    /// Stops before the end. The next few bursts tell the receivers so.
    pub fn abort(&mut self) {
        if self.announcement.phase < Phase::Ended {
            self.is_aborted = true;
            self.enter(Phase::Aborted);
        }
    }

    /// Says what to do next, and fills `burst` if that is to send.
    pub fn poll(&mut self, now: Instant, burst: &mut Burst) -> Step {
        self.packing.adjust(self.throttle.capacity(), self.is_hungry());
        if now >= self.next_review && self.announcement.phase < Phase::Ended {
            self.review(now);
        }
        let (phase, rate) = (self.announcement.phase, self.throttle.rate());
        if phase >= Phase::Ended && !self.announcer.is_repeating() {
            return Step::End(self.ending());
        }
        if phase < Phase::Ended && !self.announcer.is_due(now, rate) {
            if phase == Phase::Sending && self.order(now, burst).is_some() {
                return Step::Send;
            }
            let due = self.announcer.due_when_idle(now, rate, self.plan.serves_hosts());
            if now < due {
                let resumes = self.window.resumes_at().unwrap_or(due);
                return Step::Wait(due.min(resumes).min(self.next_review));
            }
        }
        self.announce(now, burst);
        Step::Send
    }

    /// Starts the stream, moves the window on, or ends the stream, as the hosts' progress allows.
    fn review(&mut self, now: Instant) {
        let (timeout, serves) = (self.interval.timeout(), self.plan.serves_hosts());
        if self.announcement.phase == Phase::Waiting {
            self.members.forget_absent(now, timeout);
            let hosts = self.members.iter().len();
            self.first_host = (hosts > 0).then(|| self.first_host.unwrap_or(now));
            if self.first_host.is_some_and(|at| self.plan.may_start(hosts, now - at)) {
                // The rate rests on nothing that was learnt while waiting.
                self.throttle = Throttle::new(now, &self.plan.config);
                self.has_started = true;
                self.members.start(now);
                self.enter(Phase::Sending);
            }
        } else {
            if serves {
                self.members.drop_stuck(now, self.window.begun(), self.plan.options.stall, timeout);
            }
            self.advance(serves && self.members.are_awaited(now, timeout));
        }

        let heard =
            self.members.active().filter(|it| now - it.host.status.last_heard <= 2 * timeout);
        let round_trip = heard.map(|member| member.host.round_trip).max();
        self.throttle.review(now, self.interval.current(), round_trip);
        let expected = self.plan.receivers.filter(|_| !self.has_started()).unwrap_or(0) as usize;
        let reporting = self.members.active().count().max(expected);
        self.interval.set(now, self.throttle.report_interval(reporting));
        let is_idle = round_trip.is_none() && !self.announcer.is_busy(now, Duration::ZERO);
        self.next_review =
            now + if is_idle { IDLE_REVIEW } else { self.interval.current().min(IDLE_REVIEW) };
    }

    fn advance(&mut self, is_awaited: bool) {
        let serves = self.plan.serves_hosts();
        let is_of_use = self.plan.redundancy.is_some() || self.members.active().next().is_some();
        if !is_of_use && self.hosts_done() == 0 {
            // Every host has been left behind, so the rest of the input stays unread.
            if !is_awaited {
                self.enter(Phase::Aborted);
            }
            return;
        }
        let passed = if serves { self.members.passed() } else { u64::MAX };
        while let Some(block) = self.window.pop(passed) {
            if block.len == self.layout.full_len() && self.spare.len() < MAX_SPARE {
                self.spare.push(block.encoder.into_buffer());
            }
        }
        if !is_awaited && self.window.is_spent() {
            self.enter(Phase::Ended);
        }
    }

    fn enter(&mut self, phase: Phase) {
        self.announcement.phase = phase;
        self.announcer.repeat();
    }

    fn ending(&self) -> Ending {
        match self.members.left_behind() {
            _ if self.is_aborted => Ending::Aborted,
            _ if !self.plan.serves_hosts() => Ending::Spent,
            0 => Ending::Delivered,
            hosts => Ending::LeftBehind(hosts),
        }
    }

    /// When the next batch may leave.
    pub fn free_at(&self) -> Instant {
        self.throttle.free_at()
    }

    /// Charges a batch to the rate, and returns its length on the wire.
    pub fn count_sent(&mut self, now: Instant, batch: Batch<'_>) -> usize {
        let datagrams = batch.datagrams().len();
        let wire_bytes = batch.bytes.len() + datagrams * self.plan.config.link.frame_overhead();
        self.throttle.count_sent(now, datagrams, wire_bytes);
        if let Some(position) = batch.position {
            self.history.count_departure(now, position);
            self.throttle.window.count_sent(position.main);
        }
        wire_bytes
    }

    /// Whether it has stopped waiting for hosts.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    /// The bytes that every host has written, or that have had their whole redundancy.
    pub fn bytes_passed(&self) -> u64 {
        self.window.oldest().offset
    }

    /// A host that the stream has gone on without. Each is given once.
    pub fn take_departure(&mut self) -> Option<(HostStatus, Departure)> {
        self.members.departures.pop_front().filter(|_| self.has_started())
    }

    /// The present limit on the rate, or without one the best recent rate.
    pub fn rate(&self) -> Rate {
        self.throttle.rate()
    }

    /// Every host that has taken part. One that was left behind counts as having declined.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = &HostStatus> {
        self.members.iter().map(|member| &member.host.status)
    }

    /// Where each of them stands.
    pub fn fleet(&self, now: Instant) -> Fleet {
        Fleet::of_stream(&self.plan.description.name, self.hosts(), (now, self.host_timeout()))
    }

    /// How many of them have written the whole stream.
    pub fn hosts_done(&self) -> usize {
        self.hosts().filter(|host| host.done).count()
    }

    /// A host that has been silent for longer than this may be gone.
    pub fn host_timeout(&self) -> Duration {
        self.interval.timeout()
    }

    /// The host that holds an automatic rate down, if the others could take more.
    pub fn slow_host(&self, now: Instant) -> Option<&HostStatus> {
        let is_slowed = self.rate() < self.plan.config.start_rate.times(0.5);
        hosts::slowest(self.members.iter().map(|member| &member.host), now, is_slowed)
    }
}
