//! A receiver's settings, and the rules that follow from them alone.

use std::collections::HashSet;
use std::num::NonZeroUsize;

use crate::content::publication::{self, UncheckedPublication};
use crate::wire::control::Announcement;
use crate::wire::notes::{Offer, Zeros};
use crate::{HostId, PublicKey, Publication, Refusal, SharedKey};

/// How a [`Receiver`](crate::Receiver) works. Start from [`ReceiverConfig::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReceiverConfig {
    /// Tells this receiver from all others in reports.
    pub host: HostId,
    /// What senders show for it.
    pub host_name: Vec<u8>,
    /// Whether to send no reports.
    pub silent: bool,
    /// Take only what is sealed with this.
    pub key: Option<SharedKey>,
    /// Take only what one of these has signed, unless there is none.
    pub trusted: Vec<PublicKey>,
    /// Refuse longer streams.
    pub max_size: Option<u64>,
    /// The paper's α: wait for *k*(1 + α) packets of a block before the first attempt.
    pub overhead: Option<f64>,
    /// How many transfers to collect at once.
    pub transfers: NonZeroUsize,
    /// How many blocks to decode at once. Each takes about three times its size in memory.
    pub decoders: NonZeroUsize,
    /// Decides the timing of reports.
    pub seed: u64,
    /// Whether the driver stops after one transfer, and asks
    /// [`lacks_nothing`](crate::Receiver::lacks_nothing) before it stops without one. A sender whose
    /// only publication is here already is then told so on closing, or after a second and a half.
    pub single_transfer: bool,
    /// [Receipts](crate::Receiver::take_receipts) of earlier receivers. What they stand for is
    /// reported as done, and not taken again.
    pub pass_over: HashSet<[u8; 16]>,
}

impl ReceiverConfig {
    /// A receiver with no keys and no limits, for one transfer and one block at a time.
    pub fn new(host: HostId) -> Self {
        Self {
            host,
            host_name: Vec::new(),
            silent: false,
            key: None,
            trusted: Vec::new(),
            max_size: None,
            overhead: None,
            transfers: NonZeroUsize::MIN,
            decoders: NonZeroUsize::MIN,
            seed: rand::random(),
            single_transfer: false,
            pass_over: HashSet::new(),
        }
    }

    /// Whether all that the receiver takes is sealed or signed.
    pub fn is_authenticated(&self) -> bool {
        self.key.is_some() || !self.trusted.is_empty()
    }

    /// Applies the rules that need no look at the store.
    pub(super) fn check(
        &self,
        unchecked: &UncheckedPublication,
        announcement: &Announcement,
    ) -> Result<Publication, Refusal> {
        let Announcement { publication: encoded, signature, .. } = announcement;
        publication::check_signature(&self.trusted, encoded, signature)?;
        if let Some(limit) = self.max_size.filter(|&limit| unchecked.manifest.size > limit) {
            return Err(Refusal::TooLarge { size: unchecked.manifest.size, limit });
        }
        let mut publication = unchecked.check()?;
        // Zeros that come in a block's own packets take room like any other bytes. A sender that
        // makes an offer may leave them out only for hosts that take it up.
        let must_ask = announcement.options.get::<Offer>().is_some();
        let gets_parcels = self.overhead.is_none() && !(self.silent && must_ask);
        let zeros =
            announcement.options.get().filter(|_| gets_parcels).map_or(0, |Zeros(bytes)| bytes);
        publication.zeros = zeros.min(unchecked.manifest.size);
        // The store checks the names at the top of a tree, once it has the index.
        publication.name.check_top_level(self.is_authenticated())?;
        Ok(publication)
    }
}
