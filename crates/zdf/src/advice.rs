//! The engine's messages as the commands give them.
//!
//! The engine says what happened, and knows no flags. Here each message gains its next step.

use std::fmt::Display;
use std::io::ErrorKind;

use zdf_engine::{
    Check, Diagnosis, Error, InterfaceError, OpenError, Rejected, SendError, SourceError,
    StoreError, StreamFailure, Warning,
};

/// A message of the engine that a flag may answer.
pub(crate) trait Advice: Display {
    fn next_step(&self) -> Option<String>;

    /// The message, with its next step on a line of its own.
    fn advised(&self) -> String {
        self.next_step().map_or_else(|| self.to_string(), |step| format!("{self}\n{step}"))
    }
}

impl Advice for Error {
    fn next_step(&self) -> Option<String> {
        match self {
            Self::Network(error) => error.next_step(),
            Self::Send(error) => error.next_step(),
            Self::Source(error) => error.next_step(),
            Self::Store(error) => error.next_step(),
            _ => None,
        }
    }
}

impl Advice for OpenError {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::Interface(error) => return error.next_step(),
            Self::NotLocal(_) => {
                "to receive by unicast, give --group this host's own address \
                 (see: ip -brief address)"
            }
            Self::PortTaken(_) => "or choose another port with --group",
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for InterfaceError {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::NoAddress { .. } => "give it one, or choose another with --interface",
            Self::NoneUsable(_) => "to stay on this host, use --interface lo",
            Self::Ambiguous { .. } => "choose one with --interface",
            Self::ScopeConflict { .. } => "give only one of the scope and --interface",
            Self::Family(_) => "give --interface its name",
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for SendError {
    fn next_step(&self) -> Option<String> {
        Some(match self {
            Self::Link(error) => return error.next_step(),
            Self::PortUnreachable(group) => format!("start zdf-recv --group {group} there"),
            Self::Relay(..) => {
                "check that `zdf relay` runs there; the other hosts are served".into()
            }
            Self::NoBuffers(_) => "lower --rate to what the link carries".into(),
            Self::Stuck(_) => "or lower --rate to what the link carries".into(),
            Self::TooLarge(_) => "start zdf-send again, or lower --mtu".into(),
            _ => return None,
        })
    }
}

impl Advice for SourceError {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::UnreadableEntries(_) => {
                "leave entries out with --exclude GLOB, or send the rest with --skip-unreadable"
            }
            Self::Changed(_) => "to send each new version, use --watch",
            Self::Special(_) => "to send from a pipe, use --stream, or: zdf-send - --name NAME",
            Self::Sizeless(_) => "send it from a pipe: zdf-send - --name NAME",
            Self::Name { .. } => "give it another with --name",
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for StoreError {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::Conflict(_) => "move it away, or replace it with --overwrite",
            Self::FolderInTheWay(_) => "even --overwrite does not delete it; move it away",
            Self::Io { action: "open", path, .. } if path.starts_with("/dev") => return None,
            Self::Io { cause, .. }
                if matches!(
                    cause.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                "this user must be able to write to the --output folder, and to any .zdf in it"
            }
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for StreamFailure<StoreError> {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::Sink(error) => return error.next_step(),
            Self::Late => {
                "give the sender --receivers N so that it waits, or wait for the next stream with --next"
            }
            Self::LeftBehind => "if its reader needs such pauses, raise the sender's --stall",
            Self::Gap => "raise the sender's --redundancy or --outage, or lower its --rate",
            Self::Silence(_) => "--timeout sets how long to wait for it",
            Self::TooLong(_) => "--max-size sets that limit",
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for Rejected {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::NeedsKey => "give --key the file that the sender uses",
            Self::LacksKey => "give the sender this --key too",
            Self::WrongKey => "give --key the same file on both sides",
            Self::Version(_) => "upgrade the older of the two sides",
            Self::Malformed => "the sender may be of a later release; if so, upgrade this side",
            Self::Damaged => "if this goes on, try --no-offload on both sides",
            Self::Foreign => "another program uses this group and port; see --group",
            _ => return None,
        };
        Some(step.into())
    }
}

impl Advice for Warning {
    fn next_step(&self) -> Option<String> {
        let step = match self {
            Self::WaitingForNetwork(error) => return error.next_step(),
            Self::EntryUnsendable(error) => return error.next_step(),
            Self::Ignoring { reason, .. } => return reason.next_step(),
            Self::NotTaken { error, .. } => return error.next_step(),
            Self::Cleanup(error) => return error.next_step(),
            Self::VersionUnrecorded { .. } => {
                "set XDG_STATE_HOME to a folder that can be written to"
            }
            Self::MtuTooLarge { .. } => "lower --mtu, or leave it out",
            Self::NoReports { .. } => {
                "hosts with --silent never report, and need --unasked or --redundancy"
            }
            Self::SlowHost { .. } => {
                "to serve the others faster and let it finish later, raise --min-rate"
            }
            Self::Unauthenticated => "--key or --trust prevents that",
            Self::KernelDrops { buffer, .. } if !buffer.is_clamped() => "lower the sender's --rate",
            Self::BacklogFull => "or send the image with --stream, which needs little memory",
            Self::TooManyPackets => "--key keeps forged packets out",
            _ => return None,
        };
        Some(step.into())
    }
}

/// Logs a warning of the engine.
pub(crate) fn warn(warning: &Warning) {
    match warning {
        Warning::Silence(diagnosis) => tracing::warn!("{}", silence(diagnosis)),
        Warning::CannotSend(error) => tracing::warn!("{}\nzdf-send keeps trying", error.advised()),
        _ => tracing::warn!("{}", warning.advised()),
    }
}

fn silence(diagnosis: &Diagnosis) -> String {
    let checks = diagnosis.checks();
    let steps = diagnosis.error().and_then(Advice::next_step).into_iter();
    let lines = steps.chain(checks.iter().map(check));
    lines.fold(diagnosis.summary(), |text, line| format!("{text}\n{line}"))
}

fn check(check: &Check) -> String {
    match check {
        Check::SenderRunning(group) => format!("is zdf-send running with --group {group}?"),
        Check::OnlySource(ip) => format!("only {ip} is heard (--source); is that the sender?"),
        Check::OtherInterfaces(others) => {
            format!("if the sender is behind {}, name it with --interface", others.join(" or "))
        }
        Check::Container => format!("{check} (--network host)"),
        Check::Ttl => {
            "across routers the sender needs a --ttl above 1, and multicast routing".into()
        }
        _ => check.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_engine_names_no_flag_and_the_command_adds_it() {
        let conflict = Error::from(StoreError::Conflict("a".into()));
        assert!(!conflict.to_string().contains("--"));
        assert!(conflict.advised().ends_with("\nmove it away, or replace it with --overwrite"));
        assert!(!Check::Ttl.to_string().contains("--"));
        assert!(check(&Check::Ttl).contains("--ttl"));
    }
}
