//! Who has what: `/status.json`, the page that draws it, and `zdf status`, which prints it.
//!
//! A command posts each status that its engine gives on a [`Board`]. That costs next to nothing, and
//! the document is only worked out when someone asks.

pub(crate) mod command;
mod document;
mod history;
mod receiver;
mod sender;
mod table;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use zdf_engine::{Group, ReceiverStatus, RelayStatus, SenderStatus, escaped};

use self::document::{Document, RelayPart, Role, Verdict, counted};
use self::history::History;
pub(crate) use self::sender::Goal;

/// The engine's loop gives its status five times a second. After this long without, it is stuck.
pub(crate) const STUCK_AFTER: Duration = Duration::from_secs(5);

/// The files of the page: each one's path, content type and text.
pub(crate) const PAGE: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
];

/// An engine's latest status, or `None` before its first.
pub(crate) enum Posting {
    Sender(Option<Arc<SenderStatus>>, Goal),
    Receiver(Option<Arc<ReceiverStatus>>),
    Relay(Option<Arc<RelayStatus>>),
}

/// The latest status of a command. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Board(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    latest: Option<(Group, Posting)>,
    history: History,
    /// The document last served, and when it goes stale. All clients share it, so they can cost
    /// neither much time nor much memory.
    served: Option<(Bytes, Instant)>,
}

/// As long as the engine takes to give another status.
const FRESH_FOR: Duration = Duration::from_millis(200);
/// Working out documents takes at most one part in so many of the time.
const PARTS: u32 = 10;

impl Board {
    pub(crate) fn post(&self, group: &Group, posting: Posting) {
        let mut state = self.state();
        match &posting {
            Posting::Sender(Some(it), _) => state.history.add(it.time, it.counters.wire_bytes),
            Posting::Receiver(Some(it)) => {
                state.history.add(it.time, it.counters.bytes);
                state.history.add_datagrams(it.counters.datagrams, it.counters.datagrams_lost);
            }
            Posting::Relay(Some(it)) => state.history.add(it.time, it.counters.bytes),
            _ => state.history.restart(),
        }
        state.latest = Some((group.clone(), posting));
        state.served.take_if(|(_, stale_at)| Instant::now() >= *stale_at);
    }

    /// `None` until something has been posted.
    pub(crate) fn json(&self) -> Option<Bytes> {
        let (mut state, now) = (self.state(), Instant::now());
        if state.served.as_ref().is_none_or(|(_, stale_at)| now >= *stale_at + FRESH_FOR) {
            let mut json = serde_json::to_vec(&state.document(now)?).expect("its keys are strings");
            json.push(b'\n');
            state.served = Some((json.into(), now + PARTS * now.elapsed()));
        }
        state.served.as_ref().map(|(json, _)| json.clone())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn document(&self, now: Instant) -> Option<Document> {
        let ((group, posting), history) = (self.latest.as_ref()?, &self.history);
        let starting = |role| (now, (role, Verdict::UnderWay("starting".into())));
        let (time, (role, mut verdict)) = match posting {
            Posting::Sender(Some(it), goal) => {
                (it.time, sender::describe(it, goal, history.rate()))
            }
            Posting::Receiver(Some(it)) => (it.time, receiver::describe(it, history.loss())),
            Posting::Relay(Some(it)) => (it.time, describe_relay(it)),
            Posting::Sender(None, _) => starting(Role::Sender(Default::default())),
            Posting::Receiver(None) => starting(Role::Receiver(Default::default())),
            Posting::Relay(None) => starting(Role::Relay(Default::default())),
        };
        if now - time > STUCK_AFTER {
            verdict = Verdict::Trouble(format!("no news for {} s", (now - time).as_secs()));
        }
        let (current, trouble, summary) = match verdict {
            Verdict::Current(summary) => (true, false, summary),
            Verdict::UnderWay(summary) => (false, false, summary),
            Verdict::Trouble(summary) => (false, true, summary),
        };
        let host = nix::unistd::gethostname().unwrap_or_default();
        Some(Document {
            version: document::VERSION,
            host: escaped(host.as_encoded_bytes()).to_string(),
            group: group.to_string(),
            current,
            trouble,
            summary,
            rate: history.rate(),
            rate_history: history.rates().collect(),
            role,
        })
    }
}

fn describe_relay(status: &RelayStatus) -> (Role, Verdict) {
    let (sender_count, host_count, dropped) =
        (status.senders, status.hosts, status.counters.dropped);
    let (senders, hosts) = (counted(sender_count, "sender"), counted(host_count, "host"));
    let verdict = match sender_count {
        0 => Verdict::Trouble("no sender has been heard in the last minute".into()),
        _ => Verdict::Current(format!("relaying {senders}, with reports from {hosts}")),
    };
    (Role::Relay(RelayPart { sender_count, host_count, dropped }), verdict)
}
