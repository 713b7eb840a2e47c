//! A node's calls: finding one, showing it, and beginning a [`Change`] to it.

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::broadcast;

use super::change::{Author, Change};
use super::error::Error;
use super::facilities::Facilities;
use super::invitations::Invitations;
use super::notices::ChangedCalls;
use super::readiness::Readiness;
use super::registry::{Locked, Registry};
use super::unsaved::Unsaved;
use super::view::{self, Page};
use crate::session::CallBody;
use crate::store::{Latch, Owner};
use crate::worker::TracedPacket;

pub struct Calls {
    pub changed: ChangedCalls,
    pub(super) facilities: Arc<Facilities>,
    pub(super) readiness: Arc<Readiness>,
    pub(super) registry: Registry,
    pub(super) invitations: Invitations,
    pub(super) unsaved: Unsaved,
    /// The calls whose trace somebody may be reading.
    traced: DashMap<Arc<str>, broadcast::WeakSender<TracedPacket>>,
}

impl Calls {
    pub(super) fn new(facilities: Arc<Facilities>, readiness: Arc<Readiness>) -> Self {
        Self {
            changed: ChangedCalls::default(),
            unsaved: Unsaved::new(facilities.store.clone()),
            facilities,
            readiness,
            registry: Registry::default(),
            traced: DashMap::new(),
            invitations: Invitations::default(),
        }
    }

    /// Waits for the right to change a call, which need not exist.
    pub async fn change(&self, id: &str) -> Result<Change<'_>, Error> {
        Ok(Change::new(self, self.lock(id).await?))
    }

    /// Waits until nobody changes a call, on a node that serves.
    pub(super) async fn lock(&self, id: &str) -> Result<Locked<'_>, Error> {
        let locked = self.registry.lock(id).await;
        match self.readiness.why_not_serving() {
            Some(why) => Err(Error::Unavailable(why.into())),
            None => Ok(locked),
        }
    }

    /// Refuses a request about a call, or with `None` about all of them, that another node has to answer.
    pub async fn check_owner(&self, call: Option<&str>) -> Result<(), Error> {
        let store = &self.facilities.store;
        if let Some(call) = call
            && !self.registry.knows(call)
            && let Some(owner) = store.owner(call, false).await
        {
            return Err(Error::elsewhere(owner));
        }
        let Some(why) = self.readiness.why_not_serving() else {
            return Ok(());
        };
        // With the address, a redirect to the pair could lead back here.
        let has_address = self.readiness.has_address();
        match store.own_pair().await {
            Some(
                pair @ Owner {
                    api_url: Some(_), ..
                },
            ) if !has_address => Err(Error::elsewhere(pair)),
            _ => Err(Error::Unavailable(why.into())),
        }
    }

    pub fn ids(&self) -> Vec<Arc<str>> {
        self.registry.ids()
    }

    pub async fn show(&self, id: &str) -> Result<CallBody, Error> {
        Ok(view::call(id, self.lock(id).await?.existing()?).await)
    }

    pub async fn list(&self, only: Option<&str>, after: Option<&str>, limit: usize) -> Page {
        view::page(&self.registry, only, after, limit).await
    }

    /// Follows one call's packets, until it ends.
    pub async fn trace(&self, id: &str) -> Result<broadcast::Receiver<TracedPacket>, Error> {
        let mut locked = self.lock(id).await?;
        let (reader, readers) = locked
            .existing()?
            .handle
            .run(|call, _| call.tap.subscribe())
            .await;
        self.traced.retain(|_, readers| readers.strong_count() > 0);
        self.traced.insert(locked.id.clone(), readers);
        Ok(reader)
    }

    pub fn is_any_traced(&self) -> bool {
        !self.traced.is_empty()
    }

    /// Those who follow a call's packets, if any do.
    pub fn readers_of(&self, id: &str) -> Option<broadcast::Sender<TracedPacket>> {
        let readers = self
            .traced
            .get(id)?
            .upgrade()
            .filter(|readers| readers.receiver_count() > 0);
        if readers.is_none() {
            self.traced.remove(id);
        }
        readers
    }

    pub async fn end(&self, id: &str, reason: &'static str) -> Result<(), Error> {
        self.change(id).await?.end(reason, Author::Operator).await
    }

    pub(super) async fn forget_stranded(&self, id: &Arc<str>) {
        if let Some((_, stranded)) = self.registry.stranded.remove(id) {
            let latched = stranded.stored.latches.iter().map(Latch::owner).collect();
            self.facilities.store.forget_floor(id, latched).await;
        }
    }
}
