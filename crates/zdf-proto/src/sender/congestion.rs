//! `--rate auto`: finding the rate that the network and the receivers can take.
//!
//! Loss alone does not say why it happens. Congestion goes away when the sender slows to what is
//! getting through, and random loss does not. So each host has a *baseline* of loss that is known
//! to be random. Loss above the baseline cuts the rate; if it then persists, it becomes the new
//! baseline and the cut is undone.

use std::time::{Duration, Instant};

use super::config::SenderConfig;
use super::position::Position;
use crate::Rate;

/// A shorter sample says more about the timing of reports than about the path.
const MIN_SAMPLE_TIME: Duration = Duration::from_millis(20);
/// Datagrams that are lost together are one chance event, so evidence is counted in *trials*:
/// datagrams divided by the usual length of a gap. A sample needs this many, or this many gaps.
const MIN_SAMPLE_TRIALS: f64 = 100.0;
const MIN_SAMPLE_GAPS: f64 = 20.0;
/// An offloaded batch is lost whole. A longer gap counts as several.
const MAX_GAP_LEN: f64 = 64.0;
/// Loss must pass the baseline by this much, and by three standard deviations, to count.
const TOLERANCE: f64 = 0.025;
/// Heavier loss is never excused, whatever causes it.
const MAX_BASELINE: f64 = 0.5;
/// The baseline follows the mean of this many trials.
const MEMORY: f64 = 5000.0;
/// Once it rests on this many, it drifts no more than this far above its lowest, or slowly
/// growing congestion would carry it along. Only a cut that changes nothing raises it further.
const SETTLED: f64 = 800.0;
const DRIFT: f64 = 0.015;
/// The baseline of a new host is zero, on as little evidence as this.
const FIRST_EVIDENCE: f64 = 300.0;
/// A cut aims this far below what got through, so that queues drain.
const BACK_OFF: f64 = 0.9;
/// One stall of a receiver must not bring the rate to a standstill.
const DEEPEST_CUT: f64 = 1.0 / 8.0;
/// The growth per round of reports until the first congestion, and the most ever after.
const OPENING_GROWTH: f64 = 1.5;
/// One cut may be a mistake, so the rate climbs back by this much a round: after the first until
/// the second, and after a later one up to this share of where it was.
const RECOVERY_GROWTH: f64 = 1.15;
const RECOVERY_SHARE: f64 = 0.8;
/// The growth per second just after a cut. It rises with the square of the time since.
const GROWTH: f64 = 0.12;

/// A queue hides a rate that is too high until it is full, so a step waits this many round trips.
const ROUND_TRIPS_PER_STEP: f64 = 1.25;
/// Nothing can be corrected within a round trip, so the first one carries no more than this.
const FIRST_FLIGHT_BYTES: u64 = 4 << 20;
/// Until a report tells the round trip, it may be this long.
const LONG_ROUND_TRIP: Duration = Duration::from_millis(300);
/// A bottleneck shows each time that the rate climbs to it, which is well within this time.
const CONGESTION_MEMORY: Duration = Duration::from_secs(4);
/// Congestion that keeps coming back for this long is no passing stall.
const LASTING_CONGESTION: Duration = Duration::from_secs(2);

/// What one host says of the datagrams from `first` on.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) first: Position,
    pub(super) sent: u64,
    pub(super) lost: u64,
    /// The unbroken runs that the lost ones make.
    pub(super) gaps: u64,
    pub(super) time: Duration,
}

impl Sample {
    fn loss(&self) -> f64 {
        self.lost as f64 / self.sent as f64
    }
}

/// What is known of the way to one host.
pub(super) struct Path {
    baseline: f64,
    /// The trials on which the baseline rests, up to [`MEMORY`].
    evidence: f64,
    highest_baseline: f64,
    gap_len: f64,
    gathering: Option<Sample>,
    suspicion: Option<Suspicion>,
    /// The first and the latest loss above the baseline, in the last spell of them.
    congestion: Option<(Instant, Instant)>,
}

impl Default for Path {
    fn default() -> Self {
        Self {
            baseline: 0.0,
            evidence: FIRST_EVIDENCE,
            highest_baseline: MAX_BASELINE,
            gap_len: 1.0,
            gathering: None,
            suspicion: None,
            congestion: None,
        }
    }
}

/// Loss above the baseline, whose cause is not known yet.
#[derive(Clone, Copy)]
struct Suspicion {
    loss: f64,
    /// The rate at which congestion would be gone.
    capacity: Rate,
}

impl Path {
    pub(super) fn is_congested(&self, now: Instant) -> bool {
        self.congestion.is_some_and(|(_, latest)| now - latest < CONGESTION_MEMORY)
    }

    pub(super) fn stays_congested(&self) -> bool {
        self.congestion.is_some_and(|(first, latest)| latest - first >= LASTING_CONGESTION)
    }

