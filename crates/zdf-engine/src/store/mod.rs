//! Where a receiver keeps things: spools, and the sinks that take what is complete.

mod basis;
mod blocks;
mod destination;
mod device;
mod filesystem;
mod folder;
mod folder_sink;
mod folder_stream;
mod hooks;
mod lease;
mod listing;
mod output;
mod packets;
mod pipe_sink;
mod policy;
mod presence;
mod records;
mod referred;
mod rules;
mod sink;
mod space;
mod sparse;
mod spool;
mod spools;
mod staging;
mod state;
mod subtree;
mod temporary;
#[cfg(test)]
mod tests;
mod unchanged;
mod unpack;

pub(crate) use self::basis::check_reusable;
pub(crate) use self::destination::Destination;
pub(crate) use self::device::Device;
pub(crate) use self::output::Output;
pub(crate) use self::policy::Policy;
