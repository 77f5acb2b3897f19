//! What a transfer costs on the wire.

use std::thread;
use std::time::{Duration, Instant};

use libtest_mimic::Trial;
use zdf_lab::Result;

use crate::cost;
use crate::rig::{MIB, PATIENCE, Rig, all_deliver, require, show};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        cost::a_sender_with_no_flags_idles_after_its_last_host_and_wakes_for_the_next,
        cost::a_round_trip_of_300_ms_costs_under_a_third_more,
        cost::short_one_way_transfers_survive_a_burst_of_loss,
        cost::a_sender_says_when_a_firewall_drops_the_reports,
        cost::a_sender_names_the_one_host_that_holds_the_rate_down,
    ]
}

fn a_sender_with_no_flags_idles_after_its_last_host_and_wakes_for_the_next(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(64 * MIB)?, rig.lossy_hosts(3, 0.01)?);
    let receivers = rig.receive_on_all(&hosts[..2], "")?;
    let sender = rig.send(&file, "")?;
    let (start, _) = sender.event("sending", PATIENCE)?;
    let end = all_deliver(&receivers, &file)?;

    thread::sleep((end + Duration::from_secs(2)).saturating_duration_since(Instant::now()));
    let (since, before) = (Instant::now(), rig.origin.sent()?);
    thread::sleep(Duration::from_secs(1));
    let bits = 8.0 * (rig.origin.sent()? - before).bytes as f64;
    require("Mbit/s in the third second after", bits / 1e6 / since.elapsed().as_secs_f64(), ..1.5);
    show("wire ÷ file", before.bytes as f64 / (64 * MIB) as f64);

    let joined = Instant::now();
    let (late_end, _) = rig.receive(&hosts[2], "")?.delivers(&file)?;
    require(
        "a late host's time ÷ the first ones'",
        (late_end - joined).div_duration_f64(end - start),
        ..2.0,
    );
    Ok(())
}

fn a_round_trip_of_300_ms_costs_under_a_third_more(rig: &Rig) -> Result {
    let file = rig.file(64 * MIB)?;
    let cost = |round_trip| -> Result<f64> {
        let host = rig.switch.host()?;
        host.delay(round_trip)?;
        host.bottleneck(100)?;
        host.lose_incoming(0.01)?;
        let (receiver, before) = (rig.receive(&host, "")?, rig.origin.sent()?);
        rig.send(&file, "--receivers 1")?.exits_with(0, PATIENCE)?;
        receiver.delivers(&file)?;
        let cost = (rig.origin.sent()? - before).bytes as f64 / (64 * MIB) as f64;
        show(format_args!("wire ÷ file at {round_trip:?}"), cost);
        Ok(cost)
    };
    let near = cost(Duration::ZERO)?;
    require("far ÷ near", cost(Duration::from_millis(300))? / near, ..=1.3);
    Ok(())
}

fn short_one_way_transfers_survive_a_burst_of_loss(rig: &Rig) -> Result {
    let (starts, hosts) = ([0, 5, 100, 1200], rig.switch.hosts(4)?);
    for bytes in [10_000, 200_000, 2_000_000] {
        let (file, before) = (rig.file(bytes)?, rig.origin.sent()?);
        hosts.iter().zip(starts).try_for_each(|(host, start)| host.lose_run(start..start + 130))?;
        let receivers = rig.receive_on_all(&hosts, "--silent --timeout 10s")?;
        rig.send(&file, "--redundancy 1.3 --rate 50M --outage 300ms")?.exits_with(0, PATIENCE)?;
        all_deliver(&receivers, &file)?;
        show(
            format_args!("MB sent for {bytes} bytes"),
            (rig.origin.sent()? - before).bytes as f64 / 1e6,
        );
    }
    Ok(())
}

fn a_sender_says_when_a_firewall_drops_the_reports(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    rig.origin.lose_incoming(1.0)?;
    let receiver = rig.receive(&host, "")?;
    let sender = rig.send(&file, "--receivers 1")?;
    receiver.delivers(&file)?;
    sender.line("no report has come", PATIENCE)?;
    sender.line("a firewall may be dropping its reports", PATIENCE).map(drop)
}

fn a_sender_names_the_one_host_that_holds_the_rate_down(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(64 * MIB)?, rig.switch.hosts(3)?);
    hosts[1].bottleneck(10)?;
    let _receivers = rig.receive_on_all(&hosts, "")?;
    let sender = rig.send(&file, "--receivers 3")?;
    let said = sender.line("holds the rate down", PATIENCE)?.text;
    assert!(said.contains(&format!("{} (", hosts[1].ipv4())), "{said}");
    sender.line("--min-rate", PATIENCE).map(drop)
}
