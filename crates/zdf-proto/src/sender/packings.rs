//! How a driver that makes maps and parcels gets that work from a sender, and hands it back.

use std::sync::Arc;
use std::time::Instant;

use super::Sender;
use super::parcels::packing::{Packed, Packing};
use crate::Publication;
use crate::delta::compressibility::Compressibility;
use crate::ids::PublicationId;

/// The parcels that have been sent stay in memory up to this, in all, for their repair.
const KEPT_BYTES: usize = 20 << 20;
/// With more than this in memory, only the publication that has the most may pack more.
const BUSY_BYTES: usize = 40 << 20;

#[doc(hidden)]
impl<S> Sender<S> {
    /// Like [`publish_from`](Self::publish_from), for a driver that also runs each
    /// [`next_packing`](Self::next_packing), and encodes orders from their
    /// [`parcel`](crate::Order::parcel) if they have one.
    pub fn publish_with_parcels(
        &mut self,
        publication: Publication,
        compressibility: Arc<Compressibility>,
        source: S,
    ) {
        self.put_on_air(publication, Some(compressibility), source);
    }

    /// A map or a parcel to make, and its source. Ask as often as [`poll`](Self::poll).
    pub fn next_packing(&mut self, now: Instant) -> Option<(Packing, &S)> {
        self.make_room();
        let held: Vec<_> = self.held_bytes().collect();
        let all: usize = held.iter().map(|&(_, bytes)| bytes).sum();
        let most = held.iter().map(|&(_, bytes)| bytes).max()?;
        let crowd = self.audience.crowd(now);
        let effort = self.audience.packer.effort(self.throttle.capacity(), false);
        let mut allowed = held.into_iter().filter(|&(_, bytes)| all < BUSY_BYTES || bytes == most);
        let (id, work) = allowed.find_map(|(id, _)| {
            let transmission = &mut self.catalog[id];
            let all_coded = transmission.is_all_coded();
            Some((id, transmission.parcels.as_mut()?.next_work(now, &crowd, (effort, all_coded))?))
        })?;
        let (publication, signing_key) =
            (self.catalog[id].publication.clone(), self.config.signing_key.clone());
        Some((
            Packing { id, publication, signing_key, issued: now, work },
            self.catalog.source(id)?,
        ))
    }

    /// Takes what came of a packing.
    pub fn finish_packing(&mut self, now: Instant, packed: Packed) {
        let Packed { id, issued, work, compressed, made } = packed;
        self.audience.packer.count(compressed, now - issued);
        let others = self.held_bytes().filter(|&(other, bytes)| other != id && bytes > 0).count();
        // Its hosts may have gone meanwhile, or it may be off the air.
        if self.catalog.active.contains(&id)
            && let Some(parcels) = &mut self.catalog[id].parcels
        {
            parcels.finish(now, work, made, KEPT_BYTES / (1 + others));
        }
    }

    /// Parcels that nobody needs must not keep other publications from packing.
    fn make_room(&mut self) {
        if self.held_bytes().map(|(_, bytes)| bytes).sum::<usize>() < BUSY_BYTES {
            return;
        }
        let holders: Vec<_> = self.held_bytes().filter(|&(_, bytes)| bytes > 0).collect();
        for &(id, _) in &holders {
            self.catalog[id].parcels.iter_mut().for_each(|it| it.trim(KEPT_BYTES / holders.len()));
        }
    }

    /// For each active publication that may have parcels, the bytes of them that are in memory.
    fn held_bytes(&self) -> impl Iterator<Item = (PublicationId, usize)> {
        let held = |&id| Some((id, self.catalog[id].parcels.as_ref()?.shelf().held_bytes()));
        self.catalog.active.iter().filter_map(held)
    }
}
