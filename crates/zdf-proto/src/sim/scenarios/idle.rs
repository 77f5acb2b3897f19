//! What a sender sends when no host asks.

use super::*;

/// The idle rate, and the one burst by which a second may pass it.
const IDLE: Rate = Rate::from_bits_per_second(1_060_000);

fn unasked(times: f64, receivers: Option<u32>) -> impl FnOnce(&mut SenderConfig) {
    move |config| {
        config.mode = Mode::Once { redundancy: None, receivers };
        config.unasked = Some(times);
    }
}

/// The rate over the next second.
fn next_second(world: &mut World) -> Rate {
    let before = world.stations[0].wire_bytes;
    world.run_for(SECOND);
    Rate::of(world.stations[0].wire_bytes - before, SECOND)
}

#[test]
fn a_sender_idles_once_its_hosts_are_done_and_serves_a_later_one_at_full_rate() {
    let content = Content::new("file", 8 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, unasked(1.25, None));
    world.receive(Weather::lossy(0.05), plain);
    world.run_until(|world| world.all_have(&content));
    let punctual = world.elapsed();
    world.run_for(SECOND);
    assert!(next_second(&mut world) <= IDLE);
    assert!((1.25..1.35).contains(&sent(&world, &content)));

    let joined = world.now;
    world.receive(Weather::lossy(0.05), plain);
    world.run_until(|world| world.all_have(&content));
    assert!(world.now - joined < punctual.mul_f64(1.1));
}

#[test]
fn a_silent_host_gets_what_is_sent_unasked_and_the_rest_at_the_idle_rate() {
    let content = Content::new("file", 2 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, unasked(1.25, None));
    world.receive(Weather::default(), plain);
    world.receive(Weather::lossy(0.15), silent);
    world.receive(Weather::lossy(0.4), silent);
    world.run_until(|world| world.hosts[1].has(&content));
    assert!(sent(&world, &content) < 1.26);
    world.run_until(|world| world.all_have(&content));
}

#[test]
fn a_host_whose_disk_hangs_is_not_flooded() {
    let content = Content::new("file", 4 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, unasked(0.0, Some(1)));
    world.receive(Weather::default(), plain);
    world.run_until(|world| world.hosts[0].share() > 0.5);
    world.hosts[0].stuck = true;
    world.run_for(3 * SECOND);
    assert!(next_second(&mut world) <= IDLE);
}

#[test]
fn an_automatic_rate_does_not_idle_before_the_first_report() {
    let content = Content::new("file", BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, |config| {
        unasked(0.0, Some(2))(config);
        (config.rate, config.start_rate) = (RatePolicy::Auto, megabits(10));
    });
    world.run_for(2 * SECOND);
    assert!(next_second(&mut world) > megabits(9));
    world.receive(Weather::default(), plain);
    world.run_until(|world| world.all_have(&content));
    world.run_for(SECOND);
    assert!(next_second(&mut world) <= IDLE);
}

#[test]
fn a_sender_with_nothing_on_the_air_sends_a_heartbeat_that_is_no_loss() {
    let content = Content::new("file", 1000, 1);
    let mut world = World::new(1);
    world.send(&content, |config| config.mode = Mode::Continuous { idle_rate: megabits(1) });
    world.receive(Weather::default(), plain);
    world.run_until(|world| world.all_have(&content));
    world.stations[0].sender.withdraw(&content.publication.name);
    let before = world.stations[0].datagrams;
    world.run_for(5 * SECOND);
    assert_eq!(world.stations[0].datagrams - before, 5);
    world.stations[0].publish(&content);
    world.run_for(SECOND);
    assert_eq!(world.hosts[0].receiver.packets_lost(), 0);
}
