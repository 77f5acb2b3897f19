//! What the operator allows.

use std::path::PathBuf;

use zdf_proto::Name;

use crate::event::{Event, emit};

pub(crate) struct Policy {
    pub(crate) overwrite: bool,
    pub(crate) daemon: bool,
    /// Whether each delivery leaves a pending hook.
    pub(crate) has_hook: bool,
    /// Whether all that reaches the store is sealed or signed, and whether it is signed.
    pub(crate) authenticated: bool,
    pub(crate) signed: bool,
    pub(crate) wants: Box<dyn Fn(&Name) -> bool + Send + Sync>,
    /// Further places in which parts of a transfer may be found.
    pub(crate) reuse: Vec<PathBuf>,
}

impl Policy {
    /// Whether the name is wanted. It tells of one that is not.
    pub(super) fn admits(&self, name: &Name) -> bool {
        let wanted = (self.wants)(name);
        if !wanted {
            emit(Event::Unwanted(name.clone()));
        }
        wanted
    }
}
