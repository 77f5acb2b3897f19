//! How fast the sender sends, and how often it lets hosts report.

use std::time::{Duration, Instant};

use super::config::SenderConfig;
use super::congestion::{AutoRate, Path, Sample};
use super::order::MAX_BATCH_DATAGRAMS;
use super::pacer::{self, Pacer};
use super::position::Position;
use super::window::{QUEUE_BYTES, Window};
use crate::ids::Sequence;
use crate::{Rate, RatePolicy};

/// An order takes about this long on the wire: long enough to repay the trip to another thread,
/// short enough that a report soon changes what is sent.
const ORDER_TIME: Duration = Duration::from_micros(2500);
/// Keeps an order's datagrams within a core's own cache.
const MAX_ORDER_BYTES: usize = 384 << 10;
/// A batch leaves the host at the speed of its link, so it must be short at a low rate.
const BATCH_TIME: Duration = Duration::from_millis(1);

/// Reports may take this share of the rate, or [`MIN_REPORT_RATE`]. Both leave room for the
/// reports of hosts that the sender does not know yet.
const REPORT_SHARE: f64 = 0.006;
const MIN_REPORT_RATE: Rate = Rate::from_bits_per_second(35_000);
/// The least time between a host's reports. It is the shorter where the window would be used up.
const MIN_REPORT_INTERVAL: (Duration, Duration) =
    (Duration::from_millis(2), Duration::from_millis(10));
/// The rate that `--rate max` is taken to reach until it has been measured, and the time that a
/// measurement takes.
const ASSUMED_MAX: Rate = Rate::from_bits_per_second(100_000_000);
const MEASURING_TIME: Duration = Duration::from_millis(50);

enum Limit {
    Fixed(Rate),
    Auto(AutoRate),
    None { peak: Rate, since: Instant, wire_bytes: u64 },
}

pub(super) struct Throttle {
    limit: Limit,
    pacer: Pacer,
    pub(super) window: Window,
    /// The highest rate so far. Without a limit, `None` until one has been measured.
    highest: Option<Rate>,
    /// Running means of lengths on the wire.
    frame_len: f64,
    report_len: f64,
}

impl Throttle {
    pub(super) fn new(now: Instant, config: &SenderConfig) -> Self {
        let limit = match config.rate {
            RatePolicy::Fixed(rate) => Limit::Fixed(rate),
            RatePolicy::Auto => Limit::Auto(AutoRate::new(now, config)),
            RatePolicy::Max => Limit::None { peak: ASSUMED_MAX, since: now, wire_bytes: 0 },
        };
        let mut throttle = Self {
            limit,
            pacer: Pacer::new(now),
            window: Window::default(),
            highest: None,
            frame_len: 1500.0,
            report_len: 200.0,
        };
        throttle.highest = (config.rate != RatePolicy::Max).then(|| throttle.rate());
        throttle
    }

    /// The limit, or without one the best that has been reached of late.
    pub(super) fn rate(&self) -> Rate {
        match &self.limit {
            Limit::Fixed(rate) | Limit::None { peak: rate, .. } => *rate,
            Limit::Auto(auto) => auto.rate(),
        }
    }

    /// The most that may be sent, given enough to send. `None` if nothing limits it.
    pub(super) fn capacity(&self) -> Option<Rate> {
        match &self.limit {
            Limit::Fixed(rate) => Some(*rate),
            Limit::Auto(auto) => Some(auto.capacity()),
            Limit::None { .. } => None,
        }
    }

    pub(super) fn free_at(&self) -> Instant {
        self.window.shut_until().into_iter().fold(self.pacer.free_at(), Instant::max)
    }

    /// A host has read up to `heard`. It takes `delay` to hear of what it reads, with no queue on
    /// the way. A fixed rate is kept whatever hosts say.
    pub(super) fn open_window(&mut self, now: Instant, heard: Sequence, delay: Duration) {
        if !matches!(self.limit, Limit::Fixed(_)) {
            let bytes = QUEUE_BYTES + self.rate().bytes_in(delay);
            let end = Sequence(heard.0 + (bytes as f64 / self.frame_len) as u64);
            self.window.open_to(now, end, delay);
        }
    }

    pub(super) fn count_sent(&mut self, now: Instant, datagrams: usize, bytes: usize) {
        let weight = datagrams as f64 / (datagrams as f64 + 100.0);
        self.frame_len += (bytes as f64 / datagrams.max(1) as f64 - self.frame_len) * weight;
        match &mut self.limit {
            Limit::Fixed(rate) => self.pacer.charge(now, bytes, *rate),
            Limit::Auto(auto) => {
                auto.count_sent(bytes);
                self.pacer.charge(now, bytes, auto.rate());
                self.highest = self.highest.max(Some(auto.rate()));
            }
            Limit::None { peak, since, wire_bytes } => {
                *wire_bytes += bytes as u64;
                if now - *since >= MEASURING_TIME {
                    *peak = Rate::of(*wire_bytes, now - *since).max(peak.times(0.99));
                    (*since, *wire_bytes) = (now, 0);
                    self.highest = self.highest.max(Some(*peak));
                }
            }
        }
    }

    /// How many datagrams of `frame_len` bytes make an order.
    pub(super) fn order_len(&self, frame_len: usize) -> u32 {
        (self.order_bytes_in(ORDER_TIME) / frame_len).max(1) as u32
    }

    /// How many of them make a batch.
    pub(super) fn batch_len(&self, frame_len: usize) -> usize {
        (self.order_bytes_in(BATCH_TIME) / frame_len).clamp(1, MAX_BATCH_DATAGRAMS)
    }

    fn order_bytes_in(&self, time: Duration) -> usize {
        match self.limit {
            Limit::None { .. } => MAX_ORDER_BYTES,
            _ => self.rate().bytes_in(time).min(MAX_ORDER_BYTES),
        }
    }

    /// The most that can have left within any stretch of `time`. `None` until that is known.
    pub(super) fn most_bytes_in(&self, time: Duration) -> Option<usize> {
        Some(self.highest?.bytes_in(time.saturating_add(pacer::CREDIT)))
    }

    pub(super) fn count_report(&mut self, wire_bytes: usize) {
        self.report_len += (wire_bytes as f64 - self.report_len) / 32.0;
    }

    /// The interval at which `hosts` may all report.
    pub(super) fn report_interval(&self, hosts: usize) -> Duration {
        let budget = self.rate().times(REPORT_SHARE).max(MIN_REPORT_RATE);
        let (shortest, longest) = MIN_REPORT_INTERVAL;
        let least = match self.limit {
            // The window would hold the sender to whatever rate it had reached so far.
            Limit::None { .. } => shortest,
            _ => self.rate().time_for(QUEUE_BYTES / 2).clamp(shortest, longest),
        };
        budget.time_for((hosts as f64 * self.report_len) as usize).max(least)
    }

    pub(super) fn observe(
        &mut self,
        now: Instant,
        path: &mut Path,
        sample: Sample,
        next: Position,
    ) {
        if let Limit::Auto(auto) = &mut self.limit {
            auto.observe(now, path, sample, self.frame_len, next);
        }
    }

    /// Called after each `round` of reports, with the longest round trip of a host that is still
    /// heard, if any is.
    pub(super) fn review(&mut self, now: Instant, round: Duration, round_trip: Option<Duration>) {
        match (&mut self.limit, round_trip) {
            (Limit::Auto(auto), Some(round_trip)) => auto.grow(now, round, round_trip),
            (Limit::Auto(auto), None) => auto.fall_back(now),
            _ => {}
        }
    }
}
