//! The state machine that receives streams, one at a time.
//!
//! | Part | Decides |
//! |---|---|
//! | [`Lobby`] | which streams have been looked at, and what came before their announcements |
//! | [`Download`] | what comes next for the stream that is being taken, and how it ends |
//! | [`Assembly`](assembly::Assembly) | which packets are kept, and which blocks are ready or lost |
//! | [`Writer`](writer::Writer) | whether a block is genuine |
//! | [`Reporter`] | what a report says, and when |

mod admission;
mod assembly;
mod collector;
mod download;
pub(crate) mod event;
pub(crate) mod job;
mod lobby;
mod peer;
mod reporter;
mod writer;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::admission::receipt;
use self::download::{Download, End, Events};
use self::event::{Event, Failure, Progress};
use self::job::{Destination, ErrorOf, Job, Outcome, Task};
use self::lobby::Lobby;
use self::peer::Peer;
use self::reporter::Reporter;
use crate::block::packet::AnyPacket;
use crate::ids::PublicationId;
use crate::wire::envelope::Opener;
use crate::wire::stream::{Address, Announcement, Message, Phase, Reply, Status, Tag, Verdict};
use crate::{HostId, ReceiverConfig, Rejected, wire};

/// What a stream needs beyond a [`ReceiverConfig`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Whether to go on after a part is lost for good. The stream then fails at its end.
    pub skip_gaps: bool,
    /// Whether to pass over a stream whose start is gone, even with `skip_gaps`.
    pub needs_start: bool,
    /// How long a sender may be silent. By default 15 s more than the outage that it allows for.
    pub patience: Option<Duration>,
}

/// What a receiver needs done.
pub enum Action<D: Destination> {
    /// Run this, on any thread.
    Run(Job<D>),
    /// Send this datagram, or drop it if that would block.
    Report(SocketAddr, Vec<u8>),
    /// Tell the user.
    Tell(Event<ErrorOf<D>>),
}

/// An opened datagram that belongs to no stream, for [`hear`](crate::Receiver::hear).
pub struct Other<'a>(pub(crate) (u32, wire::Message<'a>));

/// Writes streams to a [`Destination`]. It is driven like the [receiver](crate::Receiver) of transfers.
pub struct Receiver<D: Destination> {
    config: ReceiverConfig,
    options: Options,
    destination: Arc<D>,
    opener: Opener,
    lobby: Lobby,
    download: Option<Download<D>>,
    reporter: Reporter,
    is_accepting: bool,
    is_closed: bool,
    jobs: VecDeque<Job<D>>,
    events: Events<D>,
    receipts: Vec<[u8; 16]>,
    /// In the streams that are over.
    packets_lost: u64,
}

impl<D: Destination> Receiver<D> {
    /// A receiver that has heard nothing yet.
    pub fn new(config: ReceiverConfig, options: Options, destination: Arc<D>) -> Self {
        Self {
            options,
            destination,
            opener: Opener::new(config.key.clone()),
            lobby: Lobby::default(),
            download: None,
            reporter: Reporter::new(&config),
            is_accepting: true,
            is_closed: false,
            jobs: VecDeque::new(),
            events: VecDeque::new(),
            receipts: Vec::new(),
            packets_lost: 0,
            config,
        }
    }

