//! Stored calls that have their ports again, and do not run yet. A standby keeps all its pair's calls so.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::future::join_all;

use super::call::PlacedCall;
use super::error::Error;
use super::facilities::Facilities;
use super::records;
use super::registry::Entry;
use crate::store::{FloorRecord, Latch, StoredCall};
use crate::worker::{DormantCall, WorkerHandle};

pub struct Prepared {
    pub call: PlacedCall,
    worker: WorkerHandle,
    dormant: Option<DormantCall>,
    pub latches: Vec<Latch>,
}

impl Prepared {
    /// If it fails, its ports are kept from other calls for as long as there are others.
    pub fn new(stored: &StoredCall, facilities: &Facilities) -> Result<Self, Error> {
        let worker = facilities.least_loaded_worker();
        let call = records::restored(stored, &facilities.supply(&stored.id, &worker)).inspect_err(
            |_| {
                let sets: HashSet<_> = stored
                    .legs
                    .iter()
                    .map(|(_, record)| (record.setup.options().side, record.ports))
                    .collect();
                sets.into_iter()
                    .for_each(|(side, set)| facilities.pools[side as usize].put_last(set));
            },
        )?;
        Ok(Self {
            call,
            worker,
            dormant: None,
            latches: stored.latches.clone(),
        })
    }

    async fn hand_to_worker(&mut self, id: &Arc<str>, facilities: &Facilities) -> DormantCall {
        match self.dormant.take() {
            Some(dormant) => dormant,
            None => {
                self.worker
                    .prepare(self.call.identity(id), facilities.setup(&self.call))
                    .await
            }
        }
    }

    pub async fn resume(
        mut self,
        id: &Arc<str>,
        floor: FloorRecord,
        facilities: &Facilities,
    ) -> Entry {
        let dormant = self.hand_to_worker(id, facilities).await;
        Entry {
            call: self.call,
            handle: dormant.resume(floor, self.latches).await,
        }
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
        discard(changed.iter().filter_map(|id| self.0.remove(id.as_str()))).await;
        let is_allowed = |stored: &&StoredCall| {
            stored
                .legs
                .iter()
                .all(|(leg, record)| records::objection(*leg, record, &facilities.config).is_none())
        };
        for stored in calls.iter().filter(is_allowed) {
            let Ok(mut prepared) = Prepared::new(stored, facilities) else {
                continue;
            };
            prepared.dormant = Some(prepared.hand_to_worker(&stored.id, facilities).await);
            self.0.insert(stored.id.clone(), prepared);
        }
        !changed.is_empty()
    }

    /// Gives the other calls up. Their ports are free when it returns.
    pub async fn keep_only(&mut self, ids: &HashSet<Arc<str>>) {
        discard(
            self.0
                .extract_if(|id, _| !ids.contains(id))
                .map(|(_, prepared)| prepared),
        )
        .await;
    }

    pub fn ids(&self) -> HashSet<Arc<str>> {
        self.0.keys().cloned().collect()
    }
}

async fn discard(calls: impl Iterator<Item = Prepared>) {
    let dormant: Vec<DormantCall> = calls.filter_map(|prepared| prepared.dormant).collect();
    join_all(dormant.into_iter().map(DormantCall::discard)).await;
}
