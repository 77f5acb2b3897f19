//! All that the engine tells its user, and the queue by which it gets there.

mod ending;
mod hook;
mod kinds;
mod queue;
mod status;
mod stream;
mod warning;

pub use self::ending::Ending;
pub use self::hook::PendingHook;
pub use self::kinds::{Event, RefusalReason};
pub(crate) use self::queue::{Queue, emit, inherit, warn};
pub use self::status::{
    Progress, ReceiverCounters, ReceiverStatus, RelayCounters, RelayStatus, SenderCounters,
    SenderStatus,
};
pub use self::stream::StreamProgress;
pub use self::warning::Warning;
