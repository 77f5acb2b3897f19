//! The relay's state machine: which datagrams pass, and by which of its ports.
//!
//! A relay holds no key, so it reads nothing but the first bytes of a datagram. It passes on every
//! kind of message, known or not, and tells them apart by address alone, as a NAT does:
//!
//! - Each source's *stream* goes on from a port of its own. So hosts tell the senders apart, and a
//!   report's port says for which sender it is.
//! - Each host's reports go back on a *flow* with a port of its own. So the port to which an
//!   acknowledgement comes says for which host it is.
//!
//! # Loops
//!
//! What comes round again comes from a relay's port, which carries one stream only. A source gets a
//! stream only for a datagram that has not been passed on before. An echo can still get one, with a
//! datagram that was lost on the direct way. So no stream passes on what another has passed on since
//! it opened. It may repeat what is older, as a later run of a sender does.
//! Even if that memory failed, each lap would take another of a bounded number of streams.

mod seen;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use self::seen::{Passing, Seen};
use crate::Rejected;
use crate::wire::envelope;

const MAX_STREAMS: usize = 64;
/// A source that is silent for this long loses its stream, and nothing more is sent to it. Hosts
/// stop reporting to a silent sender well before.
const STREAM_TIMEOUT: Duration = Duration::from_secs(60);
/// Long enough for a host that only checks in to keep its port.
const FLOW_TIMEOUT: Duration = Duration::from_secs(300);
/// From a full table, the entry that has been idle longest goes once it has been idle this long.
const EVICT_AFTER: Duration = Duration::from_secs(2);
/// A full table is searched for such an entry no more often than this.
const EVICTION_INTERVAL: Duration = Duration::from_millis(100);

/// Decides what a relay passes on. It keeps its driver's port for each stream and for each flow,
/// and drops a port when that is no longer needed.
pub struct Relay<StreamPort, FlowPort> {
    streams: BTreeMap<SocketAddr, Stream<StreamPort, FlowPort>>,
    seen: Seen,
    /// The number of the stream that opened last.
    newest: u32,
    flows: usize,
    max_flows: usize,
    next_eviction: Instant,
}

struct Stream<S, F> {
    port: S,
    number: u32,
    last_heard: Instant,
    /// By the host's address, each with the time of its latest report.
    flows: BTreeMap<SocketAddr, (F, Instant)>,
}

impl<S, F> Relay<S, F> {
    /// A relay that keeps at most `max_flows` ways back, one for each host and source.
    pub fn new(now: Instant, max_flows: usize) -> Self {
        let (streams, seen) = Default::default();
        Self { streams, seen, newest: 0, flows: 0, max_flows, next_eviction: now }
    }

    /// Takes a datagram of a stream, and returns the port from which it goes on. `open` gives the
    /// port for a new stream. An echo of what has been passed on is a [`Rejected::Duplicate`].
    pub fn forward(
        &mut self,
        now: Instant,
        source: SocketAddr,
        datagram: &[u8],
        open: impl FnOnce() -> Option<S>,
    ) -> Result<&S, Rejected> {
        envelope::recognise(datagram)?;
        let passed = self.seen.get(datagram);
        if !self.streams.contains_key(&source) {
            if passed.is_some() {
                return Err(Rejected::Duplicate);
            }
            self.make_room_for_stream(now)?;
            let port = open().ok_or(Rejected::Overload)?;
            self.newest = self.newest.wrapping_add(1);
            let (number, flows) = (self.newest, BTreeMap::new());
            self.streams.insert(source, Stream { port, number, last_heard: now, flows });
        }
        let stream = self.streams.get_mut(&source).expect("it was there, or has just been added");
        if passed.is_some_and(|it| it.stream != stream.number && it.newest >= stream.number) {
            return Err(Rejected::Duplicate);
        }
        self.seen.insert(datagram, Passing { stream: stream.number, newest: self.newest });
        stream.last_heard = now;
        Ok(&stream.port)
    }

    /// Takes a datagram that `host` sent to the port of `source`'s stream, and returns the port from
    /// which it goes to `source`. `open` gives the port for a new flow.
    pub fn report(
        &mut self,
        now: Instant,
        (source, host): (SocketAddr, SocketAddr),
        datagram: &[u8],
        open: impl FnOnce() -> Option<F>,
    ) -> Result<&F, Rejected> {
        envelope::recognise(datagram)?;
        if !self.streams.get(&source).ok_or(Rejected::Unexpected)?.flows.contains_key(&host) {
            self.make_room_for_flow(now)?;
            let flow = (open().ok_or(Rejected::Overload)?, now);
            self.streams.entry(source).and_modify(|it| drop(it.flows.insert(host, flow)));
            self.flows += 1;
        }
        let flow = self.streams.get_mut(&source).and_then(|stream| stream.flows.get_mut(&host));
        let (port, last_heard) = flow.expect("it was there, or has just been added");
        *last_heard = now;
        Ok(port)
    }

    /// Takes a datagram that came `from` somewhere to the port of a flow, and returns the port from
    /// which it goes to `host`.
    pub fn reply(
        &self,
        from: SocketAddr,
        (source, host): (SocketAddr, SocketAddr),
        datagram: &[u8],
    ) -> Result<&S, Rejected> {
        envelope::recognise(datagram)?;
        let stream =
            self.streams.get(&source).filter(|it| from == source && it.flows.contains_key(&host));
        stream.map(|stream| &stream.port).ok_or(Rejected::Unexpected)
    }

    /// Drops what has been idle for long. For about one call a second.
    pub fn expire(&mut self, now: Instant) {
        self.streams.retain(|_, stream| now - stream.last_heard < STREAM_TIMEOUT);
        self.drop_idle_flows(now, FLOW_TIMEOUT);
    }

