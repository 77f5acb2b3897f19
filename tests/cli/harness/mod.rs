//! What the tests are made of. None of it uses zdf's own code.

pub mod forge;
mod process;
mod snapshot;
mod stage;
mod status;
mod tape;

pub use process::{Process, eventually};
pub use snapshot::snapshot;
pub use stage::{MIB, Stage, binary};
pub use status::{Extras, SERVE, Served};
pub use tape::{Player, Recording};
