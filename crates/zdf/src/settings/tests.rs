//! Whole command lines and configuration files.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Command, CommandFactory, Parser};
use tempfile::TempDir;
use zdf_engine::{Profile, Rate, RatePolicy};

use super::*;
use crate::keyfile::{self, NewKey};

fn send(line: &str) -> Result<SendSettings, SettingsError> {
    SendArgs::try_parse_from(format!("zdf-send {line}").split_whitespace())?.resolve()
}

fn recv(line: &str) -> Result<RecvSettings, SettingsError> {
    RecvArgs::try_parse_from(format!("zdf-recv {line}").split_whitespace())?.resolve()
}

/// A folder with a configuration file and keys.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        keyfile::generate(NewKey::Shared, &site.path("fleet.key")).unwrap();
        keyfile::generate(NewKey::Signing, &site.path("site.key")).unwrap();
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes the file, and returns the flag that names it.
    fn config(&self, text: impl AsRef<[u8]>) -> String {
        fs::write(self.path("zdf.toml"), text).unwrap();
        format!("--config {}", self.path("zdf.toml").display())
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, SettingsError>, reason: &str) {
    let error = result.expect_err(reason).to_string();
    assert!(error.contains(reason), "expected {reason:?} in: {error}");
}

#[test]
fn the_definitions_are_consistent() {
    for command in [SendArgs::command(), RecvArgs::command(), ToolArgs::command()] {
        command.debug_assert();
    }
}

#[test]
fn a_file_name_is_all_that_a_sender_needs() {
    let settings = send("a.iso").unwrap();
    assert_eq!(settings.shared.group.to_string(), "239.255.90.70:9070");
    assert_eq!((settings.rate, settings.profile), (RatePolicy::Auto, Profile::Fast));
    assert_eq!((settings.ttl, settings.mtu, settings.dscp), (1, None, 0));
    assert_eq!(settings.min_rate, Rate::from_bits_per_second(1_000_000));
    assert_eq!(recv("").unwrap().output, Path::new("."));
}

