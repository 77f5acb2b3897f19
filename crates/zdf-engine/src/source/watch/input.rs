//! Where the tracker's thread sleeps: until an event, a request or a deadline comes.

use std::ffi::OsString;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::UnboundedReceiver;

pub(super) struct Input {
    /// The tracker blocks on the disk, so it cannot share the caller's. `None` only when dropped.
    runtime: Option<Runtime>,
    retries: UnboundedReceiver<OsString>,
}

impl Input {
    pub(super) fn new(retries: UnboundedReceiver<OsString>) -> io::Result<Self> {
        Ok(Self { runtime: Some(Builder::new_current_thread().enable_all().build()?), retries })
    }

    /// Returns the entries that were handed back, or `None` once the watcher is gone.
    pub(super) fn wait(
        &mut self,
        events: Option<BorrowedFd>,
        deadline: Instant,
    ) -> Option<Vec<OsString>> {
        let readable = async {
            match events.and_then(register) {
                Some(events) => drop(events.readable().await),
                None => std::future::pending().await,
            }
        };
        let mut names = Vec::new();
        self.runtime
            .as_ref()?
            .block_on(async {
                tokio::select! {
                    biased;
                    count = self.retries.recv_many(&mut names, usize::MAX) => count > 0,
                    () = readable => true,
                    () = tokio::time::sleep_until(deadline.into()) => true,
                }
            })
            .then_some(names)
    }
}

#[allow(unsafe_code, reason = "tokio has no safe way to wait for a descriptor of any kind")]
fn register(descriptor: BorrowedFd<'_>) -> Option<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: the borrow keeps the descriptor open until the result is dropped, which its one
    // caller does before it returns.
    unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }.ok()
}

impl Drop for Input {
    /// If the thread fails to start, this runs in the caller's runtime, where a plain drop panics.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
