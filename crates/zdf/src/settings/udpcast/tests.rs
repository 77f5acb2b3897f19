use clap::CommandFactory;
use zdf_engine::Rate;
use zdf_engine::internal::rendezvous::Offer;

use super::*;

const OFFER: Offer = Offer { address: Ipv4Addr::new(234, 0, 0, 7), run: 1 };

fn words(line: &str) -> Vec<OsString> {
    ["name"].into_iter().chain(line.split_whitespace()).map(OsString::from).collect()
}

fn sender(line: &str) -> UdpSenderArgs {
    UdpSenderArgs::read(words(line)).unwrap()
}

fn receiver(line: &str) -> UdpReceiverArgs {
    UdpReceiverArgs::read(words(line)).unwrap()
}

#[test]
fn fogs_sender_becomes_a_stream_that_waits_for_its_hosts() {
    let args = sender(
        "--max-bitrate 800m --interface eth0 --min-receivers 24 --max-wait 600 --portbase 56904 \
         --mcast-rdv-address 10.0.0.1 --full-duplex --ttl 32 --nokbd --nopointopoint --file d1p1.img",
    );
    assert_eq!(args.max_bitrate, Some(Rate::from_bits_per_second(800_000_000)));
    let settings = args.translate(OFFER).unwrap();
    assert_eq!(settings.shared.group.to_string(), "234.0.0.7:56904");
    assert_eq!(settings.shared.interface, "eth0".parse().ok());
    assert_eq!((settings.stream, settings.receivers, settings.ttl), (true, Some(24), 32));
    assert_eq!((settings.max_wait, args.min_wait()), (seconds(600), None));
}

#[test]
fn each_way_to_say_when_to_start_has_its_meaning() {
    for (line, receivers, min_wait, max_wait, wants_keyboard) in [
        ("", Some(1), 2, 0, true),
        ("--nokbd --min-receivers 0 --max-wait 0", Some(1), 2, 0, false),
        ("--min-clients 3", Some(3), 0, 0, false),
        ("--max-wait 9", None, 0, 9, false),
        ("--min-wait 5 --max-wait 9", Some(1), 5, 9, false),
    ] {
        let args = sender(line);
        let settings = args.translate(OFFER).unwrap();
        assert_eq!(
            (settings.receivers, args.min_wait(), settings.max_wait, args.wants_keyboard()),
            (receivers, seconds(min_wait), seconds(max_wait), wants_keyboard),
            "{line}"
        );
    }
}

#[test]
fn a_flag_answers_to_its_letter_its_older_name_and_any_unique_prefix() {
    let full = sender("--file a --portbase 2232 --mcast-rdv-address 224.0.0.1 --min-receivers 2");
    for line in [
        "-f a -P2232 -M 224.0.0.1 -C 2",
        "--fi=a --port 2232 --mcast-all-addr 224.0.0.1 --min-clients 2",
        "--file b --file a --portb 2232 --mcast-rdv 224.0.0.1 --min-r 2",
    ] {
        assert_eq!(sender(line), full, "{line}");
    }
    assert_eq!(sender("--mcast-addr 232.1.2.3"), sender("--mcast-data-address 232.1.2.3"));
    assert_eq!(receiver("-kn -b 64m"), receiver("--nokbd --nosync --rcvbuf 67108864"));
    assert!(UdpSenderArgs::read(words("--max 5")).is_err());
}

#[test]
fn the_rendezvous_is_a_broadcast_unless_the_time_to_live_or_a_flag_says_otherwise() {
    for (line, place) in [
        ("", "255.255.255.255:9000"),
        ("--ttl 32", "224.0.0.1:9000"),
        ("--ttl 32 --portbase 56904 --mcast-rdv-address 10.0.0.1", "10.0.0.1:56904"),
    ] {
        assert_eq!(receiver(line).shared.rendezvous().to_string(), place);
    }
}

#[test]
fn a_flag_that_cannot_be_honoured_is_an_error_that_names_it() {
    let sending = |line| UdpSenderArgs::read(words(line)).unwrap_err();
    let receiving = |line| UdpReceiverArgs::read(words(line)).unwrap_err();
    for (error, name) in [
        (sending("--nokbd --async"), "--async"),
        (sending("-F 8x8"), "--fec"),
        (sending("--default-slice 4"), "--slice-size"),
        (receiving("--log x"), "--log"),
        (receiving("--ignore-lost-data"), "--ignore-lost-data"),
    ] {
        assert!(error.to_string().contains(&format!("{name} cannot be honoured: ")), "{error}");
        assert_eq!(error.exit_code(), 2);
    }
}

#[test]
fn the_manual_has_every_flag() {
    let manual = include_str!("../../../../../docs/udpcast.md");
    for command in [UdpSenderArgs::command(), UdpReceiverArgs::command()] {
        for flag in command.get_arguments().filter_map(Arg::get_long) {
            assert!(manual.contains(&format!("`--{flag}")), "--{flag}");
        }
    }
}
