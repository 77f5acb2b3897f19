//! Which transfer a receiver takes when it takes only one.

use std::rc::Rc;

use super::*;
use crate::ids::Sequence;
use crate::wire::Message;
use crate::wire::control::Lasting;
use crate::wire::envelope::{Opener, Sealer};
use crate::wire::options::{Options, Tagged};

fn single(config: &mut ReceiverConfig) {
    config.single_transfer = true;
}

fn watching(idle_rate: Rate) -> impl FnOnce(&mut SenderConfig) {
    move |config| config.mode = Mode::Continuous { idle_rate }
}

/// Makes announcements read as those of the first release, which do not count the publications.
fn hide_the_count(datagram: &mut [u8]) {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Unknown(u32);
    impl Tagged for Unknown {
        const TAG: u8 = 200;
    }
    let mut copy = datagram.to_vec();
    if let Ok((sequence, Message::Announcement(mut it))) = Opener::new(None).open(&mut copy) {
        let (lasting, hidden) = (it.options.get::<Lasting>(), Options::default().with(&Unknown(1)));
        it.options = lasting.iter().fold(hidden, Options::with);
        datagram.copy_from_slice(&Sealer::new(None).seal_control(Sequence(sequence.into()), &it));
    }
}

fn give(world: &World, content: &Content) {
    world.hosts[0].store.files().insert(content.publication.name.clone(), content.bytes.clone());
}

/// Returns how long it takes the first host to say that it lacks nothing.
fn until_it_lacks_nothing(world: &mut World) -> Duration {
    let start = world.now;
    while !world.hosts[0].receiver.lacks_nothing(world.now) {
        assert!(world.now - start < 600 * SECOND, "it never ends");
        world.run_for(SECOND / 20);
    }
    world.now - start
}

#[test]
fn a_receiver_lacks_something_until_it_has_every_entry_of_an_outbox() {
    let contents: Vec<Rc<_>> = (1..=60).map(|n| Content::new(&"n".repeat(n), 100, 1)).collect();
    for (case, missing) in contents.iter().enumerate().step_by(5) {
        let (counted, reports) = (case % 2 == 0, case % 3 != 0);
        let mut world = World::new(case as u64);
        world.send(&contents[0], watching(Rate::from_bits_per_second(100_000)));
        contents.iter().for_each(|content| world.stations[0].publish(content));
        if !counted {
            world.stations[0].tamper = Box::new(hide_the_count);
        }
        world.run_for(5 * SECOND);
        world.receive(Weather::lossy(0.1), |config| {
            (config.single_transfer, config.silent) = (true, !reports);
        });
        contents.iter().filter(|it| !Rc::ptr_eq(it, missing)).for_each(|it| give(&world, it));
        until_it_lacks_nothing(&mut world);
        assert!(world.all_have(missing), "case {case}");
    }
}

#[test]
fn a_second_slow_sender_is_heard_out() {
    let (held, missing) = (Content::new("held", 1000, 1), Content::new("missing", 5000, 1));
    let mut world = World::new(1);
    world.send(&held, plain);
    world.send(&missing, |it| it.rate = RatePolicy::Fixed(Rate::from_bits_per_second(20_000)));
    world.run_for(SECOND / 3);
    world.receive(Weather::default(), single);
    give(&world, &held);
    until_it_lacks_nothing(&mut world);
    assert!(world.all_have(&missing));
}

#[test]
fn one_transfer_that_is_here_takes_a_second_and_its_sender_ends_only_with_the_receiver() {
    let content = Content::new("file", 1000, 1);
    for counted in [true, false] {
        let mut world = World::new(1);
        world.send(&content, until_done(1));
        if !counted {
            world.stations[0].tamper = Box::new(hide_the_count);
        }
        world.receive(Weather::default(), single);
        give(&world, &content);
        assert!(until_it_lacks_nothing(&mut world) < SECOND * 6 / 5);
        assert!(!has_ended(&world));
        world.hosts[0].receiver.close();
        world.run_for(SECOND / 10);
        assert_eq!(world.stations[0].ending, Some(Ending::Delivered));
    }
}

#[test]
fn a_sender_that_ends_after_one_announcement_is_not_waited_for() {
    let content = Content::new("file", 1000, 1);
    let mut world = World::new(1);
    world.send(&content, |it| it.mode = Mode::Once { redundancy: Some(1.0), receivers: None });
    world.stations[0].tamper = Box::new(hide_the_count);
    world.receive(Weather::default(), single);
    give(&world, &content);
    assert!(until_it_lacks_nothing(&mut world) < SECOND * 5 / 2);
}

#[test]
fn a_receipt_passes_over_one_run_which_still_hears_done() {
    let content = Content::new("file", 10_000, 1);
    let mut world = World::new(1);
    world.send(&content, until_done(1));
    world.receive(Weather::default(), silent);
    world.run_until(|world| world.all_have(&content));
    let receipts = world.hosts[0].receiver.take_receipts();
    world.hosts[0].store.files().clear();

    world.restart(0, |config| config.pass_over = receipts.into_iter().collect());
    world.run_until(has_ended);
    assert!(!world.all_have(&content));
    assert!(matches!(world.hosts[0].events.last(), Some(Event::PassedOver(_))));
    world.send(&content, until_done(1));
    world.run_until(has_ended);
    assert!(world.all_have(&content));
}

#[test]
fn a_closing_receiver_does_not_count_for_a_new_run_of_the_same_content() {
    let content = Content::new("file", 10_000, 1);
    let mut world = World::new(1);
    world.send(&content, until_done(1));
    world.receive(Weather::default(), single);
    world.run_until(has_ended);
    world.hosts[0].receiver.close();
    world.send(&content, until_done(1));
    world.run_for(SECOND);
    assert_eq!(world.stations[1].sender.hosts_done(), 0);
    assert_eq!(world.hosts[0].receiver.take_receipts().len(), 1);
}

#[test]
fn heartbeats_are_told_once_and_are_neither_loss_nor_progress() {
    let content = Content::new("file", 1000, 1);
    let mut world = World::new(1);
    world.send(&content, watching(megabits(1)));
    world.receive(Weather::default(), plain);
    world.run_until(|world| world.all_have(&content));
    let progress = world.hosts[0].receiver.last_progress();
    world.stations[0].sender.withdraw(&content.publication.name);
    world.run_for(10 * SECOND);
    world.stations[0].publish(&content);
    world.run_for(SECOND);

    let host = &world.hosts[0];
    assert_eq!(host.events.iter().filter(|it| matches!(it, Event::SenderIdle(_))).count(), 1);
    assert_eq!((host.receiver.packets_lost(), host.receiver.last_progress()), (0, progress));
}
