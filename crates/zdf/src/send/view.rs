//! What the sender shows: messages, a live table, JSON events and metrics.

use std::collections::VecDeque;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tracing::{debug, info, warn};
use zdf_engine::internal::shown;
use zdf_engine::{
    Event, HostState, Name, Publication, Rate, SenderCounters, SenderStatus, StreamDescription,
    Warning, escaped,
};

use super::table;
use crate::memory::IdleTrim;
use crate::service::metrics::SenderMetrics;
use crate::service::supervisor::Supervisor;
use crate::settings::SendSettings;
use crate::status::{Goal, Posting};
use crate::{advice, log};

const LIVE_ROWS: usize = 16;
const FINAL_ROWS: usize = 100;
/// Under `--watch`, the gauges of hosts count those that have reported within this time.
const COUNTED_FOR: Duration = Duration::from_secs(3600);
/// The speed that is shown is the mean over this long.
const SPEED_WINDOW: Duration = Duration::from_secs(1);

pub(super) struct View<'a> {
    settings: &'a SendSettings,
    metrics: &'a SenderMetrics,
    /// The totals that the metrics have taken in.
    counted: SenderCounters,
    hashing: Option<ProgressBar>,
    /// Whether a stream has yet to start.
    is_waiting: bool,
    live: ProgressBar,
    /// The time and the bytes sent at recent refreshes, oldest first.
    refreshed: VecDeque<(Instant, u64)>,
    trim: IdleTrim,
}

impl<'a> View<'a> {
    pub(super) fn new(settings: &'a SendSettings, metrics: &'a SenderMetrics) -> Self {
        let style = ProgressStyle::with_template("{msg}").expect("a valid template");
        let live = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Self {
            settings,
            metrics,
            counted: SenderCounters::default(),
            hashing: None,
            is_waiting: false,
            live: log::bars().add(live),
            refreshed: VecDeque::new(),
            trim: IdleTrim::default(),
        }
    }

    pub(super) fn show(&mut self, event: Event, supervisor: &mut Supervisor<SendSettings>) {
        match event {
            Event::Warning(warning) => {
                if let Warning::WaitingForNetwork(_) = warning {
                    supervisor.status("waiting for the network");
                }
                if let Warning::HostLeftBehind { host, reason } = &warning {
                    let (name, reason) = (escaped(&host.name).to_string(), reason.to_string());
                    let address = host.address.ip();
                    self.emit(json!({ "event": "left", "name": name, "address": address, "reason": reason }));
                }
                advice::warn(&warning);
            }
            Event::Lagged(count) => warn!("too many events at once; {count} not shown"),
            Event::SocketOpened(interface) => {
                info!("sending to {} on {interface}", self.settings.shared.group);
            }
            Event::InterfaceChanged(interface) => info!("now sending from {interface}"),
            Event::Hashing { name, bytes, done, .. } => {
                let bar = || log::byte_bar(format!("hashing {name}"), bytes);
                self.hashing.get_or_insert_with(bar).set_position(done);
            }
            Event::Published(publication) => {
                self.hashing = None;
                self.published(&publication);
            }
            Event::StreamAnnounced(stream) => self.announced(&stream),
            Event::StreamBegun { hosts, .. } => self.begun(hosts),
            Event::StreamRead { bytes, hash, .. } => {
                debug!("the stream is {bytes} bytes long, and has BLAKE3 hash {hash}");
                self.emit(json!({ "event": "read", "bytes": bytes, "blake3": hash.to_string() }));
            }
            Event::Withdrawn(name) => self.withdrawn(&name),
            Event::HeldBack(name) => {
                let name = escaped(name.as_bytes());
                info!("holding back {name}, which may still be open for writing");
            }
            Event::Changed(error) => debug!("{error}"),
            Event::SendingAgain => info!("sending works again"),
            Event::ReportsArriving => info!("reports are arriving now"),
            Event::Moved { name, path, .. } => {
                self.metrics.transfers.inc("sent");
                info!("sent {name}, and moved it to {}", shown(&path));
                if self.settings.shared.json {
                    let (name, path) = (name.to_string(), shown(&path).to_string());
                    log::json_line(&json!({ "event": "sent", "name": name, "path": path }));
                }
            }
            Event::SenderStatus(status) => {
                supervisor.pulse(&self.refresh(&status));
                let posting = Posting::Sender(Some(status), Goal::of(self.settings));
                supervisor.board.post(&self.settings.shared.group, posting);
            }
            _ => {}
        }
    }

    fn published(&self, publication: &Publication) {
        let Publication { name, manifest, .. } = publication;
        let geometry = manifest.geometry();
        self.metrics.transfers.inc("published");
        info!("sending {name} ({})", HumanBytes(geometry.size()));
        debug!(
            "{name} has BLAKE3 hash {}, and is transfer {}",
            manifest.hash(),
            manifest.transfer()
        );
        self.check_name(name);
        if self.settings.shared.json {
            log::json_line(&json!({
                "event": "sending",
                "name": name.to_string(),
                "bytes": geometry.size(),
                "blake3": manifest.hash().to_string(),
                "packet_bytes": geometry.packet_len(),
                "block_bytes": geometry.block_len(),
            }));
        }
    }

    fn check_name(&self, name: &Name) {
        let authenticated =
            self.settings.shared.key.is_some() || self.settings.signing_key.is_some();
        if name.check_top_level(authenticated).is_err() {
            warn!(
                "receivers will refuse {name}, as it begins with a dot\nuse --name, --key or --sign"
            );
        }
    }

