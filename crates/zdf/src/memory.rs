//! Giving freed memory back to the kernel while a daemon is idle.
//!
//! glibc keeps what a program frees, in one arena for each thread that ever allocated. The other
//! C libraries of Linux return it by themselves.
#![allow(unsafe_code)]

use std::time::{Duration, Instant};

/// Long enough for the state machines to have dropped the buffers that they keep for reuse.
const IDLE_AFTER: Duration = Duration::from_secs(4);
/// An idle daemon still allocates, as when it hashes a file again.
const REPEAT_INTERVAL: Duration = Duration::from_secs(30);

/// Makes all threads share one arena, because glibc shrinks only the first one on request. Buffers
/// are reused, so threads seldom meet there. Call it before any thread starts.
pub(crate) fn share_one_arena() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes two integers, and changes only the allocator's settings, under the
    // allocator's lock. No other thread reads them yet.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

/// Returns free memory to the kernel. The next use of it costs page faults, so this waits for rest.
#[derive(Default)]
pub(crate) struct IdleTrim {
    last_trim: Option<Instant>,
}

impl IdleTrim {
    /// For a call every second or so. `last_busy` is when the command last had real work.
    pub(crate) fn tend(&mut self, now: Instant, last_busy: Instant) {
        let trimmed = self.last_trim.is_some_and(|at| at > last_busy && now < at + REPEAT_INTERVAL);
        if now >= last_busy + IDLE_AFTER && !trimmed {
            self.last_trim = Some(now);
            trim();
        }
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes an integer, locks each arena, and touches only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
