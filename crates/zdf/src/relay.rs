//! `zdf relay`: from settings to a running relay, and what it shows.

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tracing::{info, warn};
use zdf_engine::{Event, Relay, RelayCounters, RelayStatus, Warning};

use crate::exit::{Exit, Failure};
use crate::service::metrics::RelayMetrics;
use crate::service::supervisor::{Supervisor, supervise};
use crate::settings::{RelayArgs, RelaySettings};
use crate::status::Posting;
use crate::{advice, listen, log};

/// Each host takes a socket and a port, and Linux has some 28,000 ports to hand out.
const MAX_HOSTS: u64 = 16_384;
/// For the streams' sockets, the clients of `--metrics` and the like.
const OTHER_FILES: u64 = 200;

pub(crate) async fn run(args: RelayArgs) -> Result<Exit, Failure> {
    let metrics = RelayMetrics::new();
    let session = async |settings: &RelaySettings, supervisor: &mut Supervisor<_>| {
        relay(settings, supervisor, &metrics).await
    };
    supervise(move || args.resolve(), Arc::clone(&metrics.registry), session).await
}

async fn relay(
    settings: &RelaySettings,
    supervisor: &mut Supervisor<RelaySettings>,
    metrics: &RelayMetrics,
) -> Result<Exit, Failure> {
    let [(from, from_interface), (to, to_interface)] = settings.sides();
    supervisor.board.post(&to, Posting::Relay(None));
    let mut relay = Relay::builder(from.clone(), to.clone())
        .from_interface(from_interface)
        .to_interface(to_interface)
        .source(settings.source)
        .ttl(settings.ttl)
        .dscp(settings.dscp)
        .offload(!settings.no_offload)
        .max_hosts(make_room_for_hosts())
        .start()
        .await?;
    supervisor.ready();

    let mut counted = RelayCounters::default();
    loop {
        let event = tokio::select! {
            biased;
            _ = supervisor.interruption() => {
                relay.cancel();
                continue;
            }
            event = relay.next_event() => event,
        };
        match event {
            Some(Event::SocketOpened(interface)) => info!("relaying to {to} on {interface}"),
            // It hears every interface then, whichever one the engine names.
            Some(Event::Listening { .. }) if from.address().is_unspecified() => {
                info!("listening to {from}");
                if settings.json {
                    let group = from.to_string();
                    log::json_line(
                        &json!({ "event": "listening", "group": group, "interface": "" }),
                    );
                }
            }
            Some(Event::Warning(Warning::CannotSend(error))) => warn!("{error}"),
            Some(Event::Relaying(sender)) => {
                info!("passing on what {sender} sends");
                if settings.json {
                    log::json_line(&json!({ "event": "relaying", "sender": sender }));
                }
            }
            // Between transfers a relay hears nothing, and the diagnosis is in a receiver's terms.
            Some(Event::Warning(Warning::Silence(_))) => info!("nothing is arriving at {from}"),
            Some(Event::Warning(warning)) => advice::warn(&warning),
            Some(Event::RelayStatus(status)) => {
                count(metrics, &status, &mut counted);
                supervisor.pulse(&format!("senders: {}; hosts: {}", status.senders, status.hosts));
                supervisor.board.post(&to, Posting::Relay(Some(status)));
            }
            Some(event) => listen::show_membership(event, settings.json),
            None => return Ok(relay.wait().await.map(|_| Exit::Done)?),
        }
    }
}

/// Raises the limit on open files if it may, and returns how many hosts fit within it.
fn make_room_for_hosts() -> usize {
    let (Rlimit { current, maximum }, wanted) =
        (getrlimit(Resource::Nofile), MAX_HOSTS + OTHER_FILES);
    let raised = maximum.unwrap_or(wanted).min(wanted);
    if current.is_some_and(|current| current < raised) {
        // A sandbox may forbid it, and the present limit then stands.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum });
    }
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted);
    limit.saturating_sub(OTHER_FILES).max(limit / 4) as usize
}

/// The metrics outlast a reload, and the engine's totals do not.
fn count(metrics: &RelayMetrics, status: &RelayStatus, counted: &mut RelayCounters) {
    let (now, before) = (&status.counters, std::mem::replace(counted, status.counters.clone()));
    metrics.bytes.inc_by(now.bytes - before.bytes);
    metrics.packets.inc_by(now.datagrams - before.datagrams);
    metrics.drops.inc_by(now.dropped - before.dropped);
    metrics.reports.inc_by(now.reports - before.reports);
    metrics.rejects.add_growth(&before.rejected, &now.rejected);
    metrics.senders.set(status.senders as i64);
    metrics.hosts.set(status.hosts as i64);
}
