//! A seeded, simulated network on which the state machines are tested.

#[cfg(test)]
mod crowd;
#[cfg(test)]
mod gateway;
#[cfg(test)]
mod scenarios;
pub(crate) mod source;
pub(crate) mod store;
pub(crate) mod stream_world;
#[cfg(test)]
mod world;

use std::convert::Infallible;
use std::num::NonZeroUsize;

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use crate::{Geometry, HashTree};

pub(crate) fn random_bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Words from a small vocabulary, which compress to about a third as software does.
pub(crate) fn text(len: usize, seed: u64) -> Vec<u8> {
    let letters: Vec<_> = random_bytes(256 + 8, 0).iter().map(|byte| b'a' + byte % 26).collect();
    let choices = random_bytes(len / 5 + 1, seed);
    choices.iter().flat_map(|&at| &letters[at.into()..][..5]).copied().take(len).collect()
}

pub(crate) fn hash_tree(geometry: Geometry, stream: &[u8]) -> HashTree {
    let read = |offset: u64, buffer: &mut [u8]| {
        buffer.copy_from_slice(&stream[offset as usize..][..buffer.len()]);
        Ok::<_, Infallible>(())
    };
    let Ok(tree) = HashTree::build(geometry, NonZeroUsize::MIN, read);
    tree
}
