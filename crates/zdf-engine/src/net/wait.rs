//! Waiting for a socket.
//!
//! While epoll watches a socket, the kernel calls into it for every datagram that arrives or
//! leaves. That costs a fast sender several percent of its time, so a socket is watched only while
//! somebody waits for it.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;
use tokio::io::Interest;

use super::sys;

/// How often to look at a socket that cannot be watched, as when the kernel is out of memory.
const LOOK_AGAIN: Duration = Duration::from_millis(5);

/// Returns once a read may bring something. Safe to cancel.
pub(super) async fn readable(socket: &Socket) {
    // A socket that is never empty must not starve timers and signals.
    tokio::task::coop::consume_budget().await;
    let watch =
        async { sys::watch(socket.as_fd(), Interest::READABLE)?.readable().await.map(drop) };
    // tokio learns of input only when it has nothing else to do, which a busy loop may never allow.
    if !has_input(socket) && watch.await.is_err() {
        tokio::time::sleep(LOOK_AGAIN).await;
    }
}

/// Returns once there is room to send. Safe to cancel.
pub(super) async fn writable(socket: &Socket) -> io::Result<()> {
    // epoll takes each descriptor once, and the same loop may be waiting to read.
    let copy = socket.try_clone()?;
    sys::watch(copy.as_fd(), Interest::WRITABLE)?.writable().await.map(drop)
}

fn has_input(socket: &Socket) -> bool {
    let mut entry = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    poll(&mut entry, PollTimeout::ZERO).is_ok()
        && entry[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN))
}
