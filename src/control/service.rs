//! When a node serves: a single one always, and one of a pair while it holds the floating addresses.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tracing::{error, info, warn};

use super::calls::Calls;
use super::change::Author;
use super::configurations::Configurations;
use super::error::Error;
use super::facilities::Facilities;
use super::groups::Groups;
use super::standby::Standby;
use super::standing::PlannedChange;
use super::{restore, standing};
use crate::session::{CallBody, GroupBody, Profiles};
use crate::store::{Changes, Fault, Saved};

/// How long a node that gets the address waits for the other's last write, and how often it looks.
const HANDOVER: Duration = Duration::from_millis(300);
const HANDOVER_POLL: Duration = Duration::from_millis(5);
/// How often a standby looks for calls that have changed, and a node that cannot serve with the address tries again.
const RETRY: Duration = Duration::from_millis(100);
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Service {
    calls: Arc<Calls>,
    groups: Arc<Groups>,
    /// The lock also keeps a reload, a takeover and a stand-down apart.
    standing_calls: Mutex<StandingCalls>,
}

/// What a configuration sets up by itself.
#[derive(Default)]
pub struct Declared {
    pub calls: Vec<CallBody>,
    pub groups: Vec<GroupBody>,
}

#[derive(Default)]
struct StandingCalls {
    /// As this node's configuration has them.
    wanted: Declared,
    applied: Configurations,
    /// The pair has gone on to a newer configuration than this node's.
    is_outdated: bool,
}

impl Service {
    pub(super) fn new(calls: Arc<Calls>, groups: Arc<Groups>, declared: Declared) -> Self {
        Self {
            calls,
            groups,
            standing_calls: Mutex::new(StandingCalls {
                wanted: declared,
                ..StandingCalls::default()
            }),
        }
    }

    /// Starts to serve, unless it is a standby. Then [`Self::follow_address`] does so when the time comes.
    pub async fn begin(&self) -> Result<(), Error> {
        let Calls {
            facilities,
            readiness,
            registry,
            ..
        } = &*self.calls;
        if !facilities.store.is_shared() {
            self.take_over(true, &mut Standby::default()).await?;
            let has_stored_calls = registry.len() + registry.stranded.len() > 0;
            let mut failures = self.start_standing_calls().await;
            // A standing call that fails is no reason to keep those down that were running.
            if !has_stored_calls && !failures.is_empty() {
                return Err(failures.remove(0));
            }
            report(&failures);
        } else if readiness.has_address() {
            self.try_to_serve(Some(Instant::now()), Standby::default())
                .await;
        }
        Ok(())
    }

    pub(super) async fn follow_address(&self) -> ! {
        let Calls {
            facilities,
            readiness,
            ..
        } = &*self.calls;
        if !facilities.store.is_shared() {
            loop {
                self.until_address(false).await;
                let address = readiness.lost_address().map(tracing::field::display);
                error!(address, "this machine has lost an address of the relay's");
                self.until_address(true).await;
                info!("the relay's addresses are back");
            }
        }
        // A node that was deposed while it held the address waits for the other to let go, or they would take turns.
        let mut may_depose = true;
        loop {
            if readiness.is_serving() {
                may_depose = tokio::select! {
                    () = self.until_address(false) => true,
                    () = facilities.store.overtaken() => false,
                };
                warn!(
                    cause = if may_depose {
                        "the address has gone"
                    } else {
                        "overtaken"
                    },
                    "standing by"
                );
                self.stand_down().await;
            }
            may_depose |= !readiness.has_address();
            let standby = self.stand_by().await;
            if !self
                .try_to_serve(may_depose.then(Instant::now), standby)
                .await
            {
                sleep(RETRY).await;
            }
        }
    }

    /// Keeps the pair's calls prepared until the addresses come.
    async fn stand_by(&self) -> Standby {
        let (
            mut standby,
            Calls {
                facilities,
                readiness,
                ..
            },
        ) = (Standby::default(), &*self.calls);
        if !readiness.has_address() {
            info!(addresses = ?facilities.config.floating_addresses(), "waiting for the floating addresses");
            facilities.store.count_all_as_changed().await;
        }
        while !readiness.has_address() {
            if !standby.catch_up(facilities).await {
                let _ = timeout(RETRY, self.until_address(true)).await;
            }
        }
        standby
    }

    async fn until_address(&self, is_held: bool) {
        if self
            .calls
            .readiness
            .address
            .clone()
            .wait_for(|now| *now == is_held)
            .await
            .is_err()
        {
            std::future::pending().await
        }
    }

    /// With the time at which the address came, it takes over from a node that does not hand over.
    async fn try_to_serve(&self, gained: Option<Instant>, mut standby: Standby) -> bool {
        while let Err(fault) = self
            .take_over(
                gained.is_some_and(|at| at.elapsed() >= HANDOVER),
                &mut standby,
            )
            .await
        {
            sleep(HANDOVER_POLL).await;
            // The store has logged any other trouble.
            if fault != Fault::Deposed || gained.is_none() || !self.calls.readiness.has_address() {
                standby.keep_only(&Default::default()).await;
                return false;
            }
        }
        report(&self.start_standing_calls().await);
        true
    }

