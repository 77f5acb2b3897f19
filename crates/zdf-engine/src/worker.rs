//! A loop on a thread of its own, and the two ends by which it and its handle reach each other.
//!
//! The thread has its own runtime and pool. So a loop may sleep or fill a core without holding up
//! the caller, and a caller that is busy costs it no datagrams.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;

use tokio::sync::{Notify, oneshot};

use crate::error::Error;
use crate::event::{Ending, Event, Queue};

/// The handle's end. Dropping it cancels the loop.
pub(crate) struct Worker {
    events: Arc<Queue>,
    cancel: Arc<Notify>,
    ended: oneshot::Receiver<thread::Result<Result<Ending, Error>>>,
}

/// The loop's end.
pub(crate) struct Link {
    ready: Option<oneshot::Sender<()>>,
    cancel: Arc<Notify>,
}

impl Worker {
    /// Runs `work`, and waits until that is [ready](Link::ready) or has failed.
    pub(crate) async fn start(
        name: &str,
        work: impl AsyncFnOnce(Link) -> Result<Ending, Error> + Send + 'static,
    ) -> Result<Self, Error> {
        let ((ready, is_ready), (end, ended)) = (oneshot::channel(), oneshot::channel());
        let worker = Self { events: Arc::default(), cancel: Arc::default(), ended };
        let link = Link { ready: Some(ready), cancel: Arc::clone(&worker.cancel) };
        let events = Arc::clone(&worker.events);
        let body = move || {
            let _ = end.send(panic::catch_unwind(AssertUnwindSafe(|| run(&events, work, link))));
            events.close();
        };
        thread::Builder::new().name(name.into()).spawn(body).map_err(Error::Start)?;
        if is_ready.await.is_ok() {
            return Ok(worker);
        }
        // The caller gets no handle to read these from.
        while let Some(event) = worker.next_event().await {
            event.log();
        }
        Err(worker.wait().await.expect_err("only a failure ends a loop before it is ready"))
    }

    pub(crate) async fn next_event(&self) -> Option<Event> {
        self.events.next().await
    }

    pub(crate) fn cancel(&self) {
        self.cancel.notify_one();
    }

    /// A panic in the loop is a panic here.
    pub(crate) async fn wait(mut self) -> Result<Ending, Error> {
        let ended = (&mut self.ended).await.expect("the thread always says how it ended");
        ended.unwrap_or_else(|panic| panic::resume_unwind(panic))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.cancel();
    }
}

fn run(
    events: &Arc<Queue>,
    work: impl AsyncFnOnce(Link) -> Result<Ending, Error>,
    link: Link,
) -> Result<Ending, Error> {
    events.adopt_thread();
    let events = Arc::clone(events);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .on_thread_start(move || events.adopt_thread())
        .build()
        .map_err(Error::Start)?;
    let result = panic::catch_unwind(AssertUnwindSafe(|| runtime.block_on(work(link))));
    // Work that is still under way is safe to leave, as a kill at any moment must be.
    runtime.shutdown_background();
    result.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

impl Link {
    /// The settings work, so the caller may have its handle.
    pub(crate) fn ready(&mut self) {
        self.ready.take().map(|ready| ready.send(()));
    }

    /// Waits until the handle cancels the loop, or is dropped. Cancel-safe.
    pub(crate) async fn cancelled(&self) {
        self.cancel.notified().await;
    }

    /// `None` if the loop is cancelled before `work` is done.
    pub(crate) async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            result = work => Some(result),
            () = self.cancelled() => None,
        }
    }
}
