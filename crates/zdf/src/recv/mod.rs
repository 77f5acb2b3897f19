//! zdf-recv: from settings to a running receiver, and from its ending to an exit status.

mod stream_view;
mod view;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use tracing::{error, info, warn};
use zdf_engine::internal::shown;
use zdf_engine::{Ending, Event, PendingHook, Receiver, ReceiverBuilder, StreamFailure};

use self::view::View;
use crate::advice::Advice;
use crate::exit::{Exit, Failure};
use crate::service::hook::Hooks;
use crate::service::metrics::ReceiverMetrics;
use crate::service::supervisor::{Interruption, Supervisor, supervise};
use crate::settings::{RecvArgs, RecvSettings};
use crate::status::Posting;

pub(crate) async fn main(arguments: Vec<OsString>) -> Result<Exit, Failure> {
    let (args, metrics) = (RecvArgs::parse_or_exit(arguments), ReceiverMetrics::new());
    // A daemon's queued commands outlive a reload.
    let mut hooks = Hooks::new();
    let session = async |settings: &RecvSettings, supervisor: &mut Supervisor<_>| {
        let receiver = start(settings).await?;
        let exit = receive(receiver, settings, supervisor, &metrics, &mut hooks, |_| true).await?;
        if settings.daemon || exit != Exit::Done {
            return Ok(exit);
        }
        let commands = std::mem::replace(&mut hooks, Hooks::new()).finish();
        let failures = supervisor.unless_interrupted(commands).await;
        Ok(if failures == Some(0) { Exit::Done } else { Exit::Failed })
    };
    supervise(move || args.resolve(), Arc::clone(&metrics.registry), session).await
}

/// Runs a receiver for another command line, whose settings never change. `complete` says where to
/// deliver, and `observe` whether to show an event.
pub(crate) async fn once(
    settings: RecvSettings,
    complete: impl Fn(ReceiverBuilder) -> Result<ReceiverBuilder, Failure>,
    observe: impl Fn(&Event) -> bool,
) -> Result<Exit, Failure> {
    let (metrics, mut hooks) = (ReceiverMetrics::new(), Hooks::new());
    let session = async |settings: &RecvSettings, supervisor: &mut Supervisor<_>| {
        let receiver = complete(builder(settings))?.start().await?;
        receive(receiver, settings, supervisor, &metrics, &mut hooks, &observe).await
    };
    supervise(move || Ok(settings.clone()), Arc::clone(&metrics.registry), session).await
}

async fn receive(
    mut receiver: Receiver,
    settings: &RecvSettings,
    supervisor: &mut Supervisor<RecvSettings>,
    metrics: &ReceiverMetrics,
    hooks: &mut Hooks,
    observe: impl Fn(&Event) -> bool,
) -> Result<Exit, Failure> {
    supervisor.board.post(&settings.shared.group, Posting::Receiver(None));
    let mut view = View::new(settings, metrics);
    supervisor.ready();

    let mut interruption = None;
    loop {
        let event = tokio::select! {
            biased;
            why = supervisor.interruption() => {
                interruption = Some(why);
                receiver.cancel();
                continue;
            }
            event = receiver.next_event() => event,
        };
        if let Some(Event::StreamStarted(_) | Event::StreamWithdrawn(_)) = event {
            let has_started = matches!(event, Some(Event::StreamStarted(_)));
            supervisor.set_streaming(has_started && !settings.daemon);
        }
        match event {
            Some(event) if !observe(&event) => {}
            Some(Event::PendingHook(hook)) => queue(hook, settings, hooks),
            Some(Event::Closing(ending)) => {
                explain(&ending, settings, interruption, view.is_streaming())
            }
            Some(Event::ReceiverStatus(status)) => {
                supervisor.pulse(&view.refresh(&status));
                supervisor.board.post(&settings.shared.group, Posting::Receiver(Some(status)));
            }
            Some(event) => view.show(event),
            None => break,
        }
    }
    let exit = match receiver.wait().await? {
        Ending::Delivered | Ending::NothingMissing => Exit::Done,
        Ending::Cancelled if settings.daemon => Exit::Done,
        Ending::NoProgress { .. } => Exit::TimedOut,
        Ending::StreamFailed { failure, .. }
            if matches!(*failure, StreamFailure::Silence(_)) && settings.timeout.is_some() =>
        {
            Exit::TimedOut
        }
        _ => Exit::Failed,
    };
    if let Some(device) =
        settings.onto.as_ref().filter(|_| exit != Exit::Done && view.has_started())
    {
        error!("{} is partly written\ndo not use it until a run has exited 0", shown(device));
    }
    Ok(exit)
}

