//! Where a sender's sources come from, and what it learns of them later.

use std::collections::{HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tracing::{debug, warn};
use zdf_proto::Name;

use crate::exit::Failure;
use crate::runtime;
use crate::service::watch::{Change, Watcher};
use crate::source::{Coding, History, ScanOptions, Scanned, Source, SourceError};

/// Small entries get past a few large ones that take long to hash.
const MAX_PREPARING: usize = 4;
/// A fixed source is looked over this often, or more seldom if that takes over a hundredth of it.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Comparing the content of renumbered files takes at most one part in this many of the time.
const REST_PER_COMPARISON: u32 = 10;

pub(super) enum News {
    Publish(Arc<Source>),
    Withdraw(Name),
    Broken(Arc<Source>, Arc<SourceError>),
}

pub(super) enum Feed {
    Fixed(Fixed),
    Watched(Box<Watched>),
}

impl Feed {
    pub(super) fn fixed(source: Source) -> Self {
        Self::Fixed(Fixed { source: source.into(), published: false, checks: JoinSet::new() })
    }

    pub(super) fn folder(watcher: Watcher, preparation: Preparation) -> Self {
        Self::Watched(Box::new(Watched {
            watcher,
            preparation: preparation.into(),
            wanted: HashMap::new(),
            waiting: VecDeque::new(),
            preparing: JoinSet::new(),
            published: HashMap::new(),
            renumbered: VecDeque::new(),
            comparing: JoinSet::new(),
            next_comparison: Instant::now(),
            incomplete: JoinSet::new(),
        }))
    }

    /// Cancel-safe.
    pub(super) async fn next(&mut self) -> News {
        match self {
            Self::Fixed(fixed) => fixed.next().await,
            Self::Watched(folder) => folder.next().await,
        }
    }

    /// A source on the air has failed. A watched entry is offered again; a fixed one is the end.
    pub(super) fn give_back(&self, name: &Name, error: Arc<SourceError>) -> Result<(), Failure> {
        match self {
            Self::Fixed(_) => return Err(error.into()),
            Self::Watched(folder) => folder.retry(name.as_os_str(), &error),
        }
        Ok(())
    }
}

pub(super) struct Fixed {
    source: Arc<Source>,
    published: bool,
    checks: JoinSet<Option<News>>,
}

impl Fixed {
    async fn next(&mut self) -> News {
        let source = Arc::clone(&self.source);
        if !std::mem::replace(&mut self.published, true) {
            self.checks.spawn(keep_checking(Arc::downgrade(&source), Source::check));
            return News::Publish(source);
        }
        match self.checks.join_next().await.and_then(runtime::joined) {
            Some(broken) => broken,
            None => std::future::pending().await,
        }
    }
}

type Check = fn(&Source) -> Result<(), SourceError>;

/// Repeats a check until it fails, or the source is no longer in use.
async fn keep_checking(source: Weak<Source>, check: Check) -> Option<News> {
    let mut pause = CHECK_INTERVAL;
    loop {
        tokio::time::sleep(pause).await;
        let start = Instant::now();
        if let Some(broken) = check_once(source.upgrade()?, check).await {
            return Some(broken);
        }
        pause = CHECK_INTERVAL.max(100 * start.elapsed());
    }
}

async fn check_once(source: Arc<Source>, check: Check) -> Option<News> {
    runtime::blocking(move || check(&source).err().map(|error| News::Broken(source, error.into())))
        .await
}

/// How an entry of a watched folder becomes a source.
pub(super) struct Preparation {
    pub(super) folder: PathBuf,
    pub(super) options: ScanOptions,
    pub(super) coding: Coding,
    pub(super) history: Arc<History>,
}

pub(super) struct Watched {
    watcher: Watcher,
    preparation: Arc<Preparation>,
    /// Work on an entry holds a weak ticket, so dropping the strong one in `wanted` calls it off.
    wanted: HashMap<OsString, Arc<()>>,
    waiting: VecDeque<(OsString, Weak<()>)>,
    preparing: JoinSet<(OsString, Weak<()>, Result<Source, SourceError>)>,
    published: HashMap<OsString, Weak<Source>>,
    /// Entries whose content must be compared with their hash. They stay on the air meanwhile.
    renumbered: VecDeque<OsString>,
    /// At most one comparison, which also gives the time that it took.
    comparing: JoinSet<(Option<News>, Duration)>,
    next_comparison: Instant,
    /// A task for each source that lacks unreadable entries, which waits for one to be readable.
    incomplete: JoinSet<Option<News>>,
}

impl Watched {
    async fn next(&mut self) -> News {
        loop {
            self.start_preparing();
            self.start_comparing();
            tokio::select! {
                biased;
                change = self.watcher.next() => match change {
                    Change::Ready(name) => {
                        let ticket = Arc::new(());
                        self.waiting.push_back((name.clone(), Arc::downgrade(&ticket)));
                        self.wanted.insert(name, ticket);
                    }
                    Change::Renumbered(name) if self.renumbered.contains(&name) => {}
                    Change::Renumbered(name) => self.renumbered.push_back(name),
                    Change::Unsettled(name) | Change::Removed(name) => {
                        self.published.remove(&name);
                        self.wanted.remove(&name);
                        if let Ok(name) = Name::new(name.as_bytes()) {
                            return News::Withdraw(name);
                        }
                    }
                },
                Some(prepared) = self.preparing.join_next() => {
                    let (name, ticket, result) = runtime::joined(prepared);
                    if ticket.strong_count() > 0 {
                        self.wanted.remove(&name);
                        match result {
                            Ok(source) => return self.publish(name, source.into()),
                            Err(error) => self.retry(&name, &error),
                        }
                    }
                }
                Some(compared) = self.comparing.join_next() => {
                    let (broken, time) = runtime::joined(compared);
                    self.next_comparison = Instant::now() + time * REST_PER_COMPARISON;
                    if let Some(broken) = broken {
                        return broken;
                    }
                }
                Some(ended) = self.incomplete.join_next() => {
                    if let Some(broken) = runtime::joined(ended) {
                        return broken;
                    }
                }
            }
        }
    }

    fn publish(&mut self, name: OsString, source: Arc<Source>) -> News {
        if source.has_skipped() {
            self.incomplete.spawn(keep_checking(Arc::downgrade(&source), Source::check_skipped));
        }
        self.published.insert(name, Arc::downgrade(&source));
        News::Publish(source)
    }

    fn start_comparing(&mut self) {
        while self.comparing.is_empty()
            && let Some(at) = self.renumbered.iter().position(|it| !self.wanted.contains_key(it))
        {
            let name = self.renumbered.remove(at).expect("it has just been found");
            let Some(source) = self.published.get(&name).and_then(Weak::upgrade) else { continue };
            let start = self.next_comparison.max(Instant::now());
            self.comparing.spawn(async move {
                tokio::time::sleep_until(start.into()).await;
                (check_once(source, Source::check).await, start.elapsed())
            });
        }
    }

    fn start_preparing(&mut self) {
        while self.preparing.len() < MAX_PREPARING
            && let Some((name, ticket)) = self.waiting.pop_front()
        {
            let preparation = Arc::clone(&self.preparation);
            self.preparing.spawn_blocking(move || {
                let go_on = |_| {
                    if ticket.strong_count() > 0 {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                };
                let Preparation { folder, options, coding, history } = &*preparation;
                let source = Scanned::entry(folder, &name, options)
                    .and_then(|scanned| Source::hash(scanned.into(), *coding, history, go_on));
                (name, ticket, source)
            });
        }
    }

    fn retry(&self, name: &OsStr, error: &SourceError) {
        match error {
            SourceError::Changed(_) => debug!("{error}"),
            _ => warn!("{error}"),
        }
        self.watcher.retry(name);
    }
}
