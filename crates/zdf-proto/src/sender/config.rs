//! What a sender is told to do.

use std::num::NonZeroUsize;
use std::time::Duration;

use crate::wire::{data, envelope};
use crate::{Compress, Link, Rate, RatePolicy, SharedKey, SigningKey};

/// How a [`Sender`](crate::Sender) works. Start from [`SenderConfig::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SenderConfig {
    /// The path to the receivers.
    pub link: Link,
    /// When to stop.
    pub mode: Mode,
    /// How to choose the rate.
    pub rate: RatePolicy,
    /// Where [`RatePolicy::Auto`] starts, and stays without reports.
    pub start_rate: Rate,
    /// The least that [`RatePolicy::Auto`] slows to.
    pub min_rate: Rate,
    /// The most that it rises to, even if that is less. For zdf's own crates.
    #[doc(hidden)]
    pub max_rate: Option<Rate>,
    /// How many times over new content goes out at full rate even if no host asks for it. After
    /// that the sender idles, except while a host that reports lacks something.
    ///
    /// With `None`, it is 1.25 in [`Mode::Continuous`], and [`Mode::Once`] never idles. Nor does
    /// that mode idle with a redundancy, or under [`RatePolicy::Auto`] before the first report.
    pub unasked: Option<f64>,
    /// The rate at which [`Mode::Once`] idles. [`Mode::Continuous`] has its own.
    pub idle_rate: Rate,
    /// With a redundancy, send enough more to survive one loss of everything for this long.
    pub outage: Duration,
    /// Whether to pad datagrams into batches of one length, for segmentation offload.
    pub offload: bool,
    /// When to compress. It applies to what is published with its compressibility.
    pub compress: Compress,
    /// How many maps and parcels the driver makes at once.
    #[doc(hidden)]
    pub packers: NonZeroUsize,
    /// Seals every datagram.
    pub key: Option<SharedKey>,
    /// Signs every publication.
    pub signing_key: Option<SigningKey>,
    /// Decides the packets. Senders add up only if their seeds differ. No nonce depends on it.
    pub seed: u64,
}

impl SenderConfig {
    /// The usual value of [`Self::unasked`]. It serves silent hosts that lose up to about a sixth.
    pub const USUAL_UNASKED: f64 = 1.25;

    /// An endless sender with no keys, a random seed, and a rate that follows reports.
    pub fn new(link: Link) -> Self {
        Self {
            link,
            mode: Mode::Once { redundancy: None, receivers: None },
            rate: RatePolicy::Auto,
            start_rate: Rate::from_bits_per_second(100_000_000),
            min_rate: Rate::from_bits_per_second(1_000_000),
            max_rate: None,
            unasked: None,
            idle_rate: Rate::from_bits_per_second(1_000_000),
            outage: Duration::ZERO,
            offload: true,
            compress: Compress::Auto,
            packers: NonZeroUsize::MIN,
            key: None,
            signing_key: None,
            seed: rand::random(),
        }
    }

    /// What a publication gets whether or not a host asks.
    pub(super) fn budget(&self) -> Budget {
        match (self.mode, self.unasked) {
            (Mode::Once { redundancy: Some(redundancy), .. }, _) => Budget::Total { redundancy },
            (Mode::Once { .. }, None) => Budget::Endless,
            (Mode::Once { .. }, Some(unasked)) => {
                Budget::ThenIdle { unasked, idle_rate: self.idle_rate }
            }
            (Mode::Continuous { idle_rate }, unasked) => {
                Budget::ThenIdle { unasked: unasked.unwrap_or(Self::USUAL_UNASKED), idle_rate }
            }
        }
    }

    /// The bytes that a data datagram takes on the wire, besides its edges and payload.
    pub(super) fn header_len(&self) -> usize {
        self.link.frame_overhead() + envelope::overhead(self.key.is_some()) + data::HEADER
    }
}

/// What a sender is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// One publication, at full rate until one of the limits is reached.
    Once {
        /// Stop after this many times the source packets.
        redundancy: Option<f64>,
        /// Stop once this many hosts are done.
        receivers: Option<u32>,
    },
    /// Publications that come and go. What is new or missed goes at full rate.
    Continuous {
        /// The rate at which the rest circulates.
        idle_rate: Rate,
    },
}

/// How much of a publication goes out at full rate without being asked for.
#[derive(Clone, Copy)]
pub(super) enum Budget {
    Endless,
    /// This much and no more, even if hosts ask.
    Total {
        redundancy: f64,
    },
    ThenIdle {
        unasked: f64,
        idle_rate: Rate,
    },
}

impl Budget {
    /// Whether hosts can ask for more.
    pub(super) fn allows_more(self) -> bool {
        !matches!(self, Self::Total { .. })
    }

    pub(super) fn idle_rate(self) -> Option<Rate> {
        match self {
            Self::ThenIdle { idle_rate, .. } => Some(idle_rate),
            Self::Endless | Self::Total { .. } => None,
        }
    }
}
