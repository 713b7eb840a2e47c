//! One change to one call, from taking its lock to telling its worker.
//!
//! The change is prepared in full, then stored, and only then made. One that is dropped before its
//! commit has changed nothing. A caller must let a commit run to its end.

use std::sync::Arc;

use super::call::PlacedCall;
use super::calls::Calls;
use super::draft::{Draft, Journal, LegChange};
use super::error::Error;
use super::legs::LegName;
use super::records;
use super::registry::{Entry, Locked};
use super::tag::Precondition;
use crate::floor::{CurrentSpeaker, Event, Role};
use crate::session::Policy;
use crate::store::{CallOwner, Changes};
use crate::transport::leg::PlacedLeg;
use crate::worker::{CallEvent, Update, WorkerHandle};

pub struct Change<'a> {
    calls: &'a Calls,
    pub(super) locked: Locked<'a>,
    /// A call that the change creates, and the worker that is to run it.
    created: Option<(PlacedCall, WorkerHandle)>,
    journal: Journal,
}

/// Who makes a change, which decides what happens if the store refuses it.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    /// The API, the configuration or the relay itself. The change is refused too, and can be tried again.
    Operator,
    /// A BYE cannot be refused, and a crew's call should not be. So the change is made, and stored later.
    Sip,
}

impl<'a> Change<'a> {
    pub(super) fn new(calls: &'a Calls, locked: Locked<'a>) -> Self {
        Self {
            calls,
            locked,
            created: None,
            journal: Journal::default(),
        }
    }

    /// The call as it is by now, if there is one.
    pub fn call(&self) -> Option<&PlacedCall> {
        match &self.created {
            Some((call, _)) => Some(call),
            None => self.locked.entry.as_ref().map(|entry| &entry.call),
        }
    }

    /// Refuses a change that was meant for another state of the call.
    pub fn check(&self, condition: &Precondition) -> Result<(), Error> {
        self.locked.check(condition)
    }

