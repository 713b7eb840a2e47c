//! Ends the calls that the signalling plane has forgotten.

use std::time::Duration;

use tokio::time::sleep;
use tracing::warn;

use super::calls::Calls;
use super::change::{Author, Change};

const INTERVAL: Duration = Duration::from_secs(1);

pub async fn end_idle_calls(calls: &Calls) -> ! {
    let mut has_warned = false;
    loop {
        sleep(INTERVAL).await;
        for worker in &calls.facilities.workers {
            for id in worker.ask(|worker| worker.idle_calls()).await {
                let locked = calls.registry.lock(&id).await;
                let Some(entry) = locked
                    .entry
                    .as_ref()
                    .filter(|_| calls.readiness.is_serving())
                else {
                    continue;
                };
                if !entry.handle.run(|call, step| call.is_idle(step.now)).await {
                    continue;
                }
                let outcome = Change::new(calls, locked)
                    .end("idle", Author::Operator)
                    .await;
                let had_warned = std::mem::replace(&mut has_warned, outcome.is_err());
                // A store that refuses one refuses all, so the others wait for the next round.
                if let Err(cause) = outcome {
                    (!had_warned).then(|| warn!(call = &*id, %cause, "cannot end an idle call"));
                    break;
                }
            }
        }
    }
}
