//! Keeping each entry of a watched folder on the air.

use std::collections::{HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use zdf_proto::Name;

use super::publisher::{Publisher, Update, check_once, keep_checking};
use super::watch::{Change, Watcher};
use super::{Coding, Content, History, ScanOptions, Scanned};
use crate::error::source::SourceError;
use crate::event::{Event, Warning, emit, warn};
use crate::pool;

/// Small entries get past a few large ones that take long to hash.
const MAX_PREPARING: usize = 4;
/// Comparing the content of renumbered files takes at most one part in this many of the time.
const REST_PER_COMPARISON: u32 = 10;

/// How an entry of a watched folder becomes content.
pub(crate) struct Preparation {
    pub(crate) folder: PathBuf,
    pub(crate) options: ScanOptions,
    pub(crate) coding: Coding,
    pub(crate) history: Arc<History>,
}

pub(crate) struct Watched {
    watcher: Watcher,
    preparation: Arc<Preparation>,
    /// Work on an entry holds a weak ticket, so dropping the strong one in `wanted` calls it off.
    wanted: HashMap<OsString, Arc<()>>,
    waiting: VecDeque<(OsString, Weak<()>)>,
    preparing: JoinSet<(OsString, Weak<()>, Result<Content, SourceError>)>,
    published: HashMap<OsString, Weak<Content>>,
    /// Entries whose content must be compared with their hash. They stay on the air meanwhile.
    renumbered: VecDeque<OsString>,
    /// At most one comparison, which also gives the time that it took.
    comparing: JoinSet<(Option<Update>, Duration)>,
    next_comparison: Instant,
    /// A task for each content that lacks unreadable entries, which waits for one to be readable.
    incomplete: JoinSet<Option<Update>>,
}

impl Publisher for Watched {
    /// The entry is offered again.
    fn failed(&self, name: &Name, error: Arc<SourceError>) -> Result<(), Arc<SourceError>> {
        self.retry(name.as_os_str(), error);
        Ok(())
    }

    fn count(&self) -> usize {
        self.watcher.count()
    }

    fn is_unreadable(&self) -> bool {
        self.watcher.is_unreadable()
    }

    async fn next(&mut self) -> Update {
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
                            return Update::Withdraw(name);
                        }
                    }
                },
                Some(prepared) = self.preparing.join_next() => {
                    let (name, ticket, result) = pool::joined(prepared);
                    if ticket.strong_count() > 0 {
                        self.wanted.remove(&name);
                        match result {
                            Ok(content) => return self.publish(name, content.into()),
                            Err(error) => self.retry(&name, error.into()),
                        }
                    }
                }
                Some(compared) = self.comparing.join_next() => {
                    let (broken, time) = pool::joined(compared);
                    self.next_comparison = Instant::now() + time * REST_PER_COMPARISON;
                    if let Some(broken) = broken {
                        return broken;
                    }
                }
                Some(ended) = self.incomplete.join_next() => {
                    if let Some(broken) = pool::joined(ended) {
                        return broken;
                    }
                }
            }
        }
    }
}

impl Watched {
    pub(crate) fn new(watcher: Watcher, preparation: Preparation) -> Self {
        Self {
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
        }
    }

    fn publish(&mut self, name: OsString, content: Arc<Content>) -> Update {
        if content.has_skipped() {
            self.incomplete.spawn(keep_checking(Arc::downgrade(&content), Content::check_skipped));
        }
        self.published.insert(name, Arc::downgrade(&content));
        Update::Publish(content)
    }

    fn start_comparing(&mut self) {
        while self.comparing.is_empty()
            && let Some(at) = self.renumbered.iter().position(|it| !self.wanted.contains_key(it))
        {
            let name = self.renumbered.remove(at).expect("it has just been found");
            let Some(content) = self.published.get(&name).and_then(Weak::upgrade) else { continue };
            let start = self.next_comparison.max(Instant::now());
            self.comparing.spawn(async move {
                tokio::time::sleep_until(start.into()).await;
                (check_once(content, Content::check).await, start.elapsed())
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
                let content = Scanned::entry(folder, &name, options)
                    .and_then(|scanned| Content::hash(scanned.into(), *coding, history, go_on));
                (name, ticket, content)
            });
        }
    }

    fn retry(&self, name: &OsStr, error: Arc<SourceError>) {
        match &*error {
            SourceError::Changed(_) => emit(Event::Changed(error)),
            _ => warn(Warning::EntryUnsendable(error)),
        }
        self.watcher.retry(name);
    }
}
