//! Hosts behind a relay.

use super::*;
use crate::sim::gateway::Gateway;

fn three_hosts_behind_a_relay(content: &std::rc::Rc<Content>) -> World {
    let (mut world, key) = (World::new(1), Some(SharedKey::from_bytes([1; 32])));
    world.gateway = Some(Gateway::new(world.now));
    world.send(content, |config| {
        until_done(3)(config);
        (config.unasked, config.key) = (Some(0.0), key.clone());
    });
    for _ in 0..3 {
        world.receive(Weather::lossy(0.05), |config| config.key = key.clone());
    }
    world
}

#[test]
fn hosts_behind_a_relay_are_counted_and_cost_no_more_than_others() {
    let content = Content::new("file", 8 * BLOCK_LEN, 1);
    let mut world = three_hosts_behind_a_relay(&content);
    world.run_until(has_ended);
    assert!(world.all_have(&content));
    assert_eq!(world.stations[0].ending, Some(Ending::Delivered));
    assert!(sent(&world, &content) < 1.1, "{}", sent(&world, &content));
}

#[test]
fn a_relay_that_restarts_in_mid_transfer_costs_only_time() {
    let content = Content::new("file", 8 * BLOCK_LEN, 1);
    let mut world = three_hosts_behind_a_relay(&content);
    world.run_until(|world| world.hosts[0].share() > 0.4);
    world.gateway.as_mut().unwrap().kill();
    world.run_for(SECOND);
    let (before, now) = (sent(&world, &content), world.now);
    world.gateway.as_mut().unwrap().start(now);
    world.run_until(has_ended);
    assert!(world.all_have(&content));
    assert_eq!(world.stations[0].sender.hosts().len(), 3);
    let after = sent(&world, &content) - before;
    assert!(after < 0.75, "{after}");
    world.run_for(10 * SECOND);
    let silences = world.hosts[0].events.iter().filter(|it| matches!(it, Event::Silence { .. }));
    assert_eq!(silences.count(), 1, "only the sender's end is a silence");
}
