//! What a receiver remembers of journals across a restart, as lines of text.
//!
//! The first line gives the format's version. Fields are separated by tabs. A line that makes no
//! sense is skipped, and each stands alone, so that an operator can delete one.

use std::fmt::Write;
use std::time::Instant;

use super::numbers::Numbers;
use super::{Entry, MAX_DELIVERIES, MAX_JOURNALS, MAX_SHARES, Missed, push_bounded};
use crate::TransferId;
use crate::ids::PublicationId;
use crate::journal::{self, JournalId, hex};

const FIRST_LINE: &str = "zdf-missed\t1";

impl Missed {
    pub(super) fn to_text(&self) -> String {
        let mut text = format!("{FIRST_LINE}\n");
        self.write_lines(&mut text).expect("a String takes any text");
        text
    }

    fn write_lines(&self, text: &mut String) -> std::fmt::Result {
        for (id, numbers) in &self.journals {
            let (Some(first), Some(last)) = (numbers.runs().first(), numbers.runs().last()) else {
                continue;
            };
            let id = hex::of(&id.0);
            writeln!(text, "journal\t{id}\t{}\t{}", first.start, last.end)?;
            for gap in numbers.gaps() {
                writeln!(text, "unheard\t{id}\t{}\t{}", gap.start, gap.end)?;
            }
        }
        for Entry { publication, share, is_missed, .. } in &self.entries {
            let kind = if *is_missed { "missed" } else { "suspect" };
            let encoded = hex::of(&journal::encode(publication));
            writeln!(text, "{kind}\t{}\t{share}\t{encoded}", publication.name)?;
        }
        for (transfer, share) in &self.shares {
            writeln!(text, "partial\t{transfer}\t{share}")?;
        }
        self.deliveries.iter().try_for_each(|id| writeln!(text, "delivered\t{}", hex::of(&id.0)))
    }

    /// A text in another format counts for nothing, and the journals are then heard afresh.
    pub(in crate::receiver) fn parse(now: Instant, text: &str) -> Self {
        let (mut missed, mut lines) = (Self::default(), text.lines());
        if lines.next() == Some(FIRST_LINE) {
            for line in lines {
                missed.apply(now, &line.split('\t').collect::<Vec<_>>());
            }
        }
        missed
    }

    fn apply(&mut self, now: Instant, fields: &[&str]) -> Option<()> {
        let share = |text: &str| text.parse().ok().filter(|share| (0.0..=1.0).contains(share));
        let range = |start: &str, end: &str| {
            Some(start.parse::<u64>().ok()?..end.parse().ok()?).filter(|it| it.start <= it.end)
        };
        match *fields {
            ["journal", id, start, end] => {
                let (id, mut numbers) = (JournalId(hex::array(id)?), Numbers::default());
                numbers.insert(range(start, end)?);
                self.journals.retain(|(known, _)| *known != id);
                push_bounded(&mut self.journals, MAX_JOURNALS, (id, numbers));
            }
            ["unheard", id, start, end] => {
                let id = JournalId(hex::array(id)?);
                let (_, numbers) = self.journals.iter_mut().find(|(known, _)| *known == id)?;
                numbers.remove(range(start, end)?);
            }
            [kind @ ("missed" | "suspect"), _name, held, encoded] => {
                let entry = Entry::new(journal::decode(&hex::bytes(encoded)?)?, now + super::GRACE);
                self.suspect(Entry { share: share(held)?, is_missed: kind == "missed", ..entry });
            }
            ["partial", transfer, held] => {
                let partial = (TransferId(hex::array(transfer)?), share(held)?);
                push_bounded(&mut self.shares, MAX_SHARES, partial);
            }
            ["delivered", id] => {
                push_bounded(&mut self.deliveries, MAX_DELIVERIES, PublicationId(hex::array(id)?));
            }
            _ => return None,
        }
        Some(())
    }
}
