//! What the signalling plane can do with calls. Each change is checked and prepared in full, and then stored, before
//! anything is touched. So one that is refused changes nothing. A caller must let each run to its end.

use std::sync::Arc;

use tokio::sync::broadcast;
use tracing::info;

use super::call::PlacedCall;
use super::error::Error;
use super::facilities::Facilities;
use super::readiness::Readiness;
use super::records;
use super::registry::{Entry, Locked, Registry};
use super::tag::Precondition;
use super::view::{self, Page};
use crate::floor::{Event, Role};
use crate::session::{
    CallBody, Edited, Invalid, LegBody, LegKind, Patch, SdpType, carry_over, check_id,
};
use crate::store::{CallRecord, Changes, Latch, Owner};
use crate::wire::floor_request::CurrentSpeaker;
use crate::worker::{CallEvent, TracedPacket};

pub struct Calls {
    pub(super) facilities: Arc<Facilities>,
    pub(super) readiness: Arc<Readiness>,
    pub(super) registry: Registry,
}

impl Calls {
    pub(super) fn new(facilities: Arc<Facilities>, readiness: Arc<Readiness>) -> Self {
        Self {
            facilities,
            readiness,
            registry: Registry::default(),
        }
    }

    /// Waits for the right to change a call, on a node that serves.
    pub(super) async fn lock(&self, id: &str) -> Result<Locked<'_>, Error> {
        let locked = self.registry.lock(id).await;
        self.readiness
            .why_not_serving()
            .map_or(Ok(locked), |why| Err(Error::Unavailable(why.into())))
    }

    /// Refuses a request about a call, or with `None` about all of them, that another node has to answer.
    pub async fn check_owner(&self, call: Option<&str>) -> Result<(), Error> {
        let store = &self.facilities.store;
        if let Some(call) = call.filter(|&call| !self.registry.knows(call))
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

    pub async fn show(&self, id: &str) -> Result<CallBody, Error> {
        Ok(view::call(id, self.lock(id).await?.existing()?).await)
    }

    pub async fn list(&self, after: Option<&str>, limit: usize) -> Page {
        view::page(&self.registry, after, limit).await
    }

    pub async fn current_speakers(&self, id: &str) -> Result<Vec<CurrentSpeaker>, Error> {
        Ok(self
            .lock(id)
            .await?
            .existing()?
            .handle
            .run(|call, step| call.floor().view(step.now).current_speakers)
            .await)
    }

    /// Follows one call's packets, until it ends.
    pub async fn trace(&self, id: &str) -> Result<broadcast::Receiver<TracedPacket>, Error> {
        Ok(self
            .lock(id)
            .await?
            .existing()?
            .handle
            .run(|call, _| call.tap.subscribe())
            .await)
    }

    /// Creates a call or brings it in line with `spec`. Says whether it is new, and shows it.
    pub async fn put(
        &self,
        id: &str,
        mut spec: CallBody,
        condition: &Precondition,
    ) -> Result<(bool, CallBody), Error> {
        self.facilities.profiles.borrow().apply_to_call(&mut spec)?;
        self.check(id, &spec)?;
        let mut locked = self.lock(id).await?;
        locked.check(condition)?;
        let (id, is_new) = (locked.id.clone(), locked.entry.is_none());
        match locked.entry.as_mut() {
            Some(entry) => self.replace(&id, entry, spec, None).await?,
            None => *locked.entry = Some(self.create(&id, &spec, None).await?),
        }
        Ok((is_new, view::call(&id, locked.existing()?).await))
    }

    /// Changes the keys that a patch names, and shows the call.
    pub async fn patch(
        &self,
        id: &str,
        patch: &Patch,
        condition: &Precondition,
    ) -> Result<CallBody, Error> {
        let mut locked = self.lock(id).await?;
        let (id, entry) = (locked.id.clone(), locked.existing_if(condition)?);
        let mut earlier = entry
            .call
            .with_legs(|placed| placed.setup.spec().without_secrets());
        // A patch can only replace the list as a whole, so it need not see it.
        let participants = std::mem::take(&mut earlier.participants);
        let mut spec = patch.apply(&earlier)?;
        self.facilities
            .profiles
            .borrow()
            .apply_to_new_in_call(&mut spec, &earlier)?;
        if !patch.names("participants") {
            spec.participants = participants;
        }
        self.check(&id, &spec)?;
        self.update(&id, entry, &spec, None, true).await?;
        Ok(view::call(&id, entry).await)
    }

    /// Creates a standing call, or applies what has changed in its table.
    pub(super) async fn put_standing(&self, id: &str, table: &CallBody) -> Result<(), Error> {
        self.check(id, table)?;
        let mut locked = self.lock(id).await?;
        let (id, standing) = (locked.id.clone(), Some(Arc::new(table.clone())));
        let Some(entry) = locked.entry.as_mut() else {
            *locked.entry = Some(self.create(&id, table, standing).await?);
            return Ok(());
        };
        let Some(before) = &entry.call.standing else {
            return self.replace(&id, entry, table.clone(), standing).await;
        };
        let Edited { call, changes } = carry_over(before, table, entry.call.spec());
        self.check(&id, &call)?;
        self.update(&id, entry, &call, standing, true).await?;
        info!(
            call = &*id,
            changes = changes.join("; "),
            "standing call edited"
        );
        Ok(())
    }

    fn check(&self, id: &str, spec: &CallBody) -> Result<(), Error> {
        check_id(id)?;
        Invalid::unless(
            spec.id.as_deref().is_none_or(|named| named == id),
            "id",
            "differs from the call in the path",
        )?;
        Ok(self.facilities.config.check_call(spec)?)
    }

    async fn create(
        &self,
        id: &Arc<str>,
        spec: &CallBody,
        standing: Option<Arc<CallBody>>,
    ) -> Result<Entry, Error> {
        let Self {
            facilities,
            readiness,
            registry,
        } = self;
        if let Some(why) = readiness.unreadiness().filter(|_| standing.is_none()) {
            return Err(Error::Unavailable(why.into()));
        }
        let most = facilities.config.limits.calls;
        if registry.len() > most as usize {
            return Err(Error::Unavailable(format!(
                "this relay has its {most} calls (limits.calls)"
            )));
        }
        let worker = facilities.least_loaded_worker();
        let role = if spec.controller.is_some() {
            Role::NonControlling
        } else {
            Role::Controlling
        };
        let call = PlacedCall {
            standing,
            ..PlacedCall::new(role).revised(spec, &facilities.supply(id, &worker))?
        };
        if let Some(owner) = facilities.store.owner(id, true).await {
            return Err(Error::elsewhere(owner));
        }
        let mut changes = self.stranded_deletion(id).unwrap_or_default();
        changes.append(records::changes(id, &call, None));
        facilities.store.commit(changes).await?;
        self.forget_stranded(id).await;
        let handle = worker
            .start(call.identity(id), facilities.setup(&call))
            .await;
        CallEvent::publish(&facilities.events, id, Event::CallCreated);
        Ok(Entry { call, handle })
    }

    /// A whole body may be a repeat from before a merge, and then does not undo that.
    async fn replace(
        &self,
        id: &Arc<str>,
        entry: &mut Entry,
        mut spec: CallBody,
        standing: Option<Arc<CallBody>>,
    ) -> Result<(), Error> {
        let call = &entry.call;
        let keeps_merged = match &spec.controller {
            None => call.merged_in,
            Some(named) => call
                .superseded
                .as_ref()
                .is_some_and(|old| old.is_same_peer_as(named)),
        };
        if keeps_merged {
            spec.controller = call
                .legs
                .controller()
                .map(|controller| controller.setup.spec().into());
            if let Some(controller) = &spec.controller {
                spec.check_with_controller(controller)?;
            }
        }
        self.update(id, entry, &spec, standing, keeps_merged).await
    }

    async fn update(
        &self,
        id: &Arc<str>,
        Entry { call, handle }: &mut Entry,
        spec: &CallBody,
        standing: Option<Arc<CallBody>>,
        keeps_merged: bool,
    ) -> Result<(), Error> {
        if spec.controller.is_some() && call.legs.controller().is_none() {
            return Err(Error::Conflict(
                "controller: the call is controlling, and only a merge changes that".into(),
            ));
        }
        if spec.controller.is_none()
            && handle.run(|call, _| call.floor().status().role).await == Role::NonControlling
        {
            return Err(Error::Conflict(
                "controller: the call is non-controlling, and only a split changes that".into(),
            ));
        }
        let mut next = call.revised(spec, &self.facilities.supply(id, handle.worker()))?;
        if keeps_merged && spec.controller.is_some() {
            (next.merged_in, next.superseded) = (call.merged_in, call.superseded.clone());
        }
        next.standing = standing.or(next.standing);
        self.facilities
            .store
            .commit(records::changes(id, &next, Some(call)))
            .await?;
        // The legs that go are freed here, and not on the worker.
        let (setup, _earlier) = (self.facilities.setup(&next), std::mem::replace(call, next));
        handle.run(|call, step| call.set_up(setup, step)).await;
        Ok(())
    }

    pub async fn end(&self, id: &str, reason: &'static str) -> Result<(), Error> {
        self.end_locked(&mut self.lock(id).await?, reason).await
    }

    pub async fn delete(&self, id: &str, condition: &Precondition) -> Result<(), Error> {
        let mut locked = self.lock(id).await?;
        if self.registry.stranded.contains_key(id) || locked.entry.is_some() {
            locked.check(condition)?;
        }
        self.end_locked(&mut locked, "deleted").await
    }

    pub(super) async fn end_locked(
        &self,
        locked: &mut Locked<'_>,
        reason: &'static str,
    ) -> Result<(), Error> {
        let (id, store) = (locked.id.clone(), &self.facilities.store);
        let changes = match self.stranded_deletion(&id) {
            Some(changes) => changes,
            None => records::deletion(
                &id,
                locked.existing()?.call.legs.iter().map(|placed| placed.leg),
            ),
        };
        store.commit(changes).await?;
        self.forget_stranded(&id).await;
        if let Some(entry) = locked.entry.take() {
            store.forget_floor(&id, entry.handle.end().await).await;
        }
        CallEvent::publish(&self.facilities.events, &id, Event::CallEnded { reason });
        Ok(())
    }

    /// What deletes the stranded call of this name, if there is one.
    fn stranded_deletion(&self, id: &str) -> Option<Changes> {
        Some(records::deletion(
            id,
            self.registry
                .stranded
                .get(id)?
                .stored
                .legs
                .iter()
                .map(|(leg, _)| *leg),
        ))
    }

    async fn forget_stranded(&self, id: &Arc<str>) {
        if let Some((_, stranded)) = self.registry.stranded.remove(id) {
            self.facilities
                .store
                .forget_floor(
                    id,
                    stranded.stored.latches.iter().map(Latch::owner).collect(),
                )
                .await;
        }
    }

    /// Turns a call controlling, if it is not yet.
    pub async fn split(&self, id: &str, condition: &Precondition) -> Result<CallBody, Error> {
        let mut locked = self.lock(id).await?;
        let entry = locked.existing_if(condition)?;
        let (order, mut changes) = (entry.call.next_order(Role::Controlling), Changes::default());
        changes.call(
            id,
            Some(&CallRecord {
                order,
                ..records::of_call(&entry.call)
            }),
        );
        self.facilities.store.commit(changes).await?;
        entry.call.order = order;
        entry
            .handle
            .run(move |call, step| call.split(order, step))
            .await;
        Ok(view::call(id, entry).await)
    }

    /// Turns a call non-controlling, under this controller or else under its last one.
    pub async fn merge(
        &self,
        id: &str,
        mut controller: Option<LegBody>,
        condition: &Precondition,
    ) -> Result<CallBody, Error> {
        let apply = |leg| {
            self.facilities
                .profiles
                .borrow()
                .apply(leg, LegKind::Controller)
        };
        controller
            .iter_mut()
            .try_for_each(apply)
            .map_err(|invalid| invalid.within("controller"))?;
        let mut locked = self.lock(id).await?;
        let id = locked.id.clone();
        let Entry { call, handle } = locked.existing_if(condition)?;
        let last = call
            .legs
            .controller()
            .map(|controller| controller.setup.spec());
        let spec = controller.or_else(|| last.clone());
        let spec = spec.ok_or_else(|| {
            Error::Conflict("controller: the call has never had one, so name it".into())
        })?;
        self.facilities
            .config
            .check_leg(&spec, LegKind::Controller)
            .map_err(|invalid| invalid.within("controller"))?;

        call.policy.check_with_controller(&spec)?;

        let answers_us = spec.sdp_type == Some(SdpType::Answer);
        let is_another = !answers_us
            && last
                .as_ref()
                .is_some_and(|last| !last.is_same_peer_as(&spec));
        if is_another
            && handle.run(|call, _| call.floor().status().role).await == Role::NonControlling
        {
            return Err(Error::Conflict(
                "controller: the call has another one; split it first".into(),
            ));
        }
        let supply = self.facilities.supply(&id, handle.worker());
        let placed = call
            .legs
            .prepare(LegKind::Controller, &spec, &call.policy, &supply)
            .map_err(|error| error.within("controller"))?;
        let (order, merged_in) = (
            call.next_order(Role::NonControlling),
            call.merged_in || last.is_none(),
        );
        let replaced = last.filter(|_| is_another && !merged_in).map(|last| {
            LegBody {
                srtcp: None,
                ..last
            }
            .into()
        });
        let superseded = call
            .superseded
            .clone()
            .or(replaced)
            .filter(|old| !old.is_same_peer_as(&spec));
        let mut changes = Changes::default();
        changes.call(
            &id,
            Some(&CallRecord {
                order,
                merged_in,
                superseded: superseded.clone(),
                ..records::of_call(call)
            }),
        );
        changes.leg(&id, placed.leg, Some(&records::of_leg(&placed)));
        self.facilities.store.commit(changes).await?;
        (call.order, call.merged_in, call.superseded) = (order, merged_in, superseded);
        call.legs.put(placed);
        let setup = self.facilities.setup(call);
        handle
            .run(move |call, step| call.merge(setup, is_another, step))
            .await;
        Ok(view::call(&id, locked.existing()?).await)
    }
}