#[test]
fn a_sender_idles_unless_it_may_be_feeding_a_one_way_link() {
    for (line, unasked) in [
        ("a", Some(1.25)),
        ("a --receivers 2", Some(0.0)),
        ("a --rate 50M", None),
        ("a --rate max", None),
        ("a --redundancy 2 --receivers 2", None),
        ("a --rate 50M --receivers 2", Some(0.0)),
        ("a --rate 50M --watch", Some(1.25)),
        ("a --rate 50M --idle-rate 1M", Some(1.25)),
        ("a --rate 50M --unasked 2", Some(2.0)),
    ] {
        let (site, settings) = (Site::new(), send(line).unwrap());
        assert_eq!(settings.unasked, unasked, "{line}");
        assert_eq!(send(&site.config(settings.report())).unwrap().unasked, unasked, "{line}");
    }
    assert!(send("a --rate 50M --json").unwrap().report().contains(r#""idle-rate":"1 Mbit/s""#));
}

#[test]
fn senseless_settings_are_refused_with_the_reason() {
    for (line, reason) in [
        ("", "nothing to send"),
        ("-", "--name"),
        ("- a --name x", "together with other paths"),
        ("--watch a b", "one folder"),
        ("--watch -", "cannot watch standard input"),
        ("--watch /dev/null", "the path is not one"),
        ("--watch a --name x", "leave out --name"),
        ("--watch a --receivers 2", "--receivers ends one transfer"),
        ("--watch a --redundancy 2", "--redundancy ends one transfer"),
        ("a --name x/y", "cannot hold /"),
        ("a --mtu 575", "576 to 9000"),
        ("a --mtu 9001", "576 to 9000"),
        ("a --dscp 64", "0 to 63"),
        ("a --receivers 0", "from 1"),
        ("a --redundancy 0.9", "below 1"),
        ("a --outage 1s", "adds to --redundancy"),
        ("a --unasked=-1", "negative"),
        ("a --redundancy NaN", "expected something like"),
    ] {
        assert_refused(send(line), reason);
    }
    for (line, reason) in [
        ("--daemon", "--insecure"),
        ("--output - --json", "both write to standard output"),
        ("--output - --daemon --insecure", "single file"),
        ("--output - --exec true", "no file for --exec"),
        ("--source 239.1.1.1", "own address"),
        ("--source 2001:db8::1", "both be IPv4"),
        ("--source 192.0.2.1 --group 192.0.2.2", "not one"),
        ("--only a[", "unclosed"),
        ("--metrics 9071", "an address and a port"),
    ] {
        assert_refused(recv(line), reason);
    }
}

#[test]
fn flags_win_over_the_file_and_the_file_over_defaults() {
    let site = Site::new();
    let config = site.config(
        "paths = ['a', '/b']\nrate = '20M'\nttl = 4\ndscp = 'AF41'\nno-offload = true\nverbose = 2",
    );
    let file = send(&config).unwrap();
    assert_eq!(file.paths, [site.path("a"), "/b".into()]);
    assert_eq!((file.ttl, file.dscp, file.shared.verbose), (4, 34, 2));

    let both = send(&format!("{config} --ttl 1 -q c")).unwrap();
    assert_eq!(both.paths, [Path::new("c")]);
    assert_eq!((both.ttl, both.shared.quiet, both.shared.verbose), (1, 1, 0));
    assert_eq!((both.rate, both.no_offload), (file.rate, true));
}

#[test]
fn resolving_again_sees_the_new_file_and_the_new_key() {
    let site = Site::new();
    let line = format!("zdf-recv --daemon {}", site.config("key = 'fleet.key'"));
    let args = RecvArgs::parse_from(line.split_whitespace());
    let before = args.resolve().unwrap();
    assert_eq!(args.resolve().unwrap(), before);

    fs::remove_file(site.path("fleet.key")).unwrap();
    keyfile::generate(NewKey::Shared, &site.path("fleet.key")).unwrap();
    site.config("key = 'fleet.key'\ntimeout = 30");
    let after = args.resolve().unwrap();
    assert_ne!(after.shared.key, before.shared.key);
    assert_eq!((after.daemon, after.timeout), (true, Some(Duration::from_secs(30))));
}

#[test]
fn a_mistake_in_the_file_comes_with_its_line_and_a_suggestion() {
    let site = Site::new();
    for (line, suggestion) in [
        (&b"idle_rate = '1M'"[..], "did you mean `idle-rate`?"),
        (b"zzz = 1", "its keys are paths, name"),
        (b"[send]", "top level"),
        (b"check = true", "only on the command line"),
        (b"rate = 100M", "with quotes"),
        (b"rate = 100", "did you mean 100M?"),
        (b"rate = ['1M']", "not a list"),
        (b"redundancy = nan", "expected something like"),
        (b"watch = 'yes'", "true or false"),
        (b"profile = 'slow'", "one of fast, paper"),
        (b"key = ''", "it is empty"),
        (b"```toml", "remove the ``` lines"),
        (b"ttl = 2", "each key once"),
        (b"name = 'caf\xe9'", "save the file as UTF-8"),
        ("name = “a”".as_bytes(), "curly quotes"),
    ] {
        let config = site.config([b"# caf\xe9\r\nttl = 1\r\n", line].concat());
        assert_refused(send(&config), "zdf.toml:3: ");
        assert_refused(send(&config), suggestion);
    }
}

#[test]
fn a_key_named_as_the_configuration_stays_out_of_the_error() {
    let site = Site::new();
    let key = fs::read_to_string(site.path("fleet.key")).unwrap();
    let error = recv(&site.config(&key)).unwrap_err().to_string();
    assert!(!error.contains(&key[20..36]), "{error}");
}

#[test]
fn what_check_prints_reads_back_as_the_same_settings() {
    let site = Site::new();
    let shared = "group = '[ff15::1]:7'\ninterface = 'eth0'\nkey = 'fleet.key'\nquiet = true\n\
                  metrics = 'localhost:9071'\n";
    let config = site.config(format!(
        "{shared}paths = 'a'\nname = 1.10\nprofile = 'paper'\nreceivers = 3\nredundancy = '112%'\n\
         duration = '1h 30m'\nrate = '1234567'\nmtu = 0x500\nsign = 'site.key'"
    ));
    let sender = send(&config).unwrap();
    assert_eq!(sender.name.as_deref(), Some("1.10".as_ref()));
    assert_eq!(send(&site.config(sender.report())).unwrap(), sender);

    let config = site.config(format!(
        "{shared}output = 'in'\nonly = ['*.iso', 'a']\nmax-size = '1.5G'\ntimeout = '250ms'\n\
         exec = 'echo \"$ZDF_NAME\"'\nsource = '2001:db8::1'\ntrust = 'site.key.pub'\n\
         overhead = '8%'\nsimulate-loss = 0.05"
    ));
    let receiver = recv(&config).unwrap();
    assert_eq!(receiver.trusted_keys, [sender.signing_key.unwrap().public_key()]);
    assert_eq!(recv(&site.config(receiver.report())).unwrap(), receiver);
}

fn keys(command: &Command) -> Vec<&str> {
    command.get_arguments().filter_map(config::key_of).collect()
}

#[test]
fn the_json_report_is_one_event_with_every_key() {
    for (command, report) in [
        (SendArgs::command(), send("a --json").unwrap().report()),
        (RecvArgs::command(), recv("--json").unwrap().report()),
    ] {
        assert_eq!(report.lines().count(), 1);
        let mut event: serde_json::Map<_, _> = serde_json::from_str(&report).unwrap();
        assert_eq!(event.remove("event").unwrap(), "settings");
        assert_eq!(event.len(), keys(&command).len());
        assert!(keys(&command).iter().all(|&key| event.contains_key(key)));
    }
}

#[test]
fn paths_and_names_may_be_any_bytes() {
    let odd = OsStr::from_bytes(b"a\xff\n");
    let words = ["zdf-send".as_ref(), odd, "--name".as_ref(), odd];
    let settings = SendArgs::parse_from(words).resolve().unwrap();
    assert_eq!((settings.paths[0].as_os_str(), settings.name.as_deref()), (odd, Some(odd)));
    assert!(settings.report().contains(r"a\xff\n"));
}

#[test]
fn only_lets_through_names_that_match_any_pattern() {
    let settings = recv("--only *.iso --only docs/").unwrap();
    assert!(settings.wants(b"\xff\n.iso") && settings.wants(b"docs"));
    assert!(!settings.wants(b"a.iso.txt"));
    assert!(recv("").unwrap().wants(b"anything"));
}

fn repository_file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)).unwrap()
}

