//! What the receiver shows: messages, progress bars, JSON events and metrics.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar};
use serde_json::{Value, json};
use tracing::{debug, info, warn};
use zdf_engine::{
    Event, Name, Progress, Publication, ReceiverCounters, ReceiverStatus, Refusal, Summary,
    TransferId, escaped,
};

use super::stream_view::StreamView;
use crate::advice::Advice;
use crate::memory::IdleTrim;
use crate::service::metrics::ReceiverMetrics;
use crate::settings::RecvSettings;
use crate::{listen, log};

pub(super) const PROGRESS_EVENT_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(3600);
const NAMES_PER_REMINDER: usize = 10;

pub(super) struct View<'a> {
    settings: &'a RecvSettings,
    metrics: &'a ReceiverMetrics,
    /// The totals that the metrics have taken in.
    counted: ReceiverCounters,
    bars: HashMap<TransferId, ProgressBar>,
    next_progress_event: Instant,
    next_reminder: Instant,
    has_started: bool,
    stream: StreamView<'a>,
    delivered: u64,
    trim: IdleTrim,
}

impl<'a> View<'a> {
    pub(super) fn new(settings: &'a RecvSettings, metrics: &'a ReceiverMetrics) -> Self {
        Self {
            settings,
            metrics,
            counted: ReceiverCounters::default(),
            bars: HashMap::new(),
            next_progress_event: Instant::now(),
            next_reminder: Instant::now(),
            has_started: false,
            stream: StreamView::new(settings),
            delivered: 0,
            trim: IdleTrim::default(),
        }
    }

    fn emit(&self, event: Value) {
        if self.settings.shared.json {
            log::json_line(&event);
        }
    }

    pub(super) fn show(&mut self, event: Event) {
        match &event {
            Event::Started { publication, share, .. } => self.started(publication, *share),
            Event::Decoded { time, .. } => self.metrics.decode_seconds.observe(time.as_secs_f64()),
            Event::Spoiled { name, block, .. } => {
                self.metrics.rejects.inc("bad_block");
                let cause = match self.settings.shared.key {
                    None => "someone is sending wrong packets; --key keeps strangers out",
                    Some(_) => "check the sender's disk and memory, and who else has the key",
                };
                warn!(
                    "block {block} of {name} does not decode to its hash; \
                     collecting it again\n{cause}"
                );
            }
            Event::Complete { publication, summary, .. } => self.complete(publication, summary),
            Event::Unwanted(name) if self.settings.daemon => debug!("{}", unwanted(name)),
            Event::Unwanted(name) => info!("{}", unwanted(name)),
            Event::Present(publication) => self.present(publication),
            Event::PassedOver(publication) => {
                let (name, bytes) = (publication.name.to_string(), size(publication));
                info!("passing over {name}, which an earlier run took from this sender");
                let hash = publication.manifest.hash().to_string();
                self.emit(
                    json!({ "event": "passed", "name": name, "bytes": bytes, "blake3": hash }),
                );
            }
            Event::SenderIdle(sender) => {
                info!("the sender at {} is running, and has nothing to send for now", sender.ip());
                self.emit(json!({ "event": "idle", "sender": sender }));
            }
            Event::Refused { name, reason, .. } => {
                let reason = reason.rule();
                let by_hand = !self.settings.daemon && self.settings.trusted_keys.is_empty();
                let hint = if *reason == Refusal::Older && by_hand {
                    "\n--overwrite takes it all the same"
                } else {
                    ""
                };
                let name = escaped(name).to_string();
                self.metrics.transfers.inc("refused");
                warn!("refusing {name}: {reason}{hint}");
                self.emit(
                    json!({ "event": "refused", "name": name, "reason": reason.to_string() }),
                );
            }
            Event::Failed { publication, error, .. } => {
                self.metrics.transfers.inc("failed");
                let (name, reason) = (publication.name.to_string(), error.advised());
                self.emit(json!({ "event": "failed", "name": name, "reason": reason }));
            }
            Event::Silence { sender, time, .. } => {
                info!("the sender at {} has not been heard for {} s", sender.ip(), time.as_secs());
                let seconds = time.as_secs_f64();
                self.emit(json!({ "event": "silence", "sender": sender, "seconds": seconds }));
            }
            Event::Stalled(Progress { publication, share, .. }) => {
                let name = publication.name.to_string();
                warn!("{name} has stopped arriving, at {}%", (100.0 * share).floor());
                self.emit(json!({ "event": "stalled", "name": name, "share": share }));
            }
            Event::Missed(missed) => self.missed(missed),
            Event::StreamStarted(stream) => self.stream.started(stream),
            Event::StreamWithdrawn(name) => self.stream.withdrawn(name),
            Event::StreamPassedOver(name) => self.stream.passed_over(name),
            Event::StreamFailed { name, failure, .. } => {
                self.metrics.transfers.inc("failed");
                self.stream.failed(name, failure);
            }
            Event::Gap { name, offset, bytes, .. } => self.stream.gap(name, *offset, *bytes),
            _ => listen::show_membership(event, self.settings.shared.json),
        }
    }

