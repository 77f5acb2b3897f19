//! The zdf commands. This library exists for the three binaries; the parts that other programs can
//! build on are in `zdf-engine`, `zdf-proto` and `zdf-codec`.

mod advice;
mod demo;
mod exit;
mod keyfile;
mod listen;
mod log;
mod manual;
mod memory;
mod recv;
mod runtime;
mod send;
mod service;
mod settings;
mod textfile;
mod tool;

use std::process::ExitCode;

/// Runs `zdf-send` with the arguments of this process.
pub fn send_main() -> ExitCode {
    runtime::run(send::main())
}

/// Runs `zdf-recv` with the arguments of this process.
pub fn recv_main() -> ExitCode {
    runtime::run(recv::main())
}

/// Runs `zdf` with the arguments of this process.
///
/// Under the name of one of the other commands it is that command, which is how the demo runs the
/// real sender and receivers from one executable.
pub fn tool_main() -> ExitCode {
    match std::env::args_os().next() {
        Some(name) if name == demo::SENDER => send_main(),
        Some(name) if name == demo::RECEIVER => recv_main(),
        _ => runtime::run(tool::main()),
    }
}
