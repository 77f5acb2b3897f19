//! The relay's loop: it drives the state machine with the clock and the sockets.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::time::timeout_at;
use zdf_proto::{Rejected, Relay};

use super::outbox::Outbox;
use super::port::{Arrival, Port, Purpose};
use crate::error::Error;
use crate::event::{Ending, Event, RelayCounters, RelayStatus, Warning, emit, warn};
use crate::net::{Batch, ControlSocket, Ends, Group, RecvOptions, SendOptions, SendSocket};
use crate::subscription::Subscription;
use crate::worker::Link;

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// A relay waits for room in its socket only while it is at most this far behind. Past that it
/// drops, as a router would, so that the sender hears of a narrow link as loss and slows down.
const MAX_DELAY: Duration = Duration::from_millis(30);
/// Reports that wait for the loop. More wait in their sockets.
const ARRIVALS: usize = 256;
/// Each kind of trouble is mentioned at most this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(300);

pub(super) struct Driver {
    relay: Relay<Port<SendSocket>, Port<ControlSocket>>,
    subscription: Subscription,
    to: SendOptions,
    arrivals: (mpsc::Sender<Arrival>, mpsc::Receiver<Arrival>),
    outbox: Outbox,
    /// Since when there has always been more to read.
    behind_since: Option<Instant>,
    /// Set until the next refresh when a socket could not be opened, since trying is slow.
    cannot_open: bool,
    complaints: Complaints,
    counters: RelayCounters,
}

#[derive(Default)]
struct Complaints(HashMap<Discriminant<Warning>, Instant>);

impl Complaints {
    fn make(&mut self, now: Instant, warning: Warning) {
        let kind = discriminant(&warning);
        if self.0.get(&kind).is_none_or(|&last| now - last > COMPLAINT_INTERVAL) {
            self.0.insert(kind, now);
            warn(warning);
        }
    }
}

impl Driver {
    pub(super) fn open(
        from: RecvOptions,
        to: SendOptions,
        max_hosts: usize,
    ) -> Result<Self, Error> {
        // Each stream opens a socket of its own. This one only tries the settings.
        match SendSocket::open(to.clone()) {
            Ok(socket) => emit(Event::SocketOpened(socket.interface())),
            Err(error) if error.is_transient() => warn(Warning::WaitingForNetwork(error)),
            Err(error) => return Err(error.into()),
        }
        Ok(Self {
            relay: Relay::new(Instant::now(), max_hosts),
            subscription: Subscription::open(from)?,
            to,
            arrivals: mpsc::channel(ARRIVALS),
            outbox: Outbox::default(),
            behind_since: None,
            cannot_open: false,
            complaints: Complaints::default(),
            counters: RelayCounters::default(),
        })
    }

    pub(super) async fn run(mut self, link: &Link) -> Ending {
        let mut ticks = tokio::time::interval(REFRESH_INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            // Not biased, so that neither direction can starve the other.
            tokio::select! {
                () = link.cancelled() => return Ending::Cancelled,
                _ = ticks.tick() => self.refresh(Instant::now()),
                Some(arrival) = self.arrivals.1.recv() => self.pass_back(Instant::now(), &arrival),
                () = self.subscription.socket().readable() => {
                    self.read(Instant::now());
                    self.send().await;
                }
            }
        }
    }

    fn read(&mut self, now: Instant) {
        let Self { relay, to, arrivals, outbox, cannot_open, complaints, counters, .. } = self;
        let count = self.subscription.read(now, |source, datagram| {
            let open = || match (!*cannot_open).then(|| SendSocket::open(to.clone()))? {
                Ok(socket) => {
                    emit(Event::Relaying(source));
                    let at = Purpose::Stream { source };
                    Some(Port::new(socket, SendSocket::control, at, arrivals.0.clone()))
                }
                Err(error) => {
                    *cannot_open = true;
                    complaints.make(now, Warning::WaitingForNetwork(error));
                    None
                }
            };
            let port = match datagram.len() {
                ..=Batch::MAX_BYTES => relay.forward(now, source, datagram, open),
                _ => Err(Rejected::Foreign),
            };
            port.map(|port| outbox.push(&port.socket, datagram)).inspect_err(|&reason| {
                counters.count_rejected(reason);
                if reason == Rejected::Duplicate {
                    complaints.make(now, Warning::Echo(source.ip()));
                }
            })
        });
        self.behind_since = self.behind_since.or(Some(now)).filter(|_| count > 0);
    }

    async fn send(&mut self) {
        let deadline = self.behind_since.unwrap_or_else(Instant::now) + MAX_DELAY;
        for (socket, batches) in self.outbox.stretches() {
            let mut gone = 0;
            loop {
                if let Err(error) = socket.try_send(&batches, &mut gone) {
                    self.complaints.make(Instant::now(), Warning::CannotSend(Arc::new(error)));
                    break;
                }
                if !socket.is_blocked()
                    || Instant::now() >= deadline
                    || !matches!(timeout_at(deadline.into(), socket.unblocked()).await, Ok(Ok(())))
                {
                    break;
                }
            }
            self.counters.bytes += gone as u64;
            for Batch { bytes, segment_len } in batches {
                let sent = gone.min(bytes.len());
                gone -= sent;
                self.counters.datagrams += (sent / segment_len) as u64;
                self.counters.dropped += ((bytes.len() - sent) / segment_len) as u64;
            }
        }
        self.outbox.clear();
    }

    /// Passes a report to its stream's source, or the source's reply to the host.
    fn pass_back(&mut self, now: Instant, &Arrival { at, ends, ref datagram }: &Arrival) {
        let passed = match at {
            Purpose::Stream { source } => self.pass_report(now, (source, ends), datagram),
            Purpose::Flow { source, host } => {
                let port = self.relay.reply(ends.remote, (source, host.remote), datagram);
                port.map(|port| port.socket.control().reply(host, datagram))
            }
        };
        passed.unwrap_or_else(|reason| self.counters.count_rejected(reason));
    }

    fn pass_report(
        &mut self,
        now: Instant,
        (source, host): (SocketAddr, Ends),
        datagram: &[u8],
    ) -> Result<(), Rejected> {
        let open = || {
            let socket = ControlSocket::open(&Group::new(source.ip(), source.port())).ok()?;
            let at = Purpose::Flow { source, host };
            Some(Port::new(socket, |socket| socket, at, self.arrivals.0.clone()))
        };
        match self.relay.report(now, (source, host.remote), datagram, open) {
            Ok(port) => self.counters.reports += u64::from(port.socket.try_send(source, datagram)),
            Err(Rejected::Overload) => {
                self.complaints.make(now, Warning::TooManyHosts(self.relay.flows()));
                return Err(Rejected::Overload);
            }
            Err(reason) => return Err(reason),
        }
        Ok(())
    }

    fn refresh(&mut self, now: Instant) {
        self.cannot_open = false;
        self.counters.dropped += self.subscription.tend(now);
        self.relay.expire(now);
        emit(Event::RelayStatus(Arc::new(RelayStatus {
            time: now,
            senders: self.relay.streams(),
            hosts: self.relay.flows(),
            counters: self.counters.clone(),
        })));
    }
}