/// Checks that a sample is valid as shipped and with each commented key switched on, that such a
/// key changes nothing unless its comment names another default, and that only `omitted` are missing.
fn check_sample<S: Parser + PartialEq + std::fmt::Debug>(
    path: &str,
    resolve: fn(&str) -> Result<S, SettingsError>,
    omitted: &[&str],
) {
    let site = Site::new();
    for (made, named) in [
        ("fleet.key", "keys/fleet.key"),
        ("site.key", "signing/publisher.key"),
        ("site.key.pub", "keys/publisher.key.pub"),
    ] {
        fs::create_dir_all(site.path(named).parent().unwrap()).unwrap();
        fs::rename(site.path(made), site.path(named)).unwrap();
    }
    let sample = repository_file(path);
    let shipped = resolve(&site.config(&sample)).unwrap();

    let command = S::command();
    let mut missing = Vec::new();
    for key in keys(&command) {
        let commented = format!("\n#{key} = ");
        if let Some(paragraph) = sample.split("\n\n").find(|text| text.contains(&commented)) {
            let edited = sample.replace(&commented, &commented.replace('#', ""));
            let changed = resolve(&site.config(edited)).expect(key) != shipped;
            assert_eq!(changed, paragraph.to_lowercase().contains("by default"), "{key}");
        } else if !sample.contains(&format!("\n{key} = ")) {
            missing.push(key);
        }
    }
    assert_eq!(missing, omitted);
}

#[test]
fn the_samples_show_every_key_that_suits_a_service_with_its_true_default() {
    let single_run = [
        "name",
        "sent",
        "stream",
        "max-wait",
        "stall",
        "receivers",
        "redundancy",
        "outage",
        "duration",
    ];
    check_sample("config/send.toml", send, &single_run);
    check_sample(
        "config/recv.toml",
        recv,
        &["onto", "skip-gaps", "timeout", "overhead", "simulate-loss"],
    );
}

#[test]
fn the_reference_lists_every_flag() {
    let reference = repository_file("docs/configuration.md");
    for command in [SendArgs::command(), RecvArgs::command(), RelayArgs::command()] {
        for flag in command.get_arguments().filter_map(|arg| arg.get_long()) {
            let listed =
                [' ', '`'].iter().any(|end| reference.contains(&format!("`--{flag}{end}")));
            assert!(listed, "docs/configuration.md lacks --{flag}");
        }
    }
}
