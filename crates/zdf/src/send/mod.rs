//! zdf-send: from settings to a running session.

mod advice;
mod cache;
mod config;
mod feed;
mod pipeline;
mod session;
mod table;
mod view;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use tracing::{error, info, warn};
use zdf_proto::Sender;

use self::config::sender_config;
use self::feed::{Feed, Preparation};
use self::session::{Session, Stopped};
use self::view::View;
use crate::exit::{Exit, Failure};
use crate::keyfile::shown;
use crate::net::{SendOptions, SendSocket};
use crate::service::metrics::SenderMetrics;
use crate::service::supervisor::{Interruption, Supervisor, supervise};
use crate::service::watch::Watcher;
use crate::settings::{SendArgs, SendSettings};
use crate::source::{Coding, Filter, History, ScanOptions, Scanned, Source};
use crate::{log, runtime};

const INTERFACE_POLL: Duration = Duration::from_millis(250);

pub(crate) async fn main() -> Result<Exit, Failure> {
    let (args, metrics) = (parse_arguments(), SenderMetrics::new());
    // Standard input can be read only once, however often the settings are reloaded.
    let mut stdin = None;
    let history = Arc::new(History::new(history_folder()));
    let session = async |settings: &SendSettings, supervisor: &mut Supervisor<_>| {
        send(settings, supervisor, &metrics, &history, &mut stdin).await
    };
    supervise(move || args.resolve(), Arc::clone(&metrics.registry), session).await
}

/// Exits on a mistake. Users of cp and scp expect that a folder needs a flag.
fn parse_arguments() -> SendArgs {
    SendArgs::try_parse().unwrap_or_else(|mut error| {
        let flag = error.get(ContextKind::InvalidArg).map(ToString::to_string);
        if error.kind() == ErrorKind::UnknownArgument
            && matches!(flag.as_deref(), Some("-r" | "-R" | "--recursive"))
        {
            let hint = "folders need no flag: `zdf-send DIR` sends DIR with all that is in it";
            error.remove(ContextKind::SuggestedArg);
            error.remove(ContextKind::Usage);
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![hint.into()]));
        }
        error.exit()
    })
}

/// Where the XDG Base Directory Specification puts state. It has relative paths ignored.
fn history_folder() -> Option<PathBuf> {
    let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = std::env::home_dir().map(|home| home.join(".local/state"));
    let state = given.into_iter().chain(usual).find(|path| path.is_absolute());
    state.map(|state| state.join("zdf/versions"))
}

fn scan_options(settings: &SendSettings) -> ScanOptions {
    ScanOptions {
        filter: Filter::new(&settings.exclude),
        skip_unreadable: settings.skip_unreadable,
    }
}

enum Content {
    Fixed(Arc<Scanned>),
    Watched(Watcher),
}

