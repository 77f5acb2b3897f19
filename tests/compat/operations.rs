//! Relays and journals, beside releases that know of neither.

use crate::harness::{MIB, Process, Stage, binary};
use crate::{assert_true_copy, with_each_release};

#[test]
fn a_relay_carries_each_releases_sender_to_both_receivers() {
    with_each_release(|released, today| {
        today.file("file", 2 * MIB);
        for (n, sending) in [released, today].into_iter().enumerate() {
            let from = format!("127.0.0.1:{}", Stage::new().group.port());
            let line =
                format!("relay --json --from {from} --to {} --interface lo --ttl 0", today.group);
            let mut relay = Process::spawn(&mut today.command(binary("zdf"), &line));
            relay.event("listening");
            let outputs = [format!("old{n}"), format!("new{n}")];
            let receivers = [released.recv(&outputs[0], ""), today.recv(&outputs[1], "")];
            let mut sender =
                sending.confined_to(from.parse().unwrap(), "zdf-send --receivers 2 file");
            Process::spawn(&mut sender).exits(0);
            for (mut receiver, output) in receivers.into_iter().zip(outputs) {
                receiver.exits(0);
                assert_true_copy(today, "file", &output);
            }
        }
    });
}

#[test]
fn an_earlier_receiver_takes_a_journal_for_neither_loss_nor_damage() {
    with_each_release(|released, today| {
        today.file("outbox/file", MIB);
        let mut receiver = released.recv("out", "");
        let _sender = today.send("--watch outbox --journal journal --rate 5M");
        assert_eq!(receiver.exits(0).event("complete")["packets_lost"], 0);
        assert!(!receiver.stderr().contains("ignoring datagrams"));
    });
}
