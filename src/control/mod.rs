//! Makes and ends calls. None of it runs on a worker, so it does whatever can fail or be slow.
//!
//! Each call has two halves. Here it is a [`call::PlacedCall`]: what the signalling plane asked for, with the ports and
//! references that were chosen for it. Its running state belongs to one [`worker`](crate::worker), which is only ever
//! handed changes that cannot fail. A change is prepared, then stored, and only then made: see [`change`].
//! The commands that make one up are in [`draft`].

mod address;
mod call;
mod call_requests;
mod calls;
mod change;
mod chronicle;
mod configurations;
mod draft;
mod drain;
mod error;
mod facilities;
mod groups;
pub mod guests;
mod idle;
mod invitations;
mod kernel;
mod legs;
mod notices;
mod participant_requests;
mod promotions;
mod readiness;
mod records;
mod registry;
mod restore;
mod service;
mod standby;
mod standing;
mod tag;
pub mod trials;
mod unsaved;
mod upkeep;
mod view;

use std::sync::Arc;

pub use self::call_requests::CallRequests;
pub use self::calls::Calls;
pub use self::change::{Author, Change};
pub use self::draft::Draft;
use self::drain::Drain;
pub use self::drain::DrainStatus;
pub use self::error::Error;
pub use self::facilities::Facilities;
pub use self::groups::{GroupSet, Groups};
pub use self::legs::LegName;
pub use self::participant_requests::ParticipantRequests;
use self::readiness::Readiness;
pub use self::service::Declared;
use self::service::Service;
pub use self::standing::{Action, PlannedChange};
pub use self::tag::{Precondition, Tag};
pub use self::view::{Page, Summary};
use crate::config::Config;
use crate::metrics::Metrics;
use crate::store::Store;

/// A relay, without its HTTP interface. Dropping it stops its workers.
pub struct Node {
    pub facilities: Arc<Facilities>,
    pub readiness: Arc<Readiness>,
    pub calls: Arc<Calls>,
    pub groups: Arc<Groups>,
    pub service: Service,
}

impl Node {
    /// Starts the workers. The node has no calls until [`Service::begin`].
    ///
    /// It fails if a side's address is not one of this machine's, unless that may float between the nodes of a pair.
    pub fn start(
        mut config: Config,
        metrics: Arc<Metrics>,
        store: Store,
    ) -> Result<Arc<Self>, Error> {
        let declared = Declared {
            calls: std::mem::take(&mut config.calls),
            groups: std::mem::take(&mut config.groups),
        };
        let facilities = Arc::new(Facilities::start(config, metrics, store)?);
        let readiness = Arc::new(Readiness::new(&facilities)?);
        let calls = Arc::new(Calls::new(facilities.clone(), readiness.clone()));
        let groups = Arc::new(Groups::new(facilities.clone(), readiness.clone()));
        Ok(Arc::new(Self {
            service: Service::new(calls.clone(), groups.clone(), declared),
            groups,
            facilities,
            readiness,
            calls,
        }))
    }

    /// Does all that a node does by itself, for as long as it is polled.
    pub async fn run(&self) -> ! {
        tokio::select! {
            never = self.service.follow_address() => never,
            never = self.service.maintain() => never,
            never = invitations::end_unanswered(&self.calls) => never,
            never = promotions::follow(&self.calls) => never,
            never = upkeep::run(&self.facilities) => never,
            never = idle::end_idle_calls(&self.calls) => never,
        }
    }

    pub fn call<'a>(&'a self, id: &'a str) -> CallRequests<'a> {
        CallRequests {
            calls: &self.calls,
            id,
        }
    }

    pub fn drain(&self) -> Drain<'_> {
        Drain(&self.calls)
    }
}
