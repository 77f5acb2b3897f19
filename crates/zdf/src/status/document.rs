//! `/status.json`. Scripts rely on these fields, so a later release may only add to them.

use serde::{Deserialize, Serialize};
use zdf_engine::Publication;

pub(super) const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Document {
    pub(super) version: u32,
    pub(super) host: String,
    pub(super) group: String,
    /// Whether nothing is known to be lacking.
    pub(super) current: bool,
    /// Whether something is lacking that is not on its way.
    pub(super) trouble: bool,
    pub(super) summary: String,
    /// In bits a second, over the last second, and over each second before, oldest first.
    pub(super) rate: u64,
    pub(super) rate_history: Vec<u64>,
    #[serde(flatten)]
    pub(super) role: Role,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "snake_case")]
pub(super) enum Role {
    Sender(SenderPart),
    Receiver(ReceiverPart),
    Relay(RelayPart),
}

/// What a role's part comes to.
pub(super) enum Verdict {
    Current(String),
    UnderWay(String),
    Trouble(String),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct SenderPart {
    /// What limits the rate, as a word and as a phrase.
    pub(super) limited_by: String,
    pub(super) limit: String,
    pub(super) transfers: Vec<Offer>,
    /// Entries of the watched folder that are not on the air.
    pub(super) preparing: usize,
    /// Problems first.
    pub(super) hosts: Vec<Host>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) address: String,
    pub(super) state: String,
    /// Seconds ago.
    pub(super) last_heard: f64,
    pub(super) loss: f64,
    pub(super) progress: f64,
    /// Cut short in a very large fleet.
    pub(super) behind: Vec<String>,
    pub(super) behind_count: usize,
    pub(super) lacking: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Offer {
    #[serde(flatten)]
    pub(super) content: Content,
    pub(super) hosts_behind: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct ReceiverPart {
    /// The share of datagrams that was lost of late.
    pub(super) loss: f64,
    /// Whether a sender that should be heard is not.
    pub(super) silence: bool,
    pub(super) senders: Vec<Source>,
    pub(super) transfers: Vec<Partial>,
    pub(super) waiting: Vec<Partial>,
    pub(super) stalled: Vec<Partial>,
    pub(super) missed: Vec<Partial>,
    /// Entries of journals whose names have not been heard.
    pub(super) unheard: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Source {
    pub(super) address: String,
    pub(super) last_heard: f64,
    pub(super) silent: bool,
    pub(super) lasting: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Partial {
    #[serde(flatten)]
    pub(super) content: Content,
    pub(super) share: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct RelayPart {
    pub(super) sender_count: usize,
    pub(super) host_count: usize,
    pub(super) dropped: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Content {
    pub(super) name: String,
    pub(super) bytes: u64,
    pub(super) blake3: String,
}

impl From<&Publication> for Content {
    fn from(Publication { name, manifest, .. }: &Publication) -> Self {
        let (bytes, blake3) = (manifest.geometry().size(), manifest.hash().to_string());
        Self { name: name.to_string(), bytes, blake3 }
    }
}

/// Three decimals are all that a share or an age means, and keep a large document short.
pub(super) fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

/// As in "1 host" and "2 hosts".
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
