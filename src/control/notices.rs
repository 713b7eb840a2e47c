//! Telling the SIP side that another has changed or ended one of its calls.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::Notify;

/// The names of calls that have to be looked at again.
///
/// It is a set and not a queue of events. However busy its reader is, nothing is lost and nobody
/// waits, and it never holds more names than there are calls.
#[derive(Default)]
pub struct ChangedCalls {
    ids: Mutex<HashSet<Arc<str>>>,
    notify: Notify,
}

impl ChangedCalls {
    pub(super) fn note(&self, id: &Arc<str>) {
        self.ids
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(id.clone());
        self.notify.notify_one();
    }

    pub fn take(&self) -> HashSet<Arc<str>> {
        std::mem::take(&mut self.ids.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Returns when there may be something to take.
    pub async fn wait(&self) {
        self.notify.notified().await;
    }
}
