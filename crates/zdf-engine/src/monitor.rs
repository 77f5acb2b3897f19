//! Telling what is on the air, or why nothing is.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use zdf_proto::SharedKey;

use crate::error::Error;
use crate::event::{Ending, Event, emit};
use crate::net::{Group, InterfaceChoice, RecvOptions};
use crate::subscription::Subscription;
use crate::worker::{Link, Worker};

const INTERVAL: Duration = Duration::from_secs(1);

/// Listens to a group until it is cancelled or dropped. It stores nothing and sends no reports.
#[must_use = "dropping a monitor stops it"]
pub struct Monitor {
    worker: Worker,
}

/// The settings of a [`Monitor`].
#[must_use]
pub struct MonitorBuilder {
    socket: RecvOptions,
    key: Option<SharedKey>,
}

impl MonitorBuilder {
    /// The multicast group, or a unicast or broadcast address, to listen to. By default
    /// 239.255.90.70:9070.
    pub fn group(mut self, group: Group) -> Self {
        self.socket.group = group;
        self
    }

    /// The interface. By default the routing table's choice, or else the only usable one.
    pub fn interface(mut self, interface: impl Into<Option<InterfaceChoice>>) -> Self {
        self.socket.interface = interface.into();
        self
    }

    /// Hears only this sending host (source-specific multicast).
    pub fn source(mut self, source: impl Into<Option<IpAddr>>) -> Self {
        self.socket.source = source.into();
        self
    }

    /// Sees only what is sealed with this key.
    pub fn key(mut self, key: impl Into<Option<SharedKey>>) -> Self {
        self.key = key.into();
        self
    }

    /// Joins the group. If the network is not up yet, it joins later.
    pub async fn start(self) -> Result<Monitor, Error> {
        let work = async move |link| self.run(link).await;
        Ok(Monitor { worker: Worker::start("monitor", work).await? })
    }

    async fn run(self, mut link: Link) -> Result<Ending, Error> {
        let mut subscription = Subscription::open(self.socket)?;
        let mut monitor = zdf_proto::Monitor::new(self.key);
        link.ready();
        let mut ticks = tokio::time::interval(INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                () = link.cancelled() => break,
                _ = ticks.tick() => {
                    subscription.tend(Instant::now());
                    tell_traffic(&mut monitor);
                }
                () = subscription.socket().readable() => read(&mut subscription, &mut monitor),
            }
        }
        tell_traffic(&mut monitor);
        subscription.diagnose_any_silence();
        Ok(Ending::Cancelled)
    }
}

fn read(subscription: &mut Subscription, monitor: &mut zdf_proto::Monitor) {
    let now = Instant::now();
    subscription.read(now, |sender, datagram| {
        if let Some(sighting) = monitor.handle(now, sender, datagram)? {
            emit(Event::Sighted { sender, sighting });
        }
        Ok(())
    });
    monitor.take_idle_senders().into_iter().map(Event::SenderIdle).for_each(emit);
}

fn tell_traffic(monitor: &mut zdf_proto::Monitor) {
    monitor.take_traffic(Instant::now()).into_iter().map(Event::Traffic).for_each(emit);
}

impl Monitor {
    /// The default settings.
    pub fn builder() -> MonitorBuilder {
        MonitorBuilder { socket: RecvOptions::default(), key: None }
    }

    /// Waits for the next event. `None` means that the monitor has stopped. Cancel-safe.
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
