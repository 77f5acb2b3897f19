//! A sender that keeps a fleet current.

use std::num::NonZeroUsize;

use super::*;

fn continuous(config: &mut SenderConfig) {
    config.mode = Mode::Continuous { idle_rate: megabits(1) };
}

fn daemon(config: &mut ReceiverConfig) {
    config.transfers = NonZeroUsize::new(8).unwrap();
}

#[test]
fn a_large_file_does_not_starve_a_small_one() {
    let (large, small) = (Content::new("large", 20 * BLOCK_LEN, 1), Content::new("s", 10_000, 1));
    let mut world = World::new(1);
    world.send(&large, continuous);
    world.receive(Weather::lossy(0.05), daemon);
    world.run_until(|world| world.hosts[0].share() > 0.1);
    let published = world.now;
    world.stations[0].publish(&small);
    world.run_until(|world| world.all_have(&small));
    assert!(world.now - published < SECOND / 10 && !world.all_have(&large));
}

#[test]
fn once_all_is_delivered_the_sender_idles_and_hosts_fall_quiet() {
    let content = Content::new("file", BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, continuous);
    world.receive(Weather::lossy(0.05), daemon);
    world.run_until(|world| world.all_have(&content));
    world.run_for(2 * SECOND);
    // A burst is 0.5% of what is measured, so the measure runs from the end of one to that of another.
    let after_a_burst = |world: &mut World| {
        let before = world.stations[0].datagrams;
        world.run_until(|world| world.stations[0].datagrams > before + 10);
        (world.stations[0].wire_bytes, world.now)
    };
    let ((bytes, start), reports) = (after_a_burst(&mut world), world.hosts[0].reports);
    world.run_for(10 * SECOND);
    let (later, end) = after_a_burst(&mut world);
    let rate = Rate::of(later - bytes, end - start);
    assert!(rate <= megabits(1) && rate > megabits(1).times(0.5), "{rate:?}");
    assert_eq!(world.hosts[0].reports, reports);
}

#[test]
fn a_late_host_gets_everything_at_full_rate_and_a_silent_one_at_the_idle_rate() {
    let contents: Vec<_> = (1..=40).map(|n| Content::new(&"n".repeat(n), 20_000, 1)).collect();
    let has_all =
        |world: &World, host: usize| contents.iter().all(|content| world.hosts[host].has(content));
    let mut world = World::new(1);
    world.send(&contents[0], continuous);
    contents.iter().for_each(|content| world.stations[0].publish(content));
    world.run_for(5 * SECOND);

    world.receive(Weather::lossy(0.05), daemon);
    world.run_until(|world| has_all(world, 0));
    assert!(world.elapsed() < 8 * SECOND, "{:?}", world.elapsed());
    world.receive(Weather::lossy(0.05), |config| {
        daemon(config);
        silent(config);
    });
    world.run_until(|world| has_all(world, 1));
}

#[test]
fn a_new_version_overtakes_the_old_and_a_deleted_file_comes_again() {
    let (old, new) = (Content::new("file", 4 * BLOCK_LEN, 1), Content::new("file", BLOCK_LEN, 2));
    let mut world = World::new(1);
    world.send(&old, continuous);
    world.receive(Weather::default(), daemon);
    world.run_until(|world| world.hosts[0].share() > 0.3);
    world.stations[0].publish(&new);
    world.run_until(|world| world.all_have(&new));
    assert_eq!(world.hosts[0].receiver.progress().count(), 0);

    world.run_for(SECOND);
    world.hosts[0].store.files().clear();
    let deleted = world.now;
    world.run_until(|world| world.all_have(&new));
    assert!(world.now - deleted < 3 * SECOND);
}

#[test]
fn a_host_is_done_only_while_it_has_all_that_is_on_the_air() {
    let (first, second) = (Content::new("first", 1000, 1), Content::new("second", 1000, 1));
    let done = |world: &World| world.stations[0].sender.hosts_done();
    let mut world = World::new(1);
    world.send(&first, continuous);
    (0..2).for_each(|_| world.receive(Weather::default(), daemon));
    world.run_until(|world| done(world) == 2);

    world.hosts[1].weather = Weather { loss: 1.0, return_loss: 1.0, ..Weather::default() };
    world.stations[0].publish(&second);
    assert_eq!(done(&world), 0);
    world.run_for(SECOND);
    assert_eq!(done(&world), 1);

    // No host repeats itself for a publication that comes back unchanged.
    world.stations[0].sender.withdraw(&second.publication.name);
    assert_eq!(done(&world), 2);
    world.stations[0].publish(&second);
    assert_eq!(done(&world), 1);
}
