//! A sender's part of the document.

use std::cmp::Reverse;
use std::time::Duration;

use zdf_engine::{Fleet, FleetHost, HostState, Rate, RatePolicy, SenderStatus, escaped};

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

pub(super) fn describe(status: &SenderStatus, goal: &Goal, rate: Rate) -> (Role, Verdict) {
    let fleet = &status.fleet;
    let mut hosts: Vec<_> = fleet.hosts().iter().collect();
    hosts.sort_by_key(|it| (it.state, it.behind_count() == 0, &it.status.name, it.status.address));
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
    let part = SenderPart { limited_by: limited_by.into(), limit, transfers, hosts };
    (Role::Sender(part), verdict(fleet, goal, status.blocked))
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
    }
}

fn verdict(fleet: &Fleet, goal: &Goal, blocked: bool) -> Verdict {
    let count = |is: fn(&&FleetHost) -> bool| fleet.hosts().iter().filter(is).count();
    let (all, lacking) = (fleet.hosts().len(), count(|host| host.behind_count() > 0));
    let receiving = count(|host| host.state == HostState::Receiving);
    let hosts = counted(all, "host");
    if blocked {
        return Verdict::Trouble("datagrams cannot leave this host; see its log".into());
    }
    match (lacking - receiving, receiving, goal.receivers) {
        (0, 0, Some(wanted)) if all < wanted as usize => {
            Verdict::UnderWay(format!("{all} of {} reported", counted(wanted as usize, "host")))
        }
        (0, 0, _) if all == 0 => Verdict::Current("no host has reported".into()),
        (0, 0, _) => Verdict::Current(match count(|host| host.state == HostState::Quiet) {
            0 => format!("{all} of {hosts} current"),
            quiet => format!("{all} of {hosts} current when last heard, and {quiet} gone quiet"),
        }),
        (0, _, _) => Verdict::UnderWay(format!("{receiving} of {hosts} receiving")),
        (behind, 0, _) => Verdict::Trouble(format!("{behind} of {hosts} behind")),
        (behind, ..) => {
            Verdict::Trouble(format!("{behind} of {hosts} behind, and {receiving} receiving"))
        }
    }
}

/// What keeps the sender from sending faster than `rate`.
fn limit(status: &SenderStatus, goal: &Goal, rate: Rate) -> (&'static str, String) {
    let is_busy = status.time - status.last_busy < BUSY_WITHIN && !status.on_air.is_empty();
    let is_at_limit =
        rate.bits_per_second() as f64 >= AT_LIMIT * status.rate.bits_per_second() as f64;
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
