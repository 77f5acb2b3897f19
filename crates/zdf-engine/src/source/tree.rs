//! A tree as a source: its index, and then the bytes of its files.

use zdf_proto::{Index, Shape};

use super::file::{self, Member};
use super::interface::{Certainty, IsIntact, Source};
use crate::error::source::SourceError;

pub(super) struct Tree {
    pub(super) index: Index,
    pub(super) members: Vec<Member>,
}

impl Source for Tree {
    fn len(&self) -> u64 {
        self.index.stream_len()
    }

    fn shape(&self) -> Shape {
        Shape::Tree { index_len: self.index.as_bytes().len() as u64 }
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Certainty, SourceError> {
        let index = self.index.as_bytes();
        let in_index = &index[offset.min(index.len() as u64) as usize..];
        let (head, rest) = buffer.split_at_mut(in_index.len().min(buffer.len()));
        head.copy_from_slice(&in_index[..head.len()]);
        read_members(&self.members, offset.saturating_sub(index.len() as u64), rest)
    }

    fn check(&self, is_intact: &mut IsIntact<'_>) -> Result<(), SourceError> {
        file::check(&self.members, self.index.as_bytes().len() as u64, is_intact)
    }
}

fn read_members(
    members: &[Member],
    mut offset: u64,
    mut buffer: &mut [u8],
) -> Result<Certainty, SourceError> {
    let mut certainty = Certainty::Unchanged;
    for member in &members[members.partition_point(|member| member.end <= offset)..] {
        if buffer.is_empty() {
            break;
        }
        let left = member.end - offset;
        let (own, rest) = buffer.split_at_mut(left.min(buffer.len() as u64) as usize);
        certainty = certainty.max(member.read(member.len() - left, own)?);
        (offset, buffer) = (offset + own.len() as u64, rest);
    }
    Ok(certainty)
}
