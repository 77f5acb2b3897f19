//! What a sender knows of who has what.

use super::*;

fn watching(config: &mut SenderConfig) {
    config.mode = Mode::Continuous { idle_rate: Rate::from_bits_per_second(50_000) };
}

fn named(name: &str) -> impl FnOnce(&mut ReceiverConfig) {
    move |config| config.host_name = name.into()
}

fn standing(world: &World, name: &str) -> Option<(HostState, Vec<String>)> {
    let fleet = world.stations[0].sender.fleet(world.now);
    let host = fleet.hosts().iter().find(|host| host.status.name == name.as_bytes())?;
    assert_eq!(host.behind_count(), fleet.behind(host).count());
    Some((host.state, fleet.behind(host).map(Name::to_string).collect()))
}

fn is(world: &World, host: &str, state: HostState, behind: &[&str]) -> bool {
    standing(world, host).is_some_and(|found| found.0 == state && found.1 == behind)
}

fn two_current_hosts() -> World {
    let mut world = World::new(1);
    world.send(&Content::new("old", 1000, 1), watching);
    world.receive(Weather::default(), named("a"));
    world.receive(Weather::default(), named("b"));
    world.run_until(|world| ["a", "b"].iter().all(|host| is(world, host, HostState::Current, &[])));
    world
}

#[test]
fn a_stopped_host_is_behind_on_what_is_new_then_quiet_and_current_once_it_is_back() {
    let mut world = two_current_hosts();
    world.hosts[1].paused = true;
    world.stations[0].publish(&Content::new("new.iso", 4 * BLOCK_LEN, 1));
    world.run_until(|world| is(world, "a", HostState::Receiving, &["new.iso"]));
    world.run_until(|world| is(world, "a", HostState::Current, &[]));
    assert!(is(&world, "b", HostState::Behind, &["new.iso"]));
    world.run_for(8 * SECOND);
    assert!(is(&world, "b", HostState::Quiet, &["new.iso"]));
    world.hosts[1].paused = false;
    world.run_until(|world| is(world, "b", HostState::Current, &[]));
}

#[test]
fn a_host_that_has_everything_checks_in_and_goes_quiet_only_once_it_stops() {
    let mut world = two_current_hosts();
    world.hosts[1].paused = true;
    let before = world.hosts[0].reports;
    world.run_for(110 * SECOND);
    assert!(is(&world, "a", HostState::Current, &[]));
    assert!(is(&world, "b", HostState::Quiet, &[]));
    assert!((3..=6).contains(&(world.hosts[0].reports - before)));
}

#[test]
fn a_host_is_not_behind_on_what_it_was_told_to_leave_but_is_on_what_it_refuses() {
    let (mut world, new) = (two_current_hosts(), Content::new("new", 5000, 1));
    world.hosts[0].store.unwanted.set(new.publication.name.clone()).unwrap();
    world.restart(1, |config| (config.host_name, config.max_size) = ("b".into(), Some(2000)));
    world.stations[0].publish(&new);
    world.run_for(15 * SECOND);
    assert!(is(&world, "a", HostState::Current, &[]));
    assert!(is(&world, "b", HostState::Behind, &["new"]));
}

#[test]
fn a_new_version_puts_a_host_behind_again_and_a_withdrawal_clears_it() {
    let (mut world, newer) = (two_current_hosts(), Content::new("old", 1000, 2));
    world.stations[0].publish(&newer);
    assert!(is(&world, "a", HostState::Behind, &["old"]));
    world.stations[0].sender.withdraw(&newer.publication.name);
    assert!(is(&world, "a", HostState::Current, &[]));
}

#[test]
fn a_host_that_says_nothing_of_an_entry_of_a_queue_is_quiet_after_that_has_left() {
    let (mut world, entry) = (two_current_hosts(), Content::new("entry", 1000, 1));
    world.hosts[1].paused = true;
    world.stations[0].publish(&entry);
    world.run_for(SECOND / 10);
    world.stations[0].sender.note_last_chance(&entry.publication.name);
    world.stations[0].sender.withdraw(&entry.publication.name);
    world.run_for(8 * SECOND);
    assert!(is(&world, "a", HostState::Current, &[]) && is(&world, "b", HostState::Quiet, &[]));
    let fleet = world.stations[0].sender.fleet(world.now);
    assert_eq!(fleet.hosts().iter().filter(|host| host.is_behind()).count(), 1);
    world.hosts[1].paused = false;
    world.run_until(|world| is(world, "b", HostState::Current, &[]));
}

#[test]
fn a_host_lacks_a_file_for_as_long_as_that_is_among_hundreds_on_the_air() {
    let large = Content::new("large", 2 * BLOCK_LEN, 1);
    for idle_rate in [300_000, 1_000_000].map(Rate::from_bits_per_second) {
        let mut world = World::new(1);
        world.send(&large, |config| {
            (config.mode, config.unasked) = (Mode::Continuous { idle_rate }, Some(0.0));
        });
        (0..600).for_each(|n| world.stations[0].publish(&Content::new(&n.to_string(), 10, n)));
        world.receive(Weather::default(), silent);
        let lacks = |world: &World| {
            world.hosts[0].receiver.lacking(world.now).any(|it| it.name == large.publication.name)
        };
        world.run_until(lacks);
        for _ in 0..40 {
            world.run_for(SECOND);
            assert!(lacks(&world));
        }
        world.stations[0].sender.withdraw(&large.publication.name);
        world.run_until(|world| !lacks(world));
    }
}
