//! Bringing stored calls back, and putting running ones aside for whoever serves next.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::call::PlacedCall;
use super::records::{deletion, objection};
use super::{Entry, Error, Locked, Node};
use crate::worker::WorkerHandle;

use crate::config::Side;
use crate::session::CallSpec;
use crate::store::{Changes, Contents, FloorRecord, Saved, StoredCall};

const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);

/// A stored call whose ports cannot be opened. It stays in the store, and is tried again.
pub struct Stranded {
    stored: StoredCall,
    pub cause: Error,
    since: Instant,
}

impl Stranded {
    /// Its table in the configuration, if it is a standing call.
    pub fn table(&self) -> Option<&CallSpec> {
        self.stored.record.standing.as_deref()
    }
}

/// A stored call that has its ports again.
struct Prepared {
    plan: PlacedCall,
    worker: WorkerHandle,
}

impl Node {
    /// Runs the calls that the store holds.
    pub(super) async fn restore(&self, contents: Contents) {
        let Contents { mut calls, indices, leftovers: mut changes, damaged } = contents;
        damaged.iter().for_each(|record| error!(record, "a call is lost, because a record cannot be read"));
        let has_keys = calls.iter().flat_map(|call| &call.legs).any(|(_, leg)| leg.spec.srtcp.is_some());
        indices.iter().for_each(|earlier| self.indices.skip(earlier));
        if !has_keys {
            self.indices.recycle();
        }
        for call in &mut calls {
            self.leave_out_forbidden_legs(call, &mut changes);
            call.floor.snapshot.skip_ahead();
            changes.floor(&call.id, Some(&call.floor));
        }
        // What has been skipped is stored before anything is sent. Ports are opened meanwhile.
        let reservation = self.indices.propose();
        changes.indices(&reservation);
        let prepare = async {
            let prepared = calls.into_iter().filter_map(|stored| match self.prepare(&stored) {
                Ok(prepared) => Some((stored.id, prepared, stored.floor)),
                Err(cause) => {
                    error!(call = &*stored.id, %cause, "cannot restore a call yet");
                    self.stranded.insert(stored.id.clone(), Stranded { stored, cause, since: Instant::now() });
                    None
                }
            });
            prepared.collect::<Vec<_>>()
        };
        let (saved, prepared) = tokio::join!(biased; self.store.commit(changes), prepare);
        match saved {
            Ok(Saved::Now) => self.indices.confirm(&reservation),
            _ => self.indices.inherit(&indices.unwrap_or(reservation)),
        }
        let start = async |(id, prepared, floor): (Arc<str>, _, _)| self.lock(&id).await.resume(prepared, floor).await;
        join_all(prepared.into_iter().map(start)).await;
        self.metrics.state.stranded_calls.set(self.stranded.len() as i64);
    }

    fn leave_out_forbidden_legs(&self, call: &mut StoredCall, changes: &mut Changes) {
        call.legs.retain(|(leg, record)| {
            let Some(cause) = objection(*leg, record, &self.config) else { return true };
            error!(call = &*call.id, leg = record.spec.id.as_deref(), cause, "a stored leg is left out");
            changes.leg(&call.id, *leg, None);
            false
        });
    }

    fn prepare(&self, stored: &StoredCall) -> Result<Prepared, Error> {
        let worker = self.least_loaded_worker().clone();
        let plan = PlacedCall::restored(stored, &self.supply(&stored.id, &worker)).inspect_err(|_| {
            let sets: HashSet<_> = stored.legs.iter().map(|(leg, record)| (Side::from(*leg), record.ports)).collect();
            sets.into_iter().for_each(|(side, set)| self.pools[side as usize].put_last(set));
        })?;
        Ok(Prepared { plan, worker })
    }

    /// Stops every call without a word to its peers, and stores each floor exactly as it is.
    pub(super) async fn suspend(&self) {
        let stop = async |id: Arc<str>| {
            let entry = self.lock(&id).await.entry.take()?;
            Some((id, entry.home.suspend().await, entry.plan))
        };
        let stopped: Vec<_> = join_all(self.ids().into_iter().map(stop)).await.into_iter().flatten().collect();
        let mut changes = Changes::default();
        stopped.iter().for_each(|(id, floor, _)| changes.floor(id, Some(floor)));
        changes.indices(&self.indices.close());
        if let Err(cause) = self.store.commit(changes).await {
            warn!(cause = cause.to_string(), "the last state of the floor is not stored");
        }
        self.store.stand_down().await;
        // Closing thousands of ports takes a while, so that comes after the successor has been let in.
        drop(stopped);
        self.stranded.clear();
        self.metrics.state.stranded_calls.set(0);
    }

    /// Keeps SRTCP indices reserved ahead and tries stranded calls again, for as long as it is polled.
    pub(super) async fn keep_up(&self) -> ! {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            let _serving = self.standing_calls.lock().await;
            // Peers that have heard the other node would take our lower indices for replays.
            if self.is_serving()
                && let Some(used) = self.store.indices_used_elsewhere().await
            {
                self.indices.skip(&used);
            }
            if self.indices.needs_renewal() {
                let (reservation, mut changes) = (self.indices.propose(), Changes::default());
                changes.indices(&reservation);
                if self.store.commit(changes).await == Ok(Saved::Now) {
                    self.indices.confirm(&reservation);
                }
            }
            let stranded: Vec<Arc<str>> = self.stranded.iter().map(|call| call.key().clone()).collect();
            for id in stranded {
                self.lock(&id).await.try_again().await;
                tokio::task::yield_now().await;
            }
            self.metrics.state.stranded_calls.set(self.stranded.len() as i64);
        }
    }
}

impl Locked<'_> {
    async fn resume(&mut self, Prepared { plan, worker }: Prepared, floor: FloorRecord) {
        let home = worker.start(self.id.clone(), plan.identity(), self.node.setup(&plan), Some(floor)).await;
        *self.entry = Some(Entry { plan, home });
    }

    async fn try_again(&mut self) {
        let node = self.node;
        let Some((id, mut stranded)) = node.stranded.remove(&self.id) else { return };
        match node.prepare(&stranded.stored) {
            Ok(prepared) => {
                info!(call = &*id, "call restored");
                return self.resume(prepared, stranded.stored.floor).await;
            }
            Err(cause) => stranded.cause = cause,
        }
        let patience = node.config.limits.idle_call_seconds;
        let is_forgotten = patience > 0 && stranded.since.elapsed().as_secs() >= patience.into();
        node.stranded.insert(id, stranded);
        if is_forgotten && let Err(cause) = self.end("idle").await {
            warn!(call = &*self.id, %cause, "cannot end an idle call");
        }
    }

    /// What deletes the stranded call of this name, if there is one.
    pub(super) fn stranded_deletion(&self) -> Option<Changes> {
        Some(deletion(&self.id, self.node.stranded.get(&self.id)?.stored.legs.iter().map(|(leg, _)| *leg)))
    }
}
