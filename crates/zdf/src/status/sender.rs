//! A sender's part of the document.

use std::cmp::Reverse;
use std::time::Duration;

use zdf_engine::{FleetHost, HostState, RatePolicy, SenderStatus, escaped};

use super::document::{Host, Offer, Role, SenderPart, Verdict, counted, rounded};
use crate::settings::SendSettings;

/// The lists of what hosts lack share this many names, so that the document stays a few megabytes.
const MAX_NAMES: usize = 100_000;
const MIN_NAMES_PER_HOST: usize = 3;
/// A sender that had more to send this recently counts as busy.
const BUSY_WITHIN: Duration = Duration::from_secs(1);
/// A sender that reaches this share of its limit is held by that.
const AT_LIMIT: f64 = 0.8;

/// What a sender was told to do.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    rate: RatePolicy,
    receivers: Option<u32>,
}

impl Goal {
    pub(crate) fn of(settings: &SendSettings) -> Self {
        Self { rate: settings.rate, receivers: settings.receivers }
    }
}

pub(super) fn describe(status: &SenderStatus, goal: &Goal, rate: u64) -> (Role, Verdict) {
    let fleet = &status.fleet;
    let mut hosts: Vec<_> = fleet.hosts().iter().collect();
    hosts.sort_by_key(|it| (it.state, !it.is_behind(), &it.status.name, it.status.address));
    let lacking = hosts.iter().filter(|host| host.behind_count() > 0).count();
    let names_per_host = (MAX_NAMES / lacking.max(1)).max(MIN_NAMES_PER_HOST);

    let counts = fleet.hosts_behind();
    let offer = |it: &zdf_engine::Publication| Offer {
        content: it.into(),
        hosts_behind: counts.get(&it.name).copied().unwrap_or(0),
    };
    let mut transfers: Vec<_> = status.on_air.iter().map(offer).collect();
    transfers.sort_by_cached_key(|it| (Reverse(it.hosts_behind), it.content.name.clone()));

    let (limited_by, limit) = limit(status, goal, rate);
    let hosts = hosts.into_iter().map(|it| host(it, status, names_per_host)).collect();
    let preparing = status.preparing;
    let part = SenderPart { limited_by: limited_by.into(), limit, transfers, preparing, hosts };
    (Role::Sender(part), verdict(status, goal))
}

fn host(host: &FleetHost, sender: &SenderStatus, names: usize) -> Host {
    let mut behind: Vec<_> =
        sender.fleet.behind(host).take(names).map(|it| it.to_string()).collect();
    behind.sort();
    let (state, progress) = match host.state {
        HostState::Behind => ("behind", 0.0),
        HostState::Receiving => ("receiving", host.status.progress),
        HostState::Current => ("current", 1.0),
        _ => ("quiet", host.status.progress),
    };
    Host {
        name: escaped(&host.status.name).to_string(),
        address: host.status.address.ip().to_string(),
        state: state.into(),
        last_heard: rounded((sender.time - host.status.last_heard).as_secs_f64()),
        loss: rounded(host.status.loss),
        progress: rounded(progress),
        behind,
        behind_count: host.behind_count(),
        lacking: host.is_behind(),
    }
}

fn verdict(status: &SenderStatus, goal: &Goal) -> Verdict {
    if status.blocked {
        return Verdict::Trouble("datagrams cannot leave this host; see its log".into());
    }
    if status.folder_unreadable {
        return Verdict::Trouble("the watched folder cannot be read; see the sender's log".into());
    }
    let count = |is: fn(&&FleetHost) -> bool| status.fleet.hosts().iter().filter(is).count();
    let (all, quiet) = (status.fleet.hosts().len(), count(|host| host.state == HostState::Quiet));
    let receiving = count(|host| host.state == HostState::Receiving);
    let behind = count(|host| host.is_behind()) - receiving;
    let awaited = goal.receivers.map_or(0, |wanted| (wanted as usize).saturating_sub(all));

    let hosts = counted(all, "host");
    let some = |count: usize, what: &str| (count > 0).then(|| format!("{count} {what}"));
    let clauses = [
        Some(match (behind, receiving) {
            _ if all == 0 => "no host has reported".into(),
            (0, 0) => format!("{all} of {hosts} current"),
            (0, _) => format!("{receiving} of {hosts} receiving"),
            _ => format!("{behind} of {hosts} behind"),
        }),
        some(receiving, "receiving").filter(|_| behind > 0),
        some(quiet, "gone quiet"),
        some(awaited, "yet to report"),
        some(status.preparing, "of the folder's entries not on the air yet"),
    ];
    let summary = clauses.into_iter().flatten().collect::<Vec<_>>().join("; ");
    match (behind, receiving + awaited + status.preparing) {
        (0, 0) => Verdict::Current(summary),
        (0, _) => Verdict::UnderWay(summary),
        _ => Verdict::Trouble(summary),
    }
}

/// What keeps the sender from sending faster than `rate`, in bits a second.
fn limit(status: &SenderStatus, goal: &Goal, rate: u64) -> (&'static str, String) {
    let is_busy = status.time - status.last_busy < BUSY_WITHIN && status.publications > 0;
    let is_at_limit = rate as f64 >= AT_LIMIT * status.rate.bits_per_second() as f64;
    let is_receiving = |host: &FleetHost| host.state == HostState::Receiving;
    let (word, phrase) = match (goal.rate, &status.slow_host) {
        _ if status.blocked => ("blocked", "blocked: datagrams cannot leave this host"),
        _ if !is_busy && status.fleet.hosts().iter().any(is_receiving) => {
            ("receivers", "limited by the hosts, which are not asking for more yet")
        }
        _ if !is_busy => ("idle", "idle: no host is asking for anything"),
        (RatePolicy::Auto, Some(host)) => {
            let (name, address) = (escaped(&host.name), host.address.ip());
            return ("slow_host", format!("limited by the link to {name} ({address})"));
        }
        (RatePolicy::Auto, None) if is_at_limit && status.hosts.is_empty() => {
            ("no_reports", "held at the starting rate, since no host reports")
        }
        (RatePolicy::Auto, None) if is_at_limit => {
            ("network", "limited by the network, as --rate auto finds it")
        }
        (RatePolicy::Fixed(_), _) if is_at_limit => ("rate", "limited by --rate"),
        _ => ("sender", "limited by this host's link, disk or processor"),
    };
    (word, phrase.into())
}
