//! `zdf relay`, and senders that feed relays.

use std::net::UdpSocket;
use std::time::Duration;

use crate::harness::{MIB, Process, SERVE, Served, Stage, binary, forge};

/// A unicast address that no other test has.
fn address() -> String {
    format!("127.0.0.1:{}", Stage::new().group.port())
}

fn relay(stage: &Stage, from: impl ToString, to: impl ToString, flags: &str) -> Process {
    let (from, to) = (from.to_string(), to.to_string());
    let line =
        format!("relay --json --from {from} --to {to} --interface 127.0.0.1 --ttl 0 {flags}");
    let mut relay = Process::spawn(&mut stage.command(binary("zdf"), &line));
    relay.event("listening");
    relay
}

#[test]
fn one_sender_counts_the_hosts_of_its_own_lan_and_of_two_relays_though_a_third_is_down() {
    let (sites, relays) = ([(); 3].map(|()| Stage::new()), [(); 3].map(|()| address()));
    let (content, key) = (sites[0].file("file", 2 * MIB), sites[0].path("key"));
    sites[0].keygen("shared key").exits(0);
    let _running = [1, 2].map(|n| relay(&sites[n], &relays[n], sites[n].group, ""));
    let flags = format!("--key {} --simulate-loss 5%", key.display());
    let mut hosts = [0, 1, 1, 2].map(|n| (n, format!("out{}", address())));
    let receivers = hosts.each_mut().map(|(n, out)| sites[*n].recv(out, &flags));
    let line = format!("file --key key --receivers 4 --relay {}", relays.join(" --relay "));
    assert_eq!(sites[0].send(&line).exits(0).event("summary")["hosts_done"], 4);
    for (mut receiver, (n, out)) in receivers.into_iter().zip(hosts) {
        receiver.exits(0);
        assert!(sites[n].holds(&format!("{out}/file"), &content));
    }
}

#[test]
fn a_transfer_crosses_two_relays_and_outlasts_the_restart_of_one() {
    let (near, far, between) = (Stage::new(), Stage::new(), address());
    let content = near.file("file", 4 * MIB);
    let _first = relay(&near, near.group, &between, "");
    let mut second = relay(&far, &between, far.group, "");
    let mut receiver = far.recv("out", "");
    let mut sender = near.send("file --receivers 1 --rate 16M");
    receiver.event("started");
    second.kill();
    let mut second = relay(&far, &between, far.group, SERVE);
    sender.exits(0);
    receiver.exits(0);
    assert!(far.holds("out/file", content));
    Served::by(&mut second).shows("its host", |it| it["host_count"] == 1);
    second.stop();
}

#[test]
fn two_relays_that_feed_each_other_pass_each_datagram_on_once() {
    let (here, there) = (Stage::new(), Stage::new());
    here.file("file", 100_000);
    let mut out = relay(&here, here.group, there.group, SERVE);
    let _back = relay(&here, there.group, here.group, "");
    let summary = here.send("file --redundancy 1.2 --rate 5M").exits(0).event("summary");
    let (served, sent) = (Served::by(&mut out), &summary["datagrams"]);
    let counted = [
        format!("zdf_relay_packets_total {sent}\n"),
        format!("zdf_relay_rejects_total{{reason=\"duplicate\"}} {sent}\n"),
    ];
    served.shows("each to come round", |_| {
        let metrics = served.ask("GET /metrics");
        counted.iter().all(|line| metrics.contains(line))
    });
    assert_eq!(out.says("a loop").events("relaying").len(), 1);
}

#[test]
fn a_relay_passes_on_unknown_kinds_from_its_source_and_nothing_else() {
    let (stage, from) = (Stage::new(), address());
    let [source, stranger, host] = ["127.0.0.2:0", "127.0.0.3:0", "127.0.0.1:0"].map(|address| {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket
    });
    let next = |socket: &UdpSocket| {
        let mut buffer = [0; 100];
        let (len, from) = socket.recv_from(&mut buffer).unwrap();
        (buffer[..len].to_vec(), from)
    };
    let _relay = relay(&stage, &from, host.local_addr().unwrap(), "--source 127.0.0.2");
    let [wrong, forth, report, reply] = [0, 1, 2, 3].map(|n| forge::envelope(n, &[200, 1, 2, 3]));
    stranger.send_to(&wrong, &from).unwrap();
    source.send_to(b"not a zdf datagram", &from).unwrap();
    source.send_to(&forth, &from).unwrap();
    let (got, stream_port) = next(&host);
    assert_eq!(got, forth);

    host.send_to(&report, stream_port).unwrap();
    let (got, flow_port) = next(&source);
    assert_eq!(got, report);
    stranger.send_to(&wrong, flow_port).unwrap();
    source.send_to(&reply, flow_port).unwrap();
    assert_eq!(next(&host), (reply, stream_port));
}

#[test]
fn a_relay_refuses_to_send_to_itself_and_reads_a_configuration() {
    let (stage, own) = (Stage::new(), address());
    let run = |line: &str| Process::spawn(&mut stage.command(binary("zdf"), line));
    run(&format!("relay --from {own} --to {own}")).exits(2).says("hear itself");
    run(&format!("relay --from {own}")).exits(2).says("both --from and --to");
    stage.write("relay.toml", "from = '0.0.0.0'\nto = '239.1.1.1'\nttl = 3");
    let checked =
        String::from_utf8(run("relay --config relay.toml --ttl 0 --check").exits(0).stdout());
    assert!(
        checked.unwrap().starts_with("from = \"0.0.0.0:9070\"\nto = \"239.1.1.1:9070\"\nttl = 0\n")
    );
    stage.send("a --relay 239.1.1.1").exits(2).says("--relay");
}
