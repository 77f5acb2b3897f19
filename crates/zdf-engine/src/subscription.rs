//! Staying a member of a group, and saying why when little or nothing comes of it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tracing::debug;
use zdf_proto::Rejected;

use crate::event::{Event, Warning, emit, warn};
use crate::net::{Group, Interface, OpenError, RecvOptions, RecvSocket, Silence};

const DIAGNOSE_AFTER: Duration = Duration::from_secs(3);
/// While the stream is silent the membership is renewed this often, for switches that forgot it.
const REJOIN_INTERVAL: Duration = Duration::from_secs(5);
/// Each kind of trouble is mentioned at most this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(300);
/// Socket drops are judged over this long, and mentioned if they pass this share.
const DROP_WINDOW: Duration = Duration::from_secs(1);
const NOTABLE_DROPS: f64 = 0.02;

pub(crate) struct Subscription {
    socket: RecvSocket,
    group: Group,
    /// The interface that was last named to the user.
    named: Option<Interface>,
    heard_ever: bool,
    silent_since: Instant,
    diagnosed: bool,
    next_rejoin: Instant,
    complaints: Complaints,
    /// The start of the window, the drops until then, and the datagrams read since.
    window: (Instant, u64, u64),
}

/// When each kind of trouble was last mentioned.
#[derive(Default)]
struct Complaints(HashMap<&'static str, Instant>);

impl Complaints {
    fn is_due(&mut self, now: Instant, kind: &'static str) -> bool {
        let due = self.0.get(kind).is_none_or(|&last| now - last > COMPLAINT_INTERVAL);
        if due {
            self.0.insert(kind, now);
        }
        due
    }

    fn rejected(&mut self, now: Instant, from: SocketAddr, reason: Rejected) {
        if !self.is_due(now, reason.label()) {
            return;
        }
        use Rejected::{Damaged, Foreign, LacksKey, Malformed, NeedsKey, Version, WrongKey};
        match reason {
            NeedsKey | LacksKey | WrongKey | Version(_) | Malformed | Damaged | Foreign => {
                warn(Warning::Ignoring { from: from.ip(), reason });
            }
            _ => debug!("dropping datagrams from {}: {reason}", from.ip()),
        }
    }
}

impl Subscription {
    pub(crate) fn open(options: RecvOptions) -> Result<Self, OpenError> {
        let (group, now) = (options.group.clone(), Instant::now());
        let mut socket = RecvSocket::open(options)?;
        if socket.interface().is_none()
            && let Err(error) = socket.rejoin()
        {
            warn(Warning::WaitingForNetwork(error));
        }
        let mut subscription = Self {
            socket,
            group,
            named: None,
            heard_ever: false,
            silent_since: now,
            diagnosed: false,
            next_rejoin: now + REJOIN_INTERVAL,
            complaints: Complaints::default(),
            window: (now, 0, 0),
        };
        subscription.name_interface();
        Ok(subscription)
    }

    pub(crate) fn socket(&self) -> &RecvSocket {
        &self.socket
    }

    /// Gives `handle` what one system call brings, and returns how many datagrams that was.
    pub(crate) fn read(
        &mut self,
        now: Instant,
        mut handle: impl FnMut(SocketAddr, &mut [u8]) -> Result<(), Rejected>,
    ) -> usize {
        let (mut count, mut heard) = (0, false);
        // Unlike a `for` loop, this compiles to plain nested loops over messages and datagrams.
        self.socket.try_recv().for_each(|(from, datagram)| {
            count += 1;
            let handled = handle(from, datagram);
            heard |= handled != Err(Rejected::Foreign);
            handled.unwrap_or_else(|reason| self.complaints.rejected(now, from, reason));
        });
        self.window.2 += count as u64;
        if heard {
            if std::mem::take(&mut self.diagnosed) {
                emit(Event::DatagramsArriving);
            }
            (self.heard_ever, self.silent_since, self.next_rejoin) =
                (true, now, now + DIAGNOSE_AFTER);
        }
        count
    }

    /// For a few calls a second. Returns how many datagrams the kernel has dropped since the last.
    pub(crate) fn tend(&mut self, now: Instant) -> u64 {
        if now >= self.next_rejoin || self.socket.interface().is_none() {
            self.next_rejoin = now + REJOIN_INTERVAL;
            match self.socket.rejoin() {
                Ok(_) => self.name_interface(),
                Err(_) => self.next_rejoin = now,
            }
        }
        if now - self.silent_since >= DIAGNOSE_AFTER {
            self.diagnose();
        }
        self.check_drops(now)
    }

    /// Explains the silence, unless that has been done or there is none.
    pub(crate) fn diagnose_any_silence(&mut self) {
        if !self.heard_ever {
            self.diagnose();
        }
    }

    fn diagnose(&mut self) {
        if !std::mem::replace(&mut self.diagnosed, true) {
            let silence = if self.heard_ever { Silence::Stopped } else { Silence::NeverHeard };
            warn(Warning::Silence(Box::new(self.socket.diagnose(silence))));
        }
    }

    fn name_interface(&mut self) {
        let Some(interface) =
            self.socket.interface().filter(|&now| self.named.as_ref() != Some(now))
        else {
            return;
        };
        let (group, buffer) = (self.group.clone(), self.socket.buffer());
        emit(Event::Listening { group, interface: interface.clone(), buffer });
        self.named = Some(interface.clone());
    }

    fn check_drops(&mut self, now: Instant) -> u64 {
        if now - self.window.0 < DROP_WINDOW {
            return 0;
        }
        let (_, before, read) =
            std::mem::replace(&mut self.window, (now, self.socket.kernel_drops(), 0));
        let dropped = self.window.1.saturating_sub(before);
        let share = dropped as f64 / (dropped + read).max(1) as f64;
        if share > NOTABLE_DROPS && self.complaints.is_due(now, "drops") {
            warn(Warning::KernelDrops { share, buffer: self.socket.buffer() });
        }
        dropped
    }
}
