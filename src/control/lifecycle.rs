//! Calls that the node itself ends: forgotten ones, and all of them in a drain.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};
use utoipa::ToSchema;

use super::Node;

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
