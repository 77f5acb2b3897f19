//! Whole blocks go as parcels where that pays, and zeros do not travel.

use std::rc::Rc;

use super::updates::{MIB, content, cost, on_request};
use super::*;
use crate::sim::{random_bytes, text};

fn deliver(content: &Rc<Content>, loss: f64, adjust: impl FnOnce(&mut SenderConfig)) -> World {
    let mut world = World::new(1);
    world.send(content, |config| {
        on_request(3)(config);
        adjust(config);
    });
    (0..3).for_each(|_| world.receive(Weather::lossy(loss), plain));
    world.run_until(has_ended);
    assert!(world.all_have(content));
    world
}

fn compressed_share(content: &Content) -> f64 {
    zstd::bulk::compress(&content.bytes, 1).unwrap().len() as f64 / content.bytes.len() as f64
}

#[test]
fn text_costs_about_its_compressed_size_and_the_loss() {
    let text = content(text(8 * MIB, 1));
    for loss in [0.0, 0.2] {
        let world = deliver(&text, loss, plain);
        assert!(cost(&world, &text) * (1.0 - loss) < 1.15 * compressed_share(&text));
    }
}

#[test]
fn random_bytes_go_exactly_as_they_do_without_compression() {
    let random = content(random_bytes(4 * MIB, 1));
    let [auto, on, off] = [Compress::Auto, Compress::On, Compress::Off].map(|compress| {
        let world = deliver(&random, 0.02, |config| config.compress = compress);
        (world.stations[0].wire_bytes, world.stations[0].parcel_datagrams, world.elapsed())
    });
    assert!(auto == off && on == off && off.1 == 0);
}

#[test]
fn only_on_compresses_for_a_link_that_outruns_it() {
    let text = content(text(2 * MIB, 1));
    let compresses = |compress, rate| {
        let world = deliver(&text, 0.0, |config| (config.compress, config.rate) = (compress, rate));
        world.stations[0].parcel_datagrams > 0
    };
    let [slow, fast] = [100, 10_000].map(|rate| RatePolicy::Fixed(megabits(rate)));
    assert!(compresses(Compress::Auto, slow) && compresses(Compress::On, fast));
    assert!(!compresses(Compress::Auto, fast) && !compresses(Compress::Off, slow));
}

#[test]
fn zeros_do_not_travel_even_with_compression_off() {
    let mut bytes = vec![0; 32 * MIB];
    bytes[5_000_000..][..MIB].copy_from_slice(&random_bytes(MIB, 1));
    let sparse = content(bytes);
    let world = deliver(&sparse, 0.02, |config| config.compress = Compress::Off);
    assert!(cost(&world, &sparse) < 1.2 / 32.0);
}

#[test]
fn hundreds_of_blocks_of_zeros_text_and_random_bytes_are_each_sent_once() {
    const BLOCK: usize = 128 << 10;
    let block = |number: u64| match number % 25 {
        0 => [random_bytes(BLOCK / 2, number), vec![0; BLOCK / 2]].concat(),
        7 => random_bytes(BLOCK, number),
        9 => text(BLOCK, number),
        _ => vec![0; BLOCK],
    };
    let bytes = (0..400).map(block).collect::<Vec<_>>().concat();
    let geometry = Geometry::new(Profile::Fast, bytes.len() as u64, 256, BLOCK).unwrap();
    let mixed = Rc::new(Content::of("file", bytes, geometry, 1));
    let mut world = World::new(1);
    world.latency = Duration::from_millis(30);
    world.send(&mixed, on_request(2));
    (0..2).for_each(|_| world.receive(Weather::lossy(0.05), plain));
    world.run_until(has_ended);
    let received = |event: &Event<_>| match event {
        Event::Complete { summary, .. } => Some(summary.received_bytes as f64),
        _ => None,
    };
    let received = world.hosts[0].events.iter().find_map(received).unwrap();
    let station = &world.stations[0];
    let sent = (station.source_datagrams + station.repair_datagrams) * 256
        + station.parcel_datagrams * 224;
    println!("{:.3} in {:?}", sent as f64 / received, world.elapsed());
    assert!(world.all_have(&mixed) && (sent as f64) < 1.15 * received);
}

#[test]
fn a_parcel_that_has_left_memory_is_made_again_for_a_host_that_was_held_up() {
    let text = content(text(48 * MIB, 1));
    let mut world = World::new(1);
    world.send(&text, |config| {
        on_request(2)(config);
        config.rate = RatePolicy::Fixed(megabits(400));
    });
    world.receive(Weather::default(), plain);
    world.receive(Weather::lossy(0.02), plain);
    world.run_until(|world| world.hosts[1].share() > 0.0);
    world.hosts[1].paused = true;
    world.run_until(|world| world.hosts[0].has(&text));
    let first = cost(&world, &text);
    assert!(first * 48.0 > 22.0, "all parcels fit in memory");
    world.hosts[1].paused = false;
    world.run_until(has_ended);
    assert!(world.all_have(&text) && cost(&world, &text) < 1.1 * first);
}

#[test]
fn on_serves_silent_hosts_within_a_redundancy_and_across_an_outage() {
    let text = content(text(8 * MIB, 1));
    for outage in [Duration::ZERO, SECOND / 2] {
        let mut world = World::new(1);
        world.send(&text, |config| {
            config.mode = Mode::Once { redundancy: Some(1.3), receivers: None };
            (config.compress, config.outage) = (Compress::On, outage);
        });
        world.receive(Weather::lossy(0.1), silent);
        world.receive(Weather::lossy(0.1), plain);
        world.run_for(SECOND / 4);
        world.hosts[0].weather.loss = 1.0;
        world.run_for(outage);
        world.hosts[0].weather.loss = 0.1;
        world.run_until(has_ended);
        world.run_for(SECOND / 10);
        let allowed = 1.8 * compressed_share(&text) + outage.as_secs_f64() * 0.35;
        assert!(world.all_have(&text) && cost(&world, &text) < allowed);
    }
}

#[test]
fn an_endless_sender_with_on_reaches_a_late_silent_host_with_heavy_loss() {
    let text = content(text(4 * MIB, 1));
    let mut world = World::new(1);
    world.send(&text, |config| config.compress = Compress::On);
    world.run_for(SECOND);
    world.receive(Weather::lossy(0.6), silent);
    world.run_until(|world| world.all_have(&text));
    assert_eq!(world.stations[0].source_datagrams, 0);
}

#[test]
fn on_still_serves_a_host_of_the_first_release_that_reports() {
    let text = content(text(2 * MIB, 1));
    let mut world = World::new(1);
    world.send(&text, |config| {
        config.mode = Mode::Once { redundancy: Some(1.3), receivers: Some(1) };
        config.compress = Compress::On;
    });
    world.receive(Weather::lossy(0.05), |config| config.overhead = Some(0.01));
    world.run_until(has_ended);
    assert!(
        world.all_have(&text)
            && world.stations[0].datagrams > 2 * world.stations[0].parcel_datagrams
    );
}
