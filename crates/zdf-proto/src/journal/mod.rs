//! The journal: a numbered list of the transfers that have left the air.
//!
//! A sender keeps a [`Journal`] in a file, and repeats its latest entries in pages. A receiver
//! compares those with what it has delivered, and so learns by name what it has missed.
//!
//! A transfer gets its number when it leaves the air, since only then can it have been missed.

pub(crate) mod hex;

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use crate::content::publication::UncheckedPublication;
use crate::wire::encoding;
use crate::{Name, Publication};

/// A sender repeats this many of the latest entries.
pub(crate) const WINDOW: usize = 4096;

const MAGIC: &str = "zdf-journal";
const VERSION: &str = "1";

/// Tells one journal's numbers from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct JournalId(pub(crate) [u8; 8]);

/// Why a text is not a journal.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JournalError {
    /// It does not begin as a journal does.
    #[error("it is not a zdf journal")]
    Foreign,
    /// A later release wrote it.
    #[error("it is in a later format than {VERSION}")]
    Version,
    /// The line with this number makes no sense.
    #[error("its line {0} is damaged")]
    Damaged(usize),
}

/// A sender's journal. Each change gives the lines to append to its file.
#[derive(Clone, Debug, PartialEq)]
pub struct Journal {
    pub(crate) id: JournalId,
    /// The number that the next entry gets.
    pub(crate) next: u64,
    /// The latest entries, oldest first.
    pub(crate) ended: VecDeque<Publication>,
    on_air: BTreeMap<Name, Publication>,
}

impl Journal {
    /// An empty journal. The `id` must be random.
    pub fn new(id: [u8; 8]) -> Self {
        Self { id: JournalId(id), next: 1, ended: VecDeque::new(), on_air: BTreeMap::new() }
    }

    /// Reads whole lines, as [`Self::to_text`] and the changes gave them.
    pub fn parse(text: &[u8]) -> Result<Self, JournalError> {
        let text = String::from_utf8_lossy(text);
        let mut lines = text.lines().map(|line| line.split('\t').collect::<Vec<_>>());
        let mut journal = match lines.next().as_deref() {
            Some(&[MAGIC, VERSION, id]) => {
                Self::new(hex::array(id).ok_or(JournalError::Damaged(1))?)
            }
            Some(&[MAGIC, version, ..]) if version != VERSION => return Err(JournalError::Version),
            _ => return Err(JournalError::Foreign),
        };
        for (number, fields) in (2..).zip(lines) {
            journal.apply(&fields).ok_or(JournalError::Damaged(number))?;
        }
        Ok(journal)
    }

    /// The fields between the number and the publication are for people.
    fn apply(&mut self, fields: &[&str]) -> Option<()> {
        let publication = decode(&hex::bytes(fields.last()?)?)?;
        match *fields {
            ["start", ..] => drop(self.on_air.insert(publication.name.clone(), publication)),
            ["end", number, ..] => {
                // The field is narrower than the count, which therefore cannot overflow.
                let number = u64::try_from(number.parse::<i64>().ok()?).ok()?;
                let is_first = self.ended.is_empty() && number > 0;
                self.next = (is_first || number == self.next).then_some(number)?;
                self.on_air.remove(&publication.name);
                self.push(publication);
            }
            _ => return None,
        }
        Some(())
    }

    /// A whole file with only what still matters. `time` is in seconds since 1970.
    pub fn to_text(&self, time: u64) -> String {
        let mut text = format!("{MAGIC}\t{VERSION}\t{}\n", hex::of(&self.id.0));
        for (number, publication) in (self.next - self.ended.len() as u64..).zip(&self.ended) {
            text += &line(Some(number), time, publication);
        }
        text.extend(self.on_air.values().map(|publication| line(None, time, publication)));
        text
    }

    /// What was last put on the air, by this sender or by one that was killed, and has not ended.
    pub fn on_air(&self) -> impl Iterator<Item = &Publication> {
        self.on_air.values()
    }

