//! What a host beyond a one-way link learns of what did not arrive.

use std::rc::Rc;

use super::*;

const ALL: u64 = u64::MAX;

fn silent_daemon(config: &mut ReceiverConfig) {
    (config.silent, config.transfers) = (true, 32.try_into().unwrap());
}

/// Separate runs that share a journal, and one silent daemon.
struct OneWay {
    world: World,
    journal: Journal,
    signing_key: Option<SigningKey>,
    state: Option<String>,
}

impl OneWay {
    fn new(weather: Weather) -> Self {
        let mut world = World::new(1);
        world.receive(weather, silent_daemon);
        Self { world, journal: Journal::new([1; 8]), signing_key: None, state: None }
    }

    /// One run, of which so many datagrams get through before the link fails.
    fn run(&mut self, content: &Rc<Content>, datagrams: u64) {
        let Self { world, journal, signing_key, .. } = self;
        world.send(content, |config| {
            config.mode = Mode::Once { redundancy: Some(1.3), receivers: None };
            config.signing_key = signing_key.clone();
        });
        let (now, station) = (world.now, world.stations.last_mut().unwrap());
        let mut count = 0;
        station.tamper = Box::new(move |datagram| {
            count += 1;
            datagram[0] &= if count > datagrams { 0 } else { 0xff };
        });
        journal.start(&content.publication, 0, &mut String::new());
        station.sender.announce_journal(now, journal.clone());
        world.run_until(has_ended);
        let station = world.stations.last_mut().unwrap();
        let ended = journal.end(&content.publication.name, 0, &mut String::new());
        station.sender.add_to_journal(ended.unwrap());
        station.last_words = station.sender.closing_pages();
        world.run_for(SECOND / 10);
    }

    fn restart_daemon(&mut self) {
        let taken = self.world.hosts[0].receiver.take_journal_state();
        self.state = taken.or(self.state.take());
        self.world.restart(0, silent_daemon);
        let (now, state) = (self.world.now, self.state.as_deref().unwrap());
        self.world.hosts[0].receiver.restore_journal_state(now, state);
    }

    /// Those that have been told of after a few seconds more, with their shares.
    fn told(&mut self) -> Vec<(String, f64)> {
        self.world.run_for(3 * SECOND);
        let missed = |event: &Event<_>| match event {
            Event::Missed { publication, share } => Some((publication.name.to_string(), *share)),
            _ => None,
        };
        self.world.hosts[0].events.iter().filter_map(missed).collect()
    }

    fn standing(&self) -> Vec<String> {
        self.world.hosts[0].receiver.missed().map(|it| it.publication.name.to_string()).collect()
    }
}

fn files<const N: usize>(names: [&str; N]) -> [Rc<Content>; N] {
    let mut version = 0;
    names.map(|name| {
        version += 1;
        Content::new(name, BLOCK_LEN, version)
    })
}

#[test]
fn exactly_what_was_lost_wholly_or_in_part_is_missed_until_it_arrives() {
    let ([a, b, c, d], mut link) = (files(["a", "b", "c", "d"]), OneWay::new(Weather::lossy(0.05)));
    link.run(&a, ALL);
    link.run(&b, 0);
    link.run(&c, 500);
    link.run(&d, ALL);
    let told = link.told();
    let [(first, 0.0), (second, 0.05..0.2)] = &told[..] else { panic!("{told:?}") };
    assert_eq!([first, second], ["b", "c"]);
    link.run(&b, ALL);
    assert_eq!((link.told().len(), link.standing()), (2, vec!["c".into()]));
}

#[test]
fn a_restart_forgets_nothing_repeats_nothing_and_minds_no_delivery_that_was_moved_away() {
    let ([a, b, c, d], mut link) = (files(["a", "b", "c", "d"]), OneWay::new(Weather::default()));
    link.run(&a, 0);
    // All but the closing pages, which would list it.
    link.run(&b, (1.2 * b.source_packets()) as u64);
    assert_eq!(link.told().len(), 1);
    link.run(&c, 500);
    link.world.run_for(3 * SECOND);
    assert!(link.world.hosts[0].store.files().remove(&b.publication.name).is_some());
    link.restart_daemon();
    assert_eq!(link.standing(), ["a"]);
    link.run(&d, ALL);
    let told = link.told();
    assert!(matches!(&told[1..], [(name, 0.05..0.2)] if name == "c"), "{told:?}");
    assert_eq!(link.standing(), ["a", "c"]);
}

