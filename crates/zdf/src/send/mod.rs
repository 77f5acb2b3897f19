//! zdf-send: from settings to a running sender, and from its ending to an exit status.

mod table;
mod view;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use tracing::{error, info};
use zdf_engine::internal::shown;
use zdf_engine::{Ending, Error, Event, History, Sender, SenderBuilder, Spooled};

use self::view::View;
use crate::exit::{Exit, Failure};
use crate::runtime;
use crate::service::metrics::SenderMetrics;
use crate::service::supervisor::{Interruption, Supervisor, supervise};
use crate::settings::{SendArgs, SendSettings};
use crate::status::{Goal, Posting};

/// What a stream from standard input is called without `--name`.
const STREAM_NAME: &str = "stream";

/// What outlasts a reload of the settings.
struct Lasting {
    history: Arc<History>,
    /// Standard input can be read only once.
    stdin: Option<Spooled>,
}

pub(crate) async fn main(arguments: Vec<OsString>) -> Result<Exit, Failure> {
    let (args, metrics) = (parse(arguments), SenderMetrics::new());
    let registry = Arc::clone(&metrics.registry);
    let history = Arc::new(History::new(history_folder()));
    let mut lasting = Lasting { history, stdin: None };
    let session = async |settings: &SendSettings, supervisor: &mut Supervisor<_>| {
        send(settings, supervisor, &metrics, start(settings, &mut lasting), |_| ()).await
    };
    supervise(move || args.resolve(), registry, session).await
}

/// Runs a sender for another command line, whose settings never change. `complete` says what to send.
pub(crate) async fn once(
    settings: SendSettings,
    complete: impl FnOnce(SenderBuilder) -> Result<SenderBuilder, Failure>,
    observe: impl Fn(&Event),
) -> Result<Exit, Failure> {
    let (metrics, mut builder) = (SenderMetrics::new(), Some(complete(builder(&settings))?));
    let session = async |settings: &SendSettings, supervisor: &mut Supervisor<_>| {
        let builder = builder.take().expect("only new settings start another session");
        send(settings, supervisor, &metrics, builder.start(), &observe).await
    };
    supervise(move || Ok(settings.clone()), Arc::clone(&metrics.registry), session).await
}

/// Exits on a mistake. Users of cp and scp expect that a folder needs a flag.
fn parse(arguments: Vec<OsString>) -> SendArgs {
    SendArgs::try_parse_from(arguments).unwrap_or_else(|mut error| {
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

async fn send(
    settings: &SendSettings,
    supervisor: &mut Supervisor<SendSettings>,
    metrics: &SenderMetrics,
    start: impl Future<Output = Result<Sender, Error>>,
    observe: impl Fn(&Event),
) -> Result<Exit, Failure> {
    let has_an_end = settings.receivers.is_some() || settings.stream;
    let interrupted = Ok(if has_an_end { Exit::Failed } else { Exit::Done });
    supervisor.set_streaming(settings.stream);
    supervisor.board.post(&settings.shared.group, Posting::Sender(None, Goal::of(settings)));
    let Some(started) = supervisor.unless_interrupted(start).await else {
        return interrupted;
    };
    let (mut sender, mut view) = (started?, View::new(settings, metrics));
    supervisor.ready();

    let mut interruption = None;
    loop {
        tokio::select! {
                    biased;
                    why = supervisor.interruption() => {
                        interruption = Some(why);
                        sender.cancel();
                    }
                    event = sender.next_event() => match event {
                        Some(event) => {
        observe(&event);
        view.show(event, supervisor);
        }
                        None => break,
                    },
                }
    }
    let (status, ending) = (sender.status(), sender.wait().await?);
    let hosts_done = status.as_ref().map_or(0, |status| status.hosts_done);
    let fell_short = match settings.stream {
        true => !matches!(ending, Ending::Delivered | Ending::Spent),
        false => settings.receivers.is_some_and(|wanted| hosts_done < wanted as usize),
    };
    if let Some(status) = status.filter(|_| interruption != Some(Interruption::Reload)) {
        view.conclude(&status, fell_short);
    }
    let unsent = match ending {
        Ending::NoNetwork => "the network did not come up within --duration, and nothing was sent",
        Ending::Blocked => {
            "datagrams could not leave this host when --duration ended, and too little was sent"
        }
        _ if !fell_short => return Ok(Exit::Done),
        Ending::Cancelled => return interrupted,
        Ending::LeftBehind { .. } => return Ok(Exit::Failed),
        _ => return Ok(Exit::TimedOut),
    };
    error!("{unsent}");
    Ok(Exit::TimedOut)
}

async fn start(settings: &SendSettings, lasting: &mut Lasting) -> Result<Sender, Error> {
    let builder = builder(settings).history(Arc::clone(&lasting.history));
    if settings.watch {
        let sender = builder.watch(&settings.paths[0]).start().await?;
        info!("watching {}", shown(&settings.paths[0]));
        Ok(sender)
    } else if settings.stream && settings.reads_stdin() {
        let stdin = std::io::stdin().as_fd().try_clone_to_owned().map_err(Error::Start)?;
        let name = settings.name.clone().unwrap_or_else(|| STREAM_NAME.into());
        builder.stream_pipe(stdin).name(name).start().await
    } else if settings.stream {
        builder.stream_path(&settings.paths[0]).start().await
    } else if settings.reads_stdin() {
        builder.spooled(spool_stdin(settings, &mut lasting.stdin).await?).start().await
    } else {
        builder.paths(&settings.paths).start().await
    }
}

async fn spool_stdin(
    settings: &SendSettings,
    kept: &mut Option<Spooled>,
) -> Result<Spooled, Error> {
    if let Some(spooled) = kept {
        return Ok(spooled.clone());
    }
    let (folder, name) = (std::env::temp_dir(), settings.name.clone().unwrap_or_default());
    info!(
        "spooling standard input in {}; sending starts at its end, unlike with --stream",
        shown(&folder)
    );
    let spooled = runtime::blocking(move || Spooled::read(name, std::io::stdin().lock())).await?;
    Ok(kept.insert(spooled).clone())
}

/// All but what to send.
fn builder(settings: &SendSettings) -> SenderBuilder {
    Sender::builder()
        .name(settings.name.clone())
        .exclude(&settings.exclude)
        .skip_unreadable(settings.skip_unreadable)
        .compress(settings.compress)
        .group(settings.shared.group.clone())
        .interface(settings.shared.interface.clone())
        .relays(settings.relay.clone())
        .journal(settings.journal.clone())
        .sent(settings.sent.clone())
        .ttl(settings.ttl)
        .dscp(settings.dscp)
        .mtu(settings.mtu)
        .offload(!settings.no_offload)
        .profile(settings.profile)
        .rate(settings.rate)
        .min_rate(settings.min_rate)
        .unasked(settings.unasked)
        .idle_rate(settings.idle_rate)
        .receivers(settings.receivers)
        .redundancy(settings.redundancy)
        .outage(settings.outage)
        .duration(settings.duration)
        .max_wait(settings.max_wait)
        .stall(settings.stall)
        .key(settings.shared.key.clone())
        .sign(settings.signing_key.clone())
}
