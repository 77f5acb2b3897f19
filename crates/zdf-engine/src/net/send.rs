//! The sender's socket.

use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::Socket;

use super::address::{Address, needs_route};
use super::batch::Unsent;
use super::control::ATTEMPTS;
use super::copies::Copies;
use super::interface::is_broadcast;
use super::sys::{self, Egress};
use super::{
    Batch, ControlSocket, Group, Interface, InterfaceChoice, InterfaceError, OpenError,
    ReceiveBuffer, SendError, SendOptions, wait,
};

/// Sending can go on without an error when the carrier or the best route has gone. Looking takes
/// well under a millisecond.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The shortest sleep that tokio offers.
const QUEUE_WAIT: Duration = Duration::from_millis(1);
/// A queue that refuses everything for this long is full rather than busy.
const FULL_AFTER: Duration = Duration::from_millis(50);
/// The socket has room again once half of its buffer has left. Any link above about 1 Mbit/s does
/// that in this time.
const STUCK_AFTER: Duration = Duration::from_secs(2);
/// The pause after an error, which is too short to notice once its cause has gone.
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// A flood of ICMP errors must not stop the sending.
const ERRORS_PER_TURN: usize = 1024;
/// Hosts send about one ICMP error a second, so a longer gap means that the trouble had ended.
const REFUSAL_GAP: Duration = Duration::from_secs(10);

/// Sends batches to the group, hears reports and acknowledges them.
///
/// Each message names its interface, so the socket is tied to none. It follows one that comes back
/// under a new index, and keeps the port to which receivers report.
pub(crate) struct SendSocket {
    control: ControlSocket,
    options: SendOptions,
    state: Mutex<State>,
    copies: Mutex<Vec<Copies>>,
}

struct State {
    interface: Interface,
    next_check: Instant,
    offload: bool,
    last_refusal: Option<Instant>,
    /// Set while the kernel takes no more.
    blocked: Option<Blocked>,
}

#[derive(Clone, Copy)]
struct Blocked {
    /// When the kernel last took something.
    since: Instant,
    retry: Retry,
}

#[derive(Clone, Copy)]
enum Retry {
    At(Instant),
    WhenWritable { stuck_at: Instant },
}

impl SendSocket {
    /// Fails with a transient error while the interface is not ready.
    pub(crate) fn open(options: SendOptions) -> Result<Self, OpenError> {
        let interface = Interface::choose_for_sending(&options.group, options.interface.as_ref())?;
        let control = ControlSocket::open_at(&options.group, options.port)?;
        configure(control.socket(), &options)?;
        // A kernel from before offload would ignore the segment length and send one huge datagram.
        let offload =
            options.offload && getsockopt(control.socket(), sockopt::UdpGsoSegment).is_ok();
        let next_check = Instant::now() + CHECK_INTERVAL;
        let state =
            Mutex::new(State { interface, next_check, offload, last_refusal: None, blocked: None });
        let copies = options.relays.iter().map(|relay| Copies::new(relay.clone(), offload));
        let copies = Mutex::new(copies.collect());
        Ok(Self { control, options, state, copies })
    }

    /// The interface last in use.
    pub(crate) fn interface(&self) -> Interface {
        self.state().interface.clone()
    }

    /// Whether batches go to the kernel whole.
    pub(crate) fn uses_offload(&self) -> bool {
        self.state().offload
    }

    /// Where reports arrive and acknowledgements leave.
    pub(crate) fn control(&self) -> &ControlSocket {
        &self.control
    }

