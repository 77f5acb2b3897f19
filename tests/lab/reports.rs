//! What reports save, and that the sender copes when they fail.

use std::time::Instant;

use zdf_lab::Result;

use crate::repair::wire_per_file;
use crate::rig::{MIB, PATIENCE, Rig, all_deliver, number, require, show};

pub fn sixteen_hosts_cost_what_the_worst_one_does(_: &Rig) -> Result {
    for loss in [0.01, 0.05, 0.2] {
        let cost = wire_per_file(&Rig::new()?, 16, loss, "100M")?;
        // Less than the least possible would mean that the lab lost nothing.
        let least = 1.0 / (1.0 - loss);
        require(format_args!("wire ÷ file at loss {loss}"), cost, least..=1.13 * least);
    }
    Ok(())
}

pub fn sixty_four_hosts_cost_no_more(rig: &Rig) -> Result {
    require("wire ÷ file at loss 0.05", wire_per_file(rig, 64, 0.05, "20M")?, ..=1.21);
    Ok(())
}

pub fn the_sender_ends_by_itself_though_reports_are_lost(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(2 * MIB)?, rig.lossy_hosts(8, 0.2)?);
    hosts.iter().try_for_each(|host| host.lose_outgoing(0.2))?;
    let mut slowest = 0.0_f64;
    for _ in 0..20 {
        let receivers = rig.receive_on_all(&hosts, "")?;
        let start = Instant::now();
        rig.send(&file, "--rate 100M --receivers 8")?.exits_with(0, PATIENCE)?;
        slowest = slowest.max(start.elapsed().as_secs_f64());
        all_deliver(&receivers, &file)?;
    }
    show("seconds for the slowest of 20 runs", slowest);
    Ok(())
}

pub fn a_host_that_never_starts_holds_nobody_up(rig: &Rig) -> Result {
    let (file, hosts) = (rig.file(16 * MIB)?, rig.lossy_hosts(3, 0.05)?);
    let seconds = |flags: &str, exit_code| -> Result<f64> {
        let receivers = rig.receive_on_all(&hosts, "")?;
        let sender = rig.send(&file, &format!("--rate 50M {flags}"))?;
        let (start, _) = sender.event("sending", PATIENCE)?;
        let end = all_deliver(&receivers, &file)?;
        sender.exits_with(exit_code, PATIENCE)?;
        assert_eq!(number(&sender.event("summary", PATIENCE)?.1, "hosts_done"), 3.0);
        Ok((end - start).as_secs_f64())
    };
    let all_there = seconds("--receivers 3", 0)?;
    let one_missing = seconds("--receivers 4 --duration 6s", 3)?;
    require("time with one host missing ÷ time without", one_missing / all_there, ..=1.15);
    Ok(())
}
