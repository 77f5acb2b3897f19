//! A relay between all the senders of a world and all its hosts.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use crate::Relay;

/// Above the ports of stations and hosts.
const FIRST_PORT: u16 = 100;

pub(super) struct Gateway {
    /// `None` while it is down. A port is its source's address with another port number, by which
    /// the world finds the station.
    relay: Option<Relay<SocketAddr, SocketAddr>>,
    next_port: u16,
    /// The source of each stream's port.
    sources: HashMap<SocketAddr, SocketAddr>,
}

impl Gateway {
    pub(super) fn new(now: Instant) -> Self {
        let mut gateway = Self { relay: None, next_port: FIRST_PORT, sources: HashMap::new() };
        gateway.start(now);
        gateway
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.relay = Some(Relay::new(now, 100));
    }

    pub(super) fn kill(&mut self) {
        self.relay = None;
        self.sources.clear();
    }

    /// The address from which hosts get the datagram.
    pub(super) fn forward(
        &mut self,
        now: Instant,
        source: SocketAddr,
        datagram: &[u8],
    ) -> Option<SocketAddr> {
        let open = || Some(take_port(&mut self.next_port, source));
        let port = *self.relay.as_mut()?.forward(now, source, datagram, open).ok()?;
        self.sources.insert(port, source);
        Some(port)
    }

    /// Takes a host's report to the `sender`, and brings back the reply.
    pub(super) fn exchange(
        &mut self,
        now: Instant,
        (host, to): (SocketAddr, SocketAddr),
        report: &mut [u8],
        mut sender: impl FnMut(SocketAddr, &mut [u8]) -> Option<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let (relay, source) = (self.relay.as_mut()?, *self.sources.get(&to)?);
        let open = || Some(take_port(&mut self.next_port, source));
        let reply = sender(*relay.report(now, (source, host), report, open).ok()?, report)?;
        assert_eq!(relay.reply(source, (source, host), &reply), Ok(&to));
        Some(reply)
    }
}

fn take_port(next: &mut u16, like: SocketAddr) -> SocketAddr {
    *next += 1;
    SocketAddr::new(like.ip(), *next)
}