async fn send(
    settings: &SendSettings,
    supervisor: &mut Supervisor<SendSettings>,
    metrics: &SenderMetrics,
    history: &Arc<History>,
    stdin: &mut Option<Arc<Scanned>>,
) -> Result<Exit, Failure> {
    let interrupted = Ok(if settings.receivers.is_some() { Exit::Failed } else { Exit::Done });
    let Some(content) = supervisor.unless_interrupted(find_content(settings, stdin)).await else {
        return interrupted;
    };
    let content = content?;
    let first_try = match SendSocket::open(socket_options(settings)) {
        Err(error) if !error.is_transient() => return Err(error.into()),
        first_try => first_try,
    };
    supervisor.ready();
    let waiting_since = Instant::now();
    let socket = match first_try {
        Ok(socket) => socket,
        Err(error) => {
            warn!("{error}\nzdf-send waits for it");
            supervisor.status("waiting for the network");
            let wait =
                tokio::time::timeout(settings.duration.unwrap_or(Duration::MAX), reopen(settings));
            match supervisor.unless_interrupted(wait).await {
                Some(Ok(socket)) => socket?,
                Some(Err(_)) => {
                    error!("the network did not come up within --duration, and nothing was sent");
                    return Ok(Exit::TimedOut);
                }
                None => return interrupted,
            }
        }
    };
    let time_left = settings.duration.map(|time| time.saturating_sub(waiting_since.elapsed()));
    info!("sending to {} on {}", settings.shared.group, socket.interface());

    let config = sender_config(settings, &socket);
    let coding =
        Coding { profile: settings.profile, link: config.link, sealed: config.key.is_some() };
    let feed = match content {
        Content::Watched(watcher) => {
            let (folder, options) = (settings.paths[0].clone(), scan_options(settings));
            Feed::folder(
                watcher,
                Preparation { folder, options, coding, history: Arc::clone(history) },
            )
        }
        Content::Fixed(scanned) => {
            match supervisor.unless_interrupted(hash(scanned, coding, Arc::clone(history))).await {
                Some(source) => Feed::fixed(source?),
                None => return interrupted,
            }
        }
    };

    let now = Instant::now();
    let view = View::new(now, settings, metrics, socket.mailbox().port());
    let mut session = Session::new(Sender::new(now, config), socket, feed, view);
    let deadline = time_left.and_then(|time| now.checked_add(time));
    let stopped = session.run(deadline, settings.receivers, supervisor).await?;
    let unsent = matches!(stopped, Stopped::TimeUp)
        && session.is_failing()
        && (settings.redundancy.is_some() || !session.has_sent_a_copy());
    let fell_short =
        settings.receivers.is_some_and(|wanted| session.sender.hosts_done() < wanted as usize);
    if !matches!(stopped, Stopped::Interrupted(Interruption::Reload)) {
        session.view.conclude(&session.sender, fell_short);
    }
    if unsent {
        error!(
            "datagrams could not leave this host when --duration ended, and too little was sent"
        );
        return Ok(Exit::TimedOut);
    }
    match stopped {
        _ if !fell_short => Ok(Exit::Done),
        Stopped::Interrupted(_) => interrupted,
        Stopped::Ended | Stopped::TimeUp => Ok(Exit::TimedOut),
    }
}

async fn find_content(
    settings: &SendSettings,
    stdin: &mut Option<Arc<Scanned>>,
) -> Result<Content, Failure> {
    let (paths, name) = (settings.paths.clone(), settings.name.clone());
    let options = scan_options(settings);
    if settings.watch {
        let failed = |cause| Failure::Path { action: "watch", path: paths[0].clone(), cause };
        let watcher = Watcher::new(&paths[0], options.filter).map_err(failed)?;
        info!("watching {}", shown(&paths[0]));
        return Ok(Content::Watched(watcher));
    }
    if !settings.reads_stdin() {
        let scanned =
            runtime::blocking(move || Scanned::paths(&paths, name.as_deref(), &options)).await?;
        return Ok(Content::Fixed(scanned.into()));
    }
    let scanned = match stdin.take() {
        Some(scanned) => scanned,
        None => {
            info!(
                "spooling standard input in {}; sending starts at its end",
                shown(&std::env::temp_dir())
            );
            runtime::blocking(move || Scanned::stdin(&name.unwrap_or_default())).await?.into()
        }
    };
    Ok(Content::Fixed(Arc::clone(stdin.insert(scanned))))
}

async fn hash(
    scanned: Arc<Scanned>,
    coding: Coding,
    history: Arc<History>,
) -> Result<Source, Failure> {
    let bar = log::byte_bar(format!("hashing {}", scanned.name()), scanned.len());
    // The work holds the bar weakly, so it stops when this future is dropped.
    let weak = bar.downgrade();
    let progress = move |bytes| {
        weak.upgrade().map_or(ControlFlow::Break(()), |bar| {
            bar.inc(bytes as u64);
            ControlFlow::Continue(())
        })
    };
    Ok(runtime::blocking(move || Source::hash(scanned, coding, &history, progress)).await?)
}

fn socket_options(settings: &SendSettings) -> SendOptions {
    SendOptions {
        group: settings.shared.group.clone(),
        interface: settings.shared.interface.clone(),
        ttl: settings.ttl,
        dscp: settings.dscp,
        offload: !settings.no_offload,
    }
}

async fn reopen(settings: &SendSettings) -> Result<SendSocket, Failure> {
    loop {
        tokio::time::sleep(INTERFACE_POLL).await;
        match SendSocket::open(socket_options(settings)) {
            Err(error) if error.is_transient() => {}
            result => return Ok(result?),
        }
    }
}
