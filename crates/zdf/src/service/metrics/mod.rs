//! `--metrics`: what is counted, under which names.
//!
//! An update is an atomic operation, so callers count whether or not anything is served. Every
//! label value is a `&'static str`, so nothing from the wire can add a series.

mod endpoint;
mod routes;
mod server;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::routes::Routes;
pub(crate) use self::server::BindError;

/// Fine around the 1–2% that large blocks need, coarse where only tiny ones land.
const OVERHEAD_BUCKETS: [f64; 10] = [0.0, 0.005, 0.01, 0.015, 0.02, 0.04, 0.08, 0.16, 0.5, 1.0];

type FloatGauge = Gauge<f64, AtomicU64>;
type Totals = BTreeMap<&'static str, u64>;

/// The metrics of zdf-send. Clones share their values.
#[derive(Clone)]
pub(crate) struct SenderMetrics {
    pub(crate) bytes: Counter,
    pub(crate) packets: Counter,
    pub(crate) send_errors: Counter,
    pub(crate) reports: Counter,
    pub(crate) rejects: Tally,
    pub(crate) transfers: Tally,
    pub(crate) transfers_active: Gauge,
    pub(crate) rate: Gauge,
    pub(crate) loss: FloatGauge,
    pub(crate) hosts: Gauge,
    pub(crate) hosts_done: Gauge,
    pub(crate) hosts_behind: Gauge,
    pub(crate) hosts_quiet: Gauge,
    pub(crate) registry: Arc<Registry>,
}

impl SenderMetrics {
    pub(crate) fn new() -> Self {
        let mut all = Registrar(Registry::with_prefix("zdf_send"));
        Self {
            bytes: all.add("bytes", "Bytes sent"),
            packets: all.add("packets", "Datagrams sent"),
            send_errors: all.add("errors", "Sends that the kernel refused"),
            reports: all.add("reports", "Reports accepted from receivers"),
            rejects: all.tally("rejects", "reason", "Datagrams rejected"),
            transfers: all.tally("transfers", "outcome", "Transfers, by what became of them"),
            transfers_active: all.add("transfers_active", "Transfers on the air"),
            rate: all.add("rate_bits_per_second", "The rate that the sender is pacing to"),
            loss: all.add("loss_ratio", "The highest loss that a host reports"),
            hosts: all.add("hosts", "Hosts that have reported"),
            hosts_done: all.add("hosts_done", "Hosts that have reported a verified copy"),
            hosts_behind: all
                .add("hosts_behind", "Hosts that lack something and are not receiving"),
            hosts_quiet: all.add("hosts_quiet", "Hosts that have stopped reporting"),
            registry: Arc::new(all.0),
        }
    }
}

/// The metrics of zdf-recv. Clones share their values.
#[derive(Clone)]
pub(crate) struct ReceiverMetrics {
    pub(crate) bytes: Counter,
    pub(crate) packets: Counter,
    pub(crate) packets_lost: Counter,
    pub(crate) socket_drops: Counter,
    pub(crate) rejects: Tally,
    pub(crate) transfers: Tally,
    pub(crate) transfers_active: Gauge,
    pub(crate) transfers_stalled: Gauge,
    pub(crate) transfers_missed: Gauge,
    pub(crate) unheard_entries: Gauge,
    pub(crate) silence: Gauge,
    pub(crate) delivered_bytes: Counter,
    pub(crate) reused_bytes: Counter,
    pub(crate) overhead: Histogram,
    pub(crate) decode_seconds: Histogram,
    pub(crate) registry: Arc<Registry>,
}

