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
mod program;
mod recv;
mod relay;
mod runtime;
mod send;
mod service;
mod settings;
mod status;
mod textfile;
mod tool;
mod udpcast;

use std::env::args_os;
use std::process::ExitCode;

use self::program::Program;

/// Runs `zdf-send` with the arguments of this process.
pub fn send_main() -> ExitCode {
    runtime::run(send::main(args_os().collect()))
}

/// Runs `zdf-recv` with the arguments of this process.
pub fn recv_main() -> ExitCode {
    runtime::run(recv::main(args_os().collect()))
}

/// Runs `zdf` with the arguments of this process.
///
/// Under the name of one of the other commands it is that command, so one file is the whole tool.
pub fn tool_main() -> ExitCode {
    match Program::chosen_by(args_os().collect()) {
        Some((Program::Send, arguments)) => runtime::run(send::main(arguments)),
        Some((Program::Recv, arguments)) => runtime::run(recv::main(arguments)),
        Some((Program::UdpSender, arguments)) => runtime::run(udpcast::sender::main(arguments)),
        Some((Program::UdpReceiver, arguments)) => runtime::run(udpcast::receiver::main(arguments)),
        None => runtime::run(tool::main()),
    }
}
