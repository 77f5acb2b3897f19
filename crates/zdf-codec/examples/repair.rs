//! Sends one block to three hosts with different loss, and repairs them all with the same packets.
//!
//! ```sh
//! cargo run --release -p zdf-codec --example repair
//! ```

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use zdf_codec::repair::{Planner, Policy, SourceBlock, Workspace, payload_len};
use zdf_codec::{Code, Error};

struct Host {
    loss: f64,
    block: Vec<u8>,
    planner: Planner,
    payloads: Vec<Vec<u8>>,
}

impl Host {
    /// A host that has heard the source packets once, and put those that arrived in their places.
    fn listen(sender: &SourceBlock, loss: f64, rng: &mut impl Rng) -> Self {
        let code = sender.code();
        let arrived: Vec<_> = (0..code.source_packets()).map(|_| !rng.random_bool(loss)).collect();
        let mut block = vec![0; code.source_len()];
        for (index, place) in block.chunks_mut(code.packet_len()).enumerate() {
            if arrived[index] {
                place.copy_from_slice(sender.packet(index));
            }
        }
        let planner = Planner::new(code, |index| arrived[index]);
        println!("the host with {}% loss lacks {} packets", 100.0 * loss, planner.missing());
        Self { loss, block, planner, payloads: Vec::new() }
    }
}

fn main() -> Result<(), Error> {
    let mut rng = StdRng::seed_from_u64(1);
    let code = Code::new(3724, 1408)?;
    let mut source = vec![0; code.source_len()];
    rng.fill(&mut source[..]);
    let sender = SourceBlock::new(&code, &source)?;
    let mut hosts = Vec::from([0.01, 0.05, 0.1].map(|loss| Host::listen(&sender, loss, &mut rng)));

    let mut policy = Policy::new(&code, rng.random());
    let mut workspace = Workspace::default();
    let mut sent = 0;
    // Each host reports two counts, and the sender answers the largest of each.
    while let Some(missing) = hosts.iter().map(|host| host.planner.missing()).max() {
        let asked = hosts.iter().map(|host| host.planner.shortfall()).max().unwrap_or(0);
        for header in policy.take(missing, asked).expect("no host lacks nearly everything") {
            let mut payload = vec![0; payload_len(&code)];
            sender.write_repair(header, &mut payload);
            sent += 1;
            for host in hosts.iter_mut().filter(|host| !rng.random_bool(host.loss)) {
                host.planner.add_repair(header)?;
                host.payloads.push(payload.clone());
            }
        }
        for mut host in std::mem::take(&mut hosts) {
            let Some(schedule) = host.planner.plan() else {
                hosts.push(host);
                continue;
            };
            schedule.replay(&mut host.block, &host.payloads, &mut workspace)?;
            assert!(host.block == source);
            println!("the host with {}% loss is done after {sent} packets", 100.0 * host.loss);
        }
    }
    Ok(())
}
