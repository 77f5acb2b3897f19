//! The fast code on a block of which no source packet is sent.

use rand::rngs::SmallRng;
use zdf_codec::{Code, EDGE_ROOM, Edge, Encoder, LANE, Planner, Sampler, Workspace};

use super::race::{Contender, Job, Speed, Survivors, race};
use super::{Args, Error};
use crate::clock::timed;
use crate::overhead::{packets_needed, trial_rng};

/// Each decoder gets this share of packets beyond *k*, or as many as zdf needs if that is more.
const SURPLUS: f64 = 0.02;

pub fn speeds(code: &Code, args: &Args) -> Result<Vec<Speed>, Error> {
    let usual = (args.k as f64 * (1.0 + SURPLUS)).ceil() as usize;
    race(code, args.rounds, &mut Zdf::default(), |number| {
        let rng = trial_rng(args.seed, number);
        let packets = packets_needed(code, &Sampler::tuned(code), rng.clone()).max(usual);
        (Survivors { source: vec![false; args.k], coded: vec![true; packets] }, rng)
    })
}

#[derive(Default)]
struct Zdf {
    block: Vec<u8>,
    edges: Vec<Edge>,
    degrees: Vec<usize>,
    payloads: Vec<u8>,
    workspace: Workspace,
}

impl Zdf {
    /// The room for each payload and its tail.
    fn slot(code: &Code) -> usize {
        code.packet_len() + EDGE_ROOM / LANE * LANE
    }

    fn write_packets(&mut self, job: &Job<SmallRng>) {
        let Ok(encoder) = Encoder::read(job.code, std::mem::take(&mut self.block), |block| {
            block.copy_from_slice(job.source);
            Ok::<_, std::convert::Infallible>(())
        });
        let (sampler, mut rng) = (Sampler::tuned(job.code), job.plan.clone());

        self.edges.clear();
        self.degrees.clear();
        self.payloads.resize(job.survivors.coded.len() * Self::slot(job.code), 0);
        for payload in self.payloads.chunks_mut(Self::slot(job.code)) {
            let start = self.edges.len();
            sampler.draw(&mut rng, &mut self.edges);
            encoder.write(&self.edges[start..], payload);
            self.degrees.push(self.edges.len() - start);
        }
        self.block = encoder.into_buffer();
    }

    fn plan_and_replay(&mut self, code: &Code) -> Result<Option<&[u8]>, Error> {
        let mut planner = Planner::new(code);
        let mut payloads = Vec::with_capacity(self.degrees.len());
        let mut rest = self.edges.as_slice();
        for (&degree, slot) in self.degrees.iter().zip(self.payloads.chunks(Self::slot(code))) {
            let edges;
            (edges, rest) = rest.split_at(degree);
            planner.add(edges)?;
            payloads.push(&slot[..code.payload_len(edges)]);
        }
        Ok(planner.plan().map(|plan| plan.replay(&payloads, &mut self.workspace)).transpose()?)
    }
}

impl Contender<SmallRng> for Zdf {
    fn name(&self) -> &'static str {
        "zdf"
    }

    fn encode(&mut self, job: &Job<SmallRng>) -> Result<f64, Error> {
        Ok(timed(|| self.write_packets(job)).1)
    }

    fn decode(&mut self, job: &Job<SmallRng>) -> Result<Option<f64>, Error> {
        let (decoded, seconds) = timed(|| self.plan_and_replay(job.code));
        Ok((decoded? == Some(job.source)).then_some(seconds))
    }
}
