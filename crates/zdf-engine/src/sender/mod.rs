//! The sender: its handle, the steps before its loop ([`startup`]), and the loop ([`driver`]).

mod advice;
mod builder;
mod cache;
mod driver;
mod journal;
mod outlet;
mod packers;
mod pipeline;
mod queue;
mod startup;
mod stream_driver;

use std::sync::Arc;

use tokio::sync::watch;

pub use self::builder::{SenderBuilder, Spooled};
use crate::error::Error;
use crate::event::{Ending, Event, SenderStatus};
use crate::worker::Worker;

/// A running sender. It sends until a limit that its builder set, or until it is cancelled or
/// dropped.
#[must_use = "dropping a sender stops it"]
pub struct Sender {
    worker: Worker,
    status: watch::Receiver<Option<Arc<SenderStatus>>>,
}

impl SenderBuilder {
    /// Finds what is to be sent, and opens the socket. Hashing comes afterwards, and so does
    /// waiting for a network that is not up yet.
    pub async fn start(self) -> Result<Sender, Error> {
        self.validate()?;
        let (slot, status) = watch::channel(None);
        let work = async move |link| startup::run(self, slot, link).await;
        Ok(Sender { worker: Worker::start("sender", work).await?, status })
    }
}

impl Sender {
    /// The default settings.
    pub fn builder() -> SenderBuilder {
        SenderBuilder::new()
    }

    /// Its latest status. `None` while it waits for the network or hashes.
    pub fn status(&self) -> Option<Arc<SenderStatus>> {
        self.status.borrow().clone()
    }

    /// Waits for the next event. `None` means that the sender has stopped. Cancel-safe.
    pub async fn next_event(&mut self) -> Option<Event> {
        self.worker.next_event().await
    }

    /// Asks it to stop, and returns at once. Its last events can still be read.
    pub fn cancel(&self) {
        self.worker.cancel();
    }

    /// Waits until it has stopped and closed its sockets, and says why. Unread events are dropped.
    pub async fn wait(self) -> Result<Ending, Error> {
        self.worker.wait().await
    }
}
