//! The repair code on a block whose source packets are sent first.

use indicatif::ProgressBar;
use rand::Rng;
use rand::rngs::SmallRng;
use zdf_codec::Code;
use zdf_codec::repair::{Header, Planner, Policy, SourceBlock, Workspace, payload_len};

use super::peers::RAPTORQ_SPARE;
use super::race::{Contender, Job, Survivors, race, surviving};
use super::{Args, Error, Results};
use crate::clock::timed;
use crate::overhead::{Overheads, trial_rng};

/// The shares of packets that are lost, source and repair alike.
pub const LOSSES: [f64; 3] = [0.01, 0.05, 0.2];

/// The repair packets of one block.
struct Repairs {
    headers: Vec<Header>,
    /// How many of those that arrive zdf needs.
    needed: usize,
}

pub fn measure(
    code: &Code,
    args: &Args,
    loss: f64,
    progress: &ProgressBar,
) -> Result<Results, Error> {
    let speeds = race(code, args.rounds, &mut Zdf::default(), |number| {
        send(code, loss, trial_rng(args.seed, number))
    })?;
    let overheads = Overheads::of(code, args.trials, args.seed, progress, |rng| {
        let (survivors, repairs) = send(code, loss, rng);
        survivors.source.iter().filter(|&&arrived| arrived).count() + repairs.needed
    });
    Ok(Results { overheads, speeds })
}

/// Sends what one host asks for until it can decode, and until there is enough for raptorq too.
fn send(code: &Code, loss: f64, mut rng: SmallRng) -> (Survivors, Repairs) {
    let k = code.source_packets();
    let source: Vec<_> = (0..k).map(|_| !rng.random_bool(loss)).collect();
    let mut planner = Planner::new(code, |index| source[index]);
    let mut policy = Policy::new(code, rng.random());
    let wanted = planner.missing() + RAPTORQ_SPARE;

    let (mut headers, mut coded, mut arrived) = (Vec::new(), Vec::new(), 0);
    while !planner.is_solvable() || arrived < wanted {
        let count = ((planner.shortfall() as f64 / (1.0 - loss)) as usize).max(1);
        // Spare packets continue the rounds. A tiny block may lose so much that the policy would
        // rather send output packets, which this does not measure.
        let missing =
            if planner.is_solvable() { wanted - RAPTORQ_SPARE } else { planner.missing() };
        for header in policy.take(missing.min(k / 2), count).into_iter().flatten() {
            let arrives = !rng.random_bool(loss);
            headers.push(header);
            coded.push(arrives);
            arrived += usize::from(arrives);
            if arrives && !planner.is_solvable() {
                planner.add_repair(header).expect("a policy's packets are within the bounds");
            }
        }
    }
    (Survivors { source, coded }, Repairs { headers, needed: planner.packets() })
}

#[derive(Default)]
struct Zdf {
    sent: Vec<u8>,
    payloads: Vec<u8>,
    received: Vec<u8>,
    workspace: Workspace,
}

impl Zdf {
    fn write_packets(&mut self, job: &Job<Repairs>) {
        let Ok(block) = SourceBlock::read(job.code, std::mem::take(&mut self.sent), |block| {
            block.copy_from_slice(job.source);
            Ok::<_, std::convert::Infallible>(())
        });
        let payloads = self.payloads.chunks_mut(payload_len(job.code));
        for (&header, payload) in job.plan.headers.iter().zip(payloads) {
            block.write_repair(header, payload);
        }
        self.sent = block.into_buffer();
    }

    fn plan_and_replay(&mut self, job: &Job<Repairs>) -> Result<(), Error> {
        let len = job.code.packet_len();
        for (index, packet) in job.source_packets() {
            self.received[index * len..][..len].copy_from_slice(packet);
        }
        let mut planner = Planner::new(job.code, |index| job.survivors.source[index]);
        let mut payloads = Vec::with_capacity(job.plan.needed);
        let sent = job.plan.headers.iter().zip(self.payloads.chunks(payload_len(job.code)));
        for (&header, payload) in surviving(sent, &job.survivors.coded).take(job.plan.needed) {
            planner.add_repair(header)?;
            payloads.push(payload);
        }
        let schedule = planner.plan().ok_or(Error::NotDecoded("zdf"))?;
        Ok(schedule.replay(&mut self.received, &payloads, &mut self.workspace)?)
    }
}

impl Contender<Repairs> for Zdf {
    fn name(&self) -> &'static str {
        "zdf"
    }

    fn encode(&mut self, job: &Job<Repairs>) -> Result<f64, Error> {
        self.payloads.resize(job.plan.headers.len() * payload_len(job.code), 0);
        Ok(timed(|| self.write_packets(job)).1)
    }

    fn decode(&mut self, job: &Job<Repairs>) -> Result<Option<f64>, Error> {
        // The last block's packets must not pass for this one's.
        self.received.clear();
        self.received.resize(job.source.len(), 0);
        let (decoded, seconds) = timed(|| self.plan_and_replay(job));
        decoded?;
        Ok((self.received == job.source).then_some(seconds))
    }
}