    /// How many sources have a stream.
    pub fn streams(&self) -> usize {
        self.streams.len()
    }

    /// How many ways back there are.
    pub fn flows(&self) -> usize {
        self.flows
    }

    fn make_room_for_stream(&mut self, now: Instant) -> Result<(), Rejected> {
        if self.streams.len() == MAX_STREAMS {
            let idlest = self.streams.iter().min_by_key(|(_, stream)| stream.last_heard);
            let idlest = idlest.filter(|(_, stream)| now - stream.last_heard >= EVICT_AFTER);
            let source = *idlest.ok_or(Rejected::Overload)?.0;
            self.flows -= self.streams.remove(&source).map_or(0, |stream| stream.flows.len());
        }
        Ok(())
    }

    fn make_room_for_flow(&mut self, now: Instant) -> Result<(), Rejected> {
        if self.flows >= self.max_flows && now >= self.next_eviction {
            self.next_eviction = now + EVICTION_INTERVAL;
            self.drop_idle_flows(now, EVICT_AFTER);
        }
        if self.flows < self.max_flows { Ok(()) } else { Err(Rejected::Overload) }
    }

    fn drop_idle_flows(&mut self, now: Instant, idle: Duration) {
        for stream in self.streams.values_mut() {
            stream.flows.retain(|_, (_, last_heard)| now - *last_heard < idle);
        }
        self.flows = self.streams.values().map(|stream| stream.flows.len()).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(port: u16) -> SocketAddr {
        ([10, 0, 0, 1], port).into()
    }

    /// Of a later version, and so of no kind that this release knows.
    fn datagram(number: u32) -> Vec<u8> {
        [&b"zd\x09"[..], &number.to_le_bytes(), b"anything"].concat()
    }

    #[test]
    fn a_ring_of_relays_carries_each_datagram_round_once() {
        let now = Instant::now();
        let mut ring: Vec<_> = (0..3).map(|_| Relay::<SocketAddr, ()>::new(now, 1)).collect();
        let mut ports = (100..).map(address);
        for number in 0..1000 {
            let (mut from, mut hops) = (address(1), 0);
            while let Ok(&port) =
                ring[hops % 3].forward(now, from, &datagram(number), || ports.next())
            {
                (from, hops) = (port, hops + 1);
            }
            assert_eq!(hops, 3);
        }
    }

    #[test]
    fn an_echo_that_gets_a_stream_by_a_loss_passes_nothing_twice_and_loses_it_again() {
        let (now, source, echo) = (Instant::now(), address(1), address(2));
        let mut relay = Relay::<(), ()>::new(now, 1);
        let mut forward = |seconds, from, number| {
            let now = now + Duration::from_secs(seconds);
            relay.forward(now, from, &datagram(number), || Some(())).copied()
        };
        assert_eq!([forward(0, source, 0), forward(0, echo, 1)], [Ok(()); 2]);
        for number in 2..60 {
            assert_eq!(forward(number.into(), source, number), Ok(()));
            assert_eq!(forward(number.into(), echo, number), Err(Rejected::Duplicate));
        }
        relay.expire(now + STREAM_TIMEOUT);
        assert_eq!(relay.streams(), 1);
    }

    #[test]
    fn a_later_run_may_repeat_the_datagrams_of_an_earlier_one() {
        let now = Instant::now();
        let mut relay = Relay::<(), ()>::new(now, 1);
        for (source, number) in [(1, 10), (1, 11), (2, 20), (2, 11)] {
            assert!(relay.forward(now, address(source), &datagram(number), || Some(())).is_ok());
        }
    }

    #[test]
    fn nothing_goes_back_but_to_a_live_source_and_nothing_else_may_reply() {
        let (now, flow) = (Instant::now(), (address(1), address(2)));
        let mut relay = Relay::new(now, 1);
        assert_eq!(relay.report(now, flow, &datagram(0), || Some('f')), Err(Rejected::Unexpected));
        relay.forward(now, flow.0, &datagram(0), || Some('s')).unwrap();
        assert_eq!(relay.reply(flow.0, flow, &datagram(1)), Err(Rejected::Unexpected));
        assert_eq!(
            relay.report(now, flow, b"GET / HTTP/1.1", || Some('f')),
            Err(Rejected::Foreign)
        );
        assert_eq!(relay.report(now, flow, &datagram(2), || Some('f')), Ok(&'f'));
        assert_eq!(relay.reply(flow.0, flow, &datagram(3)), Ok(&'s'));
        assert_eq!(relay.reply(address(3), flow, &datagram(3)), Err(Rejected::Unexpected));
        relay.expire(now + STREAM_TIMEOUT);
        assert_eq!((relay.streams(), relay.flows()), (0, 0));
    }

    #[test]
    fn a_flood_fills_the_tables_but_pushes_out_nothing_that_is_in_use() {
        let start = Instant::now();
        let mut relay = Relay::new(start, 10);
        let (mut opened, flow) = (0, (address(1), address(2)));
        for number in 0..10_000_u16 {
            let now = start + Duration::from_millis(number.into());
            let mut open = || {
                opened += 1;
                Some(())
            };
            relay.forward(now, flow.0, &datagram(number.into()), &mut open).unwrap();
            relay.report(now, flow, &datagram(0), &mut open).unwrap();
            let (stranger, fresh) = (address(100 + number), datagram(1 << 20 | u32::from(number)));
            let _ = relay.forward(now, stranger, &fresh, || Some(()));
            let _ = relay.report(now, (flow.0, stranger), &fresh, || Some(()));
            assert!(relay.streams() <= MAX_STREAMS && relay.flows() <= 10);
        }
        assert_eq!(opened, 2);
    }
}
