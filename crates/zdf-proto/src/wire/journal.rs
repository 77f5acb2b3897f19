//! The message that lists transfers which have left the air. The order of fields is wire format.

use serde::{Deserialize, Serialize};

use super::control::Control;
use super::encoding;
use crate::journal::JournalId;
use crate::{PublicKey, SigningKey};

/// Keeps a signature over a page from passing for one over a publication.
const SIGNATURE_CONTEXT: &[u8] = b"zdf 1 journal\0";

/// Consecutive entries of a journal. They never change, so to replay a page does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) journal: JournalId,
    /// The number of the first entry or, if there is none, of the journal's next.
    pub(crate) first: u64,
    /// Encoded publications.
    pub(crate) entries: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SignedPage {
    /// Stays encoded, so that the signature also covers fields that this release does not know.
    pub(crate) page: Vec<u8>,
    /// Empty when the page is not signed.
    pub(crate) signature: Vec<u8>,
}

impl Control for SignedPage {
    const KIND: u8 = 20;
}

impl SignedPage {
    /// The most that a message takes besides its entries: the kind, the page's length, the journal,
    /// the first number, the count, and a signature with its length.
    pub(crate) const OVERHEAD: usize = 1 + 3 + 8 + 9 + 1 + 65;
    /// The most that an entry takes besides its bytes.
    pub(crate) const ENTRY_OVERHEAD: usize = 3;

    pub(crate) fn new(page: &Page, key: Option<&SigningKey>) -> Self {
        let page = encoding::encode(page);
        let sign = |key: &SigningKey| key.sign(&[SIGNATURE_CONTEXT, &page].concat()).to_vec();
        Self { signature: key.map_or_else(Vec::new, sign), page }
    }

    /// Passes everything when no key is trusted.
    pub(crate) fn is_trusted(&self, trusted: &[PublicKey]) -> bool {
        let message = [SIGNATURE_CONTEXT, &self.page].concat();
        let is_genuine = |signature| trusted.iter().any(|key| key.signed(&message, signature));
        trusted.is_empty() || self.signature[..].try_into().is_ok_and(is_genuine)
    }
}
