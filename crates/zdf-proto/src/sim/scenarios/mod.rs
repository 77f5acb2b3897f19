//! What must hold between senders and receivers.

mod compression;
mod continuous;
mod fleet;
mod idle;
mod journal;
mod one_way;
mod rate;
mod relay;
mod repair;
mod reports;
mod single_run;
mod stream;
mod stream_one_way;
mod trust;
mod updates;

use std::time::Duration;

use super::world::{BLOCK_LEN, Content, Weather, World, megabits};
use crate::*;

const SECOND: Duration = Duration::from_secs(1);

fn silent(config: &mut ReceiverConfig) {
    config.silent = true;
}

fn plain<T>(_: &mut T) {}

fn until_done(receivers: u32) -> impl FnOnce(&mut SenderConfig) {
    move |config| config.mode = Mode::Once { redundancy: None, receivers: Some(receivers) }
}

fn has_ended(world: &World) -> bool {
    world.stations.iter().all(|station| station.ending.is_some())
}

/// The datagrams that all senders have sent, as a multiple of the content's source packets.
fn sent(world: &World, content: &Content) -> f64 {
    world.stations.iter().map(|station| station.datagrams).sum::<u64>() as f64
        / content.source_packets()
}