fn queue(hook: PendingHook, settings: &RecvSettings, hooks: &mut Hooks) {
    let Some(command) = &settings.exec else { return };
    let (path, publication) = (hook.path.clone(), hook.publication.clone());
    let (name, hash) = (publication.name.as_os_str(), publication.manifest.hash());
    hooks.run(command, &path, name, hash, || hook.take());
}

/// Says why the run ends, unless it ends well.
fn explain(
    ending: &Ending,
    settings: &RecvSettings,
    interruption: Option<Interruption>,
    is_streaming: bool,
) {
    const NEXT_RUN: &str = "is kept, and the next run goes on from there";
    let has_spool = settings.onto.is_none() && !is_streaming;
    match ending {
        Ending::Cancelled if !settings.daemon && interruption == Some(Interruption::Stop) => {
            let kept = has_spool.then(|| format!("\nwhat has been received {NEXT_RUN}"));
            warn!("interrupted{}", kept.unwrap_or_default());
        }
        Ending::NoProgress { kept, .. } => {
            let timeout = humantime::format_duration(settings.timeout.unwrap_or_default());
            let kept = kept.as_ref().filter(|_| has_spool).map_or_else(String::new, |kept| {
                let (name, percent) = (&kept.publication.name, (100.0 * kept.share).floor());
                format!("\n{percent}% of {name} {NEXT_RUN}")
            });
            error!("no progress for {timeout}{kept}");
        }
        Ending::Failed(errors) => errors.iter().for_each(|error| error!("{}", error.advised())),
        _ => {}
    }
}

async fn start(settings: &RecvSettings) -> Result<Receiver, Failure> {
    let builder = builder(settings);
    if let Some(device) = &settings.onto {
        return Ok(builder.onto(device).start().await?);
    }
    if settings.writes_stdout() {
        let stdout = std::io::stdout().as_fd().try_clone_to_owned();
        let stdout = stdout.map_err(Failure::system("write to standard output"))?;
        return Ok(builder.into_pipe(stdout, "standard output").start().await?);
    }
    let (path, existed) = (&settings.output, settings.output.exists());
    if path.is_file() {
        warn!("--output names a folder, and {} is a file\n{}", shown(path), file_hint(path));
    }
    let receiver = builder.into_folder(path).start().await?;
    if !existed && looks_like_a_file(path) {
        warn!("created the folder {}, to deliver into\n{}", shown(path), file_hint(path));
    } else if !existed {
        info!("created the folder {}", shown(path));
    }
    Ok(receiver)
}

/// All but where to deliver.
fn builder(settings: &RecvSettings) -> ReceiverBuilder {
    let own = settings.clone();
    Receiver::builder()
        .only(move |name| own.wants(name.as_bytes()))
        .daemon(settings.daemon)
        .next(settings.next)
        .skip_gaps(settings.skip_gaps)
        .reuse(&settings.reuse)
        .overwrite(settings.overwrite)
        .max_size(settings.max_size)
        .timeout(settings.timeout)
        .hooks(settings.exec.is_some())
        .group(settings.shared.group.clone())
        .interface(settings.shared.interface.clone())
        .source(settings.source)
        .offload(!settings.no_offload)
        .silent(settings.silent)
        .key(settings.shared.key.clone())
        .trust(settings.trusted_keys.clone())
        .overhead(settings.overhead)
        .simulate_loss(settings.simulate_loss)
        .nice(true)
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