    async fn take_over(&self, force: bool, standby: &mut Standby) -> Result<(), Fault> {
        let (mut standing, began) = (self.standing_calls.lock().await, Instant::now());
        let mut contents = self
            .calls
            .facilities
            .store
            .take_over(force, standby.ids())
            .await?;
        standing.applied = Configurations(std::mem::take(&mut contents.configurations));
        let groups = std::mem::take(&mut contents.groups);
        restore::restore(&self.calls, contents, std::mem::take(standby)).await;
        self.calls.readiness.set_serving(true);
        let is_current = !standing.applied.have_replaced(&standing.wanted);
        self.groups
            .take_over(groups, is_current.then_some(&standing.wanted.groups))
            .await;
        info!(
            calls = self.calls.registry.len(),
            milliseconds = began.elapsed().as_millis() as u64,
            "serving"
        );
        Ok(())
    }

    /// Stops serving, and leaves the calls in the store.
    pub async fn stand_down(&self) {
        let _changing = self.standing_calls.lock().await;
        if self.calls.readiness.is_serving() {
            self.groups.stand_down();
            self.calls.readiness.set_serving(false);
            restore::suspend(&self.calls).await;
        }
    }

    /// Applies a configuration that was read again: see [`standing::bring_in_line`]. A standby only notes it, for when
    /// it takes over.
    pub async fn reload(&self, wanted: Declared, profiles: &Profiles) -> Result<Vec<Error>, Error> {
        let mut standing = self.standing_calls.lock().await;
        let facilities = &self.calls.facilities;
        // The file may have other partners than the running SIP side.
        facilities
            .config
            .check_groups(&wanted.groups, &wanted.calls, profiles)?;
        let failures = standing::bring_in_line(&self.calls, &wanted.calls, true).await?;
        facilities.profiles.send_replace(profiles.clone());
        self.groups.reload(&wanted.groups).await;
        if self.calls.readiness.is_serving() {
            standing
                .applied
                .note(&wanted, &self.calls.facilities.store)
                .await;
        }
        (standing.wanted, standing.is_outdated) = (wanted, false);
        Ok(failures)
    }

    /// What [`Self::reload`] would do to the calls.
    pub async fn preview(&self, wanted: &[CallBody]) -> Result<Vec<PlannedChange>, Error> {
        let _unchanging = self.standing_calls.lock().await;
        match self.calls.readiness.why_not_serving() {
            Some(why) => Err(Error::Unavailable(why.into())),
            None => standing::preview(&self.calls, wanted).await,
        }
    }

    /// Starts as many as it can, and says why the others failed.
    async fn start_standing_calls(&self) -> Vec<Error> {
        let mut standing = self.standing_calls.lock().await;
        let StandingCalls {
            wanted,
            applied,
            is_outdated,
        } = &mut *standing;
        *is_outdated = applied.have_replaced(wanted);
        if *is_outdated {
            warn!(
                "the pair has had a newer configuration, so its standing calls and groups stay as they are; SIGHUP applies this node's"
            );
            return Vec::new();
        }
        applied.note(wanted, &self.calls.facilities.store).await;
        standing::bring_in_line(&self.calls, &wanted.calls, false)
            .await
            .unwrap_or_else(|error| vec![error])
    }

    /// Keeps SRTCP indices reserved ahead and tries stranded calls again, for as long as it is polled.
    pub(super) async fn maintain(&self) -> ! {
        loop {
            sleep(MAINTENANCE_INTERVAL).await;
            let standing = self.standing_calls.lock().await;
            let wanted = if standing.is_outdated {
                &[][..]
            } else {
                &standing.wanted.calls
            };
            standing::count_missing(&self.calls, wanted);
            if self.calls.readiness.is_serving() {
                reserve_indices(&self.calls.facilities).await;
                let stranded = self.calls.registry.stranded.len();
                restore::retry_stranded(&self.calls).await;
                if self.calls.registry.stranded.len() < stranded && !standing.is_outdated {
                    // The table of a call that has come back may have been edited meanwhile.
                    let outcome = standing::bring_in_line(&self.calls, wanted, false).await;
                    report(&outcome.unwrap_or_else(|error| vec![error]));
                }
                store_unsaved(&self.calls).await;
            }
        }
    }
}

async fn store_unsaved(calls: &Calls) {
    for id in calls.unsaved.calls() {
        let _locked = calls.registry.lock(&id).await;
        // A store that refuses one refuses all, and has logged why.
        if calls
            .unsaved
            .commit(&id, Changes::default(), Author::Operator)
            .await
            .is_err()
        {
            return;
        }
    }
}

async fn reserve_indices(Facilities { store, indices, .. }: &Facilities) {
    // Peers that have heard the other node would take our lower indices for replays.
    store
        .indices_used_elsewhere()
        .await
        .iter()
        .for_each(|used| indices.skip(used));
    if indices.needs_renewal() {
        let (reservation, mut changes) = (indices.propose(), Changes::default());
        changes.indices(&reservation);
        if store.commit(changes).await == Ok(Saved::Now) {
            indices.confirm(&reservation);
        }
    }
}

fn report(failures: &[Error]) {
    failures
        .iter()
        .for_each(|cause| error!(%cause, "cannot start a standing call; SIGHUP tries again"));
}