impl ReceiverMetrics {
    pub(crate) fn new() -> Self {
        let mut all = Registrar(Registry::with_prefix("zdf_recv"));
        Self {
            bytes: all.add("bytes", "Bytes received"),
            packets: all.add("packets", "Datagrams received"),
            packets_lost: all.add("packets_lost", "Datagrams that were sent but never read"),
            socket_drops: all.add("socket_drops", "Drops by the kernel for want of buffer space"),
            rejects: all.tally("rejects", "reason", "Datagrams rejected"),
            transfers: all.tally("transfers", "outcome", "Transfers, by what became of them"),
            transfers_active: all.add("transfers_active", "Transfers being received"),
            transfers_stalled: all.add("transfers_stalled", "Transfers that have stopped arriving"),
            transfers_missed: all.add("transfers_missed", "Transfers that are still missed"),
            unheard_entries: all.add("unheard_entries", "Entries of journals that were not heard"),
            silence: all.add("silence", "1 while a sender that should be heard is not"),
            delivered_bytes: all.add("delivered_bytes", "Bytes verified and delivered"),
            reused_bytes: all.add("reused_bytes", "Delivered bytes that this host had already"),
            overhead: all.register(
                "overhead_ratio",
                "Packets needed beyond the source packets, as a share of them",
                Histogram::new(OVERHEAD_BUCKETS),
            ),
            decode_seconds: all.register(
                "decode_seconds",
                "Time taken to decode a block",
                Histogram::new(exponential_buckets(0.000_25, 4.0, 8)),
            ),
            registry: Arc::new(all.0),
        }
    }
}

/// The metrics of `zdf relay`.
pub(crate) struct RelayMetrics {
    pub(crate) bytes: Counter,
    pub(crate) packets: Counter,
    pub(crate) drops: Counter,
    pub(crate) reports: Counter,
    pub(crate) rejects: Tally,
    pub(crate) senders: Gauge,
    pub(crate) hosts: Gauge,
    pub(crate) registry: Arc<Registry>,
}

impl RelayMetrics {
    pub(crate) fn new() -> Self {
        let mut all = Registrar(Registry::with_prefix("zdf_relay"));
        Self {
            bytes: all.add("bytes", "Bytes passed on"),
            packets: all.add("packets", "Datagrams passed on"),
            drops: all.add("drops", "Datagrams that came faster than they could leave"),
            reports: all.add("reports", "Reports passed back"),
            rejects: all.tally("rejects", "reason", "Datagrams rejected"),
            senders: all.add("senders", "Senders heard in the last minute"),
            hosts: all.add("hosts", "Hosts that have reported in the last five minutes"),
            registry: Arc::new(all.0),
        }
    }
}

/// Counters that differ in one label.
#[derive(Clone)]
pub(crate) struct Tally {
    label: &'static str,
    counters: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Tally {
    /// Counts one more under `value`.
    pub(crate) fn inc(&self, value: &'static str) {
        self.inc_by(value, 1);
    }

    /// Counts `count` more under `value`. Zero makes a series appear before its first event.
    pub(crate) fn inc_by(&self, value: &'static str, count: u64) {
        self.counters.get_or_create(&[(self.label, value)]).inc_by(count);
    }

    /// Counts what a set of totals has grown by.
    pub(crate) fn add_growth(&self, before: &Totals, now: &Totals) {
        for (value, total) in now {
            self.inc_by(value, total - before.get(value).unwrap_or(&0));
        }
    }
}

struct Registrar(Registry);

impl Registrar {
    fn register<M: Metric + Clone>(&mut self, name: &str, help: &str, metric: M) -> M {
        self.0.register(name, help, metric.clone());
        metric
    }

    fn add<M: Metric + Clone + Default>(&mut self, name: &str, help: &str) -> M {
        self.register(name, help, M::default())
    }

    fn tally(&mut self, name: &str, label: &'static str, help: &str) -> Tally {
        Tally { label, counters: self.add(name, help) }
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text::encode;

    use super::*;

    #[test]
    fn updates_appear_under_their_names() {
        let (sender, receiver) = (SenderMetrics::new(), ReceiverMetrics::new());
        sender.clone().bytes.inc_by(1500);
        sender.loss.set(0.25);
        receiver.rejects.inc("checksum");
        receiver.rejects.inc("checksum");
        receiver.overhead.observe(0.012);

        let mut text = String::new();
        encode(&mut text, &sender.registry).unwrap();
        encode(&mut text, &receiver.registry).unwrap();
        for line in [
            "zdf_send_bytes_total 1500",
            "zdf_send_loss_ratio 0.25",
            "zdf_recv_rejects_total{reason=\"checksum\"} 2",
            "zdf_recv_overhead_ratio_bucket{le=\"0.01\"} 0",
            "zdf_recv_overhead_ratio_bucket{le=\"0.015\"} 1",
        ] {
            assert!(text.lines().any(|found| found == line), "no {line} in:\n{text}");
        }
    }
}
