//! The settings of the sockets.

use std::net::IpAddr;

use super::{Group, InterfaceChoice};

/// What to listen to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RecvOptions {
    pub(crate) group: Group,
    pub(crate) interface: Option<InterfaceChoice>,
    /// Hear only this sender.
    pub(crate) source: Option<IpAddr>,
    pub(crate) offload: bool,
    /// The receive buffer to ask for, if that is more than the usual one.
    pub(crate) buffer_bytes: usize,
}

/// How to send.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SendOptions {
    pub(crate) group: Group,
    pub(crate) interface: Option<InterfaceChoice>,
    /// For multicast. Unicast has the system's, since it goes only where it is addressed.
    pub(crate) ttl: u8,
    /// From 0 to 63.
    pub(crate) dscp: u8,
    pub(crate) offload: bool,
    /// Where datagrams leave and reports arrive. With 0 the kernel chooses.
    pub(crate) port: u16,
    /// Unicast addresses, of the group's family, that get all that the group does.
    pub(crate) relays: Vec<Group>,
    /// What may wait to leave. Linux doubles it.
    pub(crate) buffer_bytes: usize,
}

impl Default for SendOptions {
    fn default() -> Self {
        let (group, relays) = Default::default();
        // Doubled, it is a millisecond at 8 Gbit/s, and fewer datagrams than the 1000 that an
        // interface queues by default, so that a full queue makes us wait and drops nothing.
        let buffer_bytes = 512 << 10;
        Self {
            group,
            interface: None,
            ttl: 1,
            dscp: 0,
            offload: true,
            port: 0,
            relays,
            buffer_bytes,
        }
    }
}

impl Default for RecvOptions {
    fn default() -> Self {
        Self {
            group: Group::default(),
            interface: None,
            source: None,
            offload: true,
            buffer_bytes: 0,
        }
    }
}
