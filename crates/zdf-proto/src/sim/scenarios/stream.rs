//! Streams to hosts that report.

use std::time::Duration;

use crate::sim::stream_world::{LAYOUT, World};
use crate::stream::{Departure, Ending, Event, Failure, WINDOW_BLOCKS};
use crate::wire::envelope::checksum;
use crate::wire::stream::DATA_KIND;
use crate::{Compress, Rate, RatePolicy, Refusal, SharedKey, SigningKey};

const BLOCK: usize = LAYOUT.block_len;
const SECOND: Duration = Duration::from_secs(1);

fn room(losses: &[f64]) -> World {
    let mut world = World::new(1, (Some(losses.len() as u32), None), |_, it| it.stall = 3 * SECOND);
    losses.iter().for_each(|&loss| world.receive(loss, |_, _| ()));
    world
}

/// Writes more short blocks than the window holds.
fn trickle_past_the_window(world: &mut World) {
    for _ in 0..WINDOW_BLOCKS + 20 {
        world.write(100);
        world.run_for(SECOND / 10);
    }
}

#[test]
fn a_stream_of_any_length_arrives_whole() {
    for len in [0, 1, 64, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK] {
        let mut world = room(&[0.0, 0.3]);
        world.write(len);
        assert_eq!(world.finish(), Ending::Delivered);
        assert!(world.has_all(0) && world.has_all(1), "{len} bytes");
    }
}

#[test]
fn a_room_costs_little_more_than_its_worst_host_loses() {
    for (losses, most) in [(&[0.0; 3], 1.02), (&[0.05, 0.02, 0.0], 1.09), (&[0.2, 0.05, 0.0], 1.31)]
    {
        let mut world = room(losses);
        world.write(40 * BLOCK);
        world.finish();
        let cost = world.datagrams as f64 / (world.input.len() / LAYOUT.packet_len) as f64;
        assert!((0..3).all(|host| world.has_all(host)) && cost < most, "{losses:?}: {cost}");
    }
}

#[test]
fn reordering_and_heavy_loss_lose_nothing_at_an_automatic_rate() {
    let mut world = World::new(2, (Some(2), None), |config, _| {
        (config.rate, config.start_rate) =
            (RatePolicy::Auto, Rate::from_bits_per_second(5_000_000));
    });
    [0.02, 0.6].into_iter().for_each(|loss| world.receive(loss, |_, _| ()));
    world.hosts[0].jitter = 8;
    world.write(12 * BLOCK);
    assert_eq!(world.finish(), Ending::Delivered);
    assert!(world.has_all(0) && world.has_all(1));
}

#[test]
fn what_was_read_before_a_pause_arrives_at_once_and_the_pause_may_last() {
    let mut world = room(&[0.2]);
    world.run_for(SECOND);
    for len in [10, 5000, BLOCK + 1] {
        world.write(len);
        world.run_for(SECOND * 3 / 10);
        assert!(world.hosts[0].output().bytes == world.input, "{len} bytes");
        world.run_for(20 * SECOND);
    }
    assert_eq!(world.finish(), Ending::Delivered);
}

#[test]
fn a_paused_reader_holds_the_input_back_and_loses_nothing() {
    let mut world = World::new(1, (Some(2), None), |_, _| ());
    (0..2).for_each(|_| world.receive(0.02, |_, _| ()));
    world.run_for(SECOND);
    world.hosts[1].is_paused = true;
    trickle_past_the_window(&mut world);
    assert_eq!(world.read, 100 * WINDOW_BLOCKS);
    world.hosts[1].is_paused = false;
    assert_eq!(world.finish(), Ending::Delivered);
    assert!(world.has_all(0) && world.has_all(1));
}

#[test]
fn a_stuck_reader_is_left_behind_and_told_so_while_the_others_go_on() {
    for hosts in [1, 2] {
        let mut world = room(&[0.02; 2][..hosts]);
        world.write(2 * BLOCK);
        world.run_for(SECOND);
        world.hosts[0].is_paused = true;
        world.write(5 * BLOCK);
        assert_eq!(world.finish(), Ending::LeftBehind(1));
        assert_eq!(world.departures, [Departure::Stuck(3 * SECOND)]);
        assert_eq!(world.hosts[0].failure(), Some(&Failure::LeftBehind));
        assert!(world.has_prefix(0) && (1..hosts).all(|host| world.has_all(host)));
    }
}

#[test]
fn a_host_that_asks_in_vain_takes_no_other_with_it() {
    let mut world = room(&[0.0, 0.05]);
    world.hosts[0].is_deaf_to_packets = true;
    world.write(20 * BLOCK);
    assert_eq!(world.finish(), Ending::LeftBehind(1));
    assert!(world.has_all(1));
}

