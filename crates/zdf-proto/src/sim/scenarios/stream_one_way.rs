//! Streams to hosts that say nothing.

use std::ops::Range;
use std::time::Duration;

use crate::sim::stream_world::{LAYOUT, World};
use crate::stream::{Ending, Event, Failure};

const BLOCK: usize = LAYOUT.block_len;
const MILLISECOND: Duration = Duration::from_millis(1);

fn diode(seed: u64, redundancy: f64, outage_ms: u32, loss: f64) -> World {
    let mut world = World::new(seed, (None, Some(redundancy)), |config, _| {
        config.outage = outage_ms * MILLISECOND;
    });
    world.receive(loss, |config, _| config.silent = true);
    world
}

fn cut_link(world: &mut World, milliseconds: u32) {
    let before: Vec<_> =
        world.hosts.iter_mut().map(|it| std::mem::replace(&mut it.loss, 1.0)).collect();
    world.run_for(milliseconds * MILLISECOND);
    world.hosts.iter_mut().zip(before).for_each(|(host, loss)| host.loss = loss);
}

fn gaps(world: &World, host: usize) -> Vec<Range<usize>> {
    let gap = |event: &Event<_>| match *event {
        Event::Gap { offset, bytes, .. } => Some(offset as usize..(offset + bytes) as usize),
        _ => None,
    };
    world.hosts[host].events.iter().filter_map(gap).collect()
}

#[test]
fn the_documented_redundancy_delivers_blocks_of_every_size() {
    for (seed, loss) in [(1, 0.0), (2, 0.05), (3, 0.2)] {
        let mut world = diode(seed, 1.06 / (1.0 - loss), 0, loss);
        for step in 0..200 {
            world.write(step * step * BLOCK / 30_000 + 1);
            world.run_for(110 * MILLISECOND);
        }
        assert_eq!(world.finish(), Ending::Spent);
        assert!(world.has_all(0), "{loss}: {:?}", world.hosts[0].events);
    }
}

#[test]
fn an_outage_at_any_moment_of_a_long_or_a_tiny_stream_is_survived() {
    for (len, start) in [(10, 0), (10, 150), (20 * BLOCK, 0), (20 * BLOCK, 500), (20 * BLOCK, 1100)]
    {
        let mut world = diode(start.into(), 1.12, 200, 0.05);
        world.write(len);
        world.is_input_closed = true;
        world.run_for(start * MILLISECOND);
        cut_link(&mut world, 200);
        world.finish();
        assert!(world.has_all(0), "{len} bytes, from {start} ms: {:?}", world.hosts[0].events);
    }
}

#[test]
fn allowing_for_an_outage_costs_a_long_stream_little() {
    let [without, with] = [0, 100].map(|outage| {
        let mut world = diode(1, 1.1, outage, 0.0);
        world.write(80 * BLOCK);
        world.finish();
        world.datagrams as f64
    });
    assert!((1.03..1.15).contains(&(with / without)), "{}", with / without);
}

#[test]
fn allowing_for_an_outage_neither_delays_a_trickle_nor_fills_the_link() {
    let mut world = diode(1, 1.2, 2000, 0.0);
    for line in 0..50 {
        world.write(80);
        world.run_for(150 * MILLISECOND);
        assert!(world.hosts[0].output().bytes == world.input, "line {line}");
    }
    for _ in 0..10 {
        world.write(80);
        cut_link(&mut world, 200);
    }
    world.finish();
    assert!(world.has_all(0) && world.datagrams < 60 * 80, "{}", world.datagrams);
}

#[test]
fn a_long_gap_ends_a_stream_with_a_prefix_or_is_skipped_and_named() {
    let mut world = diode(1, 1.1, 0, 0.0);
    world.receive(0.0, |config, options| (config.silent, options.skip_gaps) = (true, true));
    for cut in [0, 1500, 0, 1500, 0] {
        world.write(5 * BLOCK);
        cut_link(&mut world, cut);
        world.run_for(1000 * MILLISECOND);
    }
    assert_eq!(world.finish(), Ending::Spent);
    assert!(world.hosts.iter().all(|host| host.failure() == Some(&Failure::Gap)));
    assert!(world.has_prefix(0) && world.hosts[0].output().bytes.len() == 5 * BLOCK);
    let lost = [5 * BLOCK..10 * BLOCK, 15 * BLOCK..20 * BLOCK];
    assert_eq!((&gaps(&world, 0)[..], &gaps(&world, 1)[..]), (&lost[..1], &lost[..]));
    let mut expected = world.input.clone();
    lost.into_iter().for_each(|gap| expected[gap].fill(0));
    let output = world.hosts[1].output();
    assert!(output.bytes == expected && output.finished.is_none());
}

#[test]
fn a_stream_whose_end_is_lost_fails() {
    let mut world = diode(1, 1.1, 0, 0.0);
    world.write(2 * BLOCK);
    world.run_for(500 * MILLISECOND);
    world.hosts[0].loss = 1.0;
    world.finish();
    assert!(matches!(world.hosts[0].failure(), Some(Failure::Silence(_))) && world.has_prefix(0));
}

#[test]
fn a_host_that_misses_a_part_of_the_first_block_is_late() {
    let mut world = diode(1, 1.1, 0, 0.0);
    world.write(3 * BLOCK);
    world.run_for(60 * MILLISECOND);
    world.receive(0.0, |config, _| config.silent = true);
    world.finish();
    assert!(matches!(world.hosts[1].events[0], Event::Started(_)));
    assert_eq!(world.hosts[1].failure(), Some(&Failure::Late));
}

#[test]
fn a_late_host_that_skips_gaps_takes_the_rest() {
    let mut world = diode(1, 1.1, 0, 0.0);
    world.write(2 * BLOCK);
    world.run_for(500 * MILLISECOND);
    world.receive(0.0, |config, options| (config.silent, options.skip_gaps) = (true, true));
    world.write(BLOCK + 5);
    world.finish();
    assert_eq!(gaps(&world, 1).pop(), Some(0..2 * BLOCK));
    assert!(world.hosts[1].output().bytes[2 * BLOCK..] == world.input[2 * BLOCK..]);
    assert_eq!(world.hosts[1].failure(), Some(&Failure::Gap));
}

#[test]
fn with_a_count_of_hosts_those_that_report_also_get_repair() {
    let mut world = World::new(1, (Some(1), Some(1.12)), |_, _| ());
    world.receive(0.4, |_, _| ());
    world.receive(0.05, |config, _| config.silent = true);
    world.write(10 * BLOCK);
    assert_eq!(world.finish(), Ending::Delivered);
    assert!(world.has_all(0) && world.has_all(1));
}
