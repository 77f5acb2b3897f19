//! zdf-recv: from settings to a running session.

mod coalescing;
mod session;
mod view;

use std::num::NonZeroUsize;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;
use std::time::Instant;

use clap::Parser;
use tracing::{debug, info, warn};
use zdf_proto::{HostId, Name, Receiver, ReceiverConfig};

use self::session::Session;
use self::view::View;
use crate::exit::{Exit, Failure};
use crate::net::{Interface, Mailbox};
use crate::runtime;
use crate::service::hook::Hooks;
use crate::service::metrics::ReceiverMetrics;
use crate::service::supervisor::{Supervisor, supervise};
use crate::settings::{RecvArgs, RecvSettings};
use crate::store::{Output, Policy};
use crate::subscription::Subscription;

const DAEMON_TRANSFERS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Four decode several gigabytes a second, and each takes tens of megabytes.
const MAX_DECODERS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

pub(crate) async fn main() -> Result<Exit, Failure> {
    let (args, metrics) = (RecvArgs::parse(), ReceiverMetrics::new());
    // A daemon's queued commands outlive a reload.
    let mut hooks = Hooks::new();
    let session = async |settings: &RecvSettings, supervisor: &mut Supervisor<_>| {
        let exit = receive(settings, supervisor, &metrics, &mut hooks).await?;
        if settings.daemon || exit != Exit::Done {
            return Ok(exit);
        }
        let commands = std::mem::replace(&mut hooks, Hooks::new()).finish();
        let failures = supervisor.unless_interrupted(commands).await;
        Ok(if failures == Some(0) { Exit::Done } else { Exit::Failed })
    };
    supervise(move || args.resolve(), Arc::clone(&metrics.registry), session).await
}

async fn receive(
    settings: &RecvSettings,
    supervisor: &mut Supervisor<RecvSettings>,
    metrics: &ReceiverMetrics,
    hooks: &mut Hooks,
) -> Result<Exit, Failure> {
    let policy = policy(settings);
    let authenticated = policy.authenticated;
    let output = Arc::new(match settings.writes_stdout() {
        true => Output::stdout(policy)?,
        false => Output::folder(&settings.output, policy)?,
    });
    let mailbox = Mailbox::open(&settings.shared.group)?;
    let subscription = Subscription::open(&settings.shared, settings.source, !settings.no_offload)?;
    if !authenticated {
        warn!(
            "the sender is not authenticated: anyone on this network can send files here\n\
             --key or --trust prevents that"
        );
    }
    supervisor.ready();

    let now = Instant::now();
    let config = receiver_config(settings, &output, subscription.socket().interface());
    let receiver = Receiver::new(now, config, Arc::clone(&output));
    let view = View::new(now, settings, metrics);
    Ok(Session::new(settings, receiver, output, subscription, mailbox, view, hooks)
        .run(supervisor)
        .await)
}

fn policy(settings: &RecvSettings) -> Policy {
    let (own, signed) = (settings.clone(), !settings.trusted_keys.is_empty());
    let wants = move |name: &Name| {
        let wanted = own.wants(name.as_bytes());
        match (wanted, own.daemon) {
            (true, _) => {}
            (false, true) => debug!("passing over {name}, which --only does not match"),
            (false, false) => info!("passing over {name}, which --only does not match"),
        }
        wanted
    };
    Policy {
        overwrite: settings.overwrite,
        daemon: settings.daemon,
        has_command: settings.exec.is_some(),
        authenticated: signed || settings.shared.key.is_some(),
        signed,
        wants: Box::new(wants),
    }
}

fn receiver_config(
    settings: &RecvSettings,
    output: &Output,
    interface: Option<&Interface>,
) -> ReceiverConfig {
    let host_name = nix::unistd::gethostname().unwrap_or_default().into_vec();
    // A restarted receiver must not count twice. Machines cloned from one image share all else, so
    // without an address the id is random; so it is for a pipe, where each run is a new copy.
    let place = match interface.filter(|_| !settings.writes_stdout()) {
        Some(interface) => interface.address.to_string(),
        None => rand::random::<u128>().to_string(),
    };
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    let facts = [&machine, &host_name, place.as_bytes(), output.path().as_os_str().as_bytes()];

    let mut config = ReceiverConfig::new(HostId::of(&facts));
    config.host_name = host_name;
    config.silent = settings.silent;
    config.key = settings.shared.key.clone();
    config.trusted = settings.trusted_keys.clone();
    config.max_size = settings.max_size;
    config.overhead = settings.overhead;
    config.decoders = runtime::cores().min(MAX_DECODERS);
    if settings.daemon {
        config.transfers = DAEMON_TRANSFERS;
    }
    config
}
