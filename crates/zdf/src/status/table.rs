//! The document as text for a terminal.

use indicatif::HumanBytes;
use zdf_engine::Rate;

use super::document::{Document, Host, ReceiverPart, Role, SenderPart};

const NAMES_PER_HOST: usize = 5;
/// A wider cell overhangs, and does not widen its column.
const MAX_WIDTH: usize = 48;

/// The tables, then the summary, which so stays in sight however many rows there are.
pub(super) fn lines(document: &Document) -> Vec<String> {
    let Document { host, group, summary, .. } = document;
    let rate = match document.rate {
        0 => "0 bit/s".into(),
        bits => Rate::from_bits_per_second(bits).to_string(),
    };
    let (heading, tables) = match &document.role {
        Role::Sender(part) => {
            (format!("{host} sends to {group} at {rate}; {}", part.limit), vec![hosts(part)])
        }
        Role::Receiver(part) => (
            format!("{host} hears {group} at {rate}, with {} loss", percent(part.loss)),
            vec![senders(part), transfers(part)],
        ),
        Role::Relay(part) => {
            (format!("{host} relays to {group} at {rate}; {} dropped", part.dropped), Vec::new())
        }
    };
    let tables = tables.into_iter().filter(|lines| lines.len() > 1);
    let parts: Vec<_> =
        [vec![heading]].into_iter().chain(tables).chain([vec![summary.clone()]]).collect();
    // Whatever answers at the address wrote these, and must not drive the terminal.
    let printable = |line: &String| line.replace(char::is_control, "?");
    parts.join(&String::new()).iter().map(printable).collect()
}

fn hosts(part: &SenderPart) -> Vec<String> {
    let row = |host: &Host| {
        let state = match &*host.state {
            "receiving" => format!("receiving {:.0}%", (100.0 * host.progress).floor()),
            state => state.into(),
        };
        let named = &host.behind[..host.behind.len().min(NAMES_PER_HOST)];
        let lacks = match host.behind_count.saturating_sub(named.len()) {
            0 => named.join(", "),
            others => format!("{} and {others} more", named.join(", ")),
        };
        [
            host.name.clone(),
            host.address.clone(),
            state,
            percent(host.loss),
            ago(host.last_heard),
            lacks,
        ]
    };
    aligned(["host", "address", "state", "loss", "last heard", "lacks"], part.hosts.iter().map(row))
}

fn senders(part: &ReceiverPart) -> Vec<String> {
    let rows = part.senders.iter().map(|sender| {
        let state = match (sender.silent, sender.lasting) {
            (false, _) => "heard",
            (true, true) => "silent",
            (true, false) => "ended",
        };
        [sender.address.clone(), state.into(), ago(sender.last_heard)]
    });
    aligned(["sender", "state", "last heard"], rows)
}

fn transfers(part: &ReceiverPart) -> Vec<String> {
    let lists = [
        ("missed", &part.missed),
        ("stalled", &part.stalled),
        ("not taken yet", &part.waiting),
        ("receiving", &part.transfers),
    ];
    let rows = lists.into_iter().flat_map(|(state, list)| {
        list.iter().map(move |it| {
            let (size, share) = (HumanBytes(it.content.bytes), (100.0 * it.share).floor());
            [it.content.name.clone(), state.into(), size.to_string(), format!("{share}%")]
        })
    });
    aligned(["transfer", "state", "size", "here"], rows)
}

fn aligned<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<String> {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let widths: [_; N] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|&width| width <= MAX_WIDTH).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().into()
    };
    rows.iter().map(line).collect()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn ago(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
    let (length, unit) = units.into_iter().find(|it| seconds >= 2.0 * it.0).unwrap_or((1.0, "s"));
    format!("{} {unit} ago", (seconds / length).floor())
}