    fn announced(&mut self, StreamDescription { name, size, .. }: &StreamDescription) {
        self.metrics.transfers.inc("published");
        self.check_name(name);
        self.is_waiting = true;
        match (self.settings.receivers, self.settings.redundancy) {
            (Some(1), _) => info!("streaming {name} once a host is there"),
            (Some(hosts), _) => info!("streaming {name} once {hosts} hosts are there"),
            (None, Some(_)) => info!("streaming {name}"),
            (None, None) => info!("streaming {name} once hosts are there"),
        }
        let name = name.to_string();
        self.emit(json!({ "event": "sending", "name": name, "bytes": size, "stream": true }));
    }

    fn begun(&mut self, hosts: usize) {
        self.is_waiting = false;
        match self.settings.receivers {
            Some(wanted) if hosts < wanted as usize => {
                warn!("starting with {hosts} of {wanted} hosts, since --max-wait is over");
            }
            _ if hosts > 0 => {
                info!("starting with {hosts} host{}", if hosts == 1 { "" } else { "s" })
            }
            _ => {}
        }
        self.emit(json!({ "event": "begun", "hosts": hosts }));
    }

    fn emit(&self, event: serde_json::Value) {
        if self.settings.shared.json {
            log::json_line(&event);
        }
    }

    fn withdrawn(&self, name: &Name) {
        self.metrics.transfers.inc("withdrawn");
        debug!("{name} is off the air");
        if self.settings.shared.json {
            log::json_line(&json!({ "event": "withdrawn", "name": name.to_string() }));
        }
    }

    /// Returns a line for systemd.
    fn refresh(&mut self, status: &SenderStatus) -> String {
        self.count(status);
        self.trim.tend(status.time, status.last_busy);
        if !self.live.is_hidden() {
            let doing = match status.publications {
                0 => "nothing to send".into(),
                _ if self.is_waiting => "waiting for hosts".into(),
                _ => self.speed(status.time, status.counters.wire_bytes),
            };
            let (sent, tally) = (HumanBytes(status.counters.wire_bytes), self.tally(status));
            let hosts = table::lines(status, LIVE_ROWS, log::usable_columns());
            self.live.set_message(log::fit(&format!("{sent} sent, {doing}\n{tally}{hosts}")));
        }
        format!("transfers on the air: {}; {}", status.publications, self.tally(status))
    }

    /// The metrics outlast a reload, and the engine's totals do not.
    fn count(&mut self, status: &SenderStatus) {
        let (metrics, now) = (self.metrics, &status.counters);
        let before = std::mem::replace(&mut self.counted, now.clone());
        metrics.packets.inc_by(now.datagrams - before.datagrams);
        metrics.bytes.inc_by(now.wire_bytes - before.wire_bytes);
        metrics.send_errors.inc_by(now.send_errors - before.send_errors);
        metrics.reports.inc_by(now.reports - before.reports);
        metrics.rejects.add_growth(&before.rejected, &now.rejected);

        let hosts = status.hosts.iter();
        let collecting = hosts.filter(|host| !host.done && !table::is_gone(host, status));
        metrics.transfers_active.set(status.publications as i64);
        metrics.rate.set(status.rate.bits_per_second() as i64);
        metrics.loss.set(collecting.map(|host| host.loss).fold(0.0, f64::max));
        let counted = (status.hosts.iter())
            .filter(|host| !self.settings.watch || status.time - host.last_heard < COUNTED_FOR);
        metrics.hosts.set(counted.clone().count() as i64);
        metrics.hosts_done.set(counted.filter(|host| host.done).count() as i64);
        let fleet = status.fleet.hosts().iter();
        let lacking = fleet.clone().filter(|host| host.behind_count() > 0);
        metrics
            .hosts_behind
            .set(lacking.filter(|it| it.state != HostState::Receiving).count() as i64);
        metrics.hosts_quiet.set(fleet.filter(|it| it.state == HostState::Quiet).count() as i64);
    }

    fn speed(&mut self, now: Instant, sent: u64) -> String {
        while self.refreshed.get(1).is_some_and(|&(then, _)| now - then >= SPEED_WINDOW) {
            self.refreshed.pop_front();
        }
        self.refreshed.push_back((now, sent));
        let (then, sent_then) = self.refreshed[0];
        match sent - sent_then {
            0 => "none at present".into(),
            bytes => format!("now at {}", Rate::of(bytes, now - then)),
        }
    }

    fn tally(&self, status: &SenderStatus) -> String {
        let (known, done) = (status.hosts.len(), status.hosts_done);
        match (done, self.settings.receivers.map_or(known, |wanted| done.max(wanted as usize))) {
            (_, 0) => "no host has reported".into(),
            (0, 1) => "no host done".into(),
            (_, 1) => "1 host done".into(),
            (_, hosts) => format!("{done} of {hosts} hosts done"),
        }
    }

    /// Says who has the transfer and who does not.
    pub(super) fn conclude(self, status: &SenderStatus, fell_short: bool) {
        let (time, counters) = (status.time - status.started, &status.counters);
        self.live.finish_and_clear();
        let (sent, rate) = (HumanBytes(counters.wire_bytes), Rate::of(counters.wire_bytes, time));
        let (tally, hosts) = (self.tally(status), table::lines(status, FINAL_ROWS, usize::MAX));
        if fell_short {
            tracing::error!("stopped with {tally}, after {sent} in {time:.1?}{hosts}");
        } else {
            info!("sent {sent} in {time:.1?} ({rate}); {tally}{}{hosts}", table::reuse(status));
        }
        if self.settings.shared.json {
            log::json_line(&json!({
                "event": "summary",
                "seconds": time.as_secs_f64(),
                "datagrams": counters.datagrams,
                "wire_bytes": counters.wire_bytes,
                "hosts_done": status.hosts_done,
                "hosts": status.hosts.iter().map(table::json).collect::<Vec<_>>(),
            }));
        }
    }
}
