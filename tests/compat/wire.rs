//! Each release's sender, heard by every release's receiver at once.

use crate::harness::{MIB, Player, Process, Recording, Stage};
use crate::{assert_true_copy, releases, with_each_release, write_tree};

/// Sends a file of several blocks and a tree. `RECEIVERS` in the flags stands for their number.
fn every_sender_serves_every_receiver(send_flags: &str, recv_flags: &str) {
    let releases = releases();
    for (sending, name) in (0..=releases.len()).flat_map(|n| [(n, "file"), (n, "tree")]) {
        let today = Stage::new();
        let mut stages: Vec<_> = releases.iter().map(|it| today.with_binaries(it)).collect();
        stages.push(today);
        let stage = &stages[sending];
        stage.file("file", 5 * MIB / 2);
        write_tree(stage, "tree");
        // So each release also reads the key files that every other one writes.
        stage.keygen("shared key").exits(0);
        stage.keygen("signing signer").exits(0);

        let receive = |(n, stage): (usize, &Stage)| {
            stage.recv(&format!("out{n}"), &format!("--simulate-loss 5% {recv_flags}"))
        };
        let mut receivers: Vec<Process> = stages.iter().enumerate().map(receive).collect();
        let flags = send_flags.replace("RECEIVERS", &stages.len().to_string());
        let summary = stage.send(&format!("{name} --mtu 576 {flags}")).exits(0).event("summary");
        let reporting = if recv_flags.contains("--silent") { 0 } else { stages.len() };
        assert_eq!(summary["hosts_done"], reporting);
        for (n, receiver) in receivers.iter_mut().enumerate() {
            let messages = receiver.exits(0).stderr();
            assert!(!messages.contains("ignoring datagrams"), "{messages}");
            assert_true_copy(stage, name, &format!("out{n}"));
        }
    }
}

#[test]
fn releases_work_together_with_reports() {
    every_sender_serves_every_receiver("--receivers RECEIVERS", "");
}

#[test]
fn releases_work_together_at_a_rate_that_follows_reports() {
    every_sender_serves_every_receiver("--receivers RECEIVERS --rate auto", "");
}

#[test]
fn releases_work_together_one_way() {
    every_sender_serves_every_receiver("--redundancy 2", "--silent");
}

#[test]
fn releases_work_together_with_keys_and_reports() {
    let send_flags = "--receivers RECEIVERS --key key --sign signer";
    every_sender_serves_every_receiver(send_flags, "--key key --trust signer.pub");
}

#[test]
fn releases_work_together_signed_and_one_way() {
    every_sender_serves_every_receiver(
        "--redundancy 2 --sign signer",
        "--silent --trust signer.pub",
    );
}

#[test]
fn senders_of_two_releases_add_up() {
    with_each_release(|released, today| {
        today.file("a", 3 * MIB);
        let halves = [released, today].map(|it| Recording::of(it, "a --mtu 576").part(0.0..0.6));
        let mut receivers = [released.recv("old", "--silent"), today.recv("new", "--silent")];
        halves.iter().for_each(|half| Player::new(today).play(half));
        for (receiver, output) in receivers.iter_mut().zip(["old", "new"]) {
            receiver.exits(0);
            assert_true_copy(today, "a", output);
        }
    });
}

#[test]
fn daemons_of_two_releases_keep_up_with_either_watched_folder() {
    with_each_release(|released, today| {
        let daemon = "--daemon --insecure --simulate-loss 5%";
        let mut daemons = [released.recv("old", daemon), today.recv("new", daemon)];
        for (stage, outbox) in [(released, "first"), (today, "second")] {
            // An empty folder may be announced too.
            std::fs::create_dir(stage.path(outbox)).unwrap();
            let mut sender = stage.send(&format!("--watch {outbox}"));
            sender.says("sending to");
            for len in [100_000, 200_000] {
                let content = stage.file(&format!("{outbox}/a"), len);
                ["old/a", "new/a"].iter().for_each(|copy| stage.comes_to_hold(copy, &content));
            }
            sender.stop();
        }
        for daemon in &mut daemons {
            assert!(!daemon.stop().stderr().contains("ignoring datagrams"));
        }
    });
}

#[test]
fn a_room_of_two_releases_finishes_with_some_hosts_silent() {
    with_each_release(|released, today| {
        let content = today.file("a", 8 * MIB);
        let hosts = [(released, ""), (released, "--silent"), (today, ""), (today, "--silent")];
        let receivers = (0..).zip(hosts).map(|(number, (stage, flags))| {
            stage.recv(&format!("out{number}"), &format!("--simulate-loss 5% {flags}"))
        });
        let receivers: Vec<_> = receivers.collect();
        let _sender = today.send("a --rate auto --unasked 0 --idle-rate 20M");
        for (number, mut receiver) in receivers.into_iter().enumerate() {
            receiver.exits(0);
            assert!(today.holds(&format!("out{number}/a"), &content));
        }
    });
}

#[test]
fn a_released_receiver_takes_repair_for_others_for_no_loss() {
    with_each_release(|released, today| {
        let content = today.file("a", 8 * MIB);
        let mut bystander = released.recv("released", "--silent");
        let mut lossy = today.recv("lossy", "--simulate-loss 30%");
        let _sender = today.send("a --unasked 0 --idle-rate 20M");
        lossy.exits(0);
        assert_eq!(bystander.exits(0).event("complete")["packets_lost"], 0);
        assert!(today.holds("released/a", content));
    });
}

#[test]
fn a_released_receiver_ignores_a_stream_and_takes_the_next_transfer() {
    with_each_release(|released, today| {
        let [streamed, sent] = ["a", "b"].map(|name| today.file(name, 2 * MIB));
        let mut bystander = released.recv("released", "");
        let mut receiver = today.recv("today", "--simulate-loss 10%");
        let summary = today.send("--stream a --receivers 1").exits(0).event("summary");
        assert_eq!(summary["hosts"].as_array().unwrap().len(), 1);
        receiver.exits(0);
        today.send("b --receivers 1").exits(0);
        assert_eq!(bystander.exits(0).event("complete")["name"], "b");
        assert!(!bystander.stderr().contains("ignoring datagrams"));
        assert!(today.holds("today/a", streamed) && today.holds("released/b", sent));
    });
}

#[test]
fn a_released_receiver_is_served_beside_one_that_reuses_and_reads_parcels() {
    with_each_release(|released, today| {
        let lines = (0..300_000).flat_map(|line| format!("line {line}\n").into_bytes());
        let old: Vec<_> = lines.chain(std::iter::repeat_n(0, MIB)).collect();
        today.write("file", [b"new", &old[..]].concat());
        for compress in ["auto", "on"] {
            let outputs = ["released", "today"].map(|it| format!("{it}-{compress}"));
            outputs.iter().for_each(|output| today.write(format!("{output}/file"), &old));
            let mut receivers =
                [released.recv(&outputs[0], "--overwrite"), today.recv(&outputs[1], "--overwrite")];
            today.send(&format!("file --receivers 2 --compress {compress}")).exits(0);
            for (receiver, output) in receivers.iter_mut().zip(&outputs) {
                let messages = receiver.exits(0).stderr();
                assert!(!messages.contains("ignoring datagrams"), "{messages}");
                assert_true_copy(today, "file", output);
            }
        }
    });
}
