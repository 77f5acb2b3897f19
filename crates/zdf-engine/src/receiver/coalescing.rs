//! Letting datagrams gather in the socket.
//!
//! To be woken for each datagram costs a host more than all else that is done with it. So after
//! emptying the socket the receiver sleeps, for about as long as a good batch takes to arrive.

use std::time::{Duration, Instant};

const SHORTEST: Duration = Duration::from_micros(250);
const LONGEST: Duration = Duration::from_millis(16);
const GOOD_BATCH: u64 = 256;
/// What a datagram takes of the socket's buffer, with the kernel's own share.
const BUFFER_PER_DATAGRAM: usize = 2304;
/// A pause is never longer than the buffer would last at this many bytes a second, should the
/// stream suddenly speed up.
const SUDDEN_RATE: f64 = 250e6;

/// What one turn of reading came to.
pub(super) struct Reading {
    pub(super) datagrams: u64,
    pub(super) emptied: bool,
}

pub(super) struct Coalescing {
    length: Duration,
    last: Instant,
    datagrams_since: u64,
}

impl Coalescing {
    pub(super) fn new(now: Instant) -> Self {
        Self { length: SHORTEST, last: now, datagrams_since: 0 }
    }

    /// How long to pause after `reading`, if at all, with a socket buffer of `buffer` bytes.
    pub(super) fn after(
        &mut self,
        now: Instant,
        reading: Reading,
        buffer: usize,
    ) -> Option<Duration> {
        self.datagrams_since += reading.datagrams;
        if reading.datagrams == 0 || !reading.emptied {
            return None;
        }
        let wanted = GOOD_BATCH.min((buffer / BUFFER_PER_DATAGRAM / 8) as u64);
        let batch = std::mem::take(&mut self.datagrams_since);
        let cycle = now - std::mem::replace(&mut self.last, now);
        // After a silence the stream may come back at any rate.
        let most = if cycle > 2 * LONGEST { SHORTEST } else { 2 * self.length.max(SHORTEST) };
        let safe = Duration::from_secs_f64(buffer as f64 / SUDDEN_RATE).min(LONGEST);
        self.length = cycle.mul_f64(wanted as f64 / batch as f64).min(most).min(safe);
        (self.length >= SHORTEST).then_some(self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause that a steady stream settles at.
    fn settled(datagrams_per_ms: u64, buffer: usize) -> Option<Duration> {
        let mut now = Instant::now();
        let (mut coalescing, mut pause) = (Coalescing::new(now), None);
        for _ in 0..20 {
            let cycle = pause.unwrap_or(SHORTEST);
            now += cycle;
            let datagrams = (datagrams_per_ms * cycle.as_micros() as u64).div_ceil(1000);
            pause = coalescing.after(now, Reading { datagrams, emptied: true }, buffer);
        }
        pause
    }

    #[test]
    fn pauses_are_long_for_a_slow_stream_and_left_out_where_the_buffer_would_fill() {
        assert_eq!(settled(2, 8 << 20), Some(LONGEST));
        assert_eq!(settled(128, 8 << 20), Some(Duration::from_millis(2)));
        assert_eq!(settled(128, 416 << 10), None);
    }
}