    /// Sends as much of the batches as the kernel takes now, in order, and never waits.
    ///
    /// `gone` is how many of their bytes have gone, before the call and after it. If some are left,
    /// the socket [is blocked](Self::is_blocked). An error with nothing left means that the
    /// target refuses what it gets, and comes once for each spell of refusals.
    pub(crate) fn try_send(
        &self,
        batches: &[Batch<'_>],
        gone: &mut usize,
    ) -> Result<(), SendError> {
        debug_assert!(batches.iter().all(Batch::is_well_formed));
        let mut rest = Unsent { batches, offset: *gone };
        let mut refusal = None;
        let result = self.send_all(&mut rest, &mut refusal);
        let (now, before) = (Instant::now(), self.state().blocked.take());
        let since = before.filter(|_| rest.offset == *gone).map_or(now, |blocked| blocked.since);
        self.copies().iter_mut().for_each(|copies| copies.follow(rest.offset - *gone));
        *gone = rest.offset;
        let (retry, error) = match result {
            Ok(()) => (None, refusal),
            Err(SendError::Other(error)) => match errno(&error) {
                Errno::EAGAIN => {
                    (Some(Retry::WhenWritable { stuck_at: now + STUCK_AFTER }), refusal)
                }
                Errno::ENOBUFS if now - since < FULL_AFTER => {
                    (Some(Retry::At(now + QUEUE_WAIT)), refusal)
                }
                _ => (Some(Retry::At(now + RETRY_AFTER)), Some(self.explain(error))),
            },
            Err(error) => (Some(Retry::At(now + RETRY_AFTER)), Some(error)),
        };
        self.state().blocked = retry.map(|retry| Blocked { since, retry });
        error.map_or(Ok(()), Err)
    }

    /// The next call to [`Self::try_send`] does not go on with what the last left unsent.
    pub(crate) fn forget_unsent(&self) {
        self.copies().iter_mut().for_each(|copies| copies.follow(usize::MAX));
    }

    /// Whether the last call to [`Self::try_send`] left something unsent.
    pub(crate) fn is_blocked(&self) -> bool {
        self.state().blocked.is_some()
    }

    /// Waits until another [`Self::try_send`] is worth making; for ever unless the socket is
    /// blocked. Fails every few seconds while the queue is stuck. Safe to cancel.
    pub(crate) async fn unblocked(&self) -> Result<(), SendError> {
        let blocked = self.state().blocked;
        let Some(Blocked { since, retry }) = blocked else { return std::future::pending().await };
        let (retry, error) = match retry {
            Retry::At(time) => {
                tokio::time::sleep_until(time.into()).await;
                return Ok(());
            }
            Retry::WhenWritable { stuck_at } => {
                match tokio::time::timeout_at(
                    stuck_at.into(),
                    wait::writable(self.control.socket()),
                )
                .await
                {
                    Ok(Ok(())) => return Ok(()),
                    Ok(Err(error)) => {
                        (Retry::At(Instant::now() + RETRY_AFTER), SendError::Other(error))
                    }
                    Err(_) => (
                        Retry::WhenWritable { stuck_at: Instant::now() + STUCK_AFTER },
                        SendError::Stuck(self.interface().name),
                    ),
                }
            }
        };
        self.state().blocked = Some(Blocked { since, retry });
        Err(error)
    }

    /// Stops at the first error that is not cured at once, and gives the kernel's as it is.
    fn send_all(
        &self,
        rest: &mut Unsent<'_>,
        refusal: &mut Option<SendError>,
    ) -> Result<(), SendError> {
        *refusal = self.follow_interface()?;
        for copies in self.copies().iter_mut() {
            let drain = || *refusal = refusal.take().or(self.drain_errors());
            let failure = copies.send(self.control.socket(), rest, drain);
            *refusal = failure.map_err(SendError::Other)?.or(refusal.take());
        }
        let (mut offload, mut failures) = (self.uses_offload(), 0);
        while rest.messages(offload).next().is_some() {
            let error = match self.send_some(rest, offload) {
                Ok(count) => {
                    // Only now is it certain that offload was at fault, and not the datagrams.
                    self.state().offload = offload;
                    rest.advance(count, offload);
                    failures = 0;
                    continue;
                }
                Err(error) => error,
            };
            // An entry in the error queue would also end every wait for room at once.
            *refusal = refusal.take().or(self.drain_errors());
            match errno(&error) {
                Errno::EIO | Errno::EINVAL if offload => offload = false,
                Errno::EAGAIN | Errno::ENOBUFS => return Err(SendError::Other(error)),
                _ if failures + 1 == ATTEMPTS => return Err(SendError::Other(error)),
                _ => failures += 1,
            }
        }
        Ok(())
    }

    fn send_some(&self, rest: &Unsent<'_>, offload: bool) -> io::Result<usize> {
        let SendOptions { group, interface: choice, .. } = &self.options;
        let state = self.state();
        let Interface { index, address, source, .. } = state.interface;
        let any = sys::unspecified(group.address());
        let egress = match (choice, address) {
            (None, _) if needs_route(group.address()) && group.scope().is_none() => {
                Egress { index: 0, source: any }
            }
            // The kernel knows which IPv6 addresses are tentative or deprecated, and we do not.
            (None | Some(InterfaceChoice::Name(_)), Address::Ip(_)) if group.is_ipv6() => {
                Egress { index, source: any }
            }
            _ => Egress { index, source: source.unwrap_or(any) },
        };
        let to = state.interface.socket_address(group).into();
        sys::send_messages(self.control.socket(), &to, egress, rest.messages(offload))
    }

    /// Now and then chooses the interface afresh, and collects any refusal.
    fn follow_interface(&self) -> Result<Option<SendError>, InterfaceError> {
        if Instant::now() < self.state().next_check {
            return Ok(None);
        }
        let SendOptions { group, interface: choice, .. } = &self.options;
        let interface = Interface::choose_for_sending(group, choice.as_ref())?;
        let refusal = self.drain_errors();
        let mut state = self.state();
        state.interface = interface;
        state.next_check = Instant::now() + CHECK_INTERVAL;
        Ok(refusal)
    }

    /// Empties the error queue, which takes its room from reports. Returns the target's refusal if
    /// that is news; errors about acknowledgements only mean that a receiver has left.
    fn drain_errors(&self) -> Option<SendError> {
        let group = &self.options.group;
        let target = SocketAddr::new(group.address(), group.port());
        let mut refusal = None;
        let errors = std::iter::from_fn(|| sys::next_error(self.control.socket()));
        for (to, errno) in errors.take(ERRORS_PER_TURN) {
            let is_relay = |it: &&Group| (it.address(), it.port()) == (to.ip(), to.port());
            if let Some(relay) = self.options.relays.iter().find(is_relay) {
                refusal = refusal.or(Some(SendError::Relay(relay.clone(), errno.into())));
            }
            match errno {
                _ if SocketAddr::new(to.ip(), to.port()) != target => {}
                Errno::ECONNREFUSED => refusal = Some(SendError::PortUnreachable(group.clone())),
                Errno::EHOSTUNREACH => refusal = Some(SendError::HostUnreachable(target.ip())),
                _ => {}
            }
        }
        let refusal = refusal?;
        let last = self.state().last_refusal.replace(Instant::now());
        last.is_none_or(|last| last.elapsed() > REFUSAL_GAP).then_some(refusal)
    }

    fn explain(&self, error: io::Error) -> SendError {
        let SendOptions { group, interface: choice, .. } = &self.options;
        self.state().next_check = Instant::now();
        // A dead link shows as any of several errors, so its own state is the better witness.
        let interface = match Interface::choose_for_sending(group, choice.as_ref()) {
            Ok(interface) => interface,
            Err(error) => return error.into(),
        };
        match errno(&error) {
            Errno::ENETDOWN | Errno::ENODEV | Errno::ENXIO => {
                InterfaceError::Down(interface.name).into()
            }
            Errno::ENETUNREACH | Errno::EHOSTUNREACH | Errno::EADDRNOTAVAIL => {
                SendError::NoRoute(group.address())
            }
            Errno::ENOBUFS => SendError::NoBuffers(interface.name),
            Errno::EMSGSIZE => SendError::TooLarge(interface),
            Errno::EPERM | Errno::EACCES => SendError::Forbidden(group.clone()),
            _ => SendError::Other(error),
        }
    }

    fn copies(&self) -> MutexGuard<'_, Vec<Copies>> {
        self.copies.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Only an option that the operator relies on is an error where the kernel lacks it.
fn configure(socket: &Socket, options: &SendOptions) -> io::Result<()> {
    let (group, ttl, class) =
        (&options.group, u32::from(options.ttl), u32::from(options.dscp) << 2);
    // Multicast loops back to this host's own receivers by default.
    match (group.is_multicast(), group.is_ipv6()) {
        (true, true) => socket.set_multicast_hops_v6(ttl)?,
        (true, false) => socket.set_multicast_ttl_v4(ttl)?,
        (false, true) => {}
        // An address becomes a subnet's broadcast whenever an interface joins that subnet.
        (false, false) => match socket.set_broadcast(true) {
            Err(error) if is_broadcast(group.address()) => return Err(error),
            result => sys::optional("SO_BROADCAST", result),
        },
    }
    match (class, group.is_ipv6()) {
        (0, _) => {}
        (_, true) => socket.set_tclass_v6(class)?,
        (_, false) => socket.set_tos_v4(class)?,
    }
    // Without RECVERR, a datagram that a full queue drops counts as sent.
    if group.is_ipv6() {
        sys::optional("IPV6_RECVERR", setsockopt(socket, sockopt::Ipv6RecvErr, &true));
    } else {
        sys::optional("IP_RECVERR", setsockopt(socket, sockopt::Ipv4RecvErr, &true));
    }
    sys::optional("MTU_DISCOVER", sys::forbid_fragments(socket, group.address()));
    if setsockopt(socket, sockopt::SndBufForce, &options.buffer_bytes).is_err() {
        sys::optional("SO_SNDBUF", socket.set_send_buffer_size(options.buffer_bytes));
    }
    // A thousand hosts may finish on the same datagram, and all say so at once.
    ReceiveBuffer::enlarge(socket, 0);
    Ok(())
}

fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(0))
}
