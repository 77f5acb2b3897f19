//! The events that have yet to be read.
//!
//! Each thread of the engine works for one sender, receiver or monitor, and knows that one's queue.
//! So code at any depth can [`emit`] an event, without a handle being passed down to it.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::{Event, Warning};

/// Anyone on the network can provoke minor events, so they must not crowd out the others.
const MAX_BEFORE_MINOR: usize = 1024;
/// Three events for each entry of a large watched folder, in a few megabytes.
const MAX_EVENTS: usize = 16_384;

thread_local!(static QUEUE: OnceCell<Arc<Queue>> = const { OnceCell::new() });

/// Queues an event for the handle that this thread works for. It never waits.
pub(crate) fn emit(event: Event) {
    QUEUE.with(|queue| match queue.get() {
        Some(queue) => queue.push(event),
        None => event.log(),
    });
}

pub(crate) fn warn(warning: Warning) {
    emit(Event::Warning(warning));
}

/// Wraps the body of a new thread, so that it works for the same handle as this one.
pub(crate) fn inherit(body: impl FnOnce()) -> impl FnOnce() {
    let queue = QUEUE.with(|queue| queue.get().cloned());
    move || {
        queue.inspect(Queue::adopt_thread);
        body();
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    events: VecDeque<Event>,
    dropped: u64,
    closed: bool,
}

impl Queue {
    /// Takes the events that this thread emits from now on.
    pub(crate) fn adopt_thread(self: &Arc<Self>) {
        QUEUE.with(|queue| drop(queue.set(Arc::clone(self))));
    }

    fn push(&self, event: Event) {
        let mut state = self.state();
        if state.closed {
            return;
        }
        if event.is_snapshot() {
            let same_kind = |old: &Event| mem::discriminant(old) == mem::discriminant(&event);
            if let Some(at) = state.events.iter().rposition(same_kind) {
                state.events.remove(at);
            }
        } else if state.events.len() >= if event.is_minor() { MAX_BEFORE_MINOR } else { MAX_EVENTS }
        {
            state.dropped += 1;
            return;
        }
        state.events.push_back(event);
        drop(state);
        self.changed.notify_one();
    }

    pub(crate) fn close(&self) {
        self.state().closed = true;
        self.changed.notify_one();
    }

    /// `None` once it is closed and empty. For one reader at a time. Cancel-safe.
    pub(crate) async fn next(&self) -> Option<Event> {
        // A queue that is never empty must not starve the reader's other tasks.
        tokio::task::coop::consume_budget().await;
        loop {
            {
                let mut state = self.state();
                if state.dropped > 0 {
                    return Some(Event::Lagged(mem::take(&mut state.dropped)));
                }
                if state.closed || !state.events.is_empty() {
                    return state.events.pop_front();
                }
            }
            self.changed.notified().await;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use zdf_proto::Name;

    use super::*;

    #[tokio::test]
    async fn a_flood_of_warnings_is_bounded_and_counted_and_leaves_room_for_the_rest() {
        let (queue, name) = (Queue::default(), Name::new(b"a").unwrap());
        for done in 0..5000 {
            queue.push(Event::Warning(Warning::TooManyPackets));
            queue.push(Event::Hashing { name: name.clone(), bytes: 5000, done });
        }
        queue.push(Event::Withdrawn(name));
        queue.close();
        let mut events = Vec::new();
        while let Some(event) = queue.next().await {
            events.push(event);
        }
        let [
            Event::Lagged(dropped),
            warnings @ ..,
            Event::Hashing { done: 4999, .. },
            Event::Withdrawn(_),
        ] = &events[..]
        else {
            panic!("{events:?}")
        };
        assert!(warnings.len() < MAX_BEFORE_MINOR);
        assert_eq!(*dropped + warnings.len() as u64, 5000);
    }
}
