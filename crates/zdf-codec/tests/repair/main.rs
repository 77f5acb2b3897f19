//! The repair code, through its public API.

#[path = "../fast/checks.rs"]
mod checks;
mod dealing;
mod hostile;
mod oracle;
mod overhead;
mod peeling;
mod refusals;
mod round_trip;

use rand::Rng;
use zdf_codec::repair::{Header, Planner, SourceBlock, Workspace, payload_len};
use zdf_codec::{Code, Edge, Error, LANE, Sampler};

/// A block of noise.
fn block(k: usize, lanes: usize, rng: &mut impl Rng) -> SourceBlock {
    let code = Code::new(k, lanes * LANE).unwrap();
    let mut source = vec![0; code.source_len()];
    rng.fill(&mut source[..]);
    SourceBlock::new(&code, &source).unwrap()
}

/// A receiver of one block.
struct Host<'a> {
    sender: &'a SourceBlock,
    known: Vec<bool>,
    planner: Planner,
    payloads: Vec<Vec<u8>>,
}

impl<'a> Host<'a> {
    fn new(sender: &'a SourceBlock, is_known: impl FnMut(usize) -> bool) -> Self {
        let known: Vec<bool> = (0..sender.code().source_packets()).map(is_known).collect();
        let planner = Planner::new(sender.code(), |index| known[index]);
        Self { sender, known, planner, payloads: Vec::new() }
    }

    fn hear_repair(&mut self, header: Header) -> Result<(), Error> {
        self.planner.add_repair(header)?;
        let mut payload = vec![0xAA; payload_len(self.sender.code())];
        self.sender.write_repair(header, &mut payload);
        self.payloads.push(payload);
        Ok(())
    }

    fn hear_output(&mut self, edges: &[Edge]) -> Result<(), Error> {
        self.planner.add_output(edges)?;
        let mut payload = vec![0xAA; self.sender.code().payload_len(edges)];
        self.sender.write_output(edges, &mut payload);
        self.payloads.push(payload);
        Ok(())
    }

    /// The block as it lies before decoding, with rubbish in place of the missing packets.
    fn damaged_block(&self) -> Vec<u8> {
        let mut block = self.sender.source().to_vec();
        for (packet, known) in block.chunks_mut(self.sender.code().packet_len()).zip(&self.known) {
            if !known {
                packet.fill(0x55);
            }
        }
        block
    }

    /// Whether the packets suffice. If they do, they must give the source.
    fn decodes(&mut self, workspace: &mut Workspace) -> bool {
        let Some(schedule) = self.planner.plan() else { return false };
        let mut block = self.damaged_block();
        schedule.replay(&mut block, &self.payloads, workspace).unwrap();
        assert!(block == self.sender.source());
        true
    }
}

/// The same cases on every run.
fn cases(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

fn draw(sampler: &Sampler, rng: &mut impl Rng) -> Vec<Edge> {
    let mut edges = Vec::new();
    sampler.draw(rng, &mut edges);
    edges
}
