//! Where a receiver keeps things: spools, and the sinks that take what is complete.

mod blocks;
mod destination;
mod device;
mod filesystem;
mod folder;
mod folder_sink;
mod hooks;
mod lease;
mod output;
mod packets;
mod pipe_sink;
mod policy;
mod presence;
mod records;
mod rules;
mod sink;
mod space;
mod spool;
mod spools;
mod staging;
mod state;
mod subtree;
mod temporary;
#[cfg(test)]
mod tests;
mod unpack;

pub(crate) use self::destination::Destination;
pub(crate) use self::device::Device;
pub(crate) use self::output::Output;
pub(crate) use self::policy::Policy;
