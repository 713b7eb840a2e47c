//! Collects, once a second, what the workers only count or keep in their calls.

use std::time::Duration;

use tokio::time::sleep;

use super::facilities::Facilities;

const INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(facilities: &Facilities) -> ! {
    loop {
        sleep(INTERVAL).await;
        let mut waits = Vec::new();
        for worker in &facilities.workers {
            waits.extend(worker.ask(|worker| worker.sweep(false)).await);
        }
        facilities.metrics.set_longest_waits(&waits);
    }
}

impl Facilities {
    /// Hands the history all drops so far, so that a search finds them.
    pub async fn report_drops(&self) {
        for worker in &self.workers {
            worker.ask(|worker| worker.sweep(true)).await;
        }
    }
}
