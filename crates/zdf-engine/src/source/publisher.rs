//! What decides which content is on the air, and the simplest case: one content for a whole run.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use zdf_proto::Name;

use super::content::Content;
use crate::error::source::SourceError;
use crate::pool;

/// Fixed content is looked over this often, or more seldom if that takes over a hundredth of it.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) enum Update {
    Publish(Arc<Content>),
    Withdraw(Name),
    Broken(Arc<Content>, Arc<SourceError>),
}

/// Tells the sender's loop what to put on the air, and what to take off.
pub(crate) trait Publisher {
    /// Waits for the next change. Cancel-safe.
    async fn next(&mut self) -> Update;

    /// Content has failed, and is off the air. An error ends the run.
    fn failed(&self, name: &Name, error: Arc<SourceError>) -> Result<(), Arc<SourceError>>;

    /// How many publications it would have on the air if all were ready.
    fn count(&self) -> usize {
        1
    }

    /// Whether it cannot find out what there is to publish.
    fn is_unreadable(&self) -> bool {
        false
    }
}

pub(crate) struct Fixed {
    content: Arc<Content>,
    published: bool,
    checks: JoinSet<Option<Update>>,
}

impl Fixed {
    pub(crate) fn new(content: Content) -> Self {
        Self { content: content.into(), published: false, checks: JoinSet::new() }
    }
}

impl Publisher for Fixed {
    fn failed(&self, _: &Name, error: Arc<SourceError>) -> Result<(), Arc<SourceError>> {
        Err(error)
    }

    async fn next(&mut self) -> Update {
        let content = Arc::clone(&self.content);
        if !std::mem::replace(&mut self.published, true) {
            self.checks.spawn(keep_checking(Arc::downgrade(&content), Content::check));
            return Update::Publish(content);
        }
        match self.checks.join_next().await.and_then(pool::joined) {
            Some(broken) => broken,
            None => std::future::pending().await,
        }
    }
}

pub(super) type Check = fn(&Content) -> Result<(), SourceError>;

/// Repeats a check until it fails, or the content is no longer in use.
pub(super) async fn keep_checking(content: Weak<Content>, check: Check) -> Option<Update> {
    let mut pause = CHECK_INTERVAL;
    loop {
        tokio::time::sleep(pause).await;
        let start = Instant::now();
        if let Some(broken) = check_once(content.upgrade()?, check).await {
            return Some(broken);
        }
        pause = CHECK_INTERVAL.max(100 * start.elapsed());
    }
}

pub(super) async fn check_once(content: Arc<Content>, check: Check) -> Option<Update> {
    pool::blocking(move || check(&content).err().map(|error| Update::Broken(content, error.into())))
        .await
}