    /// Notes that a publication is on the air. Returns the one of its name that it ends, if any.
    pub fn start(
        &mut self,
        publication: &Publication,
        time: u64,
        lines: &mut String,
    ) -> Option<Publication> {
        // Only what is encoded has come back from the file.
        if self.on_air.get(&publication.name).map(encode) == Some(encode(publication)) {
            return None;
        }
        let replaced = self.end(&publication.name, time, lines);
        *lines += &line(None, time, publication);
        self.on_air.insert(publication.name.clone(), publication.clone());
        replaced
    }

    /// Gives the publication of this name its number, if it is on the air, and returns it.
    pub fn end(&mut self, name: &Name, time: u64, lines: &mut String) -> Option<Publication> {
        let publication = self.on_air.remove(name)?;
        *lines += &line(Some(self.next), time, &publication);
        self.push(publication.clone());
        Some(publication)
    }

    pub(crate) fn push(&mut self, publication: Publication) {
        self.ended.drain(..self.ended.len().saturating_sub(WINDOW - 1));
        self.ended.push_back(publication);
        self.next += 1;
    }
}

fn line(number: Option<u64>, time: u64, publication: &Publication) -> String {
    let mut line = number.map_or("start\t-".into(), |number| format!("end\t{number}"));
    let Publication { name, manifest, .. } = publication;
    let (bytes, hash) = (manifest.geometry().size(), manifest.hash());
    let encoded = hex::of(&encode(publication));
    writeln!(line, "\t{time}\t{name}\t{bytes}\t{hash}\t{encoded}")
        .expect("a String takes any text");
    line
}

pub(crate) fn encode(publication: &Publication) -> Vec<u8> {
    encoding::encode(&publication.unchecked())
}

pub(crate) fn decode(entry: &[u8]) -> Option<Publication> {
    encoding::decode::<UncheckedPublication>(entry)?.check().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::hash_tree;
    use crate::{Attributes, Geometry, Manifest, Profile, Shape, Version};

    fn file(name: &str, version: u64) -> Publication {
        let tree = hash_tree(Geometry::new(Profile::Fast, 1, 32, 1024).unwrap(), b"x");
        let (manifest, name) = (Manifest::new(Shape::File, &tree), Name::new(name.as_bytes()));
        Publication::new(manifest, name.unwrap(), Version(version), Attributes::default())
    }

    #[test]
    fn appended_lines_and_a_rewritten_file_read_back_alike() {
        let mut journal = Journal::new([7; 8]);
        let mut text = journal.to_text(0);
        for version in 0..WINDOW as u64 + 10 {
            journal.start(&file("odd\tname\n", version), 5, &mut text);
        }
        assert_eq!((journal.next, journal.ended.len()), (WINDOW as u64 + 10, WINDOW));
        assert_eq!(Journal::parse(text.as_bytes()).as_ref(), Ok(&journal));
        assert_eq!(Journal::parse(journal.to_text(9).as_bytes()), Ok(journal));
    }

    #[test]
    fn a_restart_with_the_same_content_adds_no_entry() {
        let (mut journal, mut lines) = (Journal::new([7; 8]), String::new());
        journal.start(&file("a", 1), 0, &mut String::new());
        let hashed_again = Publication { zeros: 1, ..file("a", 1) };
        assert_eq!(journal.start(&hashed_again, 0, &mut lines), None);
        assert_eq!(lines, "");
    }

    #[test]
    fn another_file_a_later_format_and_a_lost_line_are_each_named() {
        let mut journal = Journal::new([7; 8]);
        let mut text = journal.to_text(0);
        (0..4).for_each(|version| drop(journal.start(&file("a", version), 0, &mut text)));
        let holed: String =
            text.split_inclusive('\n').filter(|l| !l.starts_with("end\t2")).collect();
        assert_eq!(Journal::parse(holed.as_bytes()), Err(JournalError::Damaged(6)));
        assert_eq!(Journal::parse(b"dear diary\n"), Err(JournalError::Foreign));
        assert_eq!(Journal::parse(b"zdf-journal\t2\n"), Err(JournalError::Version));
    }
}
