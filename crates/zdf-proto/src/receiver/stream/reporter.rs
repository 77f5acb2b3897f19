//! Telling the sender of a stream how far this host has come.

use std::net::SocketAddr;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::download::Download;
use super::job::Destination;
use super::peer::Peer;
use crate::ids::{PublicationId, Sequence};
use crate::meter::Meter;
use crate::wire::control::HOST_NAME_BYTES;
use crate::wire::envelope::Sealer;
use crate::wire::stream::{Instance, Report, Status};
use crate::{HostId, ReceiverConfig};

pub(super) struct Reporter {
    pub(super) host: HostId,
    pub(super) instance: Instance,
    host_name: Vec<u8>,
    is_silent: bool,
    sealer: Sealer,
    sequence: Sequence,
    rng: SmallRng,
    /// The status, blocks passed and packets taken of the latest report, unless that had lacks.
    told: Option<(Status, u64, u64)>,
    /// The last report on a stream that is over, while it is being repeated.
    farewell: Option<(Peer, Report)>,
}

impl Reporter {
    pub(super) fn new(config: &ReceiverConfig) -> Self {
        let mut rng = SmallRng::seed_from_u64(config.seed);
        Self {
            host: config.host,
            instance: Instance(rng.random()),
            host_name: config.host_name.iter().copied().take(HOST_NAME_BYTES).collect(),
            is_silent: config.silent,
            sealer: Sealer::new(config.key.as_ref()),
            sequence: Sequence::default(),
            rng,
            told: None,
            farewell: None,
        }
    }

    /// Where in an interval to report, from 0 to 1. `None` for a silent host.
    pub(super) fn draw_phase(&mut self) -> Option<f64> {
        (!self.is_silent).then(|| self.rng.random())
    }

    /// When the next report is due.
    pub(super) fn due<D: Destination>(&self, download: Option<&Download<D>>) -> Option<Instant> {
        let farewell = self.farewell.as_ref().and_then(|(peer, _)| peer.report_at(true));
        download.and_then(|it| self.due_on(it)).into_iter().chain(farewell).min()
    }

    fn due_on<D: Destination>(&self, download: &Download<D>) -> Option<Instant> {
        let standing = (download.status()?, download.passed, download.assembly.taken());
        download.peer.report_at(self.told != Some(standing) || download.assembly.is_missing_next())
    }

    /// A report that is due, and where to send it.
    pub(super) fn next<D: Destination>(
        &mut self,
        now: Instant,
        download: Option<&mut Download<D>>,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        if let Some((peer, report)) = &mut self.farewell
            && peer.report_at(true).is_some_and(|due| due <= now)
        {
            peer.count_farewell(now);
            return Some((peer.address, self.sealer.seal_control(self.sequence.take(1), report)));
        }
        let download = download.filter(|it| self.due_on(it).is_some_and(|due| due <= now))?;
        download.peer.count_report(now, self.rng.random());
        let mut report = self.report(download, download.status()?);
        report.lacks = download.assembly.lacks(report.passed);
        self.told = report.lacks.is_empty().then_some((report.status, report.passed, report.taken));
        let datagram = self.sealer.seal_control(self.sequence.take(1), &report);
        download.peer.is_alive(now).then_some((download.peer.address, datagram))
    }

    fn report<D: Destination>(&self, download: &Download<D>, status: Status) -> Report {
        Report {
            stream: download.id,
            host: self.host,
            instance: self.instance,
            name: self.host_name.clone(),
            reception: download.peer.meter.reception(),
            repair: download.peer.repair_meter.as_ref().map(Meter::reception),
            status,
            passed: download.passed,
            written: download.written(),
            taken: download.assembly.taken(),
            lacks: Vec::new(),
        }
    }

    /// Tells the sender of a stream that is over how it ended.
    pub(super) fn say_farewell<D: Destination>(&mut self, download: Download<D>, status: Status) {
        let report = self.report(&download, status);
        self.farewell = Some((download.peer, report));
    }

    /// The sender of `stream`, if it is still being told.
    pub(super) fn farewell_to(&mut self, stream: PublicationId) -> Option<&mut Peer> {
        self.farewell.as_mut().filter(|(_, it)| it.stream == stream).map(|(peer, _)| peer)
    }

    pub(super) fn owes_farewell(&self) -> bool {
        self.farewell.as_ref().is_some_and(|(peer, _)| peer.report_at(true).is_some())
    }
}