    fn note_congestion(&mut self, now: Instant) {
        let spell = self.congestion.filter(|_| self.is_congested(now));
        self.congestion = Some((spell.map_or(now, |(first, _)| first), now));
    }

    /// Adds up samples until they are large enough to judge.
    fn gather(&mut self, sample: Sample, since: Position) -> Option<Sample> {
        if sample.gaps > 0 {
            let latest = (sample.lost as f64 / sample.gaps as f64).clamp(1.0, MAX_GAP_LEN);
            self.gap_len +=
                (latest - self.gap_len) * (sample.gaps as f64 / (sample.gaps as f64 + 2.0));
        }
        let sum = match self.gathering.take() {
            Some(earlier) if earlier.first.is_past(since) || !sample.first.is_past(since) => {
                Sample {
                    first: earlier.first,
                    sent: earlier.sent + sample.sent,
                    lost: earlier.lost + sample.lost,
                    gaps: earlier.gaps + sample.gaps,
                    time: earlier.time + sample.time,
                }
            }
            _ => sample,
        };
        let telling =
            self.trials(sum.sent) >= MIN_SAMPLE_TRIALS || self.trials(sum.lost) >= MIN_SAMPLE_GAPS;
        let enough = telling && sum.time >= MIN_SAMPLE_TIME;
        self.gathering = (!enough).then_some(sum);
        enough.then_some(sum)
    }

    fn trials(&self, datagrams: u64) -> f64 {
        datagrams as f64 / self.gap_len
    }

    /// Whether a sample's loss is no more than the baseline explains, which it refines.
    fn explains(&mut self, sample: Sample) -> bool {
        let (loss, trials) = (sample.loss(), self.trials(sample.sent));
        let pooled = f64::midpoint(self.baseline, loss);
        let variance = pooled * (1.0 - pooled);
        let deviation = (variance / trials + variance / self.evidence).sqrt();
        if loss > self.baseline + TOLERANCE + 3.0 * deviation {
            return false;
        }
        let settled = self.evidence >= SETTLED;
        if settled && loss > self.baseline + TOLERANCE + deviation && trials < SETTLED {
            // Amid heavy random loss, mild congestion shows only in a longer sample.
            self.gathering = Some(sample);
            return true;
        }
        let baseline = self.baseline + (loss - self.baseline) * trials / (trials + self.evidence);
        self.baseline = baseline.min(if settled { self.highest_baseline } else { MAX_BASELINE });
        self.evidence = (self.evidence + trials).min(MEMORY);
        let limit = if settled { self.highest_baseline } else { MAX_BASELINE };
        self.highest_baseline = (self.baseline + DRIFT).min(limit);
        true
    }
}

/// What the rate rests on.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    /// The sender started at this time, and the first report may still be on its way.
    Opening(Instant),
    NoReports,
    Reports,
}

pub(super) struct AutoRate {
    basis: Basis,
    rate: Rate,
    start: Rate,
    min: Rate,
    max: Rate,
    /// `None` until the first congestion.
    last_cut: Option<Instant>,
    /// How far the rate may recover quickly. `None` is no limit.
    recovery_limit: Option<Rate>,
    /// The rate and `last_cut` from before the cuts that have yet to prove right.
    undo: Option<(Rate, Option<Instant>)>,
    /// When loss since the last cut first proved random.
    excused: Option<Instant>,
    /// Only what was sent from here on can show the effect of the last cut.
    cut_before: Position,
    last_change: Instant,
    /// Whether some host has found the path clear since the last change.
    clear: bool,
    wire_bytes_since_change: u64,
}

impl AutoRate {
    pub(super) fn new(now: Instant, config: &SenderConfig) -> Self {
        let max = config.max_rate.unwrap_or(Rate::from_bits_per_second(u64::MAX));
        let (start, min) = (config.start_rate.min(max), config.min_rate.min(max));
        Self {
            basis: Basis::Opening(now),
            rate: start.min(Rate::of(FIRST_FLIGHT_BYTES, LONG_ROUND_TRIP)).max(min),
            start: start.max(min),
            min,
            max,
            last_cut: None,
            recovery_limit: None,
            undo: None,
            excused: None,
            cut_before: Position::default(),
            last_change: now,
            clear: false,
            wire_bytes_since_change: 0,
        }
    }

    /// The most that the path is thought to carry. Until it has been congested that is the link's
    /// speed, of which the starting rate is a tenth.
    pub(super) fn capacity(&self) -> Rate {
        self.last_cut.map_or(self.rate.max(self.start.times(10.0).min(self.max)), |_| self.rate)
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate
    }

    pub(super) fn count_sent(&mut self, wire_bytes: usize) {
        self.wire_bytes_since_change += wire_bytes as u64;
    }

