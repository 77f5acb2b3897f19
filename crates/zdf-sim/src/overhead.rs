//! How many packets beyond *k* the fast code needs.

use indicatif::ProgressBar;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rayon::prelude::*;
use zdf_codec::{Code, EDGE_ROOM, LANE, Planner, Sampler, Sweep};

/// The bytes that a datagram has for a packet, its tail and its edges at an MTU of 1500, after
/// the headers of IPv4, UDP and zdf.
pub const DATAGRAM_ROOM: usize = 1448;

/// The length of a source packet at that MTU.
pub const PACKET_LEN: usize = (DATAGRAM_ROOM - EDGE_ROOM) / LANE * LANE;

/// The overheads of many trials, as shares of *k*, in rising order.
pub struct Overheads(Vec<f64>);

impl Overheads {
    /// Runs the trials on all cores. The result depends only on the arguments.
    pub fn measure(
        code: &Code,
        sampler: &Sampler,
        trials: u32,
        seed: u64,
        progress: &ProgressBar,
    ) -> Self {
        Self::of(code, trials, seed, progress, |rng| packets_needed(code, sampler, rng))
    }

    /// Like [`measure`](Self::measure), for any way to count the packets that a block needs.
    pub fn of(
        code: &Code,
        trials: u32,
        seed: u64,
        progress: &ProgressBar,
        needed: impl Fn(SmallRng) -> usize + Sync,
    ) -> Self {
        let k = code.source_packets();
        let mut shares: Vec<f64> = (0..trials)
            .into_par_iter()
            .map(|trial| (needed(trial_rng(seed, trial)) - k) as f64 / k as f64)
            .inspect(|_| progress.inc(1))
            .collect();
        shares.sort_by(f64::total_cmp);
        Self(shares)
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    pub fn deviation(&self) -> f64 {
        let mean = self.mean();
        let squares: f64 = self.0.iter().map(|share| (share - mean).powi(2)).sum();
        (squares / self.0.len() as f64).sqrt()
    }

    /// The least overhead that was enough in at least this share of the trials.
    pub fn quantile(&self, share: f64) -> f64 {
        let rank = (share * self.0.len() as f64).ceil() as usize;
        self.0[rank.clamp(1, self.0.len()) - 1]
    }
}

/// A generator for each trial of each seed.
pub fn trial_rng(seed: u64, trial: u32) -> SmallRng {
    SmallRng::seed_from_u64(seed.rotate_left(32) ^ u64::from(trial))
}

/// Adds packets one at a time until they decode. A search may try a distribution that never does,
/// so the count stops far beyond any useful one.
pub fn packets_needed(code: &Code, sampler: &Sampler, mut rng: SmallRng) -> usize {
    let hopeless = 2 * code.source_packets() + 100;
    let mut planner = Planner::new(code);
    let mut edges = Vec::new();
    while planner.packets() < hopeless && !planner.is_solvable() {
        edges.clear();
        sampler.draw(&mut rng, &mut edges);
        planner.add(&edges).expect("a sampler draws valid edges");
    }
    planner.packets()
}

/// Adds those packets of a sweep that survive the loss, one at a time until they decode.
pub fn swept_packets_needed(code: &Code, loss: f64, mut rng: SmallRng) -> usize {
    let sweep = Sweep::new(code, rng.random());
    let mut planner = Planner::new(code);
    let (mut edges, mut number) = (Vec::new(), 0);
    while !planner.is_solvable() {
        if !rng.random_bool(loss) {
            edges.clear();
            sweep.draw(number, &mut rng, &mut edges);
            planner.add(&edges).expect("a sweep draws valid edges");
        }
        number += 1;
    }
    planner.packets()
}

/// Reads a share of lost packets from the command line.
pub fn parse_loss(text: &str) -> Result<f64, String> {
    let loss = text.parse().ok().filter(|loss| (0.0..=0.95).contains(loss));
    loss.ok_or_else(|| "a loss is a number from 0 to 0.95".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_never_interpolated_downwards() {
        let overheads = Overheads((1..=2000).map(f64::from).collect());
        assert_eq!(overheads.quantile(0.999), 1998.0);
        assert_eq!(overheads.quantile(1.0), 2000.0);
        assert_eq!(Overheads(vec![1.0, 5.0]).quantile(0.999), 5.0);
    }
}
