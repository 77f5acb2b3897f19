//! The built binaries over real sockets, as an ordinary user.
//!
//! Every test has a group and a port of its own, on loopback with TTL 0, so no datagram leaves the
//! host. A test that must control exactly what a receiver hears records a real sender and plays
//! the recording back.

mod harness;

mod compression;
mod daemon;
mod delivery;
mod display;
mod exclusion;
mod faults;
mod hostile;
mod idling;
mod journal;
mod next;
mod onto;
mod pipes;
mod relay;
mod reports;
mod resume;
mod service;
mod status;
mod streams;
mod tools;
mod trees;
mod trust;
mod udpcast;
mod updates;
mod versions;
mod watch;
