//! What it costs to send the source first, and to repair every host at once.

use libtest_mimic::Trial;
use zdf_lab::{Batches, Result};

use crate::repair;
use crate::rig::{MIB, PATIENCE, Rig, all_deliver, number, require, send_from, show};

const BYTES: u64 = 32 * MIB;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        repair::a_clean_link_costs_only_the_headers,
        repair::loss_costs_what_the_worst_host_lacks,
        repair::whole_batches_that_are_lost_are_repaired_too,
        repair::two_senders_together_send_the_file_about_once,
    ]
}

/// The sender's Ethernet bytes for each byte of the file. `rate` must be one at which this machine
/// can do the work of every host.
pub fn wire_per_file(rig: &Rig, count: usize, loss: f64, rate: &str) -> Result<f64> {
    let (file, hosts) = (rig.file(BYTES)?, rig.lossy_hosts(count, loss)?);
    let receivers = rig.receive_on_all(&hosts, "")?;
    rig.send(&file, &format!("--rate {rate} --receivers {count}"))?.exits_with(0, PATIENCE)?;
    all_deliver(&receivers, &file)?;
    Ok(rig.origin.sent()?.bytes as f64 / BYTES as f64)
}

fn a_clean_link_costs_only_the_headers(_: &Rig) -> Result {
    for hosts in [1, 16] {
        let cost = wire_per_file(&Rig::new()?, hosts, 0.0, "100M")?;
        require(format_args!("wire ÷ file to {hosts}"), cost, 1.0..=1.06);
    }
    Ok(())
}

fn loss_costs_what_the_worst_host_lacks(_: &Rig) -> Result {
    for (hosts, loss) in [(1, 0.05), (16, 0.05), (16, 0.2)] {
        let cost = wire_per_file(&Rig::new()?, hosts, loss, "100M")? * (1.0 - loss);
        require(format_args!("wire ÷ file × (1 − {loss}) to {hosts}"), cost, 1.0..=1.075);
    }
    Ok(())
}

fn whole_batches_that_are_lost_are_repaired_too(rig: &Rig) -> Result {
    rig.origin.send_batches(Batches::Whole)?;
    let (file, hosts) = (rig.file(BYTES)?, rig.lossy_hosts(16, 0.05)?);
    let receivers = rig.receive_on_all(&hosts, "")?;
    let sender = rig.send(&file, "--rate 100M --receivers 16")?;
    all_deliver(&receivers, &file)?;
    // The interface counts a whole batch's headers only once, and the sender each datagram's.
    let cost = number(&sender.event("summary", PATIENCE)?.1, "wire_bytes") / BYTES as f64;
    require("wire ÷ file × (1 − 0.05)", cost * 0.95, 1.0..=1.11);
    Ok(())
}

fn two_senders_together_send_the_file_about_once(rig: &Rig) -> Result {
    let (file, origins) = (rig.file(BYTES)?, rig.switch.hosts(2)?);
    let receiver = rig.receive(&rig.switch.host()?, "")?;
    let senders =
        origins.iter().map(|origin| send_from(origin, &file, "--rate 100M --receivers 1"));
    let senders = senders.collect::<Result<Vec<_>>>()?;
    receiver.delivers(&file)?;
    let mut together = 0.0;
    for (sender, origin) in senders.iter().zip(&origins) {
        sender.exits_with(0, PATIENCE)?;
        let share = origin.sent()?.bytes as f64 / BYTES as f64;
        show("wire ÷ file of one", share);
        together += share;
    }
    require("of both", together, ..=1.2);
    Ok(())
}
