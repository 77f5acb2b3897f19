//! Source packets first, and then repair for every host at once.

use std::rc::Rc;

use super::*;

fn source_first(receivers: u32) -> impl FnOnce(&mut SenderConfig) {
    move |config| {
        until_done(receivers)(config);
        config.unasked = Some(0.0);
    }
}

/// Such a receiver reports as one of the first release does.
fn output_only(config: &mut ReceiverConfig) {
    config.overhead = Some(0.01);
}

/// What it takes to serve the hosts as the `story` goes, source first and all-coded.
fn costs(content: &Rc<Content>, receivers: u32, story: impl Fn(&mut World)) -> [f64; 2] {
    [Some(0.0), None].map(|unasked| {
        let mut world = World::new(1);
        world.send(content, |config| {
            until_done(receivers)(config);
            config.unasked = unasked;
        });
        story(&mut world);
        world.run_until(has_ended);
        assert!(world.all_have(content));
        sent(&world, content)
    })
}

#[test]
fn a_clean_link_carries_each_source_packet_once_and_nothing_else() {
    for len in [0, 1, 64, 65, 1000, BLOCK_LEN - 1, BLOCK_LEN, 3 * BLOCK_LEN + 1] {
        let content = Content::new("file", len, 1);
        let mut world = World::new(1);
        world.send(&content, source_first(2));
        (0..2).for_each(|_| world.receive(Weather::default(), plain));
        world.run_until(has_ended);
        assert!(world.all_have(&content));
        let station = &world.stations[0];
        let counts = (station.source_datagrams, station.repair_datagrams);
        assert_eq!(counts, (content.source_packets() as u64, 0), "{len} bytes");
    }
}

#[test]
fn sixteen_hosts_cost_what_the_worst_of_them_lacks() {
    let content = Content::new("file", 6 * BLOCK_LEN, 1);
    for (loss, limit) in [(0.01, 1.008), (0.05, 1.015), (0.2, 1.022)] {
        let mut world = World::new(1);
        world.send(&content, source_first(16));
        (0..16).for_each(|_| world.receive(Weather::lossy(loss), plain));
        world.run_until(has_ended);
        assert!(world.all_have(&content));
        let excess = sent(&world, &content) * (1.0 - loss);
        println!("{excess:.4} at a loss of {loss}, in {:?}", world.elapsed());
        assert!(excess < limit);
    }
}

#[test]
fn repair_survives_bursts_reordering_duplicates_and_lost_reports() {
    let jitter = Duration::from_millis(20);
    let storm = Weather {
        loss: 0.2,
        return_loss: 0.3,
        bursts: 0.002,
        duplicates: 0.1,
        jitter,
        bottleneck: None,
    };
    for (seed, len) in (0..).zip([1, 200, 700, 5000, 40_000, 5 * BLOCK_LEN / 2]) {
        let content = Content::new("file", len, 1);
        let mut world = World::new(seed);
        world.send(&content, source_first(4));
        (0..4).for_each(|_| world.receive(storm, plain));
        world.run_until(has_ended);
        assert!(world.all_have(&content), "{len} bytes");
    }
}

#[test]
fn late_restarted_and_unequal_hosts_cost_no_more_than_all_coded() {
    let content = Content::new("file", 6 * BLOCK_LEN, 1);
    let late = |world: &mut World| {
        world.receive(Weather::lossy(0.05), plain);
        world.run_until(|world| world.hosts[0].share() > 0.45);
        world.receive(Weather::lossy(0.05), plain);
    };
    let restarted = |world: &mut World| {
        (0..2).for_each(|_| world.receive(Weather::lossy(0.05), plain));
        world.run_until(|world| world.hosts[0].share() > 0.45);
        // What a kill loses is a large part of so small a transfer, and a matter of chance.
        world.hosts[0].receiver.close();
        world.run_for(Duration::from_millis(2));
        world.restart(0, plain);
    };
    let unequal = |losses: [f64; 2]| {
        move |world: &mut World| {
            losses.iter().for_each(|&it| world.receive(Weather::lossy(it), plain))
        }
    };
    for (story, [source_first, all_coded]) in [
        ("late", costs(&content, 2, late)),
        ("restarted", costs(&content, 2, restarted)),
        ("1% and 40%", costs(&content, 2, unequal([0.01, 0.4]))),
        ("10% and 70%", costs(&content, 2, unequal([0.1, 0.7]))),
    ] {
        println!("{story}: {source_first:.3} against {all_coded:.3}");
        // Source and repair datagrams are at least 1.3% shorter.
        assert!(source_first <= 1.013 * all_coded, "{story}");
    }
}

