//! The changes that the signalling plane can make. Each is checked and prepared in full, and then stored, before
//! anything is touched. So one that is refused changes nothing. A caller must let each run to its end.

use std::sync::Arc;

use super::call::PlacedCall;
use super::records::deletion;
use super::{Entry, Error, Locked, Node};
use crate::floor::{Event, Role};
use crate::session::{CallSpec, Invalid, LegKind, LegSpec, SdpType, check_id};
use crate::store::{CallRecord, Changes};
use crate::transport::placement::Supply;
use crate::worker::CallEvent;
use crate::worker::{Setup, WorkerHandle};

impl Node {
    /// Creates a call or brings it in line with `spec`. Says whether it is new, and shows it.
    pub async fn put_call(&self, id: &str, spec: CallSpec) -> Result<(bool, CallSpec), Error> {
        self.put(id, spec, false).await
    }

    pub(super) async fn put(&self, id: &str, mut spec: CallSpec, is_standing: bool) -> Result<(bool, CallSpec), Error> {
        let standing = is_standing.then(|| Arc::new(spec.clone()));
        check_id(id)?;
        Invalid::unless(spec.id.as_deref().is_none_or(|named| named == id), "id", "differs from the call in the path")?;
        self.config.check_call(&spec)?;
        let mut locked = self.lock(id).await;
        let id = locked.id.clone();
        let Some(entry) = locked.entry.as_mut() else {
            let entry = self.create(&locked, &spec, standing).await?;
            let entry = locked.entry.insert(entry);
            return Ok((true, entry.view(&id).await));
        };

        let keeps_merged = match &spec.controller {
            None => entry.plan.merged_in,
            Some(named) => entry.plan.superseded.as_ref().is_some_and(|old| old.is_same_peer_as(named)),
        };
        if keeps_merged {
            spec.controller = entry.plan.controller.as_ref().map(|link| link.spec.clone());
        }
        if spec.controller.is_some() && entry.plan.controller.is_none() {
            return Err(Error::Conflict("controller: the call is controlling, and only a merge changes that".into()));
        }
        if spec.controller.is_none() && entry.home.run(|call, _| call.floor().role()).await == Role::NonControlling {
            return Err(Error::Conflict(
                "controller: the call is non-controlling, and only a split changes that".into(),
            ));
        }
        let mut plan = entry.plan.revised(&spec, &self.supply(&id, entry.home.worker()))?;
        if keeps_merged {
            (plan.merged_in, plan.superseded) = (entry.plan.merged_in, entry.plan.superseded.clone());
        }
        plan.standing = standing.or_else(|| entry.plan.standing.clone());
        self.store.commit(plan.changes(&id, Some(&entry.plan))).await?;
        entry.plan = plan;
        let setup = self.setup(&entry.plan);
        entry.home.run(|call, step| call.set_up(setup, step)).await;
        Ok((false, entry.view(&id).await))
    }

    async fn create(
        &self,
        locked: &Locked<'_>,
        spec: &CallSpec,
        standing: Option<Arc<CallSpec>>,
    ) -> Result<Entry, Error> {
        let id = &locked.id;
        if let Some(why) = self.unreadiness().filter(|_| standing.is_none()) {
            return Err(Error::Unavailable(why.into()));
        }
        let most = self.config.limits.calls;
        if self.calls.len() > most as usize {
            return Err(Error::Unavailable(format!("this relay has its {most} calls (limits.calls)")));
        }
        let worker = self.least_loaded_worker().clone();
        let role = if spec.controller.is_some() { Role::NonControlling } else { Role::Controlling };
        let mut plan = PlacedCall::new(role).revised(spec, &self.supply(id, &worker))?;
        plan.standing = standing;
        if let Some(owner) = self.store.owner(id, true).await {
            return Err(Error::elsewhere(owner));
        }
        let mut changes = locked.stranded_deletion().unwrap_or_default();
        changes.append(plan.changes(id, None));
        self.store.commit(changes).await?;
        self.stranded.remove(id);
        let home = worker.start(id.clone(), plan.identity(), self.setup(&plan), None).await;
        CallEvent::publish(&self.events, id, Event::CallCreated);
        Ok(Entry { plan, home })
    }

    pub async fn end_call(&self, id: &str, reason: &'static str) -> Result<(), Error> {
        self.lock(id).await.end(reason).await
    }

    /// Adds a participant or updates it. Says whether it is new, and shows its leg.
    pub async fn put_participant(&self, id: &str, name: &str, mut spec: LegSpec) -> Result<(bool, LegSpec), Error> {
        let named = spec.id.get_or_insert_with(|| name.into());
        Invalid::unless(**named == *name, "id", "differs from the participant in the path")?;
        let mut locked = self.lock(id).await;
        let id = locked.id.clone();
        let entry = locked.existing()?;
        self.config.check_leg(&spec, LegKind::Participant)?;
        let is_new = !entry.plan.participants.contains_key(name);
        let most = self.config.limits.participants;
        if is_new && entry.plan.participants.len() >= most as usize {
            return Err(Error::Unavailable(format!("the call has its {most} participants (limits.participants)")));
        }
        let link = entry.plan.prepare(LegKind::Participant, &spec, &self.supply(&id, entry.home.worker()))?;
        if entry.plan.participants.get(name).is_none_or(|earlier| !Arc::ptr_eq(earlier, &link)) {
            let mut changes = Changes::default();
            changes.leg(&id, link.leg, Some(&link.record()));
            self.store.commit(changes).await?;
        }
        entry.plan.put(link.clone());
        let attached = link.clone();
        entry.home.run(|call, step| call.join(attached, step)).await;
        Ok((is_new, link.view()))
    }