    /// Whether any transfer has begun to arrive.
    pub(super) fn has_started(&self) -> bool {
        self.has_started || self.is_streaming()
    }

    /// Whether a stream has begun to arrive, and has not been withdrawn.
    pub(super) fn is_streaming(&self) -> bool {
        self.stream.has_started()
    }

    fn started(&mut self, publication: &Publication, share: f64) {
        self.has_started = true;
        let (name, bytes) = (publication.name.to_string(), size(publication));
        match (100.0 * share).floor() {
            0.0 => info!("receiving {name} ({})", HumanBytes(bytes)),
            percent => info!("resuming {name} ({}) at {percent}%", HumanBytes(bytes)),
        }
        self.emit(json!({ "event": "started", "name": name, "bytes": bytes, "share": share }));
    }

    fn missed(&self, Progress { publication, share, .. }: &Progress) {
        let (name, bytes) = (publication.name.to_string(), size(publication));
        self.metrics.transfers.inc("missed");
        let part = match (100.0 * share).floor() {
            0.0 => String::new(),
            percent => format!(", of which {percent}% is kept"),
        };
        warn!("missed {name} ({}){part}\nit is off the air; have it sent again", HumanBytes(bytes));
        let hash = publication.manifest.hash().to_string();
        self.emit(json!({ "event": "missed", "name": name, "bytes": bytes, "blake3": hash, "share": share }));
    }

    /// Says at the start, and now and then, what is still missed.
    fn remind(&mut self, status: &ReceiverStatus) {
        if status.time < self.next_reminder {
            return;
        }
        self.next_reminder = status.time + REMINDER_INTERVAL;
        let named = status.missed.iter().take(NAMES_PER_REMINDER);
        let named: Vec<_> = named.map(|missed| missed.publication.name.to_string()).collect();
        match (status.missed.len() - named.len(), named.join(", ")) {
            (_, names) if names.is_empty() => {}
            (0, names) => warn!("still missing: {names}"),
            (others, names) => warn!("still missing: {names} and {others} more"),
        }
    }

    fn present(&self, publication: &Publication) {
        let (name, bytes) = (publication.name.to_string(), size(publication));
        self.metrics.transfers.inc("present");
        match self.settings.daemon {
            true => debug!("{name} is already here"),
            false => info!("{name} is already here, and identical"),
        }
        let hash = publication.manifest.hash().to_string();
        self.emit(json!({ "event": "present", "name": name, "bytes": bytes, "blake3": hash }));
    }

