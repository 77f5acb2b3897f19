//! The built binaries over minutes, on loopback.
//!
//! Run it on a quiet machine with `cargo test --release --test soak`, or add a part of a test's
//! name. Each test prints its figures.

#[path = "../cli/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the soak needs only a part of the harness")]
mod harness;

mod daemons;
mod kills;

use std::process::ExitCode;

use libtest_mimic::{Arguments, Trial};

/// Makes a trial of each function, under its path.
macro_rules! trials {
    ($($test:path),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        })),*]
    };
}

fn main() -> ExitCode {
    let trials = trials![
        daemons::daemons_stay_flat_and_rest,
        daemons::an_idle_sender_keeps_little_and_reads_little,
        kills::no_kill_leaves_a_wrong_or_partial_copy,
    ];
    let mut arguments = Arguments::from_args();
    // Each test needs the whole machine.
    arguments.test_threads = Some(1);
    libtest_mimic::run(&arguments, trials).exit_code()
}
