//! Sockets: everything that knows how Linux moves datagrams.
//!
//! A sender has one [`SendSocket`], which also hears reports and acknowledges them. A receiver has
//! a [`RecvSocket`] on the group's shared port, and a [`ControlSocket`] on a port of its own, so that an
//! acknowledgement finds the right one of several receivers on a host.

mod address;
mod batch;
mod check;
mod control;
mod copies;
mod diagnosis;
mod error;
mod group;
mod interface;
mod link;
mod netlink;
mod options;
mod read_buffer;
mod recv;
pub(crate) mod rendezvous;
mod send;
mod send_error;
mod sys;
#[cfg(test)]
mod tests;
mod wait;

pub(crate) use self::batch::Batch;
pub use self::check::Check;
pub(crate) use self::control::ControlSocket;
pub use self::diagnosis::Diagnosis;
pub(crate) use self::diagnosis::{Firewall, Silence};
pub use self::error::{InterfaceError, OpenError};
pub use self::group::{Group, GroupError, InterfaceChoice, InterfaceChoiceError};
pub use self::interface::Interface;
pub(crate) use self::options::{RecvOptions, SendOptions};
pub use self::recv::ReceiveBuffer;
pub(crate) use self::recv::RecvSocket;
pub(crate) use self::send::SendSocket;
pub use self::send_error::SendError;
pub(crate) use self::sys::Ends;
