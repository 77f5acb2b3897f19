//! What an earlier release left on disk: spools, records, keys and configuration.

use std::fs;

use nix::sys::signal::Signal::SIGTERM;
use serde_json::Value;

use crate::harness::{MIB, Player, Recording, Stage};
use crate::{assert_true_copy, releases, with_each_release, write_tree};

#[test]
fn a_released_spool_is_resumed() {
    with_each_release(|released, today| {
        today.file("file", 5 * MIB);
        write_tree(today, "tree");
        for name in ["file", "tree"] {
            let [before, after] =
                [released, today].map(|it| Recording::of(it, &format!("{name} --mtu 576")));
            let mut receiver = released.recv("out", "--silent");
            Player::new(today).play(before.part(0.0..0.7));
            receiver.reaches(0.5);
            receiver.signal(SIGTERM).exits(1);

            // This is too little without the spool.
            let mut receiver = today.recv("out", "--silent");
            Player::new(today).play(after.part(0.0..0.7));
            assert!(receiver.exits(0).event("started")["share"].as_f64().unwrap() >= 0.5);
            assert_true_copy(today, name, "out");
            assert!(today.spool("out").is_empty());
        }
    });
}

#[test]
fn the_verified_blocks_of_a_released_spool_are_kept() {
    with_each_release(|released, today| {
        today.file("a", 6 * MIB);
        // For a host that reports, a sender completes one block after another.
        let mut receiver = released.recv("out", "");
        let sender = released.send("a --mtu 576 --rate 12M --receivers 1");
        receiver.reaches(0.5);
        drop(sender);
        receiver.signal(SIGTERM).exits(1);
        let proofs = today.spool("out").into_iter().find(|it| it.ends_with("proofs")).unwrap();
        assert!(fs::read(proofs).unwrap().iter().any(|&byte| byte != 0), "no block is verified");

        let mut receiver = today.transfer("a --mtu 576", "");
        assert!(receiver.event("started")["share"].as_f64().unwrap() >= 0.5);
        assert_true_copy(today, "a", "out");
    });
}

#[test]
fn a_released_record_says_what_is_here_and_what_may_be_replaced() {
    with_each_release(|released, today| {
        today.file("file", 50_000);
        write_tree(today, "tree");
        for (name, changed) in [("file", "file"), ("tree", "tree/new")] {
            released.transfer(name, "");
            let receiver = today.transfer(name, "");
            assert_eq!([1, 0], ["present", "started"].map(|it| receiver.events(it).len()));

            // Without the record, this would be someone else's entry, and need --overwrite.
            today.file(changed, 60_000);
            today.transfer(name, "");
            assert_true_copy(today, name, "out");
        }
    });
}

#[test]
fn a_released_record_keeps_an_older_version_out() {
    with_each_release(|released, today| {
        released.keygen("signing signer").exits(0);
        today.write("a", "older");
        let older = Recording::of(released, "a --sign signer");
        today.write("a", "newer");
        released.transfer("a --sign signer", "--trust signer.pub");

        let receiver = today.recv("out", "--daemon --trust signer.pub");
        let refusal = || receiver.events("refused").pop();
        Player::new(today).repeat_until(&older.datagrams, || refusal().is_some());
        assert!(refusal().unwrap()["reason"].as_str().unwrap().contains("is older"));
        assert!(today.holds("out/a", "newer"));
    });
}

#[test]
fn a_version_from_today_follows_one_from_a_released_sender_and_back() {
    with_each_release(|released, today| {
        for (len, stage) in [(1000, released), (2000, today), (3000, released)] {
            let content = stage.file("a", len);
            let mut receiver = today.recv("out", "--daemon --insecure");
            stage.send("a --receivers 1").exits(0);
            assert!(receiver.stop().events("refused").is_empty() && today.holds("out/a", content));
        }
    });
}

#[test]
fn released_sample_configurations_and_keys_mean_the_same() {
    for release in releases() {
        let today = Stage::new();
        let released = today.with_binaries(&release);
        ["keys", "signing", "outbox"].iter().for_each(|it| fs::create_dir(today.path(it)).unwrap());
        released.keygen("shared keys/fleet.key").exits(0);
        released.keygen("signing signing/publisher.key").exits(0);
        let [made, trusted] =
            ["signing", "keys"].map(|it| today.path(it).join("publisher.key.pub"));
        fs::copy(made, trusted).unwrap();

        for end in ["send", "recv"] {
            let sample = fs::read_to_string(release.join(format!("config/{end}.toml"))).unwrap();
            let sample = sample.replace("/var/lib/zdf/", "");
            // Each key that the sample shows in a comment, too.
            let full: String =
                sample.lines().map(|line| format!("{}\n", uncommented(line))).collect();
            for (file, text) in
                [(format!("{end}.toml"), sample), (format!("full-{end}.toml"), full)]
            {
                today.write(&file, text);
                let [then, now] = [&released, &today].map(|stage| {
                    let line = format!("zdf-{end} --config {file} --check --json");
                    stage.run(&line).exits(0).event("settings")
                });
                let Value::Object(then) = then else { panic!("settings are an object") };
                then.iter()
                    .for_each(|(key, value)| assert_eq!(&now[key], value, "{key} in {file}"));
            }
        }

        let content = today.file("outbox/a", 100_000);
        let _daemons =
            ["recv", "send"].map(|it| today.run(&format!("zdf-{it} --config {it}.toml")));
        today.comes_to_hold("inbox/a", content);
    }
}

fn uncommented(line: &str) -> &str {
    line.strip_prefix('#').filter(|it| it.starts_with(char::is_lowercase)).unwrap_or(line)
}
