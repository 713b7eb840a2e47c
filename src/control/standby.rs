//! Stored calls that have their ports again, and do not run yet. A standby keeps all its pair's calls so.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::call::PlacedCall;
use super::error::Error;
use super::facilities::Facilities;
use super::records;
use crate::config::Side;
use crate::store::{Latch, StoredCall};
use crate::worker::WorkerHandle;

pub struct Prepared {
    pub call: PlacedCall,
    pub worker: WorkerHandle,
    pub latches: Vec<Latch>,
}

impl Prepared {
    /// If it fails, its ports are kept from other calls for as long as there are others.
    pub fn new(stored: &StoredCall, facilities: &Facilities) -> Result<Self, Error> {
        let worker = facilities.least_loaded_worker();
        let call = records::restored(stored, &facilities.supply(&stored.id, &worker)).inspect_err(|_| {
            let sets: HashSet<_> = stored.legs.iter().map(|(leg, record)| (Side::from(*leg), record.ports)).collect();
            sets.into_iter().for_each(|(side, set)| facilities.pools[side as usize].put_last(set));
        })?;
        Ok(Self { call, worker, latches: stored.latches.clone() })
    }
}

#[derive(Default)]
pub struct Standby(pub HashMap<Arc<str>, Prepared>);

impl Standby {
    /// Prepares some of the calls that have changed, and says whether there were any. It must run to its end.
    ///
    /// One that cannot be prepared as it is stored is left to the takeover, which says why.
    pub async fn catch_up(&mut self, facilities: &Facilities) -> bool {
        let (changed, calls) = facilities.store.changed_calls().await;
        changed.iter().for_each(|id| drop(self.0.remove(id.as_str())));
        let is_allowed = |stored: &&StoredCall| {
            stored.legs.iter().all(|(leg, record)| records::objection(*leg, record, &facilities.config).is_none())
        };
        let prepare = |stored: &StoredCall| Some((stored.id.clone(), Prepared::new(stored, facilities).ok()?));
        self.0.extend(calls.iter().filter(is_allowed).filter_map(prepare));
        !changed.is_empty()
    }

    pub fn ids(&self) -> HashSet<Arc<str>> {
        self.0.keys().cloned().collect()
    }
}
