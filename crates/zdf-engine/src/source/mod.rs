//! What a sender sends.
//!
//! A scan turns paths into a [`Source`](interface::Source), which gives bytes. Hashing turns that
//! into [`Content`], which gives blocks. A [`Publisher`] says what content is on the air when.

mod change_time;
mod content;
mod device;
mod exclude;
mod file;
mod history;
mod interface;
mod publisher;
mod scan;
mod spooled;
mod stream;
mod tree;
mod walk;
mod watch;
mod watched;

pub(crate) use self::content::{Coding, Content};
pub(crate) use self::exclude::Filter;
pub use self::exclude::{Pattern, PatternError};
pub use self::history::History;
pub(crate) use self::publisher::{Fixed, Publisher, Update};
pub(crate) use self::scan::Scanned;
pub(crate) use self::stream::{Feed, StreamInput, StreamSource};
pub(crate) use self::walk::ScanOptions;
pub(crate) use self::watch::Watcher;
pub(crate) use self::watched::{Preparation, Watched};
