//! Changes that were made although the store refused them. They go with the call's next commit.

use std::sync::Arc;

use dashmap::DashMap;

use super::change::Author;
use crate::store::{Changes, Fault, Store};

/// A call keeps so many records for the store. Beyond that, it can lose legs at a restart.
const MAX_RECORDS: usize = 200_000;

pub struct Unsaved {
    store: Store,
    by_call: DashMap<Arc<str>, Changes>,
}

impl Unsaved {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            by_call: DashMap::new(),
        }
    }

    /// The caller must hold the call's lock.
    pub async fn commit(
        &self,
        call: &Arc<str>,
        changes: Changes,
        author: Author,
    ) -> Result<(), Fault> {
        let earlier = self
            .by_call
            .remove(call)
            .map(|(_, earlier)| earlier)
            .unwrap_or_default();
        let mut all = earlier.clone();
        all.append(changes);
        let (kept, is_made_anyway) = match author {
            Author::Sip if all.len() <= MAX_RECORDS => (all.clone(), true),
            _ => (earlier, author == Author::Sip),
        };
        let Err(fault) = self.store.commit(all).await else {
            return Ok(());
        };
        if !kept.is_empty() {
            self.by_call.insert(call.clone(), kept);
        }
        if is_made_anyway { Ok(()) } else { Err(fault) }
    }

    pub fn calls(&self) -> Vec<Arc<str>> {
        self.by_call.iter().map(|call| call.key().clone()).collect()
    }

    /// All of them, for the last commit of a node that stops serving.
    pub fn take_all(&self) -> Changes {
        let mut all = Changes::default();
        for call in self.calls() {
            if let Some((_, changes)) = self.by_call.remove(&call) {
                all.append(changes);
            }
        }
        all
    }
}
