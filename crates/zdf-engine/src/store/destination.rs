//! What the receiver's loop needs of a store, beyond what the state machine does.

use std::path::{Path, PathBuf};

use zdf_proto::{Publication, Store, stream};

use crate::error::store::{Result, StoreError};

/// Where the verified blocks of one stream go, in order.
pub(crate) type StreamSink = Box<dyn stream::Sink<Error = StoreError>>;

/// All of a receiver's storage. These calls may block.
pub(crate) trait Destination:
    Store<Error = StoreError> + stream::Destination<Sink = StreamSink>
{
    /// The absolute path of a folder whose `.zdf` is this destination's own. It also tells this
    /// receiver from the others on its host.
    fn path(&self) -> &Path;

    /// Removes what has been abandoned.
    fn expire(&self) -> Result<()> {
        Ok(())
    }

    /// Where a delivery lies whose hook has yet to start.
    fn pending_hook(&self, publication: &Publication) -> Result<Option<PathBuf>>;

    /// Whether the hook should start now. Only the first call for a delivery says so.
    fn take_hook(&self, publication: &Publication) -> bool;
}
