//! The fields that follow the fixed ones of a control message, each a tag, a length and a value.
//!
//! The first release ignores them all, and later ones skip the tags that they do not know.

use serde::de::DeserializeOwned;
use serde::ser::SerializeTuple;
use serde::{Serialize, Serializer};

use super::encoding;

/// A value that travels as an option. It encodes to at most 255 bytes.
pub(crate) trait Tagged: Serialize + DeserializeOwned {
    const TAG: u8;
}

/// Whole options, end to end.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options(Vec<u8>);

impl Options {
    /// Takes the whole options at the start of `bytes`, and ignores the rest.
    pub(crate) fn parse(bytes: &[u8]) -> Self {
        let len = split(bytes).map(|(_, value)| 2 + value.len()).sum();
        Self(bytes[..len].into())
    }

    pub(crate) fn with<T: Tagged>(mut self, value: &T) -> Self {
        let value = encoding::encode(value);
        let len = u8::try_from(value.len()).expect("every option is bounded below 256 bytes");
        self.0.extend([T::TAG, len].into_iter().chain(value));
        self
    }

    /// Adds a value of any length, in as many options of one tag as that takes.
    pub(crate) fn with_long(mut self, tag: u8, value: &[u8]) -> Self {
        for part in value.chunks(u8::MAX.into()) {
            self.0.extend([tag, part.len() as u8].iter().chain(part));
        }
        self
    }

    pub(crate) fn get_long(&self, tag: u8) -> Vec<u8> {
        split(&self.0).filter(|part| part.0 == tag).flat_map(|part| part.1).copied().collect()
    }

    /// `None` if it is absent or malformed.
    pub(crate) fn get<T: Tagged>(&self) -> Option<T> {
        encoding::decode(split(&self.0).find(|&(tag, _)| tag == T::TAG)?.1)
    }
}

fn split(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, len], rest) = bytes.split_first_chunk()?;
        let value;
        (value, bytes) = rest.split_at_checked(len.into())?;
        Some((tag, value))
    })
}

/// As a tuple, which has no length before it.
impl Serialize for Options {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::control::OnAir;

    #[test]
    fn unknown_options_are_skipped_and_a_cut_one_is_ignored() {
        let known = [OnAir::TAG, 1, 7];
        let parsed = Options::parse(&[&[200, 2, 0, 0][..], &known, &[201, 9, 0]].concat());
        assert_eq!(parsed.get(), Some(OnAir(7)));
        assert_eq!(Options::parse(&known[..2]).get::<OnAir>(), None);
    }
}
