//! Why a socket cannot be opened.

use std::io;
use std::net::IpAddr;

use super::{Group, InterfaceChoice};

/// Why a socket could not be opened, or a group not joined.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum OpenError {
    #[error(transparent)]
    Interface(#[from] InterfaceError),
    #[error("the source {sender} and the group {group} must both be IPv4 or both IPv6")]
    SourceFamily { sender: IpAddr, group: Group },
    #[error("{0} is not an address of this host")]
    NotLocal(IpAddr),
    #[error(
        "another program holds {0} and does not share it\n  \
         find it with: ss -uanp 'sport = {port}'",
        port = .0.port()
    )]
    PortTaken(Group),
    #[error("cannot join {group} on {interface}: {cause}\n  check the link with: ip link")]
    Join { group: Group, interface: String, cause: io::Error },
    #[error("cannot set up a UDP socket: {0}")]
    Socket(#[from] io::Error),
}

impl OpenError {
    /// Whether waiting may cure it: the network is not there, or not up, yet.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Interface(error) => error.is_transient(),
            Self::NotLocal(_) | Self::Join { .. } => true,
            Self::SourceFamily { .. } | Self::PortTaken(_) | Self::Socket(_) => false,
        }
    }

    /// Whether the cure is different settings.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::Interface(error) => error.is_usage(),
            other => matches!(other, Self::SourceFamily { .. }),
        }
    }
}

/// Why no interface could be chosen.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum InterfaceError {
    #[error("there is no interface {wanted}\n  this host has: {}", present.join(", "))]
    Missing { wanted: InterfaceChoice, present: Vec<String> },
    #[error("{0} is down\n  bring it up with: ip link set {0} up")]
    Down(String),
    #[error("the link on {0} is down (no carrier)\n  check the cable and the switch port")]
    NoCarrier(String),
    #[error("{name} has no {family} address, and there is no other to send from")]
    NoAddress { name: String, family: &'static str },
    #[error(
        "no network interface is up with an {0} address\n  \
         check with: ip -brief address"
    )]
    NoneUsable(&'static str),
    #[error("there is no route to {0}\n  check the address, and the routes with: ip route")]
    NoRoute(IpAddr),
    #[error(
        "no route says which interface leads to {group}, and several could: {}",
        candidates.join(", ")
    )]
    Ambiguous { group: IpAddr, candidates: Vec<String> },
    #[error("the group is scoped to {scope}, but the chosen interface is {name}")]
    ScopeConflict { scope: String, name: String },
    #[error("the interface is given as the IPv6 address {0}, but the group is IPv4")]
    Family(IpAddr),
    #[error("cannot list the network interfaces: {0}\n  a sandbox must allow AF_NETLINK sockets")]
    Unlisted(io::Error),
}

impl InterfaceError {
    /// Whether waiting may cure it: the interface is not there, or not up, yet.
    pub fn is_transient(&self) -> bool {
        !self.is_usage() && !matches!(self, Self::Unlisted(_))
    }

    /// Whether the cure is different settings.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Ambiguous { .. } | Self::ScopeConflict { .. } | Self::Family(_))
    }
}
