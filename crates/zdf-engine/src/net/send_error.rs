//! Why a sender's datagrams do not get through.

use std::io;
use std::net::IpAddr;

use super::{Group, Interface, InterfaceError};

/// Why datagrams did not go, or did not arrive. All of these can pass: log once and send on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant and fields are")]
#[non_exhaustive]
pub enum SendError {
    /// The link is down, or the interface gone.
    #[error(transparent)]
    Link(#[from] InterfaceError),
    #[error("there is no route to {0}\n  check the routes with: ip route get {0}")]
    NoRoute(IpAddr),
    #[error("nothing listens on {0} (port unreachable)")]
    PortUnreachable(Group),
    #[error("{0} does not answer (host unreachable)\n  check the address, and that the host is up")]
    HostUnreachable(IpAddr),
    #[error("the queue of {0} stays full (no buffer space)")]
    NoBuffers(String),
    #[error(
        "the queue of {0} is stuck: datagrams leave it very slowly or not at all\n  \
         look at it with: tc -s qdisc show dev {0}"
    )]
    Stuck(String),
    #[error(
        "datagrams are too large for the path through {0}, whose MTU is now {mtu}",
        mtu = .0.mtu
    )]
    TooLarge(Interface),
    #[error("this host's firewall refuses datagrams to {0}\n  allow them in its output rules")]
    Forbidden(Group),
    /// The others get their datagrams all the same.
    #[error("cannot reach the relay at {0}: {1}")]
    Relay(Group, io::Error),
    #[error("cannot send: {0}")]
    Other(io::Error),
}
