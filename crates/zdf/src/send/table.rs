//! The table of hosts.

use std::fmt::Write;
use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::{Value, json};
use zdf_engine::{HostStatus, SenderStatus, escaped};

/// A host that is merely busy may be silent for longer than the protocol waits for it.
const MIN_SILENCE: Duration = Duration::from_secs(2);

/// Whether a host fell silent before it had finished.
pub(super) fn is_gone(host: &HostStatus, status: &SenderStatus) -> bool {
    let silence = status.time - host.last_heard;
    !host.done && !host.declined && silence > status.host_timeout.max(MIN_SILENCE)
}

/// One line for each of at most `limit` hosts, those furthest behind first. Each line begins with
/// a line break. The names are left out if the lines would be wider than `columns`.
pub(super) fn lines(status: &SenderStatus, limit: usize, columns: usize) -> String {
    let mut hosts: Vec<_> = status.hosts.iter().collect();
    hosts.sort_by_key(|host| (host.done, (host.progress * 20.0) as u8, host.address));
    let left_out = hosts.len().saturating_sub(limit);
    hosts.truncate(limit);

    let heading = ["host", "address", "progress", "loss"].map(String::from);
    let cells = hosts.iter().map(|host| cells(host, status));
    let rows: Vec<_> = (!hosts.is_empty()).then_some(heading).into_iter().chain(cells).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let [names, addresses, states, losses] = [0, 1, 2, 3].map(width);
    let named = 8 + names + addresses + states + losses <= columns;

    let mut table = String::new();
    for [name, address, state, loss] in &rows {
        let name = if named { format!("{name:names$}  ") } else { String::new() };
        let _ = write!(table, "\n  {name}{address:addresses$}  {state:>states$}  {loss:>losses$}");
    }
    if left_out > 0 {
        let _ = write!(table, "\n  and {left_out} more");
    }
    table
}

fn cells(host: &HostStatus, status: &SenderStatus) -> [String; 4] {
    let (percent, loss) = ((100.0 * host.progress).floor(), format!("{:.1}%", 100.0 * host.loss));
    let (state, loss) = if host.done {
        ("done".into(), loss)
    } else if host.declined {
        ("declined".into(), loss)
    } else if is_gone(host, status) {
        let seconds = (status.time - host.last_heard).as_secs();
        (format!("silent for {seconds} s at {percent}%"), "-".into())
    } else {
        (format!("{percent}%"), loss)
    };
    [escaped(&host.name).to_string(), host.address.ip().to_string(), state, loss]
}

/// What the hosts took from their own files, as the end of a sentence.
pub(super) fn reuse(status: &SenderStatus) -> String {
    let reused = || status.hosts.iter().map(|host| host.reused_bytes);
    let shown = |bytes: Option<u64>| HumanBytes(bytes.unwrap_or(0)).to_string();
    match (shown(reused().min()), shown(reused().max())) {
        _ if reused().all(|bytes| bytes == 0) => String::new(),
        (_, most) if status.hosts.len() == 1 => format!("; it reused {most}"),
        (least, most) if least == most => format!("; each reused {most}"),
        (least, most) => format!("; each reused from {least} to {most}"),
    }
}

pub(super) fn json(host: &HostStatus) -> Value {
    json!({
        "name": escaped(&host.name).to_string(),
        "address": host.address.ip(),
        "done": host.done,
        "declined": host.declined,
        "progress": host.progress,
        "loss": host.loss,
        "reused_bytes": host.reused_bytes,
    })
}
