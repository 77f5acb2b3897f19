//! Fixed and automatic rates.

use super::*;

/// A sender with an automatic rate, and more to send than any of these tests has time for.
fn automatic(start: u64, hosts: &[Weather]) -> World {
    let mut world = World::new(start);
    world.send(&Content::new("file", 64 * BLOCK_LEN, 1), |config| {
        (config.rate, config.start_rate) = (RatePolicy::Auto, megabits(start));
        config.min_rate = megabits(1);
    });
    hosts.iter().for_each(|&weather| world.receive(weather, plain));
    world
}

fn megabits_sent(world: &World) -> f64 {
    world.stations[0].wire_bytes as f64 * 8e-6 / world.elapsed().as_secs_f64()
}

#[test]
fn a_fixed_rate_is_kept_to_one_percent() {
    let mut world = World::new(1);
    world.send(&Content::new("file", BLOCK_LEN, 1), plain);
    world.run_for(2 * SECOND);
    assert!((megabits_sent(&world) / 20.0 - 1.0).abs() < 0.01);
}

#[test]
fn auto_fills_a_bottleneck_from_above_and_below_with_or_without_random_loss() {
    for (start, loss) in
        [1, 8, 13, 40, 100].into_iter().flat_map(|start| [0.0, 0.05, 0.2].map(|loss| (start, loss)))
    {
        let mut world = automatic(start, &[Weather::lossy(loss); 2]);
        world.bottleneck = Some(megabits(10));
        world.run_for(20 * SECOND);
        let dropped = world.congestion_drops as f64 / world.stations[0].datagrams as f64;
        let used = megabits_sent(&world) * (1.0 - dropped) / 10.0;
        println!("from {start} Mbit/s at a loss of {loss}: {used:.2} used, {dropped:.3} dropped");
        assert!(used > 0.8 && dropped < 0.07);
    }
}

#[test]
fn auto_climbs_through_steady_random_loss() {
    let mut world = automatic(5, &[Weather::lossy(0.15); 8]);
    world.run_until(|world| world.stations[0].sender.rate() > megabits(50));
    assert!(world.elapsed() < 5 * SECOND, "{:?}", world.elapsed());
}

#[test]
fn auto_climbs_through_random_loss_that_comes_in_bursts() {
    let mut world = automatic(20, &[Weather { bursts: 0.001, ..Weather::default() }]);
    world.run_until(|world| world.stations[0].sender.rate() > megabits(150));
    assert!(world.elapsed() < 3 * SECOND, "{:?}", world.elapsed());
}

#[test]
fn auto_never_goes_below_its_minimum() {
    let mut world = automatic(10, &[Weather::lossy(0.8)]);
    world.run_for(5 * SECOND);
    assert_eq!(world.stations[0].sender.rate(), megabits(1));
}

#[test]
fn auto_keeps_to_a_ceiling_and_still_yields_to_a_bottleneck_below_it() {
    for (start, bottleneck, expected) in [(2, None, 8.0), (100, None, 8.0), (100, Some(4), 4.0)] {
        let mut world = World::new(start);
        world.send(&Content::new("file", 64 * BLOCK_LEN, 1), |config| {
            (config.rate, config.start_rate) = (RatePolicy::Auto, megabits(start));
            (config.min_rate, config.max_rate) = (megabits(1), Some(megabits(8)));
        });
        world.receive(Weather::default(), plain);
        world.bottleneck = bottleneck.map(megabits);
        world.run_for(10 * SECOND);
        let (sent, most) = (megabits_sent(&world), f64::min(1.2 * expected, 8.05));
        assert!((0.8 * expected..most).contains(&sent), "{sent} from {start}");
    }
}

#[test]
fn auto_returns_to_its_start_when_reports_stop() {
    let mut world = automatic(5, &[Weather::default()]);
    world.run_until(|world| world.stations[0].sender.rate() > megabits(15));
    world.hosts[0].weather.return_loss = 1.0;
    world.run_for(2 * SECOND);
    assert_eq!(world.stations[0].sender.rate(), megabits(5));
}

#[test]
fn a_long_round_trip_costs_auto_little() {
    let content = Content::new("file", 12 * BLOCK_LEN, 1);
    let cost = |seed, latency| {
        let mut world = World::new(seed);
        (world.latency, world.bottleneck) = (latency, Some(megabits(10)));
        world.send(&content, |config| {
            until_done(1)(config);
            (config.rate, config.start_rate) = (RatePolicy::Auto, megabits(10));
            config.unasked = Some(0.0);
        });
        world.receive(Weather::lossy(0.01), plain);
        world.run_until(has_ended);
        (sent(&world, &content), world.elapsed())
    };
    for seed in 0..4 {
        let (near, far) = (cost(seed, SECOND / 1000), cost(seed, 150 * SECOND / 1000));
        println!("near {near:.3?}, far {far:.3?}");
        assert!(far.0 < 1.2 * near.0 && far.1 < near.1 + 2 * SECOND);
    }
}

#[test]
fn a_host_is_named_as_slow_only_if_it_alone_holds_the_rate_down() {
    let slow_host = |weather: Weather, shared: Option<Rate>| {
        let mut world = automatic(10, &[Weather::default(), weather, Weather::default()]);
        world.bottleneck = shared;
        (0..12).find_map(|_| {
            world.run_for(SECOND / 2);
            Some(world.stations[0].sender.slow_host(world.now)?.address.ip().to_string())
        })
    };
    let narrow = Weather { bottleneck: Some(megabits(3)), ..Weather::default() };
    assert_eq!(slow_host(narrow, None).as_deref(), Some("0.0.0.1"));
    assert_eq!(slow_host(Weather::default(), Some(megabits(3))), None);
    assert_eq!(slow_host(Weather::lossy(0.2), Some(megabits(10))), None);
}

#[test]
fn auto_starts_from_a_fast_link_at_once_only_if_the_round_trip_is_short() {
    let rate_after = |time, latency, hosts: &[Weather]| {
        let mut world = automatic(400, hosts);
        world.latency = latency;
        world.run_for(time);
        world.stations[0].sender.rate()
    };
    assert!(rate_after(SECOND / 25, SECOND / 1000, &[Weather::default()]) >= megabits(400));
    assert!(rate_after(SECOND / 2, 150 * SECOND / 1000, &[Weather::default()]) < megabits(120));
    assert_eq!(rate_after(SECOND * 6 / 10, SECOND / 1000, &[]), megabits(400));
}
