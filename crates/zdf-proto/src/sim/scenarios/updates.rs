//! Hosts that have something already get only what they lack.

use std::rc::Rc;

use proptest::prelude::*;

use super::*;
use crate::sim::{random_bytes, text};

pub(super) const MIB: usize = 1 << 20;

/// Packets of a real length, since ranges are rounded to them, in blocks of a mebibyte.
pub(super) fn content(bytes: Vec<u8>) -> Rc<Content> {
    let geometry = Geometry::new(Profile::Fast, bytes.len() as u64, 1408, MIB).unwrap();
    Content::of("file", bytes, geometry, 1).into()
}

pub(super) fn on_request(receivers: u32) -> impl FnOnce(&mut SenderConfig) {
    move |config| {
        until_done(receivers)(config);
        (config.unasked, config.rate) = (Some(0.0), RatePolicy::Fixed(megabits(100)));
    }
}

/// What the first sender has put on the wire, as a share of the content.
pub(super) fn cost(world: &World, content: &Content) -> f64 {
    let cost = world.stations[0].wire_bytes as f64 / content.bytes.len() as f64;
    println!("{:.2}% in {:?}", 100.0 * cost, world.elapsed());
    cost
}

fn add_host(world: &mut World, old: &[u8], loss: f64, adjust: impl FnOnce(&mut ReceiverConfig)) {
    world.receive(Weather::lossy(loss), adjust);
    world.hosts.last().unwrap().store.files().insert(Name::new(b"file").unwrap(), old.into());
}

fn update(new: &Rc<Content>, olds: &[Vec<u8>], loss: f64) -> World {
    let mut world = World::new(1);
    world.send(new, on_request(olds.len() as u32));
    olds.iter().for_each(|old| add_host(&mut world, old, loss, plain));
    world.run_until(has_ended);
    assert!(world.all_have(new));
    world
}

/// A copy in which so many patches of `len` bytes are other bytes.
fn damaged(bytes: &[u8], (patches, len): (usize, usize), seed: u64) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    for place in random_bytes(4 * patches, seed).as_chunks().0 {
        let at = u32::from_le_bytes(*place) as usize % (bytes.len() - len);
        copy[at..][..len].copy_from_slice(&random_bytes(len, at as u64));
    }
    copy
}

fn reused(world: &World, host: usize) -> u64 {
    let reused = |event: &Event<_>| match event {
        Event::Complete { summary, .. } => Some(summary.reused_bytes),
        _ => None,
    };
    world.hosts[host].events.iter().find_map(reused).unwrap()
}

fn spoiled(world: &World) -> usize {
    let events = world.hosts.iter().flat_map(|host| &host.events);
    events.filter(|event| matches!(event, Event::Spoiled { .. })).count()
}

#[test]
fn an_insertion_costs_little_more_than_the_map_and_both_ends_say_what_was_reused() {
    let old = random_bytes(8 * MIB, 1);
    let new = content([&old[..1000], b"inserted", &old[1000..]].concat());
    let world = update(&new, &vec![old; 4], 0.02);
    assert!(cost(&world, &new) < 0.007);
    assert!(reused(&world, 0) > 8 * MIB as u64 - 20_000);
    assert!(world.stations[0].sender.hosts().all(|host| host.reused_bytes == reused(&world, 0)));
}

#[test]
fn what_hosts_lack_in_common_goes_once_and_compressed() {
    let new = content(text(8 * MIB, 1));
    let old = damaged(&new.bytes, (100, 20_000), 2);
    let world = update(&new, &vec![old; 8], 0.02);
    let lacked = 1.0 - reused(&world, 0) as f64 / new.bytes.len() as f64;
    assert!(lacked > 0.2 && cost(&world, &new) < 0.45 * lacked, "{lacked}");
    assert_eq!(world.stations[0].source_datagrams + world.stations[0].repair_datagrams, 0);
}

#[test]
fn hosts_with_different_damage_are_mended_by_one_stream_of_repair() {
    let new = content(random_bytes(8 * MIB, 1));
    let olds: Vec<_> = (0..16).map(|host| damaged(&new.bytes, (40, 4000), host)).collect();
    let world = update(&new, &olds, 0.0);
    let lacked: f64 =
        (0..16).map(|host| 1.0 - reused(&world, host) as f64 / (8 * MIB) as f64).sum();
    assert!(lacked > 0.55 && cost(&world, &new) < 0.11, "{lacked}");
    assert!(world.stations[0].repair_datagrams > 5 * world.stations[0].parcel_datagrams);
}

#[test]
fn a_host_with_nothing_one_that_is_late_and_one_of_the_first_release_all_finish() {
    let new = content(text(4 * MIB, 1));
    let old = damaged(&new.bytes, (10, 5000), 2);
    let mut world = World::new(1);
    world.send(&new, on_request(4));
    add_host(&mut world, &old, 0.05, plain);
    world.receive(Weather::lossy(0.05), plain);
    world.run_until(|world| world.all_have(&new));
    let first = cost(&world, &new);
    add_host(&mut world, &old, 0.05, plain);
    world.run_until(|world| world.all_have(&new));
    assert!(first < 0.45 && cost(&world, &new) < first + 0.03);

    let parcels = world.stations[0].parcel_datagrams;
    add_host(&mut world, &old, 0.05, |config| config.overhead = Some(0.01));
    world.run_until(has_ended);
    assert!(world.all_have(&new) && world.stations[0].parcel_datagrams == parcels);
}

