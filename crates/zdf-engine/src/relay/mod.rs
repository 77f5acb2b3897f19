//! The relay: its handle and settings, and its loop ([`driver`]).

mod driver;
mod outbox;
mod port;

use std::net::IpAddr;

use self::driver::Driver;
use crate::error::Error;
use crate::event::{Ending, Event};
use crate::net::{Group, InterfaceChoice, RecvOptions, SendOptions};
use crate::worker::{Link, Worker};

/// A sender hears of a narrow link only once the queue before it has overflowed and drained, and
/// sends too fast until then. So a relay keeps that queue short.
const SEND_BUFFER_BYTES: usize = 96 << 10;

/// Passes what senders send on to another network, and the hosts' reports back, until it is
/// cancelled or dropped. It holds no key and stores nothing.
#[must_use = "dropping a relay stops it"]
pub struct Relay {
    worker: Worker,
}

/// The settings of a [`Relay`].
///
/// A method that takes an `impl Into<Option<T>>` takes a `T`, or `None` for the default.
#[must_use]
pub struct RelayBuilder {
    from: RecvOptions,
    to: SendOptions,
    max_hosts: usize,
}

impl RelayBuilder {
    /// The default of [`max_hosts`](Self::max_hosts), which suits the usual limit of 1024 open files.
    pub const USUAL_MAX_HOSTS: usize = 800;

    /// The interface on which to listen. By default the routing table's choice.
    pub fn from_interface(mut self, interface: impl Into<Option<InterfaceChoice>>) -> Self {
        self.from.interface = interface.into();
        self
    }

    /// The interface on which to send. By default the routing table's choice.
    pub fn to_interface(mut self, interface: impl Into<Option<InterfaceChoice>>) -> Self {
        self.to.interface = interface.into();
        self
    }

    /// Passes on only what comes from this host.
    pub fn source(mut self, source: impl Into<Option<IpAddr>>) -> Self {
        self.from.source = source.into();
        self
    }

    /// The time to live of multicast. 0 stays on this host, and the default of 1 on its network.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.to.ttl = ttl;
        self
    }

    /// The differentiated-services code point of what is passed on, from 0 to 63.
    pub fn dscp(mut self, dscp: u8) -> Self {
        self.to.dscp = dscp;
        self
    }

    /// Whether to use offload where the kernel has it, as by default.
    pub fn offload(mut self, offload: bool) -> Self {
        (self.from.offload, self.to.offload) = (offload, offload);
        self
    }

    /// How many hosts can report at once. A host takes one socket for each sender.
    pub fn max_hosts(mut self, count: usize) -> Self {
        self.max_hosts = count;
        self
    }

    /// Opens the socket. If the network is not up yet, it joins later.
    pub async fn start(self) -> Result<Relay, Error> {
        let Self { from, to, max_hosts } = self;
        let one_interface = from.interface == to.interface || !from.group.is_multicast();
        Error::refuse_if(&[
            (to.dscp > 63, "the DSCP must be from 0 to 63"),
            (from.group == to.group && one_interface, "a relay cannot send to where it listens"),
        ])?;
        let work = async move |mut link: Link| {
            let driver = Driver::open(from, to, max_hosts)?;
            link.ready();
            Ok(driver.run(&link).await)
        };
        Ok(Relay { worker: Worker::start("relay", work).await? })
    }
}

impl Relay {
    /// A relay that listens to a group, or to a unicast address of this host, and sends to another.
    pub fn builder(from: Group, to: Group) -> RelayBuilder {
        RelayBuilder {
            from: RecvOptions { group: from, ..RecvOptions::default() },
            to: SendOptions {
                group: to,
                buffer_bytes: SEND_BUFFER_BYTES,
                ..SendOptions::default()
            },
            max_hosts: RelayBuilder::USUAL_MAX_HOSTS,
        }
    }

    /// Waits for the next event. `None` means that the relay has stopped. Cancel-safe.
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
