//! What the fuzzers in `fuzz/` run, and `cargo test` too, on seeded bytes.
//!
//! Random bytes never get past a checksum or a hash. So each entry point reads its input as a
//! script: the steps of a genuine exchange, and the ways in which to damage each. Any bytes
//! make a script, and an entry point panics if its script breaks a property.

mod datagram;
mod decoder;
mod index;
mod journal;
mod parcel;
mod relay;
mod rendezvous;
mod report;
mod sample;
mod spool;
mod stream;
mod update;

use arbitrary::{Result, Unstructured};

pub use datagram::datagram;
pub use decoder::decoder;
pub use index::index;
pub use journal::journal;
pub use parcel::{map, parcel};
pub use relay::relay;
pub use rendezvous::rendezvous;
pub use report::report;
pub use spool::spool;
pub use stream::stream;
pub use update::update;

/// Runs one of the entry points on a script.
pub fn run(target: fn(&mut Unstructured) -> Result<()>, script: &[u8]) {
    target(&mut Unstructured::new(script)).expect("a script goes on with zeros past its end");
}

/// A number whose every order of magnitude is as likely as any other.
fn magnitude(script: &mut Unstructured) -> Result<u64> {
    Ok(script.arbitrary::<u64>()? >> script.int_in_range(0..=63)?)
}

/// Up to 255 bytes, straight from the script.
fn some_bytes<'a>(script: &mut Unstructured<'a>) -> Result<&'a [u8]> {
    let len = usize::from(script.arbitrary::<u8>()?);
    script.bytes(len.min(script.len()))
}

/// One time in four, flips bits in `bytes`, cuts them short, or puts others in among them.
fn damage(script: &mut Unstructured, bytes: &mut Vec<u8>) -> Result<()> {
    while !bytes.is_empty() && script.int_in_range(0..=3)? == 3 {
        let at = script.choose_index(bytes.len())?;
        match script.int_in_range(0..=3)? {
            0 => bytes.truncate(at),
            1 => drop(bytes.splice(at..=at, some_bytes(script)?.iter().copied())),
            _ => bytes[at] ^= script.arbitrary::<u8>()?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::random_bytes;

    fn run_seeded(target: fn(&mut Unstructured) -> Result<()>, scripts: u64) {
        for seed in 0..scripts {
            let script = random_bytes(16 << (seed % 9), seed);
            assert!(std::panic::catch_unwind(|| run(target, &script)).is_ok(), "seed {seed}");
        }
    }

    #[test]
    fn no_datagrams_corrupt_a_delivery_or_wedge_a_receiver() {
        run_seeded(datagram, 500);
    }

    #[test]
    fn every_index_that_parses_describes_a_tree_inside_its_folder() {
        run_seeded(index, 5000);
    }

    #[test]
    fn no_pages_or_files_of_a_journal_wedge_a_receiver_or_pass_for_signed() {
        run_seeded(journal, 500);
    }

    #[test]
    fn no_datagrams_make_a_relay_break_its_limits() {
        run_seeded(relay, 300);
    }

    #[test]
    fn no_question_is_shorter_than_its_answer() {
        run_seeded(rendezvous, 2000);
    }

    #[test]
    fn no_reports_make_a_sender_break_its_limits() {
        run_seeded(report, 300);
    }

    #[test]
    fn no_spool_corrupts_or_prevents_a_resumed_transfer() {
        run_seeded(spool, 500);
    }

    #[test]
    fn every_map_and_parcel_that_parses_stays_within_its_stream() {
        run_seeded(map, 5000);
        run_seeded(parcel, 2000);
    }

    #[test]
    fn nothing_that_befalls_an_update_corrupts_or_wedges_it() {
        run_seeded(update, 200);
    }

    #[test]
    fn no_datagrams_put_a_wrong_byte_in_a_stream() {
        run_seeded(stream, 300);
    }

    #[test]
    fn sound_packets_never_decode_to_a_wrong_block() {
        run_seeded(decoder, 300);
    }
}
