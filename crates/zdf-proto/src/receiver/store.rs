//! What a receiver needs of the place where it keeps things. These calls may block.

use std::sync::Arc;

use super::patching::finds::{Basis, Finds};
use crate::{BlockNo, Publication, Refusal};

/// Why a store cannot go on with a publication.
#[derive(Debug)]
pub enum Fault<E> {
    /// The publication breaks a rule.
    Refused(Refusal),
    /// Another receiver is working on the same transfer in the same place.
    Busy,
    /// The store is at fault.
    Failed(E),
}

impl<E> From<E> for Fault<E> {
    fn from(error: E) -> Self {
        Self::Failed(error)
    }
}

/// Whether a store has a publication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// It has not, and would take it.
    Missing,
    /// It has the same content under the same name.
    Present,
    /// It was told to take other names only.
    Unwanted,
}

/// What a spool has of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Held {
    /// What was given to [`Spool::append`], some of it perhaps damaged.
    Packets,
    /// What was given to [`Spool::keep`], and it still verifies.
    Verified {
        /// How many packets it took.
        packets_used: u32,
    },
}

/// The place to which transfers are delivered.
pub trait Store: Send + Sync + 'static {
    /// What can go wrong with it.
    type Error: Send;
    /// The work in progress on one transfer. Dropping it leaves the work for later.
    type Spool: Spool<Error = Self::Error>;

    /// Looks at what is there under the publication's name.
    fn examine(&self, publication: &Publication) -> Result<Presence, Fault<Self::Error>>;

    /// The files that may hold parts of a missing publication. Once they have `enough` bytes, the
    /// rest may be left out.
    #[doc(hidden)]
    fn basis(&self, publication: &Publication, enough: u64) -> Option<Box<dyn Basis>> {
        let _ = (publication, enough);
        None
    }

    /// Takes up the publication's transfer, where an earlier spool left off if there was one.
    fn open(&self, publication: &Publication) -> Result<Self::Spool, Fault<Self::Error>>;

    /// Makes the blocks of `spool`, all of which have been kept, appear under the name.
    fn deliver(
        &self,
        spool: &Self::Spool,
        publication: &Publication,
    ) -> Result<(), Fault<Self::Error>>;
}

/// The work in progress on one transfer. Calls for one block never overlap.
pub trait Spool: Send + Sync + 'static {
    /// What can go wrong with it.
    type Error;

    /// What earlier receivers left, for each block of which there is anything.
    fn survey(&self) -> Result<Vec<(BlockNo, Held)>, Self::Error>;

    /// Adds bytes to those of a block's packets.
    fn append(&self, block: BlockNo, chunks: &[&[u8]]) -> Result<(), Self::Error>;

    /// Appends all the bytes of a block's packets to `out`.
    fn read(&self, block: BlockNo, out: &mut Vec<u8>) -> Result<(), Self::Error>;

    /// Writes unverified source packets, end to end, to their place at `offset` in a block.
    ///
    /// A spool that has no such places returns false, and gets them through [`Self::append`].
    fn place(&self, block: BlockNo, offset: usize, packets: &[&[u8]]) -> Result<bool, Self::Error> {
        let _ = (block, offset, packets);
        Ok(false)
    }

    /// Fills in what [`Self::place`] has written of a block. The rest of `data` may be anything.
    fn read_placed(&self, block: BlockNo, data: &mut [u8]) -> Result<(), Self::Error> {
        let _ = (block, data);
        Ok(())
    }

    /// Forgets a block's packets.
    fn clear(&self, block: BlockNo) -> Result<(), Self::Error>;

    /// Stores a verified block.
    fn keep(
        &self,
        block: BlockNo,
        data: &[u8],
        proof: &[u8],
        packets_used: u32,
    ) -> Result<(), Self::Error>;

    /// Offers a verified block that was read whole from the store's [basis](Store::basis). A spool
    /// that can deliver it without a copy returns true, and any other gets it through [`Self::keep`].
    #[doc(hidden)]
    fn refer(&self, block: BlockNo, data: &[u8], finds: &Arc<Finds>) -> bool {
        let _ = (block, data, finds);
        false
    }

    /// Throws all the work away.
    fn discard(&self);
}