    /// The commands, for a call that exists.
    pub fn draft(&mut self) -> Result<Draft<'_>, Error> {
        let Locked {
            id,
            entry,
            registry,
        } = &mut self.locked;
        let (call, worker) = match (&mut self.created, entry.as_mut()) {
            (Some((call, worker)), _) => (call, &*worker),
            (None, Some(Entry { call, handle })) => (call, handle.worker()),
            (None, None) => return Err(registry.why_missing(id)),
        };
        Ok(Draft {
            call,
            journal: &mut self.journal,
            supply: self.calls.facilities.supply(id, worker),
        })
    }

    /// Begins a call with no legs. There must be none of its name.
    pub fn create(
        &mut self,
        policy: Policy,
        owner: CallOwner,
        role: Role,
    ) -> Result<Draft<'_>, Error> {
        let Calls {
            facilities,
            readiness,
            registry,
            ..
        } = self.calls;
        if let Some(why) = readiness.unreadiness()
            && owner.table().is_none()
        {
            return Err(Error::Unavailable(why));
        }
        let most = facilities.config.limits.calls;
        if registry.len() > most as usize {
            return Err(Error::Unavailable(format!(
                "this relay has its {most} calls (limits.calls)"
            )));
        }
        self.created = Some((
            PlacedCall::new(policy, owner, role),
            facilities.least_loaded_worker(),
        ));
        self.draft()
    }

    /// The role that the floor has, which a lost partner can change. It leaves out this change's commands.
    pub async fn role(&mut self) -> Result<Role, Error> {
        let handle = &self.locked.existing()?.handle;
        Ok(handle.run(|call, _| call.floor().status().role).await)
    }

    /// Those of our users who have the floor.
    pub async fn talkers(&mut self) -> Result<Vec<CurrentSpeaker>, Error> {
        let handle = &self.locked.existing()?.handle;
        Ok(handle
            .run(|call, step| call.floor().view(step.now).current_speakers)
            .await)
    }

    /// Stores what the commands have done, and then lets it take effect.
    pub async fn commit(&mut self, author: Author) -> Result<(), Error> {
        if self.created.is_some() {
            self.start(author).await
        } else if self.locked.entry.is_some() {
            self.update(author).await
        } else {
            Ok(())
        }
    }

    async fn start(&mut self, author: Author) -> Result<(), Error> {
        let (calls, id) = (self.calls, self.locked.id.clone());
        self.draft()?.complete_merge();
        if author == Author::Operator
            && let Some(owner) = calls.facilities.store.owner(&id, true).await
        {
            return Err(Error::elsewhere(owner));
        }
        let Some((mut call, worker)) = self.created.take() else {
            return Ok(());
        };
        take_dialogs(&mut call, &mut std::mem::take(&mut self.journal));
        let mut changes = calls.registry.stranded_deletion(&id).unwrap_or_default();
        changes.call(&id, Some(&call.record));
        for placed in call.legs.iter() {
            changes.leg(&id, placed.leg, Some(&records::of_leg(&call, placed)));
        }
        calls.unsaved.commit(&id, changes, author).await?;
        calls.forget_stranded(&id).await;
        if let Some(chronicle) = calls.facilities.chronicle(&id) {
            chronicle.created(&call);
        }
        let handle = worker
            .start(call.identity(&id), calls.facilities.setup(&call))
            .await;
        CallEvent::publish(&calls.facilities.events, &id, Event::CallCreated);
        calls.invitations.note(&id, call.legs.iter());
        *self.locked.entry = Some(Entry { call, handle });
        Ok(())
    }

    async fn update(&mut self, author: Author) -> Result<(), Error> {
        let (calls, id) = (self.calls, self.locked.id.clone());
        let merges = self.draft()?.complete_merge();
        let Entry { call, handle } = self.locked.existing()?;
        let legs = self.journal.changed_legs(call);
        if author == Author::Operator {
            check_dialogs(call, &legs)?;
        }
        let concerns_sip = call.concerns_sip();
        let has_changed_record = self.journal.has_changed_record(call);

        let mut changes = Changes::default();
        if has_changed_record {
            changes.call(&id, Some(&call.record));
        }
        let mut to_store = take_dialogs(call, &mut self.journal);
        for change in &legs {
            match &change.after {
                Some(placed) => to_store.push(placed.clone()),
                None => changes.leg(&id, change.leg, None),
            }
        }
        to_store.sort_unstable_by_key(|placed| placed.leg);
        to_store.dedup_by_key(|placed| placed.leg);
        for placed in &to_store {
            changes.leg(&id, placed.leg, Some(&records::of_leg(call, placed)));
        }
        calls.unsaved.commit(&id, changes, author).await?;
        if let Some(chronicle) = calls.facilities.chronicle(&id) {
            chronicle.changed(&legs);
        }

        // The journal holds the legs that have gone, so they are freed here and not on the worker.
        let mut journal = std::mem::take(&mut self.journal);
        let mut update = Update {
            splits: journal.splits,
            forgets_controller: journal.forgets_controller,
            merges,
            speakers: std::mem::take(&mut journal.speakers),
            reopened: journal.joined().map(|placed| placed.leg).collect(),
            ..Update::default()
        };
        let mut has_changed_terms = has_changed_record;
        for change in &legs {
            has_changed_terms |= change.leg.reference().is_none();
            match &change.after {
                Some(placed) => update.placed.push(placed.clone()),
                None => {
                    call.dialogs.remove(&change.leg);
                    update.left.push(change.leg);
                }
            }
        }
        update.hosted = calls.facilities.hosted(&update.placed);
        update.terms = has_changed_terms.then(|| calls.facilities.terms(call));
        calls.invitations.note(&id, &update.placed);
        handle.run(|call, step| call.update(update, step)).await;
        if concerns_sip && author == Author::Operator {
            calls.changed.note(&id);
        }
        Ok(())
    }

    /// Ends the call, in place of whatever the commands have done to it.
    pub async fn end(&mut self, reason: &'static str, author: Author) -> Result<(), Error> {
        let (calls, id) = (self.calls, self.locked.id.clone());
        let is_unborn = self.created.is_some();
        self.undo();
        if is_unborn {
            return Ok(());
        }
        let changes = match calls.registry.stranded_deletion(&id) {
            Some(changes) => changes,
            None => {
                let legs = self.locked.existing()?.call.legs.iter();
                records::deletion(&id, legs.map(|placed| placed.leg))
            }
        };
        calls.unsaved.commit(&id, changes, author).await?;
        calls.forget_stranded(&id).await;
        if let Some(Entry { call, handle }) = self.locked.entry.take() {
            calls
                .facilities
                .store
                .forget_floor(&id, handle.end().await)
                .await;
            if let Some(chronicle) = calls.facilities.chronicle(&id) {
                chronicle.ended(&call, reason);
            }
            if call.concerns_sip() && author == Author::Operator {
                calls.changed.note(&id);
            }
        }
        CallEvent::publish(&calls.facilities.events, &id, Event::CallEnded { reason });
        Ok(())
    }

    /// Takes back what the commands have done.
    pub fn undo(&mut self) {
        let mut journal = std::mem::take(&mut self.journal);
        if self.created.take().is_none()
            && let Some(entry) = self.locked.entry.as_mut()
        {
            journal.undo(&mut entry.call, 0);
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.undo();
    }
}

/// Gives the call the journal's dialogs, and returns their legs.
fn take_dialogs(call: &mut PlacedCall, journal: &mut Journal) -> Vec<Arc<PlacedLeg>> {
    let mut legs = Vec::new();
    for (name, dialog) in journal.dialogs.drain(..) {
        if let Some(placed) = call.legs.get(&name) {
            call.dialogs.insert(placed.leg, dialog);
            legs.push(placed.clone());
        }
    }
    legs
}

/// The peer of a dialog would never hear of an address or of SDP that the API gave its leg.
fn check_dialogs(call: &PlacedCall, legs: &[LegChange]) -> Result<(), Error> {
    for change in legs {
        if let (Some(before), Some(after)) = (&change.before, &change.after)
            && call.dialogs.contains_key(&change.leg)
            && (before.setup.reach() != after.setup.reach()
                || !Arc::ptr_eq(&before.ports, &after.ports))
        {
            let name = LegName::of(&after.setup);
            return Err(Error::Conflict(format!(
                "the {name} belongs to a SIP dialog, which alone can change its addresses and its SDP"
            )));
        }
    }
    Ok(())
}
