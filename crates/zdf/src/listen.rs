//! `zdf listen`: what is on the air, or why nothing is.

use std::net::SocketAddr;
use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::json;
use tracing::{debug, info, warn};
use zdf_engine::{Event, Monitor, Sighting, Traffic, escaped};

use crate::exit::{Exit, Failure};
use crate::service::signals::Signals;
use crate::settings::ListenSettings;
use crate::{advice, log};

pub(crate) async fn run(settings: ListenSettings) -> Result<Exit, Failure> {
    let (shared, json) = (&settings.shared, settings.shared.json);
    log::init(shared.quiet, shared.verbose);
    shared.warnings().iter().for_each(|warning| warn!("{warning}"));
    let mut signals = Signals::new(false).map_err(Failure::system("listen for signals"))?;
    let mut monitor = Monitor::builder()
        .group(shared.group.clone())
        .interface(shared.interface.clone())
        .source(settings.source)
        .key(shared.key.clone())
        .start()
        .await?;

    let mut end = std::pin::pin!(tokio::time::sleep(settings.duration.unwrap_or(Duration::MAX)));
    while !log::output_has_ended() {
        tokio::select! {
            _ = signals.next() => break,
            () = &mut end => break,
            event = monitor.next_event() => match event {
                Some(event) => show(event, json),
                None => break,
            },
        }
    }
    monitor.cancel();
    while let Some(event) = monitor.next_event().await {
        show(event, json);
    }
    Ok(monitor.wait().await.map(|_| Exit::Done)?)
}

fn show(event: Event, json: bool) {
    match event {
        Event::Sighted { sender, sighting, .. } => show_transfer(sender, &sighting, json),
        Event::SenderIdle(sender) => show_idle(sender, json),
        Event::Traffic(traffic) => show_traffic(traffic, json),
        event => show_membership(event, json),
    }
}

/// Shows what any member of a group has to tell, a receiver too.
pub(crate) fn show_membership(event: Event, json: bool) {
    match event {
        Event::Warning(warning) => advice::warn(&warning),
        Event::Lagged(count) => warn!("too many events at once; {count} not shown"),
        Event::DatagramsArriving => info!("datagrams are arriving now"),
        Event::Listening { group, interface, buffer, .. } => {
            info!("listening to {group} on {interface}");
            debug!("the receive buffer is {} KiB", buffer.bytes >> 10);
            if json {
                let (group, interface) = (group.to_string(), interface.name);
                log::json_line(
                    &json!({ "event": "listening", "group": group, "interface": interface }),
                );
            }
        }
        _ => {}
    }
}

fn show_transfer(sender: SocketAddr, sighting: &Sighting, json: bool) {
    let (name, bytes, signed) =
        (escaped(&sighting.name).to_string(), sighting.bytes, sighting.signed);
    if json {
        log::json_line(
            &json!({ "event": "transfer", "name": name, "bytes": bytes, "signed": signed, "stream": sighting.stream, "sender": sender }),
        );
    } else {
        let signature = if signed { ", signed" } else { "" };
        let length = match (sighting.stream, bytes) {
            (true, 0) => "a stream".into(),
            (true, _) => format!("a stream of {}", HumanBytes(bytes)),
            (false, _) => HumanBytes(bytes).to_string(),
        };
        log::line(format_args!("{sender} offers {name} ({length}{signature})"));
    }
}

fn show_idle(sender: SocketAddr, json: bool) {
    if json {
        log::json_line(&json!({ "event": "idle", "sender": sender }));
    } else {
        log::line(format_args!("{sender} is running, and has nothing to send for now"));
    }
}

fn show_traffic(Traffic { sender, rate, loss, .. }: Traffic, json: bool) {
    if json {
        log::json_line(
            &json!({ "event": "sender", "address": sender, "rate": rate.bits_per_second(), "loss": loss }),
        );
    } else {
        log::line(format_args!("{sender} arrives at {rate}, with {:.1}% lost", 100.0 * loss));
    }
}
