//! Deciding whether to take a stream that has just been heard of.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::assembly::Assembly;
use super::download::{Download, Terms};
use super::event::{Event, Failure};
use super::job::{Destination, Job, Task};
use super::peer::Peer;
use super::{Options, Receiver};
use crate::block::packet::AnyPacket;
use crate::ids::PublicationId;
use crate::stream::Description;
use crate::stream::description::{self, Layout, UncheckedDescription};
use crate::wire::data::Packet;
use crate::wire::stream::{Announcement, Phase};
use crate::{ReceiverConfig, Refusal, Rejected};

/// Long enough for a switch to restart a port, and short enough for a person who is watching.
const USUAL_PATIENCE: Duration = Duration::from_secs(15);

impl<D: Destination> Receiver<D> {
    /// Starts to take a stream, or dismisses it for good.
    pub(super) fn look_at(
        &mut self,
        now: Instant,
        source: (SocketAddr, u32),
        announcement: &Announcement,
    ) -> Result<(), Rejected> {
        self.lobby.admit(now)?;
        let unchecked =
            UncheckedDescription::decode(&announcement.description).ok_or(Rejected::Malformed)?;
        match self.check(&unchecked, announcement) {
            Ok(checked) => self.consider(now, source, announcement, checked),
            Err(reason) => {
                self.events.push_back(Event::Refused { name: unchecked.shown_name(), reason });
            }
        }
        if self.download.is_none() {
            self.lobby.dismiss(announcement.stream());
        }
        Ok(())
    }

    /// Applies the rules that need no look at the destination.
    fn check(
        &self,
        unchecked: &UncheckedDescription,
        Announcement { description, signature, begun, .. }: &Announcement,
    ) -> Result<(Description, Layout, Terms), Refusal> {
        let ReceiverConfig { ref trusted, max_size, .. } = self.config;
        let signer = description::signer(trusted, description, signature)?;
        if let Some((size, limit)) =
            unchecked.size.zip(max_size).filter(|(size, limit)| size > limit)
        {
            return Err(Refusal::TooLarge { size, limit });
        }
        let (description, layout) = unchecked.check()?;
        description.name.check_top_level(self.config.is_authenticated())?;
        let Options { skip_gaps, patience, .. } = self.options;
        let patience = patience.unwrap_or(USUAL_PATIENCE + unchecked.outage());
        Ok((
            description,
            layout,
            Terms { signer, max_size, skip_gaps, joined_midway: *begun > 0, patience },
        ))
    }

    /// Starts to take a stream, unless it is not wanted, is over, or has lost its start.
    fn consider(
        &mut self,
        now: Instant,
        source: (SocketAddr, u32),
        announcement: &Announcement,
        (description, layout, terms): (Description, Layout, Terms),
    ) {
        let (id, name) = (announcement.stream(), description.name.clone());
        let early = self.lobby.take_early(id);
        let heard_start = early.iter().any(|(address, _)| address.blocks_after(0) == 0);
        if announcement.phase >= Phase::Ended && !heard_start || !self.destination.wants(&name) {
            return;
        }
        if self.config.pass_over.contains(&receipt(id)) {
            return self.events.push_back(Event::PassedOver(name));
        }
        let needs_start = self.options.needs_start || !terms.skip_gaps;
        if announcement.oldest.block > 0 && !heard_start && needs_start {
            return self.events.push_back(Event::Failed { name, failure: Failure::Late });
        }
        let task = Task::Open(Arc::clone(&self.destination), description.clone());
        self.jobs.push_back(Job { stream: id, task });
        let peer = Peer::new(now, source, announcement, self.reporter.draw_phase());
        let mut download = Download::new((id, description), peer, Assembly::new(layout), terms);
        for (address, packet) in early.iter().filter_map(|(at, it)| Some((*at, Packet::parse(it)?)))
        {
            download.began = Some(now);
            let _ = download.assembly.add(address, AnyPacket::Output(packet));
        }
        self.download = Some(download);
    }
}

pub(super) fn receipt(stream: PublicationId) -> [u8; 16] {
    let hash = blake3::derive_key("zdf 1 stream receipt", &stream.0);
    *hash.first_chunk().expect("a hash has 32 bytes")
}
