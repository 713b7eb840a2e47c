//! Calls that the node itself starts and ends: standing ones, forgotten ones, and all of them in a drain.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};
use utoipa::ToSchema;

use super::{Error, Node};
use crate::config::Side;
use crate::spec::CallSpec;

const DRAIN_POLL: Duration = Duration::from_millis(100);
const REAP_INTERVAL: Duration = Duration::from_secs(10);

/// How far a drain has come.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DrainStatus {
    pub draining: bool,
    /// Calls that are still running.
    pub calls: usize,
    /// Until they are ended.
    pub seconds_left: Option<u64>,
}

impl Node {
    /// Makes the standing calls those of `wanted`. One whose table has not changed is not touched, nor is any other call.
    ///
    /// A standby only notes them, for when it takes over.
    pub async fn set_standing_calls(&self, wanted: Vec<CallSpec>) -> Result<(), Error> {
        let mut standing = self.standing_calls.lock().await;
        self.match_standing_calls(&wanted).await?;
        *standing = wanted;
        Ok(())
    }

    pub(super) async fn start_standing_calls(&self) -> Result<(), Error> {
        self.match_standing_calls(&self.standing_calls.lock().await).await
    }

    async fn match_standing_calls(&self, wanted: &[CallSpec]) -> Result<(), Error> {
        if !self.is_serving() {
            return Ok(());
        }
        let wanted: HashMap<Arc<str>, &CallSpec> =
            wanted.iter().map(|call| (call.id.clone().unwrap_or_default(), call)).collect();
        let (mut ending, mut unchanged, mut freed) = (Vec::new(), HashSet::new(), HashSet::new());
        for id in self.ids() {
            let locked = self.lock(&id).await;
            let Some(plan) = locked.entry.as_ref().map(|entry| &entry.plan) else { continue };
            let table = wanted.get(&id).copied();
            if plan.standing.as_deref() == table {
                unchanged.insert(id);
                continue;
            }
            freed.extend(plan.links().map(|link| (link.ports.side, link.ports.media, link.ports.floor)));
            // The file decides, so a table that gains or loses its controller starts the call anew.
            let had_controller = plan.controller.is_some() && !plan.merged_in;
            if table.is_none_or(|table| table.controller.is_some() != had_controller) {
                ending.push(id);
            }
        }
        let mut changed: Vec<_> = wanted.into_iter().filter(|(id, _)| !unchanged.contains(id)).collect();
        for (id, call) in &changed {
            self.rehearse(call, &freed).map_err(|error| error.of_standing_call(id))?;
        }

        for id in ending {
            self.end_call(&id, "configuration").await?;
        }
        // Those with fixed ports go first, so that no other is given them.
        changed.sort_by_key(|(id, call)| (call.legs().all(|(.., leg)| leg.relay.is_none()), id.clone()));
        for (id, call) in changed {
            self.put(&id, call.clone(), true).await.map_err(|error| error.of_standing_call(&id))?;
        }
        Ok(())
    }

    /// Whether a standing call would be taken, once the `freed` sets of ports are free.
    fn rehearse(&self, call: &CallSpec, freed: &HashSet<(Side, u16, u16)>) -> Result<(), Error> {
        self.config.check_call(call)?;
        for (_, kind, leg) in call.legs() {
            let side = Side::from(kind);
            if let Some((media, floor)) = leg.relay.as_ref().map(|fixed| (fixed.media.port(), fixed.floor.port()))
                && !freed.contains(&(side, media, floor))
            {
                self.pools[side as usize].try_fixed(media, floor)?;
            }
        }
        Ok(())
    }

    /// Ends the calls that the signalling plane has forgotten, for as long as it is polled.
    pub(super) async fn reap(&self) -> ! {
        let patience = Duration::from_secs(self.config.limits.idle_call_seconds.into());
        loop {
            if patience.is_zero() {
                std::future::pending::<()>().await;
            }
            sleep(REAP_INTERVAL.min(patience / 4)).await;
            for worker in &self.workers {
                for id in worker.ask(move |worker| worker.silent_for(patience)).await {
                    let mut locked = self.lock(&id).await;
                    let Some(entry) = locked.entry.as_ref().filter(|entry| entry.plan.standing.is_none()) else {
                        continue;
                    };
                    if entry.home.run(move |call, _| call.is_silent_for(patience)).await
                        && let Err(cause) = locked.end("idle").await
                    {
                        warn!(call = &*id, %cause, "cannot end an idle call");
                    }
                }
            }
        }
    }

    /// Starts a drain that ends all calls after this long, or with `None` calls it off.
    pub fn drain(&self, grace: Option<Duration>) -> DrainStatus {
        self.drain_deadline.send_replace(grace.map(|grace| Instant::now() + grace));
        self.metrics.draining.set(grace.is_some().into());
        info!(
            seconds = grace.map(|grace| grace.as_secs()),
            "{}",
            if grace.is_some() { "draining" } else { "not draining" }
        );
        self.drain_status()
    }

    pub fn drain_status(&self) -> DrainStatus {
        let left = self.drain_deadline.borrow().map(|at| at.saturating_duration_since(Instant::now()));
        DrainStatus {
            draining: left.is_some(),
            calls: self.calls.len(),
            seconds_left: left.map(|left| left.as_secs_f64().ceil() as u64),
        }
    }

    /// Returns when a drain has seen the last call end.
    pub async fn drained(&self) {
        let mut deadline = self.drain_deadline.subscribe();
        while !deadline
            .wait_for(Option::is_some)
            .await
            .is_ok_and(|at| self.calls.is_empty() || *at <= Some(Instant::now()))
        {
            sleep(DRAIN_POLL).await;
        }
        for id in self.ids() {
            if let Err(cause) = self.end_call(&id, "drain").await {
                warn!(call = &*id, %cause, "cannot end a call");
            }
        }
    }
}
