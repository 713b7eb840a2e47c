//! A node's calls by name, and the lock that makes the changes to one call happen one after another.

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use super::call::PlacedCall;
use super::error::Error;
use super::records;
use super::tag::{Precondition, Tag};
use super::view;
use crate::store::{Changes, StoredCall};
use crate::worker::CallHandle;

#[derive(Default)]
pub struct Registry {
    /// `None` is a call that is not, or no longer, up.
    calls: DashMap<Arc<str>, Arc<Mutex<Option<Entry>>>>,
    pub stranded: DashMap<Arc<str>, Stranded>,
}

/// The two halves of a call.
pub struct Entry {
    pub call: PlacedCall,
    pub handle: CallHandle,
}

/// A stored call whose ports cannot be opened. It stays in the store, and is tried again.
pub struct Stranded {
    pub stored: StoredCall,
    pub cause: Error,
    pub since: Instant,
}

/// The sole right to change one call.
pub struct Locked<'a> {
    pub(super) registry: &'a Registry,
    pub id: Arc<str>,
    pub entry: OwnedMutexGuard<Option<Entry>>,
}

impl Registry {
    /// The calls that are up, or being set up.
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn ids(&self) -> Vec<Arc<str>> {
        self.calls.iter().map(|call| call.key().clone()).collect()
    }

    pub fn knows(&self, id: &str) -> bool {
        self.calls.contains_key(id) || self.stranded.contains_key(id)
    }

    /// What deletes the stranded call of this name, if there is one.
    pub fn stranded_deletion(&self, id: &str) -> Option<Changes> {
        let stranded = self.stranded.get(id)?;
        Some(records::deletion(
            id,
            stranded.stored.legs.iter().map(|(leg, _)| *leg),
        ))
    }

    /// The error for a call that is not up.
    pub fn why_missing(&self, id: &str) -> Error {
        match self.stranded.get(id) {
            Some(stranded) => Error::Unavailable(format!(
                "the call is stored, and waits for its ports: {}",
                stranded.cause
            )),
            None => Error::NotFound(format!("there is no call {id:?}")),
        }
    }

    /// Waits for the right to change a call, which need not exist.
    pub async fn lock(&self, id: &str) -> Locked<'_> {
        loop {
            let (id, slot) = {
                let registered = self.calls.entry(id.into()).or_default();
                (registered.key().clone(), registered.clone())
            };
            let entry = slot.clone().lock_owned().await;
            if self
                .calls
                .get(&id)
                .is_some_and(|current| Arc::ptr_eq(&current, &slot))
            {
                return Locked {
                    registry: self,
                    id,
                    entry,
                };
            }
        }
    }
}

impl Locked<'_> {
    /// Refuses a change that was meant for another state of the call.
    pub fn check(&self, condition: &Precondition) -> Result<(), Error> {
        condition.check(|| match self.entry.as_ref() {
            Some(entry) => Some(Tag::of_call(&view::set_up(&entry.call))),
            None => self
                .registry
                .stranded
                .contains_key(&self.id)
                .then(Tag::unknown),
        })
    }

    pub fn existing(&mut self) -> Result<&mut Entry, Error> {
        self.entry
            .as_mut()
            .ok_or_else(|| self.registry.why_missing(&self.id))
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.entry.is_none() {
            self.registry.calls.remove(&self.id);
        }
    }
}