    pub async fn remove_participant(&self, id: &str, name: &str) -> Result<(), Error> {
        let mut locked = self.lock(id).await;
        let entry = locked.existing()?;
        let link = entry.plan.participants.get(name);
        let leg = link.ok_or_else(|| Error::NotFound(format!("call {id:?} has no participant {name:?}")))?.leg;
        let mut changes = Changes::default();
        changes.leg(id, leg, None);
        self.store.commit(changes).await?;
        entry.plan.remove(name);
        entry.home.run(move |call, step| call.detach(leg, step)).await;
        Ok(())
    }

    /// Turns a call controlling, if it is not yet.
    pub async fn split(&self, id: &str) -> Result<CallSpec, Error> {
        let mut locked = self.lock(id).await;
        let entry = locked.existing()?;
        let (order, mut changes) = (entry.plan.next_order(Role::Controlling), Changes::default());
        changes.call(id, Some(&CallRecord { order, ..entry.plan.record() }));
        self.store.commit(changes).await?;
        entry.plan.order = order;
        entry.home.run(move |call, step| call.split(order, step)).await;
        Ok(entry.view(id).await)
    }

    /// Turns a call non-controlling, under this controller or else under its last one.
    pub async fn merge(&self, id: &str, controller: Option<LegSpec>) -> Result<CallSpec, Error> {
        let mut locked = self.lock(id).await;
        let id = locked.id.clone();
        let entry = locked.existing()?;
        let last = entry.plan.controller.clone();
        let spec = controller.or_else(|| last.as_ref().map(|link| link.spec.clone()));
        let spec = spec.ok_or_else(|| Error::Conflict("controller: the call has never had one, so name it".into()))?;
        self.config.check_leg(&spec, LegKind::Controller).map_err(|invalid| invalid.within("controller"))?;

        let answers_us = spec.sdp_type == Some(SdpType::Answer);
        let is_another = !answers_us && last.as_ref().is_some_and(|link| !link.spec.is_same_peer_as(&spec));
        if is_another && entry.home.run(|call, _| call.floor().role()).await == Role::NonControlling {
            return Err(Error::Conflict("controller: the call has another one; split it first".into()));
        }
        let supply = self.supply(&id, entry.home.worker());
        let link =
            entry.plan.prepare(LegKind::Controller, &spec, &supply).map_err(|error| error.within("controller"))?;
        let (order, merged_in) = (entry.plan.next_order(Role::NonControlling), entry.plan.merged_in || last.is_none());
        let replaced =
            last.filter(|_| is_another && !merged_in).map(|link| LegSpec { srtcp: None, ..link.spec.clone() });
        let superseded = entry.plan.superseded.clone().or(replaced).filter(|old| !old.is_same_peer_as(&spec));
        let mut changes = Changes::default();
        changes
            .call(&id, Some(&CallRecord { order, merged_in, superseded: superseded.clone(), ..entry.plan.record() }));
        changes.leg(&id, link.leg, Some(&link.record()));
        self.store.commit(changes).await?;
        (entry.plan.order, entry.plan.merged_in, entry.plan.superseded) = (order, merged_in, superseded);
        entry.plan.put(link);
        let setup = self.setup(&entry.plan);
        entry.home.run(move |call, step| call.merge(setup, is_another, step)).await;
        Ok(entry.view(&id).await)
    }

    pub(super) fn supply<'a>(&'a self, call: &'a Arc<str>, worker: &'a WorkerHandle) -> Supply<'a> {
        Supply { call, config: &self.config, loops: &self.loops, pools: &self.pools, runtime: worker.runtime() }
    }

    pub(super) fn setup(&self, plan: &PlacedCall) -> Setup {
        let partner = self.metrics.partner(plan.partner());
        Setup { settings: plan.settings(), links: plan.links().cloned().collect(), order: plan.order, partner }
    }
}

impl Locked<'_> {
    pub(super) async fn end(&mut self, reason: &'static str) -> Result<(), Error> {
        let (node, id) = (self.node, self.id.clone());
        let changes = match self.stranded_deletion() {
            Some(changes) => changes,
            None => deletion(&id, self.existing()?.plan.links().map(|link| link.leg)),
        };
        node.store.commit(changes).await?;
        node.stranded.remove(&id);
        if let Some(entry) = self.entry.take() {
            entry.home.end().await;
        }
        node.store.forget_floor(&id).await;
        CallEvent::publish(&self.node.events, &self.id, Event::CallEnded { reason });
        Ok(())
    }
}
