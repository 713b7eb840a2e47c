//! Retiring a node: it takes no new calls, and ends those that outlast a deadline.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};
use utoipa::ToSchema;

use super::calls::Calls;

const DRAIN_POLL: Duration = Duration::from_millis(100);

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

pub struct Drain<'a>(pub(super) &'a Calls);

impl Drain<'_> {
    /// Starts a drain that ends all calls after this long, or with `None` calls it off.
    pub fn set(&self, grace: Option<Duration>) -> DrainStatus {
        self.0
            .readiness
            .drain_deadline
            .send_replace(grace.map(|grace| Instant::now() + grace));
        self.0
            .facilities
            .metrics
            .draining
            .set(grace.is_some().into());
        info!(
            seconds = grace.map(|grace| grace.as_secs()),
            "{}",
            if grace.is_some() {
                "draining"
            } else {
                "not draining"
            }
        );
        self.status()
    }

    pub fn status(&self) -> DrainStatus {
        let left = self
            .0
            .readiness
            .drain_deadline
            .borrow()
            .map(|at| at.saturating_duration_since(Instant::now()));
        DrainStatus {
            draining: left.is_some(),
            calls: self.0.registry.len(),
            seconds_left: left.map(|left| left.as_secs_f64().ceil() as u64),
        }
    }

    /// Returns when a drain has seen the last call end.
    pub async fn finished(&self) {
        let mut deadline = self.0.readiness.drain_deadline.subscribe();
        while !deadline
            .wait_for(Option::is_some)
            .await
            .is_ok_and(|at| self.0.registry.len() == 0 || *at <= Some(Instant::now()))
        {
            sleep(DRAIN_POLL).await;
        }
        for id in self.0.registry.ids() {
            if let Err(cause) = self.0.end(&id, "drain").await {
                warn!(call = &*id, %cause, "cannot end a call");
            }
        }
    }
}