#[test]
fn one_short_run_names_hundreds_of_transfers_that_an_outage_took() {
    let mut link = OneWay::new(Weather::default());
    link.run(&Content::new("first", 10, 1), ALL);
    for number in 0..500 {
        let lost = &Content::new(&format!("{number}.log"), 10, number).publication;
        link.journal.start(lost, 0, &mut String::new());
        link.journal.end(&lost.name, 0, &mut String::new());
    }
    link.run(&Content::new("last", 10, 1), 1);
    assert!(link.world.hosts[0].receiver.unheard_entries() > 400);
    link.run(&Content::new("last", 10, 1), ALL);
    assert_eq!(link.told().len(), 500);
    assert_eq!(link.world.hosts[0].receiver.unheard_entries(), 0);
}

#[test]
fn a_receiver_that_trusts_a_key_heeds_only_a_journal_that_it_has_signed() {
    let ([a, b], key) = (files(["a", "b"]), SigningKey::from_bytes([2; 32]));
    for (signing_key, missed) in
        [(None, 0), (Some(SigningKey::from_bytes([3; 32])), 0), (Some(key.clone()), 1)]
    {
        let mut link = OneWay { signing_key, ..OneWay::new(Weather::default()) };
        link.world.restart(0, |config| config.trusted = vec![key.public_key()]);
        link.run(&a, 0);
        link.run(&b, ALL);
        assert_eq!(link.told().len(), missed);
    }
}

#[test]
fn a_name_that_the_receiver_was_told_to_leave_is_not_missed() {
    let ([a, b], mut link) = (files(["a", "b"]), OneWay::new(Weather::default()));
    link.world.hosts[0].store.unwanted.set(a.publication.name.clone()).unwrap();
    link.run(&a, 0);
    link.run(&b, ALL);
    assert_eq!(link.told(), []);
}

#[test]
fn a_stranger_cannot_have_the_store_look_at_a_name_that_it_could_not_send() {
    let mut link = OneWay::new(Weather::default());
    for name in [".profile", ".zdf"] {
        link.run(&Content::new(name, 10, 1), 0);
    }
    link.run(&Content::new("a", 10, 1), ALL);
    assert_eq!(link.told(), []);
}

#[test]
fn a_cut_link_is_one_silence_and_one_stall_and_an_idle_sender_is_neither() {
    let ([small, large], mut world) = (files(["small", "large"]), World::new(1));
    world.send(&small, |config| config.mode = Mode::Continuous { idle_rate: megabits(1) });
    world.receive(Weather::default(), silent);
    let troubles = |world: &World| {
        let count =
            |kind: fn(&&Event<_>) -> bool| world.hosts[0].events.iter().filter(kind).count();
        [
            count(|it| matches!(it, Event::Silence { .. })),
            count(|it| matches!(it, Event::Stalled { .. })),
        ]
    };
    world.run_until(|world| world.all_have(&small));
    world.stations[0].sender.withdraw(&small.publication.name);
    world.run_for(20 * SECOND);
    assert_eq!(troubles(&world), [0, 0]);

    world.stations[0].publish(&large);
    world.run_until(|world| world.hosts[0].share() > 0.3);
    world.hosts[0].weather.loss = 1.0;
    world.run_for(6 * SECOND);
    assert_eq!(troubles(&world), [1, 1]);
    world.run_for(70 * SECOND);
    assert_eq!((troubles(&world), world.hosts[0].receiver.stalled().count()), ([1, 1], 1));
    assert!(matches!(world.hosts[0].receiver.heard_senders(), [it] if it.silent && it.lasting));

    world.hosts[0].weather.loss = 0.0;
    world.run_until(|world| world.all_have(&large));
    assert_eq!(world.hosts[0].receiver.stalled().count(), 0);
    assert!(!world.hosts[0].receiver.heard_senders()[0].silent);
}

#[test]
fn a_miss_is_told_while_the_same_content_is_on_the_air_under_another_name() {
    let ([a, b], mut link) =
        ([Content::new("a", 10, 1), Content::new("b", 10, 1)], OneWay::new(Weather::default()));
    assert_eq!(a.publication.manifest.transfer(), b.publication.manifest.transfer());
    link.run(&a, 0);
    link.world.send(&b, |config| config.mode = Mode::Continuous { idle_rate: megabits(1) });
    link.world.stations[1].sender.announce_journal(link.world.now, link.journal.clone());
    link.world.run_until(|world| world.all_have(&b));
    link.world.run_for(3 * SECOND);
    assert_eq!(link.standing(), ["a"]);
}
