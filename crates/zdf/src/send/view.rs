//! What the sender shows: messages, a live table, JSON events and metrics.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tracing::{debug, info, warn};
use zdf_proto::{Name, Publication, Rate, Rejected, Sender};

use super::advice::Advice;
use super::table;
use crate::log;
use crate::net::SendError;
use crate::service::metrics::SenderMetrics;
use crate::settings::SendSettings;

const LIVE_ROWS: usize = 16;
const FINAL_ROWS: usize = 100;
/// The speed that is shown is the mean over this long.
const SPEED_WINDOW: Duration = Duration::from_secs(1);
/// An error that stays away this long is logged again if it comes back.
const RECOVERY: Duration = Duration::from_secs(10);

pub(super) struct View<'a> {
    settings: &'a SendSettings,
    metrics: &'a SenderMetrics,
    live: ProgressBar,
    started: Instant,
    datagrams: u64,
    wire_bytes: u64,
    /// The time and the bytes sent at recent refreshes, oldest first.
    refreshed: VecDeque<(Instant, u64)>,
    advice: Advice,
    errors_logged: HashSet<String>,
    last_error: Option<Instant>,
}

impl<'a> View<'a> {
    pub(super) fn new(
        now: Instant,
        settings: &'a SendSettings,
        metrics: &'a SenderMetrics,
        report_port: u16,
    ) -> Self {
        let style = ProgressStyle::with_template("{msg}").expect("a valid template");
        let live = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Self {
            settings,
            metrics,
            live: log::bars().add(live),
            started: now,
            datagrams: 0,
            wire_bytes: 0,
            refreshed: [(now, 0)].into(),
            advice: Advice::new(settings, report_port),
            errors_logged: HashSet::new(),
            last_error: None,
        }
    }

    pub(super) fn published(&self, publication: &Publication) {
        let Publication { name, manifest, .. } = publication;
        let geometry = manifest.geometry();
        self.metrics.transfers.inc("published");
        info!("sending {name} ({})", HumanBytes(geometry.size()));
        debug!(
            "{name} has BLAKE3 hash {}, and is transfer {}",
            manifest.hash(),
            manifest.transfer()
        );
        if name
            .check_top_level(
                self.settings.shared.key.is_some() || self.settings.signing_key.is_some(),
            )
            .is_err()
        {
            warn!(
                "receivers will refuse {name}, as it begins with a dot\nuse --name, --key or --sign"
            );
        }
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

    pub(super) fn withdrawn(&self, name: &Name) {
        self.metrics.transfers.inc("withdrawn");
        debug!("{name} is off the air");
        if self.settings.shared.json {
            log::json_line(&json!({ "event": "withdrawn", "name": name.to_string() }));
        }
    }

    pub(super) fn count_sent(&mut self, now: Instant, datagrams: usize, wire_bytes: usize) {
        self.datagrams += datagrams as u64;
        self.wire_bytes += wire_bytes as u64;
        self.metrics.packets.inc_by(datagrams as u64);
        self.metrics.bytes.inc_by(wire_bytes as u64);
        if self.last_error.take_if(|at| now - *at > RECOVERY).is_some() {
            self.errors_logged.clear();
            info!("sending works again");
        }
    }

    pub(super) fn send_failed(&mut self, now: Instant, error: &SendError) {
        self.metrics.send_errors.inc();
        self.last_error = Some(now);
        if self.errors_logged.insert(error.to_string()) {
            warn!("{error}\nzdf-send keeps trying");
        }
    }

    pub(super) fn count_report(&self, from: SocketAddr, handled: Result<(), Rejected>) {
        match handled {
            Ok(()) => drop(self.metrics.reports.inc()),
            Err(reason) => {
                self.metrics.rejects.inc(reason.label());
                debug!("dropped a datagram from {from}: {reason}");
            }
        }
    }

    /// Returns a line for systemd.
    pub(super) fn refresh(&mut self, now: Instant, sender: &Sender, on_the_air: usize) -> String {
        self.advice.give(now, sender, on_the_air);
        let collecting = sender
            .hosts()
            .filter(|host| !host.done && !table::is_gone(now, host, sender.host_timeout()));
        let worst_loss = collecting.map(|host| host.loss).fold(0.0, f64::max);
        self.metrics.transfers_active.set(on_the_air as i64);
        self.metrics.rate.set(sender.rate().bits_per_second() as i64);
        self.metrics.loss.set(worst_loss);
        self.metrics.hosts.set(sender.hosts().len() as i64);
        self.metrics.hosts_done.set(sender.hosts_done() as i64);

        if !self.live.is_hidden() {
            let doing = if on_the_air == 0 { "nothing to send".into() } else { self.speed(now) };
            let (sent, tally) = (HumanBytes(self.wire_bytes), self.tally(sender));
            let hosts = table::lines(now, sender, LIVE_ROWS, log::usable_columns());
            self.live.set_message(log::fit(&format!("{sent} sent, {doing}\n{tally}{hosts}")));
        }
        format!("transfers on the air: {on_the_air}; {}", self.tally(sender))
    }

    fn speed(&mut self, now: Instant) -> String {
        while self.refreshed.get(1).is_some_and(|&(then, _)| now - then >= SPEED_WINDOW) {
            self.refreshed.pop_front();
        }
        self.refreshed.push_back((now, self.wire_bytes));
        let (then, bytes_then) = self.refreshed[0];
        match self.wire_bytes - bytes_then {
            0 => "none at present".into(),
            bytes => format!("now at {}", Rate::of(bytes, now - then)),
        }
    }

    fn tally(&self, sender: &Sender) -> String {
        let (known, done) = (sender.hosts().len(), sender.hosts_done());
        match (done, self.settings.receivers.map_or(known, |wanted| done.max(wanted as usize))) {
            (_, 0) => "no host has reported".into(),
            (0, 1) => "no host done".into(),
            (_, 1) => "1 host done".into(),
            (_, hosts) => format!("{done} of {hosts} hosts done"),
        }
    }

    /// Says who has the transfer and who does not.
    pub(super) fn conclude(self, sender: &Sender, fell_short: bool) {
        let (now, time) = (Instant::now(), self.started.elapsed());
        self.live.finish_and_clear();
        let (sent, rate) = (HumanBytes(self.wire_bytes), Rate::of(self.wire_bytes, time));
        let (tally, hosts) =
            (self.tally(sender), table::lines(now, sender, FINAL_ROWS, usize::MAX));
        if fell_short {
            tracing::error!("stopped with {tally}, after {sent} in {time:.1?}{hosts}");
        } else {
            info!("sent {sent} in {time:.1?} ({rate}); {tally}{hosts}");
        }
        if self.settings.shared.json {
            log::json_line(&json!({
                "event": "summary",
                "seconds": time.as_secs_f64(),
                "datagrams": self.datagrams,
                "wire_bytes": self.wire_bytes,
                "hosts_done": sender.hosts_done(),
                "hosts": sender.hosts().map(table::json).collect::<Vec<_>>(),
            }));
        }
    }
}
