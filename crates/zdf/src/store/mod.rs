//! Where a receiver keeps things: spools, and the two sinks that take what is complete.

mod blocks;
mod error;
mod filesystem;
mod folder;
mod folder_sink;
mod hooks;
mod lease;
mod output;
mod packets;
mod policy;
mod presence;
mod records;
mod rules;
mod space;
mod spool;
mod spools;
mod staging;
mod state;
mod stdout_sink;
mod subtree;
#[cfg(test)]
mod tests;
mod unpack;

pub(crate) use self::error::StoreError;
pub(crate) use self::output::Output;
pub(crate) use self::policy::Policy;
