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
}

impl Default for SendOptions {
    fn default() -> Self {
        let (group, relays) = Default::default();
        Self { group, interface: None, ttl: 1, dscp: 0, offload: true, port: 0, relays }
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
