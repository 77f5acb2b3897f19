//! What a sender, a receiver and a relay all do around their work: `--check`, metrics, systemd and reloading.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use prometheus_client::registry::Registry;
use tracing::{error, info, warn};

use super::metrics::{Endpoint, Routes};
use super::notify::Notifier;
use super::signals::{Signal, Signals};
use crate::exit::{Exit, Failure};
use crate::log;
use crate::settings::{RecvSettings, RelaySettings, SendSettings, ServiceSettings, SettingsError};
use crate::status::{Board, STUCK_AFTER};

const KEEPING: &str = "the settings from before stay in effect";

/// What a supervisor needs to know of a command's settings.
pub(crate) trait Settings: Clone + PartialEq {
    fn service(&self) -> &ServiceSettings;
    /// How often `--quiet` and `--verbose` are given.
    fn verbosity(&self) -> (u8, u8);
    fn is_daemon(&self) -> bool;
    fn warnings(&self) -> Vec<String>;
    fn report(&self) -> String;
}

impl Settings for SendSettings {
    fn service(&self) -> &ServiceSettings {
        &self.service
    }
    fn verbosity(&self) -> (u8, u8) {
        (self.shared.quiet, self.shared.verbose)
    }
    fn is_daemon(&self) -> bool {
        self.watch
    }
    fn warnings(&self) -> Vec<String> {
        self.warnings()
    }
    fn report(&self) -> String {
        self.report()
    }
}

impl Settings for RecvSettings {
    fn service(&self) -> &ServiceSettings {
        &self.service
    }
    fn verbosity(&self) -> (u8, u8) {
        (self.shared.quiet, self.shared.verbose)
    }
    fn is_daemon(&self) -> bool {
        self.daemon
    }
    fn warnings(&self) -> Vec<String> {
        self.warnings()
    }
    fn report(&self) -> String {
        self.report()
    }
}

impl Settings for RelaySettings {
    fn service(&self) -> &ServiceSettings {
        &self.service
    }
    fn verbosity(&self) -> (u8, u8) {
        (self.quiet, self.verbose)
    }
    fn is_daemon(&self) -> bool {
        true
    }
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
    fn report(&self) -> String {
        self.report()
    }
}

/// Why a session must end before its work is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interruption {
    Stop,
    /// The settings have changed. The session's exit status is ignored, and another begins.
    Reload,
}

pub(crate) struct Supervisor<S> {
    /// What `/status.json` is made from.
    pub(crate) board: Board,
    resolve: Box<dyn Fn() -> Result<S, SettingsError>>,
    signals: Signals,
    notifier: Notifier,
    current: S,
    next: Option<S>,
    stopping: bool,
    is_streaming: bool,
    /// When the engine's loop last turned, while there is one.
    last_pulse: Option<Instant>,
    /// What to go back to if the current settings turn out not to work.
    previous: Option<S>,
}

/// Runs one `session` after another, each with the settings that `resolve` last gave.
pub(crate) async fn supervise<S: Settings>(
    resolve: impl Fn() -> Result<S, SettingsError> + 'static,
    registry: Arc<Registry>,
    mut session: impl AsyncFnMut(&S, &mut Supervisor<S>) -> Result<Exit, Failure>,
) -> Result<Exit, Failure> {
    let current = resolve()?;
    let service = current.service();
    if service.check {
        start_logging(&current);
        let printed = std::io::stdout().write_all(current.report().as_bytes());
        return printed.map(|()| Exit::Done).map_err(Failure::system("write to standard output"));
    }
    let reloads = current.is_daemon() || service.config.is_some();
    let mut supervisor = Supervisor {
        board: Board::default(),
        resolve: Box::new(resolve),
        signals: Signals::new(reloads).map_err(Failure::system("listen for signals"))?,
        notifier: Notifier::from_env(),
        current,
        next: None,
        stopping: false,
        is_streaming: false,
        last_pulse: None,
        previous: None,
    };
    let mut metrics = Endpoint::new(Routes { registry, board: supervisor.board.clone() });
    loop {
        let settings = supervisor.current.clone();
        start_logging(&settings);
        let result = match metrics.move_to(settings.service().metrics).await {
            Ok(()) => session(&settings, &mut supervisor).await,
            Err(error) => Err(error.into()),
        };
        match (result, supervisor.next.take(), supervisor.previous.take()) {
            (_, Some(next), previous) => {
                // Settings that were replaced before they had started are not known to work.
                let replaced = std::mem::replace(&mut supervisor.current, next);
                supervisor.previous = previous.or(Some(replaced));
            }
            (Err(failure), None, Some(previous)) => {
                error!("{failure}\n{KEEPING}");
                supervisor.current = previous;
            }
            (result, ..) => return result,
        }
    }
}

fn start_logging(settings: &impl Settings) {
    let (quiet, verbose) = settings.verbosity();
    log::init(quiet, verbose);
    settings.warnings().iter().for_each(|warning| warn!("{warning}"));
}

impl<S: Settings> Supervisor<S> {
    /// The session has started, so its settings work.
    pub(crate) fn ready(&mut self) {
        self.previous = None;
        self.notifier.ready();
    }

    /// A new session would go on from the middle of a pipe, so a reload is refused meanwhile.
    pub(crate) fn set_streaming(&mut self, is_streaming: bool) {
        self.is_streaming = is_streaming;
    }

    pub(crate) fn status(&mut self, line: &str) {
        self.notifier.status(line);
    }

    /// The engine's loop has turned. The watchdog is fed only while it keeps doing so.
    pub(crate) fn pulse(&mut self, line: &str) {
        self.last_pulse = Some(Instant::now());
        self.status(line);
    }

    /// Keeps the watchdog fed until the session must end. Cancel-safe.
    pub(crate) async fn interruption(&mut self) -> Interruption {
        loop {
            let alive = self.last_pulse.is_none_or(|at| at.elapsed() < STUCK_AFTER);
            let signal = tokio::select! {
                signal = self.signals.next() => signal,
                () = self.notifier.keep_alive(), if alive => continue,
            };
            if signal == Signal::Stop || self.stopping {
                (self.next, self.stopping) = (None, true);
                self.notifier.stopping();
                return Interruption::Stop;
            }
            self.notifier.reloading();
            match (self.resolve)() {
                Ok(settings) if settings != self.current && self.is_streaming => {
                    error!("a stream cannot change its settings on the way\n{KEEPING}");
                }
                Ok(settings) if settings != self.current => {
                    info!("reloading with new settings");
                    self.next = Some(settings);
                    return Interruption::Reload;
                }
                Ok(_) => info!("reloaded; the settings have not changed"),
                Err(failure) => error!("{failure}\n{KEEPING}"),
            }
            self.notifier.ready();
        }
    }

    /// For work before or after the engine's loop. `None` if the session must end before it does.
    pub(crate) async fn unless_interrupted<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        self.last_pulse = None;
        tokio::select! {
            result = work => Some(result),
            _ = self.interruption() => None,
        }
    }
}
