//! Receivers that say nothing.

use super::*;

fn with_redundancy(redundancy: f64) -> impl FnOnce(&mut SenderConfig) {
    move |config| config.mode = Mode::Once { redundancy: Some(redundancy), receivers: None }
}

fn run_to_the_end(world: &mut World) {
    world.run_until(has_ended);
    world.run_for(Duration::from_millis(3));
}

#[test]
fn a_file_survives_loss_bursts_reordering_and_duplicates() {
    let content = Content::new("file", 5 * BLOCK_LEN / 2, 1);
    let jitter = Duration::from_millis(20);
    let storm = Weather { loss: 0.2, bursts: 0.002, duplicates: 0.1, jitter, ..Weather::default() };
    for seed in 0..4 {
        let mut world = World::new(seed);
        world.send(&content, plain);
        world.receive(storm, silent);
        world.receive(storm, plain);
        world.run_until(|world| world.all_have(&content));
        assert_eq!(world.hosts[0].reports, 0);
    }
}

#[test]
fn sizes_around_a_packet_and_a_block_arrive_in_both_profiles() {
    for profile in [Profile::Fast, Profile::Paper] {
        let geometry =
            |size| Geometry::choose(size, profile, Link::new(1500, false), false).unwrap();
        let (packet, block) =
            (geometry(1 << 30).packet_len() as u64, geometry(1 << 30).block_len() as u64);
        for size in [0, 1, packet - 1, packet, packet + 1, block - 1, block, block + 1] {
            let content = Content::cut("file", geometry(size), 1);
            let mut world = World::new(size);
            world.send(&content, |config| config.rate = RatePolicy::Fixed(megabits(200)));
            world.receive(Weather::lossy(0.1), silent);
            world.run_until(|world| world.all_have(&content));
        }
    }
}

#[test]
fn late_joiner_needs_no_more_packets_than_a_punctual_one() {
    let content = Content::new("file", 4 * BLOCK_LEN, 1);
    for delay in [0, 137, 2900] {
        let mut world = World::new(delay);
        world.send(&content, plain);
        world.run_for(Duration::from_millis(delay));
        let before = sent(&world, &content);
        world.receive(Weather::default(), silent);
        world.run_until(|world| world.all_have(&content));
        let needed = sent(&world, &content) - before;
        assert!(
            needed < 1.07,
            "joining after {delay} ms took {needed:.3} times the source packets"
        );
    }
}

#[test]
fn redundancy_covers_an_unbroken_outage_of_a_quarter() {
    let content = Content::new("file", 6 * BLOCK_LEN, 1);
    for start in [0.0, 0.4, 1.125] {
        let mut world = World::new(1);
        world.send(&content, with_redundancy(1.5));
        world.receive(Weather::default(), silent);
        world.run_until(|world| sent(world, &content) >= start);
        world.hosts[0].weather.loss = 1.0;
        world.run_until(|world| sent(world, &content) >= start + 1.5 / 4.0);
        world.hosts[0].weather.loss = 0.0;
        run_to_the_end(&mut world);
        assert!(world.all_have(&content), "with the outage from {start}");
        assert!((1.5..1.52).contains(&sent(&world, &content)));
    }
}

#[test]
fn ten_bytes_at_redundancy_one_and_a_half_fail_in_under_one_of_ten_thousand_trials() {
    const TRIALS: u64 = 30_000;
    let geometry = Geometry::choose(10, Profile::Fast, Link::new(1500, false), false).unwrap();
    let content = Content::cut("file", geometry, 1);
    let fails = |&seed: &u64| {
        let mut world = World::new(seed);
        world.send(&content, with_redundancy(1.5));
        world.receive(Weather::lossy(0.05), silent);
        run_to_the_end(&mut world);
        !world.all_have(&content)
    };
    let failures = (0..TRIALS).filter(fails).count() as u64;
    println!("{failures} of {TRIALS} trials failed");
    assert!(failures * 10_000 < TRIALS);
}

