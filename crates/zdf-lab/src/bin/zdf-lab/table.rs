//! The figures as Markdown.

use crate::figures::{CaseFigures, Row, Spread, YARDSTICKS};
use crate::tool::Tool;

const HEADINGS: [&str; 12] = [
    "tool",
    "verified",
    "seconds",
    "Mbit/s",
    "speed ÷ zdf",
    "÷ released",
    "÷ uftp",
    "÷ udpcast",
    "wire ÷ file",
    "CPU s, send / recv",
    "peak MiB, send / recv",
    "disk ÷ file",
];

/// A heading and a table of medians, with the least and the most in brackets. Memory and disk use
/// are limits, so they are the most of any run.
pub fn markdown(figures: &CaseFigures) -> String {
    let mut lines = vec![HEADINGS.map(String::from).to_vec()];
    lines.extend(figures.rows.iter().map(|row| cells(row, figures.case.bytes)));
    let width = |at: usize| lines.iter().map(|cells| cells[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..HEADINGS.len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());

    let mut text = format!("### {}: {}\n\n", figures.case.name, figures.case);
    for cells in lines {
        text.extend(cells.iter().zip(&widths).map(|(cell, &width)| format!("| {cell:width$} ")));
        text += "|\n";
    }
    text
}

fn cells(row: &Row, bytes: u64) -> Vec<String> {
    let runs = format!("{} of {}", row.verified, row.verified + row.failed);
    let mut cells = vec![row.entrant.to_string(), runs];
    if let Some(f) = &row.figures {
        let spread = |Spread { median, min, max }| format!("{median:.2} ({min:.2}–{max:.2})");
        cells.push(spread(f.seconds));
        cells.push(format!("{:.0}", bytes as f64 * 8e-6 / f.seconds.median));
        cells.extend(YARDSTICKS.map(|tool| {
            row.speed_against.get(&tool).map_or(String::new(), |ratio| format!("{ratio:.2}"))
        }));
        cells.extend([
            spread(f.wire_per_file),
            format!("{:.2} / {:.2}", f.sender_cpu_seconds.median, f.receiver_cpu_seconds.median),
            format!("{:.0} / {:.0}", f.sender_rss_mib.max, f.receiver_rss_mib.max),
            format!("{:.2}", f.disk_per_file.max),
        ]);
    }
    cells.resize(HEADINGS.len(), String::new());
    cells
}

/// How zdf's time per byte changes between the two `size` cases, if both ran.
pub fn growth(all: &[CaseFigures]) -> Option<String> {
    let per_byte = |name: &str| {
        let figures = all.iter().find(|figures| figures.case.name == name)?;
        Some(figures.of(Tool::Zdf, false)?.seconds.median / figures.case.bytes as f64)
    };
    let percent = (per_byte("size-4g")? / per_byte("size-400m")? - 1.0) * 100.0;
    Some(format!("From size-400m to size-4g, time per byte changes by {percent:+.0}%."))
}