#[test]
fn a_host_that_cannot_hold_part_of_a_block_makes_an_update_cost_no_more_than_a_fresh_copy() {
    let new = content(text(4 * MIB, 1));
    let mut world = World::new(1);
    world.send(&new, on_request(2));
    (0..2).for_each(|_| add_host(&mut world, &damaged(&new.bytes, (40, 5000), 2), 0.02, plain));
    world.hosts[0].store.lacks_places.set(()).unwrap();
    world.run_until(has_ended);
    let fresh = update(&new, &[Vec::new(), Vec::new()], 0.02);
    assert!(world.all_have(&new) && cost(&world, &new) < 1.1 * cost(&fresh, &new));
}

#[test]
fn parcels_that_have_been_sent_hold_up_no_later_publication() {
    // The zeros make each block a parcel, and those of one file fill all that a sender keeps.
    let bytes = [random_bytes(3 * MIB / 4, 1), vec![0; MIB / 4]].concat().repeat(28);
    let geometry = Geometry::new(Profile::Fast, bytes.len() as u64, 1408, MIB).unwrap();
    let mut world = World::new(1);
    world.receive(Weather::default(), plain);
    for number in 0..6 {
        let bytes = [&[number], &bytes[1..]].concat();
        let (new, start) =
            (Rc::new(Content::of(&number.to_string(), bytes, geometry, 1)), world.now);
        match world.stations.first_mut() {
            Some(station) => station.publish(&new),
            None => world.send(&new, |config| {
                on_request(2)(config);
                config.rate = RatePolicy::Fixed(megabits(400));
            }),
        }
        world.run_until(|world| world.all_have(&new));
        assert!(world.now - start < 3 * SECOND, "{number}: {:?}", world.now - start);
    }
    assert!(world.stations[0].parcel_datagrams > 6 * 20 * MIB as u64 / 1408);
}

#[test]
fn a_silent_host_uses_the_map_and_the_parcels_that_it_overhears() {
    let new = content(text(4 * MIB, 1));
    let old = damaged(&new.bytes, (10, 5000), 2);
    let mut world = World::new(1);
    world.send(&new, on_request(1));
    add_host(&mut world, &old, 0.0, plain);
    add_host(&mut world, &old, 0.0, silent);
    world.run_until(|world| world.all_have(&new));
    assert!(cost(&world, &new) < 0.02);
}

#[test]
fn hosts_that_report_finish_early_while_content_goes_out_unasked() {
    let new = content(random_bytes(8 * MIB, 1));
    let mut world = World::new(1);
    world.send(&new, |config| config.unasked = Some(1.25));
    (0..2)
        .for_each(|host| add_host(&mut world, &damaged(&new.bytes, (9, 5000), host), 0.02, plain));
    world.receive(Weather::lossy(0.02), silent);
    world.run_until(|world| world.hosts[..2].iter().all(|host| host.has(&new)));
    assert!(cost(&world, &new) < 0.06);
    world.run_until(|world| world.all_have(&new));
    assert!(cost(&world, &new) < 1.3);
}

#[test]
fn two_senders_and_a_restart_of_either_end_still_send_little() {
    let new = content(text(8 * MIB, 1));
    let old = damaged(&new.bytes, (40, 10_000), 2);
    for (senders, restart) in [(2, false), (1, true)] {
        let mut world = World::new(1);
        (0..senders).for_each(|_| world.send(&new, on_request(1)));
        add_host(&mut world, &old, 0.05, plain);
        if restart {
            world.run_until(|world| world.stations[0].parcel_datagrams > 60);
            assert!(!world.all_have(&new));
            world.stations[0].ending = Some(Ending::Spent);
            world.restart(0, plain);
            world.send(&new, on_request(1));
        }
        world.run_until(|world| world.all_have(&new));
        let sent: u64 = world.stations.iter().map(|station| station.wire_bytes).sum();
        assert!(sent < 8 * MIB as u64 / 6, "{sent}");
    }
}

#[test]
fn a_host_that_falls_silent_for_seconds_costs_no_second_map_or_parcel() {
    let new = content(text(4 * MIB, 1));
    let cost_with = |pause| {
        let mut world = World::new(1);
        world.send(&new, |config| {
            on_request(1)(config);
            config.idle_rate = Rate::from_bits_per_second(1);
        });
        add_host(&mut world, &damaged(&new.bytes, (40, 20_000), 2), 0.1, plain);
        world.run_until(|world| world.stations[0].parcel_datagrams > 60);
        world.hosts[0].weather.return_loss = 1.0;
        world.run_for(pause);
        world.hosts[0].weather.return_loss = 0.0;
        world.run_until(has_ended);
        world.stations[0].parcel_source_datagrams
    };
    assert_eq!(cost_with(2 * SECOND), cost_with(Duration::ZERO));
}

