//! zdf-recv: from settings to a running session.

mod coalescing;
mod host;
mod receipts;
mod session;
mod single_run;
mod view;

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use tracing::{debug, info, warn};
use zdf_proto::{Name, Receiver, ReceiverConfig};

use self::receipts::Receipts;
use self::session::Session;
use self::view::View;
use crate::exit::{Exit, Failure};
use crate::keyfile::shown;
use crate::net::Mailbox;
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
    let (args, metrics) = (RecvArgs::parse_or_exit(), ReceiverMetrics::new());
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
    let mut config = receiver_config(settings);
    let output = Arc::new(open_output(settings, policy(settings, &config))?);
    if settings.next {
        config.pass_over = Receipts::of(output.path()).read()?;
    }
    let mailbox = Mailbox::open(&settings.shared.group)?;
    let subscription = Subscription::open(&settings.shared, settings.source, !settings.no_offload)?;
    if !config.is_authenticated() {
        warn!(
            "the sender is not authenticated: anyone on this network can send files here\n\
             --key or --trust prevents that"
        );
    }
    supervisor.ready();

    let now = Instant::now();
    let receiver = Receiver::new(now, config, Arc::clone(&output));
    let view = View::new(now, settings, metrics);
    Ok(Session::new(settings, receiver, output, subscription, mailbox, view, hooks)
        .run(supervisor)
        .await)
}

fn open_output(settings: &RecvSettings, policy: Policy) -> Result<Output, Failure> {
    if settings.writes_stdout() {
        return Ok(Output::stdout(policy)?);
    }
    let (path, existed) = (&settings.output, settings.output.exists());
    if path.is_file() {
        warn!("--output names a folder, and {} is a file\n{}", shown(path), file_hint(path));
    }
    let output = Output::folder(path, policy)?.with_max_size(settings.max_size);
    if !existed && looks_like_a_file(path) {
        warn!("created the folder {}, to deliver into\n{}", shown(path), file_hint(path));
    } else if !existed {
        info!("created the folder {}", shown(path));
    }
    Ok(output)
}

/// As `out.iso` does, where `out.iso/`, `conf.d` and `release-1.2` do not.
fn looks_like_a_file(path: &Path) -> bool {
    let is_a_type = |extension: &str| extension != "d" && extension.contains(char::is_alphabetic);
    path.extension().and_then(|it| it.to_str()).is_some_and(is_a_type)
        && !path.as_os_str().as_encoded_bytes().ends_with(b"/")
}

fn file_hint(path: &Path) -> String {
    format!("to receive one file under a name of your own, use: --output - > {}", shown(path))
}

fn policy(settings: &RecvSettings, config: &ReceiverConfig) -> Policy {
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
        authenticated: config.is_authenticated(),
        signed,
        wants: Box::new(wants),
    }
}

fn receiver_config(settings: &RecvSettings) -> ReceiverConfig {
    // The session sets the real id before the first report.
    let mut config = ReceiverConfig::new(host::random_id());
    config.host_name = host::name();
    config.single_transfer = !settings.daemon;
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
