//! The sockets by which a receiver asks for a stream's group, and a sender answers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use tokio::time::{Instant, sleep_until};
use zdf_proto::rendezvous::{Message, Offer};

use super::interface::routed_source;
use super::{
    Batch, ControlSocket, Ends, Group, Interface, InterfaceChoice, OpenError, SendError,
    SendOptions, SendSocket, sys,
};

/// Every host is in this group, and no router passes it on.
pub const ALL_HOSTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
/// A room of two hundred waiting hosts then asks less than a thousand times a second.
const QUESTION_INTERVAL: Duration = Duration::from_millis(250);

/// A receiver's side.
pub struct Seeker {
    socket: SendSocket,
    next_question: Instant,
    trouble: Option<SendError>,
}

/// A sender that has answered.
#[derive(Clone, Debug)]
pub struct Found {
    /// What it said.
    pub offer: Offer,
    /// Its address.
    pub sender: IpAddr,
    /// The interface that leads to it, if the routing table knows one.
    pub interface: Option<InterfaceChoice>,
}

impl Seeker {
    /// Prepares to ask at `place`, which is a group, a broadcast address or the sender's own.
    pub fn open(
        place: Group,
        interface: Option<InterfaceChoice>,
        ttl: u8,
    ) -> Result<Self, OpenError> {
        let options =
            SendOptions { group: place, interface, ttl, offload: false, ..SendOptions::default() };
        Ok(Self {
            socket: SendSocket::open(options)?,
            next_question: Instant::now(),
            trouble: None,
        })
    }

    /// Asks until a sender makes an offer other than `known`. Safe to cancel.
    pub async fn find(&mut self, known: Option<Offer>) -> Found {
        let mut buffer = [0; Message::LEN];
        loop {
            if Instant::now() >= self.next_question {
                self.ask();
            }
            if let Some((Ends { remote: from, .. }, datagram)) =
                self.socket.control().try_recv(&mut buffer)
                && let Some(Message::Offer(offer)) = Message::decode(datagram)
                && known != Some(offer)
            {
                let interface = routed_source(from.ip()).map(InterfaceChoice::Address);
                return Found { offer, sender: from.ip(), interface };
            }
            tokio::select! {
                () = self.socket.control().readable() => {}
                () = sleep_until(self.next_question) => {}
            }
        }
    }

    fn ask(&mut self) {
        self.next_question = Instant::now() + QUESTION_INTERVAL;
        let bytes = &Message::Question.encode();
        match self.socket.try_send(&[Batch { bytes, segment_len: bytes.len() }], &mut 0) {
            // The sender has not started yet.
            Ok(()) | Err(SendError::PortUnreachable(_)) => {}
            Err(error) => self.trouble = Some(error),
        }
    }

    /// The latest reason why a question did not get through.
    pub fn trouble(&self) -> Option<&SendError> {
        self.trouble.as_ref()
    }
}

/// A sender's side.
pub struct Responder {
    socket: ControlSocket,
    address: Ipv4Addr,
}

impl Responder {
    /// Hears questions that come to the port of `place` by unicast, by broadcast or to
    /// [`ALL_HOSTS`], and also to the address of `place` if that is a group.
    ///
    /// The interface is the one that a sender would choose for the group `data`.
    pub fn open(
        place: &Group,
        data: &Group,
        interface: Option<&InterfaceChoice>,
    ) -> Result<Self, OpenError> {
        let interface = Interface::choose_for_sending(data, interface)?;
        let Some(IpAddr::V4(address)) = interface.source else {
            return Err(io::Error::from(io::ErrorKind::Unsupported).into());
        };
        let socket = sys::udp_socket(address.into())?;
        // This host's own receivers take the stream on the same port.
        socket.set_reuse_address(true)?;
        sys::optional("IP_MULTICAST_ALL", socket.set_multicast_all_v4(false));
        let own = Some(place.address()).filter(|&it| it.is_multicast() && it != ALL_HOSTS);
        for group in own.into_iter().chain([ALL_HOSTS.into()]) {
            sys::join(&socket, group, None, &interface).map_err(|cause| OpenError::Join {
                group: Group::new(group, place.port()),
                interface: interface.name.clone(),
                cause,
            })?;
        }
        Ok(Self { socket: ControlSocket::bind(socket, place, place.port())?, address })
    }

    /// This host's address on the interface.
    pub fn address(&self) -> Ipv4Addr {
        self.address
    }

    /// The broadcast address of its subnet.
    pub fn broadcast(&self) -> Ipv4Addr {
        let mask = getifaddrs().into_iter().flatten().find_map(|entry| {
            let is_own = entry.address?.as_sockaddr_in()?.ip() == self.address;
            is_own.then_some(entry.netmask?.as_sockaddr_in()?.ip())
        });
        // A subnet of one or two addresses has none of its own.
        let mask = mask.filter(|mask| mask.to_bits().count_zeros() > 1);
        mask.map_or(Ipv4Addr::BROADCAST, |mask| self.address | !mask)
    }

    /// Waits for a question, and says who asked. Safe to cancel.
    pub async fn question(&self) -> SocketAddr {
        let mut buffer = [0; Message::LEN];
        loop {
            self.socket.readable().await;
            if let Some((ends, datagram)) = self.socket.try_recv(&mut buffer)
                && Message::decode(datagram) == Some(Message::Question)
            {
                return ends.remote;
            }
        }
    }

    /// An answer that is lost is asked for again.
    pub fn answer(&self, to: SocketAddr, offer: Offer) {
        self.socket.try_send(to, &Message::Offer(offer).encode());
    }
}
