//! The receiver: its handle, its settings ([`builder`]), and its loop ([`driver`]).

mod builder;
mod coalescing;
mod driver;
mod host;
mod missed_file;
mod receipts;
mod single_run;
mod streams;

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::watch;

pub use self::builder::ReceiverBuilder;
use crate::error::Error;
use crate::event::{Ending, Event, ReceiverStatus};
use crate::worker::Worker;

/// A running receiver. Unless it is a daemon, it stops after one transfer.
///
/// Once it is cancelled or dropped, it takes up to a second and a half to write out what it has.
/// The next receiver with the same output goes on from there.
#[must_use = "dropping a receiver stops it"]
pub struct Receiver {
    worker: Worker,
    status: watch::Receiver<Arc<ReceiverStatus>>,
}

impl ReceiverBuilder {
    /// Opens the output and joins the group. If the network is not up yet, it joins later.
    pub async fn start(self) -> Result<Receiver, Error> {
        let (slot, status) = watch::channel(ReceiverStatus::at_start(Instant::now()).into());
        let work = async move |link| self.run(slot, link).await;
        Ok(Receiver { worker: Worker::start("receiver", work).await?, status })
    }
}

impl Receiver {
    /// The default settings.
    pub fn builder() -> ReceiverBuilder {
        ReceiverBuilder::new()
    }

    /// Its latest status.
    pub fn status(&self) -> Arc<ReceiverStatus> {
        Arc::clone(&self.status.borrow())
    }

    /// Waits for the next event. `None` means that the receiver has stopped. Cancel-safe.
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
