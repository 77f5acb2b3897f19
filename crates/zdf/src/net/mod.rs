//! Sockets: everything that knows how Linux moves datagrams.
//!
//! A sender has one [`SendSocket`], which also hears reports and acknowledges them. A receiver has
//! a [`RecvSocket`] on the group's shared port, and a [`Mailbox`] on a port of its own, so that an
//! acknowledgement finds the right one of several receivers on a host.

mod batch;
mod diagnosis;
mod group;
mod inbox;
mod interface;
mod link;
mod mailbox;
mod netlink;
mod recv;
mod send;
mod send_error;
mod sys;
#[cfg(test)]
mod tests;

pub(crate) use batch::Batch;
pub(crate) use diagnosis::{Diagnosis, Firewall, Silence};
pub(crate) use group::{Group, InterfaceChoice};
pub(crate) use interface::{Interface, InterfaceError};
pub(crate) use mailbox::Mailbox;
pub(crate) use recv::{ReceiveBuffer, RecvOptions, RecvSocket};
pub(crate) use send::{SendOptions, SendSocket};
pub(crate) use send_error::SendError;

use std::io;
use std::net::IpAddr;

/// Why a socket could not be opened, or a group not joined.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error(transparent)]
    Interface(#[from] InterfaceError),
    #[error("--source {sender} and the group {group} must both be IPv4 or both IPv6")]
    SourceFamily { sender: IpAddr, group: Group },
    #[error(
        "{0} is not an address of this host\n  \
         to receive by unicast, give --group this host's own address (see: ip -brief address)"
    )]
    NotLocal(IpAddr),
    #[error(
        "another program holds {0} and does not share it\n  \
         find it with: ss -uanp 'sport = {port}'; or choose another port with --group",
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
    pub(crate) fn is_transient(&self) -> bool {
        match self {
            Self::Interface(error) => error.is_transient(),
            Self::NotLocal(_) | Self::Join { .. } => true,
            Self::SourceFamily { .. } | Self::PortTaken(_) | Self::Socket(_) => false,
        }
    }

    /// Whether the cure is different flags.
    pub(crate) fn is_usage(&self) -> bool {
        match self {
            Self::Interface(error) => error.is_usage(),
            other => matches!(other, Self::SourceFamily { .. }),
        }
    }
}
