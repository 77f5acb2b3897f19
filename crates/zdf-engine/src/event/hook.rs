//! Acting once on each delivery, even across restarts.

use std::fmt;
use std::path::PathBuf;

use zdf_proto::Publication;

/// A delivery that the program has yet to act on.
///
/// It is recorded in the output folder. Until it is [taken](Self::take), each receiver with
/// [hooks](crate::ReceiverBuilder::hooks) that finds the same publication tells of it again.
pub struct PendingHook {
    /// What was delivered.
    pub publication: Publication,
    /// Where it is. For several paths that were sent together, this is the output folder.
    pub path: PathBuf,
    take: Box<Take>,
}

type Take = dyn FnOnce(&Publication) -> bool + Send + Sync;

impl PendingHook {
    pub(crate) fn new(
        publication: Publication,
        path: PathBuf,
        take: impl FnOnce(&Publication) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { publication, path, take: Box::new(take) }
    }

    /// Whether to act now. Only the first call for a delivery says so. It blocks to remove a file.
    pub fn take(self) -> bool {
        (self.take)(&self.publication)
    }
}

impl fmt::Debug for PendingHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingHook").field("path", &self.path).finish_non_exhaustive()
    }
}