#[test]
fn a_kill_loses_no_more_than_a_sixteenth() {
    let content = Content::new("file", 20 * BLOCK_LEN, 1);
    let [cost, _] = costs(&content, 1, |world| {
        world.receive(Weather::lossy(0.05), plain);
        world.run_until(|world| world.hosts[0].share() > 0.62);
        world.restart(0, plain);
    });
    assert!(cost * 0.95 < 1.01 + 1.0 / 16.0, "{cost:.3}");
}

#[test]
fn two_senders_do_not_repeat_each_other() {
    for (blocks, delay) in [(1, 0), (6, 0), (6, 300), (6, 900)] {
        let content = Content::new("file", blocks * BLOCK_LEN, 1);
        let mut world = World::new(1);
        world.receive(Weather::lossy(0.02), plain);
        world.send(&content, source_first(1));
        world.run_for(Duration::from_millis(delay));
        world.send(&content, source_first(1));
        world.run_until(|world| world.all_have(&content));
        println!("{blocks} blocks, {delay} ms apart: {:.3}", sent(&world, &content));
        assert!(sent(&world, &content) < 1.08);
    }
}

#[test]
fn all_is_coded_while_a_host_that_knows_no_repair_lacks_it() {
    let content = Content::new("file", 4 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, source_first(2));
    world.receive(Weather::lossy(0.05), plain);
    world.receive(Weather::lossy(0.05), output_only);
    world.run_until(|world| world.hosts[1].has(&content));
    let station = &world.stations[0];
    assert!(station.repair_datagrams == 0 && station.source_datagrams < 300);
    assert!(sent(&world, &content) < 1.04 / 0.95);
    world.run_until(has_ended);
}

#[test]
fn a_redundancy_what_is_unasked_and_the_paper_profile_stay_all_coded() {
    let fast = Content::new("file", BLOCK_LEN, 1);
    let link = Link::new(1500, false);
    let paper =
        Content::cut("file", Geometry::choose(1000, Profile::Paper, link, false).unwrap(), 1);
    for (content, redundancy, unasked) in
        [(&fast, Some(1.5), 0.0), (&fast, None, 1.25), (&paper, None, 0.0)]
    {
        let mut world = World::new(1);
        world.send(content, |config| {
            config.mode = Mode::Once { redundancy, receivers: Some(1) };
            config.unasked = Some(unasked);
        });
        world.receive(Weather::lossy(0.05), plain);
        world.run_until(has_ended);
        let station = &world.stations[0];
        assert!(station.repair_datagrams == 0 && station.source_datagrams < station.datagrams / 10);
    }
}

#[test]
fn a_silent_host_finishes_from_the_endless_stream_whatever_else_it_heard() {
    let content = Content::new("file", 2 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, |config| {
        source_first(9)(config);
        config.idle_rate = megabits(10);
    });
    world.receive(Weather::lossy(0.1), plain);
    [0.0, 0.11, 0.3, 0.6, 0.9].iter().for_each(|&loss| world.receive(Weather::lossy(loss), silent));
    world.run_until(|world| world.all_have(&content));
    let spoiled = |event: &Event<_>| matches!(event, Event::Spoiled { .. });
    assert!(!world.hosts.iter().flat_map(|host| &host.events).any(spoiled));
}

#[test]
fn a_block_that_began_source_first_is_finished_by_a_sender_of_output_packets() {
    let content = Content::new("file", BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, source_first(1));
    world.receive(Weather::lossy(0.02), plain);
    world.run_until(|world| world.stations[0].source_datagrams as f64 == content.source_packets());
    world.stations[0].ending = Some(Ending::Spent);
    let start = world.now;
    world.send(&content, until_done(1));
    world.run_until(|world| world.all_have(&content));
    println!("{:.3} in {:?}", sent(&world, &content), world.now - start);
    assert!(sent(&world, &content) < 1.5 && world.now - start < SECOND);
}

#[test]
fn lost_repair_counts_as_loss_and_its_numbers_leave_no_gap_in_the_others() {
    let content = Content::new("file", 3 * BLOCK_LEN, 1);
    let mut world = World::new(1);
    world.send(&content, source_first(2));
    world.receive(Weather::default(), plain);
    world.receive(Weather::lossy(0.3), plain);
    world.run_until(has_ended);
    let share = |host: usize| {
        world.hosts[host].receiver.packets_lost() as f64 / world.stations[0].datagrams as f64
    };
    assert!(share(0) == 0.0 && (0.28..0.32).contains(&share(1)), "{}", share(1));
}