#[test]
fn a_wrong_map_or_parcel_costs_time_and_never_a_wrong_byte() {
    let old = text(3 * MIB, 1);
    let new = content(damaged(&old, (10, 5000), 2));
    // The first describes the old bytes as the new ones, which is how colliding chunks look too.
    let (mut blocks, mut reads) =
        (old.chunks(MIB).map(Vec::from).collect::<Vec<_>>().into_iter(), 0);
    let wrong_map =
        move |data: &mut [u8]| blocks.next().iter().for_each(|old| data.copy_from_slice(old));
    let wrong_parcels = move |data: &mut [u8]| {
        reads += 1;
        data.iter_mut().filter(|_| reads > 3).for_each(|byte| *byte ^= 1);
    };
    for misread in [Box::new(wrong_map) as Box<dyn FnMut(&mut [u8])>, Box::new(wrong_parcels)] {
        let mut world = World::new(1);
        world.send(&new, on_request(1));
        world.stations[0].misread = misread;
        add_host(&mut world, &old, 0.02, plain);
        world.run_until(has_ended);
        assert!(world.all_have(&new) && spoiled(&world) > 0);
    }
}

#[test]
fn a_signing_sender_signs_its_map_so_hosts_that_trust_it_use_that() {
    let new = content(random_bytes(MIB, 1));
    let (old, key) = (damaged(&new.bytes, (1, 100), 2), SigningKey::from_bytes([1; 32]));
    let trusted = vec![key.public_key()];
    let mut world = World::new(1);
    world.send(&new, |config| {
        on_request(1)(config);
        config.signing_key = Some(key);
    });
    add_host(&mut world, &old, 0.0, |config| config.trusted = trusted);
    world.run_until(has_ended);
    assert!(world.all_have(&new) && reused(&world, 0) > 0);
}

#[test]
fn reports_that_name_ranges_keep_to_their_share_of_the_rate() {
    let new = content(text(4 * MIB, 1));
    let olds = vec![damaged(&new.bytes, (600, 10), 2); 60];
    let world = update(&new, &olds, 0.0);
    let reported: u64 = world.hosts.iter().map(|host| host.report_bytes).sum();
    let rate = Rate::of(reported, world.elapsed());
    assert!(cost(&world, &new) < 0.2 && rate <= megabits(1), "{rate}");
}

#[derive(Clone, Debug)]
enum Edit {
    Insert(usize),
    Remove(usize),
    Zero(usize),
    Repeat(usize),
    Rotate,
}

fn edited(mut bytes: Vec<u8>, edits: &[(Edit, prop::sample::Index)]) -> Vec<u8> {
    for (edit, at) in edits {
        let at = at.index(bytes.len() + 1);
        let part = |len: usize| at..bytes.len().min(at + len);
        match *edit {
            Edit::Insert(len) => drop(bytes.splice(at..at, random_bytes(len, at as u64))),
            Edit::Remove(len) => drop(bytes.drain(part(len))),
            Edit::Zero(len) => drop(bytes.splice(part(len), vec![0; len])),
            Edit::Repeat(len) => bytes.extend_from_within(part(len)),
            Edit::Rotate => bytes.rotate_left(at),
        }
    }
    bytes
}

fn edits() -> impl Strategy<Value = Vec<(Edit, prop::sample::Index)>> {
    let len = || (0..18_u32, 1..4_usize).prop_map(|(bits, times)| times << bits);
    let edit = prop_oneof![
        len().prop_map(Edit::Insert),
        len().prop_map(Edit::Remove),
        len().prop_map(Edit::Zero),
        len().prop_map(Edit::Repeat),
        Just(Edit::Rotate),
    ];
    prop::collection::vec((edit, any::<prop::sample::Index>()), 0..8)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_edits_end_in_an_identical_copy(
        seed: u64,
        new in edits(),
        olds in prop::collection::vec(edits(), 1..4),
        loss in prop::sample::select(&[0.0, 0.05, 0.4][..]),
        packet_len in prop::sample::select(&[128, 480, 1408][..]),
        compress in prop::sample::select(&[Compress::Auto, Compress::On, Compress::Off][..]),
    ) {
        let base = [text(300_000, seed), random_bytes(300_000, seed)].concat();
        let bytes = edited(base.clone(), &new);
        let geometry = Geometry::new(Profile::Fast, bytes.len() as u64, packet_len, 3 << 16).unwrap();
        let new = Rc::new(Content::of("file", bytes, geometry, 1));
        let mut world = World::new(seed);
        world.send(&new, |config| {
            on_request(olds.len() as u32)(config);
            config.compress = compress;
        });
        olds.iter().for_each(|old| add_host(&mut world, &edited(base.clone(), old), loss, plain));
        world.run_until(has_ended);
        prop_assert!(world.all_have(&new) && spoiled(&world) == 0);
    }
}
