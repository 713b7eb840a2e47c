//! When a node serves: a single one always, and one of a pair while it holds the floating address.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::{Error, Node};
use crate::store::{Fault, Owner, Status};

/// How long a node that gets the address waits for the other's last write, and how often it looks.
const HANDOVER: Duration = Duration::from_millis(300);
const HANDOVER_POLL: Duration = Duration::from_millis(5);
/// How often a node that holds the address and cannot serve tries again.
const RETRY: Duration = Duration::from_millis(100);

impl Node {
    /// Starts to serve, unless it is a standby. Then [`Self::run`] does so when the time comes.
    pub async fn begin(&self) -> Result<(), Error> {
        if !self.store.is_shared() {
            self.take_over(true).await?;
            let has_stored_calls = !self.calls.is_empty() || !self.stranded.is_empty();
            let mut failures = self.start_standing_calls().await;
            // A standing call that fails is no reason to keep those down that were running.
            if !has_stored_calls && !failures.is_empty() {
                return Err(failures.remove(0));
            }
            report(&failures);
            return Ok(());
        }
        if *self.address.borrow() {
            self.try_to_serve(Some(Instant::now())).await;
        }
        Ok(())
    }

    /// Does all that a node does by itself, for as long as it is polled.
    pub async fn run(&self) -> ! {
        tokio::select! {
            never = self.follow_address() => never,
            never = self.keep_up() => never,
            never = self.reap() => never,
        }
    }

    async fn follow_address(&self) -> ! {
        let mut address = self.address.clone();
        // A node that was deposed while it held the address waits for the other to let go, or they would take turns.
        let mut may_depose = true;
        loop {
            if self.is_serving() {
                may_depose = tokio::select! {
                    () = until(&mut address, false) => true,
                    () = self.store.overtaken() => false,
                };
                warn!(cause = if may_depose { "the address has gone" } else { "overtaken" }, "standing by");
                self.stand_down().await;
            }
            may_depose |= !*address.borrow();
            until(&mut address, true).await;
            if !self.try_to_serve(may_depose.then(Instant::now)).await {
                sleep(RETRY).await;
            }
        }
    }

    /// With the time at which the address came, it takes over from a node that does not hand over.
    async fn try_to_serve(&self, gained: Option<Instant>) -> bool {
        loop {
            match self.take_over(gained.is_some_and(|at| at.elapsed() >= HANDOVER)).await {
                Ok(()) => break,
                Err(Fault::Deposed) if gained.is_some() && *self.address.borrow() => sleep(HANDOVER_POLL).await,
                // The store has logged its trouble.
                Err(_) => return false,
            }
        }
        report(&self.start_standing_calls().await);
        true
    }

    async fn take_over(&self, force: bool) -> Result<(), Fault> {
        let (_changing, began) = (self.standing_calls.lock().await, Instant::now());
        self.restore(self.store.take_over(force).await?).await;
        self.set_serving(true);
        info!(calls = self.calls.len(), milliseconds = began.elapsed().as_millis() as u64, "serving");
        Ok(())
    }

    /// Stops serving, and leaves the calls in the store.
    pub async fn stand_down(&self) {
        let _changing = self.standing_calls.lock().await;
        if self.is_serving() {
            self.set_serving(false);
            self.suspend().await;
        }
    }

    fn set_serving(&self, serves: bool) {
        self.serving.store(serves, Relaxed);
        self.metrics.serving.set(serves.into());
    }

    pub fn is_serving(&self) -> bool {
        self.serving.load(Relaxed)
    }

    /// Why the node would not serve even with the address, if so.
    pub fn unfitness(&self) -> Option<&'static str> {
        (self.store.status() == Status::Cold).then_some("this node has not been able to read its calls from Redis")
    }

    /// Why the node takes no new calls, if it does not.
    pub fn unreadiness(&self) -> Option<&'static str> {
        self.why_not_serving().or(self.drain_deadline.borrow().map(|_| "this relay is draining"))
    }

    pub(super) fn why_not_serving(&self) -> Option<&'static str> {
        let idle = if self.store.is_shared() { "this node is a standby" } else { "this relay is stopping" };
        (!self.is_serving()).then(|| self.unfitness().unwrap_or(idle))
    }

    /// Refuses a request about a call, or with `None` about all of them, that another node has to answer.
    pub async fn check_owner(&self, call: Option<&str>) -> Result<(), Error> {
        if let Some(call) = call.filter(|&call| !self.calls.contains_key(call) && !self.stranded.contains_key(call))
            && let Some(owner) = self.store.owner(call, false).await
        {
            return Err(Error::elsewhere(owner));
        }
        let Some(why) = self.why_not_serving() else { return Ok(()) };
        // With the address, a redirect to the pair could lead back here.
        let has_address = *self.address.borrow();
        match self.store.own_pair().await {
            Some(pair @ Owner { api_url: Some(_), .. }) if !has_address => Err(Error::elsewhere(pair)),
            _ => Err(Error::Unavailable(why.into())),
        }
    }
}

fn report(failures: &[Error]) {
    failures.iter().for_each(|cause| error!(%cause, "cannot start a standing call; SIGHUP tries again"));
}

async fn until(address: &mut watch::Receiver<bool>, held: bool) {
    if address.wait_for(|now| *now == held).await.is_err() {
        std::future::pending().await
    }
}