    /// Judges a host's sample. `frame_len` is the usual length of a datagram on the wire, and
    /// `next` the first datagram that has yet to be ordered.
    pub(super) fn observe(
        &mut self,
        now: Instant,
        path: &mut Path,
        sample: Sample,
        frame_len: f64,
        next: Position,
    ) {
        let Some(sample) = path.gather(sample, self.cut_before) else { return };
        let loss = sample.loss();
        let after_cut = sample.first.is_past(self.cut_before);
        if path.explains(sample) {
            self.clear |= after_cut;
            if path.suspicion.take().is_some() && after_cut {
                self.undo = None;
                // The baseline may have taken in some of that congestion. The next samples have none.
                path.evidence = path.evidence.min(SETTLED);
            }
            return;
        }
        path.note_congestion(now);
        let offered = Rate::of((sample.sent as f64 * frame_len) as u64, sample.time);
        let capacity = offered.times((1.0 - loss) / (1.0 - path.baseline));
        if !after_cut {
            // The cut that another host caused puts this one's loss to the test too.
            path.suspicion.get_or_insert(Suspicion { loss, capacity });
            return;
        }
        let lessened =
            path.suspicion.is_some_and(|before| loss < f64::midpoint(before.loss, path.baseline));
        let persists = |before: &Suspicion| {
            let slow_enough = self.rate <= before.capacity.times(1.05).max(self.min);
            slow_enough && loss > f64::midpoint(before.loss, path.baseline) && loss <= MAX_BASELINE
        };
        if path.suspicion.take().filter(persists).is_some() {
            (path.baseline, path.evidence) = (loss, path.trials(sample.sent).min(MEMORY));
            path.highest_baseline = (loss + DRIFT).min(MAX_BASELINE);
            path.congestion = None;
            self.excused.get_or_insert(now);
            return;
        }
        path.suspicion = Some(Suspicion { loss, capacity });
        // Loss that a cut has lessened was congestion in part, so that cut stands.
        let earlier = self.undo.filter(|_| !lessened);
        self.undo = earlier.or(Some((self.rate, self.last_cut)));
        self.recovery_limit = self.last_cut.map(|_| self.rate.times(RECOVERY_SHARE));
        (self.last_cut, self.cut_before, self.excused) = (Some(now), next, None);
        self.set(now, capacity.min(self.rate).times(BACK_OFF).max(self.rate.times(DEEPEST_CUT)));
    }

    /// Raises the rate if a whole `round` of reports has found the path clear, and the rate in use.
    /// Reports can show the effect of the last step only a `round_trip` after it.
    pub(super) fn grow(&mut self, now: Instant, round: Duration, round_trip: Duration) {
        if self.basis != Basis::Reports {
            return self.start_from_reports(now, round_trip);
        }
        if let Some(excused) = self.excused {
            // The rate stays down for one more round, so that a single cut tests every host.
            if now - excused > round.max(MIN_SAMPLE_TIME).mul_f64(1.25) {
                let (rate, last_cut) = self.undo.take().unwrap_or((self.rate, self.last_cut));
                (self.last_cut, self.excused) = (last_cut, None);
                self.set(now, rate.max(self.rate));
            }
            return;
        }
        let elapsed = now - self.last_change;
        let wait = round.max(MIN_SAMPLE_TIME) + round_trip.mul_f64(ROUND_TRIPS_PER_STEP);
        if !self.clear || elapsed < wait {
            return;
        }
        let factor = self.last_cut.map_or(OPENING_GROWTH, |cut| {
            let calm = (now - cut).as_secs_f64();
            let recovering = self.recovery_limit.is_none_or(|limit| self.rate < limit);
            let least = if recovering { RECOVERY_GROWTH } else { 1.0 };
            (1.0 + GROWTH * (1.0 + calm * calm) * elapsed.as_secs_f64())
                .clamp(least, OPENING_GROWTH)
        });
        let headroom = Rate::of(self.wire_bytes_since_change, elapsed).times(OPENING_GROWTH);
        self.set(now, self.rate.times(factor).min(headroom).max(self.rate));
    }

    fn start_from_reports(&mut self, now: Instant, round_trip: Duration) {
        let opening = matches!(self.basis, Basis::Opening(_)) && self.last_cut.is_none();
        let rate = if opening { self.start } else { self.rate };
        self.basis = Basis::Reports;
        self.set(now, rate.min(Rate::of(FIRST_FLIGHT_BYTES, round_trip)));
    }

    /// Nobody reports, so nothing vouches for a rate above the start.
    pub(super) fn fall_back(&mut self, now: Instant) {
        let rate = match self.basis {
            Basis::Opening(since) if now - since <= LONG_ROUND_TRIP => return,
            Basis::Opening(_) => self.start,
            Basis::NoReports | Basis::Reports => self.rate.min(self.start),
        };
        (self.basis, self.last_cut, self.undo, self.excused) = (Basis::NoReports, None, None, None);
        self.set(now, rate);
    }

    fn set(&mut self, now: Instant, rate: Rate) {
        self.rate = rate.clamp(self.min, self.max);
        (self.last_change, self.clear, self.wire_bytes_since_change) = (now, false, 0);
    }
}
