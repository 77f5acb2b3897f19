//! When a receiver that is no daemon has finished, and how.
//!
//! It ends with the transfer that it collects. What is here already, or cannot be taken, ends it
//! only once nothing else on the air is left to take.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use zdf_proto::{Name, TransferId};

use crate::error::store::StoreError;
use crate::event::{Ending, Event, Warning, warn};

/// The timeout leaves this long after a finding to hear what else is on the air.
const TIME_TO_LISTEN: Duration = Duration::from_secs(3);
/// Any sender can name what cannot be taken. Further failures are told at once.
const MAX_UNTOLD: usize = 64;

#[derive(Default)]
pub(super) struct SingleRun {
    /// When something was last found to be here already, or impossible to take.
    last_finding: Option<Instant>,
    /// The latest transfer of each name that has been started and not finished.
    unfinished: HashMap<Vec<u8>, TransferId>,
    /// Whether these are errors or warnings depends on how the run ends.
    failures: BTreeMap<Name, Arc<StoreError>>,
}

impl SingleRun {
    /// Returns the ending, if the event decides it.
    pub(super) fn hear(&mut self, now: Instant, event: &Event) -> Option<Ending> {
        match event {
            Event::Complete { .. } => return Some(Ending::Delivered),
            Event::StreamFailed { name, failure } => {
                return Some(Ending::StreamFailed {
                    name: name.clone(),
                    failure: Arc::clone(failure),
                });
            }
            Event::Started { publication, .. } => {
                let (name, transfer) = (&publication.name, publication.manifest.transfer());
                self.failures.remove(name);
                self.unfinished.insert(name.as_bytes().into(), transfer);
            }
            Event::Present(publication) => {
                self.last_finding = Some(now);
                self.failures.remove(&publication.name);
                self.unfinished.remove(publication.name.as_bytes());
            }
            Event::Refused { name, .. } => drop(self.unfinished.remove(name)),
            Event::Failed { publication, error } => {
                let (name, transfer) = (&publication.name, publication.manifest.transfer());
                if self.unfinished.get(name.as_bytes()) == Some(&transfer) {
                    return Some(Ending::Failed(vec![Arc::clone(error)]));
                }
                self.last_finding = Some(now);
                if self.failures.len() < MAX_UNTOLD {
                    self.failures.insert(name.clone(), Arc::clone(error));
                } else {
                    warn_of(name, error);
                }
            }
            _ => {}
        }
        None
    }

    /// Returns the ending, if the findings so far decide it.
    pub(super) fn review(&mut self, lacks_nothing: impl FnOnce() -> bool) -> Option<Ending> {
        if self.last_finding.is_none() || !self.unfinished.is_empty() || !lacks_nothing() {
            return None;
        }
        let failures: Vec<_> = std::mem::take(&mut self.failures).into_values().collect();
        Some(if failures.is_empty() { Ending::NothingMissing } else { Ending::Failed(failures) })
    }

    /// Whether it has just found something, and so is making progress of its own.
    pub(super) fn is_listening(&self, now: Instant) -> bool {
        self.last_finding.is_some_and(|at| now < at + TIME_TO_LISTEN)
    }

    /// Tells of the failures that did not decide how the run ends.
    pub(super) fn warn_of_failures(&mut self) {
        std::mem::take(&mut self.failures).iter().for_each(|(name, error)| warn_of(name, error));
    }
}

pub(super) fn warn_of(name: &Name, error: &Arc<StoreError>) {
    warn(Warning::NotTaken { name: name.clone(), error: Arc::clone(error) });
}
