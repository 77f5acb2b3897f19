//! The bytes of a datagram, as `docs/wire-format.md` specifies them.

pub(crate) mod control;
pub(crate) mod data;
pub(crate) mod encoding;
pub(crate) mod envelope;
#[cfg(test)]
mod golden;
#[cfg(test)]
mod golden_stream;
pub(crate) mod journal;
pub(crate) mod notes;
pub(crate) mod options;
pub(crate) mod parcel;
pub(crate) mod repair;
pub(crate) mod stream;

use control::{Acknowledgement, Announcement, Control, Heartbeat, Report};
use data::Data;
use journal::SignedPage;
use options::Options;
use repair::Repair;

use crate::block::packet::Arrival;

/// The version of the wire format that this crate speaks.
pub(crate) const VERSION: u8 = 1;

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// It does not begin as zdf's datagrams do.
    #[error("not a zdf datagram")]
    Foreign,
    /// It is in another version of the wire format.
    #[error("in wire format {0}, where this program speaks format {VERSION}")]
    Version(u8),
    /// Its checksum is wrong.
    #[error("damaged on the way")]
    Damaged,
    /// It is sealed, and we have no key.
    #[error("encrypted, and no key is set here")]
    NeedsKey,
    /// It is not sealed, and we have a key.
    #[error("sent without a key, and a key is set here")]
    LacksKey,
    /// Its seal does not open with our key.
    #[error("encrypted with a different key, or damaged")]
    WrongKey,
    /// It is intact but makes no sense.
    #[error("malformed")]
    Malformed,
    /// It is of a kind that a later release added, or meant for someone else.
    #[error("not meant for this program")]
    Unexpected,
    /// It has been heard before.
    #[error("a duplicate")]
    Duplicate,
    /// Taking it would pass a bound on memory or effort.
    #[error("more than can be handled at once")]
    Overload,
}

impl Rejected {
    /// One word for counters. The set is small and fixed.
    pub fn label(self) -> &'static str {
        match self {
            Self::Foreign => "foreign",
            Self::Version(_) => "version",
            Self::Damaged => "damaged",
            Self::NeedsKey => "needs_key",
            Self::LacksKey => "lacks_key",
            Self::WrongKey => "wrong_key",
            Self::Malformed => "malformed",
            Self::Unexpected => "unexpected",
            Self::Duplicate => "duplicate",
            Self::Overload => "overload",
        }
    }
}

/// What an envelope holds.
#[derive(Debug, PartialEq)]
pub(crate) enum Message<'a> {
    Data(Data<'a>),
    Repair(Repair<'a>),
    Parcel(Arrival<'a>),
    Announcement(Announcement),
    Report(Report),
    Acknowledgement(Acknowledgement),
    Heartbeat(Heartbeat),
    Stream(stream::Message<'a>),
    Journal(SignedPage),
}

impl<'a> Message<'a> {
    pub(crate) fn parse(body: &'a [u8]) -> Result<Self, Rejected> {
        let (&kind, mut rest) = body.split_first().ok_or(Rejected::Malformed)?;
        match kind {
            Data::KIND => Data::parse(rest).map(Self::Data),
            Announcement::KIND => encoding::take(&mut rest).map(|fixed| {
                Self::Announcement(Announcement { options: Options::parse(rest), ..fixed })
            }),
            Report::KIND => encoding::take(&mut rest)
                .map(|fixed| Self::Report(Report { options: Options::parse(rest), ..fixed })),
            Repair::KIND => Repair::parse(rest).map(Self::Repair),
            parcel::KIND => parcel::parse(rest).map(Self::Parcel),
            Acknowledgement::KIND => encoding::decode(rest).map(Self::Acknowledgement),
            Heartbeat::KIND => encoding::decode(rest).map(Self::Heartbeat),
            SignedPage::KIND => encoding::decode(rest).map(Self::Journal),
            _ if stream::Message::KINDS.contains(&kind) => {
                stream::Message::parse(kind, rest).map(Self::Stream)
            }
            _ => return Err(Rejected::Unexpected),
        }
        .ok_or(Rejected::Malformed)
    }
}