#[test]
fn small_files_are_as_safe_as_large_ones() {
    for packets in [2, 5, 20, 100, 500, 2000] {
        let content = Content::new("file", packets * 64, 1);
        let mut world = World::new(packets as u64);
        world.send(&content, with_redundancy(1.12));
        (0..50).for_each(|_| world.receive(Weather::lossy(0.05), silent));
        run_to_the_end(&mut world);
        assert!(world.all_have(&content), "{packets} packets");
    }
}

#[test]
fn a_killed_receiver_goes_on_from_its_spool() {
    let content = Content::new("file", 20 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, |config| config.rate = RatePolicy::Fixed(megabits(100)));
    world.receive(Weather::default(), silent);
    world.run_until(|world| world.hosts[0].share() >= 0.6);
    world.restart(0, silent);
    let before = sent(&world, &content);
    world.run_until(|world| world.all_have(&content));
    assert!(sent(&world, &content) - before < 0.54);
}

#[test]
fn two_senders_add_up_with_or_without_reports() {
    let content = Content::new("file", 8 * BLOCK_LEN, 1);
    for silent in [true, false] {
        let time_with = |senders| {
            let mut world = World::new(1);
            (0..senders).for_each(|_| world.send(&content, plain));
            world.receive(Weather::lossy(0.02), |config| config.silent = silent);
            world.run_until(|world| world.all_have(&content));
            world.elapsed().as_secs_f64()
        };
        let ratio = time_with(2) / time_with(1);
        assert!(ratio < 0.56, "{ratio:.3} when silent is {silent}");
    }
}

#[test]
fn transfers_on_one_group_never_mix_and_a_silent_one_gives_way() {
    let (first, second) =
        (Content::new("first", 4 * BLOCK_LEN, 1), Content::new("second", 4 * BLOCK_LEN, 2));
    let mut world = World::new(1);
    world.send(&first, plain);
    world.receive(Weather::default(), silent);
    world.run_until(|world| world.hosts[0].share() > 0.2);
    world.send(&second, plain);
    world.run_until(|world| world.hosts[0].share() > 0.5);
    world.stations[0].ending = Some(Ending::Spent);
    world.run_until(|world| world.all_have(&second));
    assert!(!world.hosts[0].has(&first));
    assert!(!world.hosts[0].events.iter().any(|event| matches!(event, Event::Spoiled { .. })));
}

#[test]
fn a_transfer_of_any_length_survives_the_outage_that_it_allows_for() {
    const OUTAGE: Duration = Duration::from_millis(100);
    let rates = [RatePolicy::Fixed(megabits(10)), RatePolicy::Auto];
    for (len, rate) in
        [10, 10_000, BLOCK_LEN, 9 * BLOCK_LEN / 2].into_iter().zip(rates.iter().cycle())
    {
        let content = Content::new("file", len, 1);
        let start = || {
            let mut world = World::new(len as u64);
            world.send(&content, |config| {
                with_redundancy(1.12)(config);
                (config.rate, config.start_rate, config.outage) = (*rate, megabits(10), OUTAGE);
            });
            world
        };
        let mut unheard = start();
        unheard.run_until(has_ended);
        let spare = unheard.elapsed() - OUTAGE;

        let mut world = start();
        let outages = [0.0, 0.1, 0.5, 0.9, 1.0].map(|share| world.now + spare.mul_f64(share));
        outages.iter().for_each(|_| world.receive(Weather::default(), silent));
        while !has_ended(&world) {
            for (host, from) in world.hosts.iter_mut().zip(outages) {
                host.weather.loss =
                    if (from..from + OUTAGE).contains(&world.now) { 1.0 } else { 0.05 };
            }
            world.run_for(Duration::from_millis(1));
        }
        run_to_the_end(&mut world);
        assert!(world.all_have(&content), "{len} bytes");
    }
}