    /// Takes a datagram from the group, or a reply to a report. One of a transfer is given back.
    pub fn handle<'a>(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &'a mut [u8],
    ) -> Result<Option<Other<'a>>, Rejected> {
        let (sequence, message) = match self.opener.open(datagram)? {
            (sequence, wire::Message::Stream(message)) => (sequence, message),
            other => return Ok(Some(Other(other))),
        };
        match message {
            Message::Packet(address, packet) => self.hear_packet(now, sequence, address, packet)?,
            Message::Announcement(it) => self.hear_announcement(now, (from, sequence), &it)?,
            Message::Reply(reply) => self.hear_reply(&reply),
            Message::Report(_) => return Err(Rejected::Unexpected),
        }
        Ok(None)
    }

    fn hear_packet(
        &mut self,
        now: Instant,
        sequence: u32,
        address: Address,
        packet: AnyPacket<'_>,
    ) -> Result<(), Rejected> {
        match (self.download.as_mut().filter(|it| Tag::of(it.id) == address.tag), packet) {
            (Some(download), _) => {
                download.peer.count(now, sequence, matches!(packet, AnyPacket::Repair(_)))?;
                download.began.get_or_insert(now);
                download.assembly.add(address, packet)?;
            }
            (None, AnyPacket::Output(packet)) => self.lobby.keep(address, packet),
            (None, AnyPacket::Repair(_)) => {}
        }
        Ok(())
    }

    fn hear_announcement(
        &mut self,
        now: Instant,
        (from, sequence): (SocketAddr, u32),
        announcement: &Announcement,
    ) -> Result<(), Rejected> {
        let id = announcement.stream();
        if let Some(peer) = self.reporter.farewell_to(id) {
            peer.count(now, sequence, false)?;
            peer.hear(now, from, announcement);
        }
        // The user hears how one stream ended, and may close, before the next is looked at.
        if !self.is_busy() && self.is_accepting && !self.lobby.is_dismissed(id) {
            self.look_at(now, (from, sequence), announcement)?;
        }
        if let Some(Download { peer, assembly, began, .. }) =
            self.download.as_mut().filter(|it| it.id == id)
        {
            peer.count(now, sequence, false)?;
            peer.hear(now, from, announcement);
            assembly.follow(announcement.oldest.block, announcement.begun);
            *began = began.or((announcement.phase == Phase::Sending).then_some(now));
        }
        Ok(())
    }

    fn hear_reply(&mut self, &Reply { stream, instance, verdict }: &Reply) {
        if instance != self.reporter.instance {
            return;
        }
        self.reporter.farewell_to(stream).into_iter().for_each(Peer::stop_reports);
        let Some(download) = self.download.as_mut().filter(|it| it.id == stream) else { return };
        let failure = match verdict {
            Verdict::Acknowledged => return,
            Verdict::Late => Failure::Late,
            Verdict::LeftBehind => Failure::LeftBehind,
        };
        download.peer.stop_reports();
        // A host that is uncounted may still have had the luck to get all that it needs so far.
        let may_go_on = verdict == Verdict::Late && download.assembly.has_lent();
        if !download.terms.skip_gaps && !may_go_on && download.status() == Some(Status::Receiving) {
            self.end(failure.into());
        }
    }

    /// The next thing to do, if there is any now.
    pub fn poll(&mut self, now: Instant) -> Option<Action<D>> {
        if let Some(download) = &mut self.download {
            match download.next_task(now, &mut self.events) {
                Ok(task) => self.jobs.extend(task.map(|task| Job { stream: download.id, task })),
                Err(end) => self.end(end),
            }
        }
        if let Some(job) = self.jobs.pop_front() {
            return Some(Action::Run(job));
        }
        if let Some(event) = self.events.pop_front() {
            return Some(Action::Tell(event));
        }
        let (to, datagram) = self.reporter.next(now, self.download.as_mut())?;
        Some(Action::Report(to, datagram))
    }

    /// Takes what came of a job.
    pub fn finish(&mut self, now: Instant, Outcome { stream, result }: Outcome<D>) {
        match self.download.as_mut().filter(|download| download.id == stream) {
            Some(download) => {
                download.finish(now, result, &mut self.events).unwrap_or_else(|end| self.end(end));
            }
            None => self.discard(stream, result.into_sink()),
        }
    }

    fn discard(&mut self, stream: PublicationId, sink: Option<D::Sink>) {
        self.jobs.extend(sink.map(|sink| Job { stream, task: Task::Discard(sink) }));
    }

    fn end(&mut self, end: End<D>) {
        let Some((id, name)) =
            self.download.as_ref().map(|it| (it.id, it.description.name.clone()))
        else {
            return;
        };
        let status = if let End::Complete(..) = end { Status::Done } else { Status::Failed };
        // A sender that was silent before its start may yet come back.
        if !matches!(end, End::Deferred | End::Withdrawn) {
            self.lobby.dismiss(id);
        }
        self.receipts.extend((status == Status::Done).then(|| receipt(id)));
        self.events.extend(match end {
            End::Complete(whole) => {
                Some(Event::Complete { publication: whole.0, summary: whole.1 })
            }
            End::Failed(failure) => Some(Event::Failed { name, failure }),
            End::Withdrawn => Some(Event::Withdrawn(name)),
            End::Refused(reason) => Some(Event::Refused { name: name.as_bytes().into(), reason }),
            End::Deferred => None,
        });
        self.leave(status);
    }

    fn leave(&mut self, status: Status) {
        let Some(mut download) = self.download.take() else { return };
        let has_reported = download.status().is_some();
        self.packets_lost += download.peer.lost();
        self.discard(download.id, download.take_sink());
        if has_reported && self.lobby.is_dismissed(download.id) {
            self.reporter.say_farewell(download, status);
        }
    }

    /// When to poll again if nothing happens before.
    pub fn wake_at(&self) -> Option<Instant> {
        let deadline = self.download.as_ref().and_then(Download::deadline);
        self.reporter.due(self.download.as_ref()).into_iter().chain(deadline).min()
    }

    /// Whether it is taking a stream, or has yet to tell how one ended.
    pub fn is_busy(&self) -> bool {
        self.download.is_some() || !self.events.is_empty()
    }

    /// Whether to start on a stream that it hears of, as it does at first.
    pub fn set_accepting(&mut self, is_accepting: bool) {
        self.is_accepting = is_accepting && !self.is_closed;
    }

    /// Takes no more, and tells the sender so. A stream that is being flushed may still complete.
    pub fn close(&mut self) {
        (self.is_accepting, self.is_closed) = (false, true);
        if let Some(download) =
            self.download.as_ref().filter(|it| it.status() != Some(Status::Flushing))
        {
            self.lobby.dismiss(download.id);
            self.leave(Status::Failed);
        }
    }

    /// The stream that is being taken.
    pub fn progress(&self) -> Option<Progress<'_>> {
        self.download
            .as_ref()
            .map(|it| Progress { description: &it.description, bytes: it.written() })
    }

    /// Whether the sender knows how its stream ended here, or has been told enough.
    pub fn has_reported(&self) -> bool {
        !self.reporter.owes_farewell()
    }

    /// The datagrams of its streams that did not arrive.
    pub fn packets_lost(&self) -> u64 {
        self.packets_lost + self.download.as_ref().map_or(0, |download| download.peer.lost())
    }

    /// A receipt for each stream that has been completed since the last call. They are for
    /// [`ReceiverConfig::pass_over`].
    pub fn take_receipts(&mut self) -> Vec<[u8; 16]> {
        std::mem::take(&mut self.receipts)
    }

    /// Replaces [`ReceiverConfig::host`], before the first report.
    pub fn set_host(&mut self, host: HostId) {
        self.reporter.host = host;
    }
}
