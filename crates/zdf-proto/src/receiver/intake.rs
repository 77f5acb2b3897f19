//! What a receiver does with each datagram.

use std::net::SocketAddr;
use std::time::Instant;

use rand::Rng;

use super::offers::OfferKey;
use super::store::Store;
use super::{Event, Receiver};
use crate::content::publication::{self, Claim};
use crate::ids::PublicationId;
use crate::wire::control::Announcement;
use crate::wire::data::Data;
use crate::wire::{Message, encoding};
use crate::{Publication, Refusal, Rejected};

impl<S: Store> Receiver<S> {
    /// Takes a datagram from the group, or a reply to a report. A sealed one is decrypted in place.
    pub fn handle(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &mut [u8],
    ) -> Result<(), Rejected> {
        match self.opener.open(datagram)? {
            (sequence, Message::Data(data)) => self.hear_data(now, from, sequence, &data),
            (sequence, Message::Announcement(announcement)) => {
                self.hear_announcement(now, from, sequence, &announcement)
            }
            (_, Message::Acknowledgement(ack)) => {
                self.acknowledged(&ack);
                Ok(())
            }
            (_, Message::Heartbeat(_)) => Ok(()),
            (_, Message::Report(_)) => Err(Rejected::Unexpected),
        }
    }

    fn hear_data(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        data: &Data<'_>,
    ) -> Result<(), Rejected> {
        let peer = self.peers.count(now, from, sequence, None)?;
        let lost = peer.take_lost();
        self.packets_lost += lost;
        for (_, topic) in peer.topics.range_mut(OfferKey::all_of(data.transfer)) {
            topic.cursor = Some(data.block);
        }
        if let Some(download) = self.downloads.get_mut(&data.transfer) {
            if !download.tally.is_complete() {
                download.packets_lost += lost;
            }
            if download.take(now, data.block, data.packet, &mut self.pool)? {
                self.last_progress = now;
            }
        } else if !self.closing && !self.offers.spurn(data.transfer) {
            self.early.push(data, lost);
            self.may_start |= self.early.count(data.transfer) == 1;
        }
        Ok(())
    }

    fn hear_announcement(
        &mut self,
        now: Instant,
        from: SocketAddr,
        sequence: u32,
        announcement: &Announcement,
    ) -> Result<(), Rejected> {
        let claim: Claim =
            encoding::decode(&announcement.publication).ok_or(Rejected::Malformed)?;
        let id = PublicationId::of(&announcement.publication, &announcement.signature);
        let key = OfferKey { transfer: claim.manifest.transfer(), id };
        let phase = self.rng.random();
        self.peers.count(now, from, sequence, Some(announcement.run))?.hear(
            now,
            announcement,
            phase,
        );

        if !self.offers.renew(now, key) {
            let data_heard =
                self.early.count(key.transfer) > 0 || self.downloads.contains_key(&key.transfer);
            self.offers.admit(now, data_heard)?;
            let vetted = self.vet(&claim, announcement);
            self.offers.insert(now, key, vetted.clone().ok());
            if let Err(reason) = vetted {
                self.events.push_back(Event::Refused { name: claim.shown_name(), reason });
            }
        }
        let untold = self.offers.get(key).is_some_and(|offer| !offer.is_known_to(announcement.run));
        if let Some(peer) = self.peers.0.get_mut(&from).filter(|_| untold && !self.config.silent) {
            peer.topics.entry(key).or_default();
            peer.next_report.get_or_insert(now + peer.interval.mul_f64(phase));
        }
        Ok(())
    }

    /// Applies the rules that need no look at the store.
    fn vet(&self, claim: &Claim, announcement: &Announcement) -> Result<Publication, Refusal> {
        let config = &self.config;
        publication::check_signature(
            &config.trusted,
            &announcement.publication,
            &announcement.signature,
        )?;
        if let Some(limit) = config.max_size.filter(|&limit| claim.manifest.size > limit) {
            return Err(Refusal::TooLarge { size: claim.manifest.size, limit });
        }
        let publication = claim.check()?;
        // The store checks the names at the top of a tree, once it has the index.
        let authenticated = config.key.is_some() || !config.trusted.is_empty();
        publication.name.check_top_level(authenticated)?;
        Ok(publication)
    }
}
