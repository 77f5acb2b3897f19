//! For zdf's own crates. This module is outside the promise of compatibility, and may change in any
//! release.

use std::ops::ControlFlow;
use std::path::PathBuf;

use zdf_proto::{Link, Profile, Publication};

use crate::error::source::SourceError;
use crate::source::{Coding, Content, History, ScanOptions, Scanned};
pub use crate::text::shown;

/// How udpcast's two commands find each other.
pub mod rendezvous {
    pub use zdf_proto::rendezvous::Offer;

    pub use crate::net::rendezvous::{ALL_HOSTS, Found, Responder, Seeker};
}

/// Hashes a file, or a folder with all its names, modes and times. It blocks.
pub fn describe(path: PathBuf) -> Result<Publication, SourceError> {
    let coding = Coding { profile: Profile::Fast, link: Link::new(1500, false), sealed: false };
    let scanned = Scanned::paths(&[path], None, &ScanOptions::default())?;
    let go_on = |_| ControlFlow::Continue(());
    Ok(Content::hash(scanned.into(), coding, &History::new(None), go_on)?.publication().clone())
}
