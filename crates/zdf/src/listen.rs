//! `zdf listen`: what is on the air, or why nothing is.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use serde_json::json;
use zdf_proto::{Monitor, Sighting, Traffic, escaped};

use crate::exit::{Exit, Failure};
use crate::log;
use crate::service::signals::Signals;
use crate::settings::ListenSettings;
use crate::subscription::Subscription;

const INTERVAL: Duration = Duration::from_secs(1);

pub(crate) async fn run(settings: ListenSettings) -> Result<Exit, Failure> {
    let (shared, json) = (&settings.shared, settings.shared.json);
    log::init(shared.quiet, shared.verbose);
    shared.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut signals = Signals::new(false).map_err(Failure::system("listen for signals"))?;
    let mut subscription = Subscription::open(shared, settings.source, true)?;
    let mut monitor = Monitor::new(shared.key.clone());

    let mut ticks = tokio::time::interval(INTERVAL);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut end = std::pin::pin!(tokio::time::sleep(settings.duration.unwrap_or(Duration::MAX)));
    while !log::output_has_ended() {
        tokio::select! {
            biased;
            _ = signals.next() => break,
            _ = ticks.tick() => {
                subscription.tend(Instant::now());
                monitor.take_traffic(Instant::now()).into_iter().for_each(|traffic| show_traffic(traffic, json));
            }
            () = &mut end => break,
            () = subscription.socket().readable() => {
                let now = Instant::now();
                subscription.read(now, |from, datagram| {
                    monitor.handle(now, from, datagram)?.inspect(|sighting| show_transfer(from, sighting, json));
                    Ok(())
                });
                monitor.take_idle_senders().into_iter().for_each(|sender| show_idle(sender, json));
            }
        }
    }
    monitor
        .take_traffic(Instant::now())
        .into_iter()
        .for_each(|traffic| show_traffic(traffic, json));
    subscription.diagnose_any_silence();
    Ok(Exit::Done)
}

fn show_transfer(sender: SocketAddr, sighting: &Sighting, json: bool) {
    let (name, bytes, signed) =
        (escaped(&sighting.name).to_string(), sighting.bytes, sighting.signed);
    if json {
        log::json_line(
            &json!({ "event": "transfer", "name": name, "bytes": bytes, "signed": signed, "sender": sender }),
        );
    } else {
        let signature = if signed { ", signed" } else { "" };
        log::line(format_args!("{sender} offers {name} ({}{signature})", HumanBytes(bytes)));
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