#[test]
fn a_host_that_gives_up_or_vanishes_is_left_behind() {
    let mut world = room(&[0.0; 3]);
    world.write(BLOCK);
    world.run_for(SECOND);
    world.hosts[0].receiver.close();
    world.hosts[1].loss = 1.0;
    world.write(BLOCK);
    assert_eq!(world.finish(), Ending::LeftBehind(2));
    assert_eq!(world.departures, [Departure::GaveUp, Departure::Silent]);
    assert!(world.has_all(2));
}

#[test]
fn a_host_that_comes_after_the_start_is_told_so_and_holds_nobody_up() {
    let mut world = room(&[0.0]);
    world.write(BLOCK);
    world.run_for(SECOND);
    world.receive(0.0, |_, _| ());
    world.run_for(SECOND);
    assert_eq!(world.finish(), Ending::Delivered);
    assert_eq!(world.hosts[1].failure(), Some(&Failure::Late));
    assert!(world.hosts[1].output().bytes.is_empty());
}

#[test]
fn a_host_that_comes_at_any_moment_gets_all_or_is_late() {
    let mut outcomes = Vec::new();
    for delay in 0..80 {
        let mut world = room(&[0.0]);
        world.write(4 * BLOCK);
        world.run_for(Duration::from_millis(delay));
        world.receive(0.0, |_, _| ());
        assert_eq!(world.finish(), Ending::Delivered);
        assert!(world.has_all(1) || world.hosts[1].failure() == Some(&Failure::Late), "{delay} ms");
        outcomes.push(world.has_all(1));
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn the_start_waits_for_all_hosts_within_the_least_and_the_longest_wait() {
    let seconds = |count: u32| Some(count * SECOND);
    for (receivers, min_wait, max_wait, start) in [
        (Some(2), None, None, 2),
        (Some(2), seconds(4), None, 4),
        (Some(3), None, seconds(5), 5),
        (None, None, seconds(3), 3),
        (None, None, None, 0),
    ] {
        let mut world = World::new(1, (receivers, None), |_, options| {
            (options.min_wait, options.max_wait) = (min_wait, max_wait);
        });
        world.run_for(30 * SECOND);
        let first_came = world.now;
        world.receive(0.0, |_, _| ());
        world.run_until(|it| it.sender.has_started() || it.now >= first_came + 2 * SECOND);
        world.receive(0.0, |_, _| ());
        world.run_until(|world| world.sender.has_started());
        assert_eq!((world.now - first_came).as_secs(), start);
    }
}

#[test]
fn a_host_that_leaves_before_the_start_is_neither_counted_nor_missed() {
    let mut world = World::new(1, (Some(2), None), |_, _| ());
    world.receive(0.0, |_, _| ());
    world.run_for(SECOND);
    world.hosts[0].loss = 1.0;
    world.run_for(5 * SECOND);
    world.receive(0.0, |_, _| ());
    world.run_for(SECOND);
    assert!(!world.sender.has_started());
    assert!(matches!(world.hosts[0].events[..], [Event::Started(_), Event::Withdrawn(_)]));
    world.receive(0.0, |_, _| ());
    assert_eq!((world.finish(), world.sender.hosts_done()), (Ending::Delivered, 2));
}

#[test]
fn a_sender_that_dies_or_aborts_leaves_a_prefix_and_a_failure() {
    for failure in [Failure::Silence(15 * SECOND), Failure::Aborted] {
        let mut world = room(&[0.05]);
        world.write(20 * BLOCK);
        world.run_until(|world| world.hosts[0].output().bytes.len() > 3 * BLOCK);
        match failure {
            Failure::Aborted => world.sender.abort(),
            _ => world.is_sender_dead = true,
        }
        world.run_until(|world| world.hosts[0].failure().is_some());
        assert_eq!(world.hosts[0].failure(), Some(&failure));
        assert!(world.has_prefix(0));
    }
}

#[test]
fn only_a_stream_with_the_right_key_and_signature_is_taken() {
    let [ours, other] = [1, 2].map(|seed| SigningKey::from_bytes([seed; 32]));
    let key = Some(SharedKey::from_bytes([3; 32]));
    let mut world = World::new(1, (Some(1), None), |config, _| {
        (config.key, config.signing_key) = (key.clone(), Some(ours.clone()));
    });
    for (key, trusted) in [(&key, &ours), (&key, &other), (&None, &ours)] {
        world.receive(0.05, |it, _| {
            (it.key, it.trusted) = (key.clone(), vec![trusted.public_key()])
        });
    }
    world.write(3 * BLOCK);
    assert_eq!(world.finish(), Ending::Delivered);
    assert!(world.has_all(0) && world.hosts[2].events.is_empty());
    let refusals = &world.hosts[1].events[..];
    assert!(matches!(refusals, [Event::Refused { reason: Refusal::UnknownSigner, .. }]));
}

#[test]
fn a_block_with_a_wrong_packet_is_never_written_and_is_collected_again() {
    // The first packet holds the header's fields, the second its signature, the ninth data.
    for packet in [1, 2, 9] {
        let key = SigningKey::from_bytes([1; 32]);
        let mut world = World::new(1, (Some(1), None), |it, _| it.signing_key = Some(key.clone()));
        world.receive(0.0, |config, _| config.trusted = vec![key.public_key()]);
        let mut count = 0;
        world.tamper = Box::new(move |datagram| {
            count += u32::from(datagram[7] == DATA_KIND);
            if count == packet && datagram[7] == DATA_KIND {
                let (covered, sum) = datagram.split_last_chunk_mut().unwrap();
                *covered.last_mut().unwrap() ^= 1;
                *sum = checksum(covered);
            }
        });
        world.write(3 * BLOCK);
        assert_eq!(world.finish(), Ending::Delivered);
        let is_spoiled = |event: &Event<_>| matches!(event, Event::Spoiled { block: 0, .. });
        assert!(world.has_all(0) && world.hosts[0].events.iter().any(is_spoiled));
    }
}

#[test]
fn a_stream_stops_at_the_limit_on_its_size() {
    let mut world = World::new(1, (Some(1), None), |_, _| ());
    world.receive(0.0, |config, _| config.max_size = Some(2 * BLOCK as u64));
    world.write(2 * BLOCK + 1);
    assert_eq!(world.finish(), Ending::LeftBehind(1));
    assert_eq!(world.hosts[0].failure(), Some(&Failure::TooLong(2 * BLOCK as u64)));
    assert_eq!(world.hosts[0].output().bytes.len(), 2 * BLOCK);
}

#[test]
fn a_receipt_passes_over_a_stream_that_is_still_on_the_air() {
    let mut world = room(&[0.0; 2]);
    world.run_for(SECOND);
    world.hosts[1].is_paused = true;
    world.is_input_closed = true;
    world.run_until(|world| world.hosts[0].is_complete());
    let receipts = world.hosts[0].receiver.take_receipts();
    world.receive(0.0, |config, _| config.pass_over.extend(receipts));
    world.run_for(SECOND);
    assert!(matches!(world.hosts[2].events[..], [Event::PassedOver(_)]));
}

#[test]
fn text_is_compressed_unless_that_is_off_and_zeros_never_travel() {
    let cost = |compress, input: Vec<u8>| {
        let mut world = World::new(1, (Some(1), None), |config, _| config.compress = compress);
        world.receive(0.05, |_, _| ());
        world.input = input;
        assert_eq!(world.finish(), Ending::Delivered);
        assert!(world.has_all(0));
        world.datagrams as f64 / (world.input.len() / LAYOUT.packet_len) as f64
    };
    let text = || crate::sim::text(20 * BLOCK, 1);
    assert!(cost(Compress::Auto, text()) < 0.6 && cost(Compress::Off, text()) > 1.0);
    assert!(cost(Compress::Off, vec![0; 20 * BLOCK]) < 0.1);
}

#[test]
fn a_host_that_has_waited_longer_than_a_stall_for_the_start_is_not_stuck() {
    let mut world = World::new(1, (Some(2), None), |_, options| options.stall = 3 * SECOND);
    world.receive(0.0, |_, _| ());
    world.write(3 * BLOCK);
    world.run_for(10 * SECOND);
    world.receive(0.0, |_, _| ());
    world.run_until(|world| world.sender.has_started());
    world.hosts[0].loss = 1.0;
    world.run_for(SECOND / 5);
    world.hosts[0].loss = 0.0;
    assert_eq!(world.finish(), Ending::Delivered);
    assert!(world.has_all(0) && world.has_all(1));
}

#[test]
fn a_receiver_whose_reader_is_stuck_does_not_outlast_a_dead_sender() {
    let mut world = room(&[0.0]);
    world.run_for(SECOND);
    world.hosts[0].is_paused = true;
    world.write(3 * BLOCK);
    world.run_for(SECOND);
    world.is_sender_dead = true;
    world.run_until(|world| world.hosts[0].failure().is_some());
    assert_eq!(world.hosts[0].failure(), Some(&Failure::Silence(15 * SECOND)));
}

#[test]
fn a_receiver_that_needs_the_start_passes_over_a_stream_although_it_skips_gaps() {
    let mut world = room(&[0.0]);
    world.write(BLOCK);
    world.run_for(SECOND);
    world.receive(0.0, |_, options| (options.skip_gaps, options.needs_start) = (true, true));
    world.write(BLOCK);
    world.finish();
    assert!(matches!(world.hosts[1].events[..], [Event::Failed { failure: Failure::Late, .. }]));
}
