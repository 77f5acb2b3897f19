//! Which program the one executable is to be, by the name of a link or by its first argument.

use std::ffi::OsString;
use std::path::Path;

use clap::{Command, CommandFactory};

use crate::settings::{RecvArgs, SendArgs, UdpReceiverArgs, UdpSenderArgs};

/// A program that has a name of its own, and is also a subcommand of `zdf`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Send,
    Recv,
    UdpSender,
    UdpReceiver,
}

impl Program {
    pub(crate) const ALL: [Self; 4] = [Self::Send, Self::Recv, Self::UdpSender, Self::UdpReceiver];

    /// The name of a link that runs it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Send => "zdf-send",
            Self::Recv => "zdf-recv",
            Self::UdpSender => "udp-sender",
            Self::UdpReceiver => "udp-receiver",
        }
    }

    fn word(self) -> &'static str {
        self.name().trim_start_matches("zdf-")
    }

    /// Its command line as a subcommand of `zdf`, for the help, man pages and completions.
    pub(crate) fn subcommand(self) -> Command {
        let command = match self {
            Self::Send => SendArgs::command(),
            Self::Recv => RecvArgs::command(),
            Self::UdpSender => UdpSenderArgs::command(),
            Self::UdpReceiver => UdpReceiverArgs::command(),
        };
        // zdf's own two come first, and udpcast's after the tools.
        let is_own = matches!(self, Self::Send | Self::Recv);
        command.name(self.word()).display_order(if is_own { 0 } else { 100 })
    }

    /// The program that `arguments` ask for, with the arguments that are its own.
    pub(crate) fn chosen_by(mut arguments: Vec<OsString>) -> Option<(Self, Vec<OsString>)> {
        let name = Path::new(arguments.first()?).file_name().unwrap_or_default();
        if let Some(program) = Self::ALL.into_iter().find(|it| name == it.name()) {
            return Some((program, arguments));
        }
        let word = arguments.get(1)?;
        let program = Self::ALL.into_iter().find(|it| word == it.word())?;
        // Usage messages quote the first argument.
        arguments.splice(..2, [format!("zdf {}", program.word()).into()]);
        Some((program, arguments))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_a_link_counts_before_the_first_argument() {
        let words = |line: &str| line.split(',').map(OsString::from).collect::<Vec<_>>();
        for (line, chosen) in [
            ("/sbin/zdf-send,recv", Some((Program::Send, "/sbin/zdf-send,recv"))),
            ("zdf,recv,-o,send", Some((Program::Recv, "zdf recv,-o,send"))),
            ("./zdf-aarch64,send", Some((Program::Send, "zdf send"))),
            ("/opt/zdf-send/zdf,demo,send", None),
            ("udp-receiver,-k", Some((Program::UdpReceiver, "udp-receiver,-k"))),
            ("zdf,udp-sender", Some((Program::UdpSender, "zdf udp-sender"))),
            ("", None),
        ] {
            let chosen = chosen.map(|(program, line)| (program, words(line)));
            assert_eq!(Program::chosen_by(words(line)), chosen, "{line}");
        }
    }
}