    fn complete(&mut self, publication: &Publication, summary: &Summary) {
        let Summary { time, source_packets, packets_used, packets_lost, .. } = *summary;
        let (name, bytes) = (&publication.name, size(publication));
        self.bars.remove(&publication.manifest.transfer());
        self.delivered += 1;
        self.metrics.transfers.inc("delivered");
        self.metrics.delivered_bytes.inc_by(bytes);
        self.metrics.overhead.observe(packets_used as f64 / source_packets as f64 - 1.0);
        let (reused, received) = (summary.reused_bytes, summary.received_bytes);
        self.metrics.reused_bytes.inc_by(reused);
        let savings = match reused {
            0 if received >= bytes => String::new(),
            0 => format!("; {} came over the network", HumanBytes(received)),
            _ => format!(
                "; {} reused, {} came over the network",
                HumanBytes(reused),
                HumanBytes(received)
            ),
        };
        info!("received {name} ({}) in {time:.1?}, verified{savings}", HumanBytes(bytes));
        debug!(
            "it took {packets_used} packets for {source_packets} source packets; \
             {packets_lost} were lost"
        );
        self.emit(json!({
            "event": "complete",
            "name": name.to_string(),
            "bytes": bytes,
            "blake3": publication.manifest.hash().to_string(),
            "seconds": time.as_secs_f64(),
            "source_packets": source_packets,
            "packets_used": packets_used,
            "packets_lost": packets_lost,
            "reused_bytes": reused,
            "received_bytes": received,
        }));
    }

    /// The metrics outlast a reload, and the engine's totals do not.
    fn count(&mut self, now: &ReceiverCounters) {
        let (metrics, before) = (self.metrics, std::mem::replace(&mut self.counted, now.clone()));
        metrics.packets.inc_by(now.datagrams - before.datagrams);
        metrics.bytes.inc_by(now.bytes - before.bytes);
        metrics.packets_lost.inc_by(now.datagrams_lost - before.datagrams_lost);
        metrics.socket_drops.inc_by(now.socket_drops - before.socket_drops);
        metrics.rejects.add_growth(&before.rejected, &now.rejected);
    }

    /// Returns a line for systemd.
    pub(super) fn refresh(&mut self, status: &ReceiverStatus) -> String {
        let (now, active) = (status.time, &status.transfers[..]);
        self.count(&status.counters);
        self.metrics.transfers_active.set((active.len() + status.stream.iter().len()) as i64);
        self.metrics.transfers_stalled.set(status.stalled.len() as i64);
        self.metrics.transfers_missed.set(status.missed.len() as i64);
        self.metrics.unheard_entries.set(status.unheard_entries.try_into().unwrap_or(i64::MAX));
        self.metrics.silence.set(status.silence.into());
        self.remind(status);
        self.trim.tend(now, status.last_busy);

        let event_due = now >= self.next_progress_event && !active.is_empty();
        if event_due {
            self.next_progress_event = now + PROGRESS_EVENT_INTERVAL;
        }
        let mut before = std::mem::take(&mut self.bars);
        for Progress { publication, share, .. } in active {
            let (transfer, name) = (publication.manifest.transfer(), publication.name.to_string());
            let bar = before
                .remove(&transfer)
                .unwrap_or_else(|| log::byte_bar(name.clone(), size(publication)));
            bar.set_position((share * size(publication) as f64) as u64);
            self.bars.insert(transfer, bar);
            if event_due {
                self.emit(json!({ "event": "progress", "name": name, "share": share }));
            }
        }
        let streaming = self.stream.refresh(now, status.stream.as_ref());
        let doing = match active {
            [] => streaming.unwrap_or_else(|| "listening".into()),
            [one] => format!("receiving {} ({:.0}%)", one.publication.name, 100.0 * one.share),
            several => format!("receiving {} transfers", several.len()),
        };
        match status.missed.len() {
            0 => format!("{doing}; {} delivered", self.delivered),
            missed => format!("{doing}; {} delivered, {missed} missed", self.delivered),
        }
    }
}

fn size(publication: &Publication) -> u64 {
    publication.manifest.geometry().size()
}

fn unwanted(name: &Name) -> String {
    format!("passing over {name}, which --only does not match")
}
