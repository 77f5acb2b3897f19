//! Sends files and folders to any number of Linux hosts at once, over UDP multicast.
//!
//! Build a [`Sender`] or a [`Receiver`], start it, and read its [`Event`]s:
//!
//! ```no_run
//! # async fn receive(key: zdf_engine::SharedKey) -> Result<(), zdf_engine::Error> {
//! use zdf_engine::{Event, Receiver};
//!
//! let mut receiver = Receiver::builder().key(key).into_folder("inbox").start().await?;
//! while let Some(event) = receiver.next_event().await {
//!     match event {
//!         Event::Complete { publication, .. } => println!("received {}", publication.name),
//!         Event::Warning(warning) => eprintln!("warning: {warning}"),
//!         _ => {}
//!     }
//! }
//! println!("{:?}", receiver.wait().await?);
//! # Ok(())
//! # }
//! ```
//!
//! A [`Monitor`] tells what is on the air, and receives nothing. A [`Relay`] passes it on to another
//! network.
//!
//! # Threads
//!
//! Each of the four works on threads of its own, so it never blocks the caller's. Its futures are
//! `Send`, and run on any runtime. Dropping the handle cancels the work.
//!
//! # Events
//!
//! A transfer never waits for its events to be read. Of the events that only give the present state,
//! just the latest is kept. With 1024 events unread, warnings and other minor ones are dropped, and
//! with 16,384 all are; [`Event::Lagged`] counts them. The status and the [`Ending`] are never lost.
//! Details for debugging go to [`tracing`].

mod error;
mod event;
#[doc(hidden)]
pub mod internal;
mod monitor;
mod net;
mod pipe;
mod pool;
mod receiver;
mod relay;
mod sender;
mod source;
mod store;
mod subscription;
mod text;
mod worker;

#[doc(inline)]
pub use zdf_proto::stream::{
    Departure, Description as StreamDescription, Failure as StreamFailure,
};
pub use zdf_proto::{
    Attributes, BlockNo, Compress, ContentHash, Fleet, FleetHost, Geometry, GeometryError,
    HeardSender, HostState, HostStatus, IndexError, Manifest, Name, NameError, Profile, PublicKey,
    Publication, Rate, RatePolicy, Refusal, Rejected, Shape, SharedKey, Sighting, SigningKey,
    Summary, Traffic, TransferId, Version, escaped,
};

pub use self::error::Error;
pub use self::error::source::{SourceError, Unreadable};
pub use self::error::store::StoreError;
pub use self::event::{
    Ending, Event, PendingHook, Progress, ReceiverCounters, ReceiverStatus, RefusalReason,
    RelayCounters, RelayStatus, SenderCounters, SenderStatus, StreamProgress, Warning,
};
pub use self::monitor::{Monitor, MonitorBuilder};
pub use self::net::{
    Check, Diagnosis, Group, GroupError, Interface, InterfaceChoice, InterfaceChoiceError,
    InterfaceError, OpenError, ReceiveBuffer, SendError,
};
pub use self::receiver::{Receiver, ReceiverBuilder};
pub use self::relay::{Relay, RelayBuilder};
pub use self::sender::{Sender, SenderBuilder, Spooled};
pub use self::source::{History, Pattern, PatternError};
