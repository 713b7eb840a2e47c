//! What a body means for a whole call, as [commands](super::Draft). The API and the configuration bring bodies.

use std::sync::Arc;

use tracing::info;

use super::calls::Calls;
use super::change::{Author, Change};
use super::error::Error;
use super::legs::{LegName, Wanted};
use super::tag::Precondition;
use super::view;
use crate::floor::Role;
use crate::session::{
    CallBody, Edited, Invalid, LegBody, LegKind, LegSetup, Patch, Policy, Purpose, carry_over,
    check_id,
};
use crate::store::CallOwner;

/// A call's place among a node's calls. The call need not exist.
pub struct CallRequests<'a> {
    pub calls: &'a Calls,
    pub id: &'a str,
}

impl CallRequests<'_> {
    /// Creates the call or brings it in line with `body`. Says whether it is new, and shows it.
    pub async fn put(
        &self,
        mut body: CallBody,
        condition: &Precondition,
    ) -> Result<(bool, CallBody), Error> {
        self.calls
            .facilities
            .profiles
            .borrow()
            .apply_to_call(&mut body)?;
        self.check(&body)?;
        let mut change = self.calls.change(self.id).await?;
        change.check(condition)?;
        let is_new = change.call().is_none();
        if is_new {
            create(&mut change, &body, CallOwner::Api)?;
        } else {
            replace(&mut change, body).await?;
        }
        Ok((is_new, self.commit_and_show(change).await?))
    }

    /// Changes the keys that a patch names, and shows the call.
    pub async fn patch(&self, patch: &Patch, condition: &Precondition) -> Result<CallBody, Error> {
        let mut change = self.existing(condition).await?;
        self.apply_patch(&mut change, patch).await?;
        self.commit_and_show(change).await
    }

    /// The same without showing it, which takes no longer in a large call than in a small one.
    pub async fn patch_unseen(&self, patch: &Patch, condition: &Precondition) -> Result<(), Error> {
        let mut change = self.existing(condition).await?;
        self.apply_patch(&mut change, patch).await?;
        change.commit(Author::Operator).await
    }

    async fn apply_patch(&self, change: &mut Change<'_>, patch: &Patch) -> Result<(), Error> {
        // A patch can only replace the list of participants as a whole, so it need not see it.
        let earlier = change
            .draft()?
            .call()
            .without_participants(|placed| placed.setup.body().without_secrets());
        let mut body = patch.apply(&earlier)?;
        self.calls
            .facilities
            .profiles
            .borrow()
            .apply_to_new_in_call(&mut body, &earlier)?;
        self.check(&body)?;
        if patch.names("participants") {
            return update(change, &body).await;
        }
        check_role(change, &body).await?;
        let mut draft = change.draft()?;
        draft.set_policy(Policy::parse(&body)?);
        for (name, kind, field, leg) in [
            (
                LegName::Controller,
                LegKind::Controller,
                "controller",
                &body.controller,
            ),
            (LegName::Bearer, LegKind::Bearer, "bearer", &body.bearer),
        ] {
            let Some(leg) = leg else {
                draft.leave(&name);
                continue;
            };
            let earlier = draft.call().legs.get(&name).map(|placed| &placed.setup);
            let setup =
                LegSetup::parse(leg, kind, earlier).map_err(|invalid| invalid.within(field))?;
            draft.join(setup).map_err(|error| error.within(field))?;
        }
        if body.controller.is_none() {
            forget_merge(change)?;
        }
        Ok(())
    }

    /// Creates a standing call, or applies what has changed in its table. `first` is what a new call
    /// begins as, if that is not just its table.
    pub(super) async fn put_standing(
        &self,
        table: &CallBody,
        first: Option<CallBody>,
    ) -> Result<(), Error> {
        self.check(table)?;
        let owner = CallOwner::Configuration(Arc::new(table.clone()));
        let mut change = self.calls.change(self.id).await?;
        let Some(call) = change.call() else {
            let first = first.as_ref().unwrap_or(table);
            self.check(first)?;
            create(&mut change, first, owner)?;
            return change.commit(Author::Operator).await;
        };
        let edit = call
            .record
            .owner
            .table()
            .map(|before| carry_over(before, table, call.body()));
        match &edit {
            Some(Edited { call, .. }) => {
                self.check(call)?;
                update(&mut change, call).await?;
            }
            None => replace(&mut change, table.clone()).await?,
        }
        change.draft()?.record_mut().owner = owner;
        change.commit(Author::Operator).await?;
        if let Some(Edited { changes, .. }) = edit {
            info!(
                call = self.id,
                changes = changes.join("; "),
                "standing call edited"
            );
        }
        Ok(())
    }

    pub async fn delete(&self, condition: &Precondition) -> Result<(), Error> {
        let mut change = self.calls.change(self.id).await?;
        if self.calls.registry.stranded.contains_key(self.id) || change.call().is_some() {
            change.check(condition)?;
        }
        change.end("deleted", Author::Operator).await
    }

    /// Turns the call controlling, if it is not yet.
    pub async fn split(&self, condition: &Precondition) -> Result<CallBody, Error> {
        let mut change = self.existing(condition).await?;
        change.draft()?.split();
        self.commit_and_show(change).await
    }

    /// Turns the call non-controlling, under this controller or else under its last one.
    pub async fn merge(
        &self,
        mut controller: Option<LegBody>,
        condition: &Precondition,
    ) -> Result<CallBody, Error> {
        let (facilities, kind) = (&self.calls.facilities, LegKind::Controller);
        let in_its_field = |invalid: Invalid| invalid.within("controller");
        if let Some(body) = &mut controller {
            facilities
                .profiles
                .borrow()
                .apply(body, kind)
                .map_err(in_its_field)?;
        }
        let mut change = self.existing(condition).await?;
        let role = change.role().await?;
        let mut draft = change.draft()?;
        let last = draft
            .call()
            .legs
            .controller()
            .map(|placed| placed.setup.clone());
        let Some(body) = controller.or_else(|| last.as_ref().map(LegSetup::body)) else {
            return Err(Error::Conflict(
                "controller: the call has never had one, so name it".into(),
            ));
        };
        facilities
            .config
            .check_leg(&body, kind)
            .map_err(in_its_field)?;
        draft
            .call()
            .record
            .policy
            .body()
            .check_with_controller(&body)?;
        let setup = LegSetup::parse(&body, kind, last.as_ref()).map_err(in_its_field)?;

        let answers_us = setup
            .their_sdp()
            .is_some_and(|sdp| sdp.purpose == Purpose::Answer);
        let replaced = last
            .as_ref()
            .filter(|last| !answers_us && !last.is_same_peer_as(&setup));
        if replaced.is_some() && role == Role::NonControlling {
            return Err(Error::Conflict(
                "controller: the call has another one; split it first".into(),
            ));
        }
        let record = draft.record_mut();
        record.merged_in |= last.is_none();
        if record.superseded.is_none() && !record.merged_in {
            record.superseded = replaced.map(|last| {
                Box::new(LegBody {
                    srtcp: None,
                    srtcp_next: None,
                    ..last.body()
                })
            });
        }
        record
            .superseded
            .take_if(|old| is_same_controller(old, &body));
        if replaced.is_some() {
            draft.forget_controller();
        }
        draft
            .join(setup)
            .map_err(|error| error.within("controller"))?;
        draft.merge();
        self.commit_and_show(change).await
    }

    /// Begins a change to a call that exists, and is in the state that the request was meant for.
    async fn existing(&self, condition: &Precondition) -> Result<Change<'_>, Error> {
        let mut change = self.calls.change(self.id).await?;
        change.draft()?;
        change.check(condition)?;
        Ok(change)
    }

    async fn commit_and_show(&self, mut change: Change<'_>) -> Result<CallBody, Error> {
        change.commit(Author::Operator).await?;
        Ok(view::call(self.id, change.locked.existing()?).await)
    }

    fn check(&self, body: &CallBody) -> Result<(), Error> {
        check_id(self.id)?;
        let is_its_own = body.id.as_deref().is_none_or(|named| named == self.id);
        Invalid::unless(is_its_own, "id", "differs from the call in the path")?;
        Ok(self.calls.facilities.config.check_call(body)?)
    }
}

fn create(change: &mut Change, body: &CallBody, owner: CallOwner) -> Result<(), Error> {
    let role = if body.controller.is_some() {
        Role::NonControlling
    } else {
        Role::Controlling
    };
    change.create(Policy::parse(body)?, owner, role)?;
    replace_legs(change, body)
}

/// A whole body may be a repeat from before a merge, and then does not undo that.
async fn replace(change: &mut Change<'_>, mut body: CallBody) -> Result<(), Error> {
    let draft = change.draft()?;
    let call = draft.call();
    let keeps_merged = match (&body.controller, &call.record.superseded) {
        (None, _) => call.record.merged_in,
        (Some(named), Some(old)) => is_same_controller(old, named),
        (Some(_), None) => false,
    };
    if !keeps_merged {
        update(change, &body).await?;
        return forget_merge(change);
    }
    if let Some(merged) = call.legs.controller() {
        let merged = merged.setup.body();
        body.check_with_controller(&merged)?;
        body.controller = Some(Box::new(merged));
    }
    update(change, &body).await
}

async fn update(change: &mut Change<'_>, body: &CallBody) -> Result<(), Error> {
    check_role(change, body).await?;
    change.draft()?.set_policy(Policy::parse(body)?);
    if body.controller.is_none() {
        forget_merge(change)?;
    }
    replace_legs(change, body)
}

/// From now on the call's controller is the one that its body has.
fn forget_merge(change: &mut Change) -> Result<(), Error> {
    let mut draft = change.draft()?;
    let record = draft.record_mut();
    (record.merged_in, record.superseded) = (false, None);
    Ok(())
}

async fn check_role(change: &mut Change<'_>, body: &CallBody) -> Result<(), Error> {
    let has_controller = change.draft()?.call().legs.controller().is_some();
    let why = match &body.controller {
        Some(_) if !has_controller => {
            "controller: the call is controlling, and only a merge changes that"
        }
        None if has_controller && change.role().await? == Role::NonControlling => {
            "controller: the call is non-controlling, and only a split changes that"
        }
        _ => return Ok(()),
    };
    Err(Error::Conflict(why.into()))
}

fn replace_legs(change: &mut Change, body: &CallBody) -> Result<(), Error> {
    let mut draft = change.draft()?;
    let mut wanted = Vec::new();
    for (field, kind, leg) in body.legs() {
        let earlier = draft
            .call()
            .legs
            .find(kind, leg.id.as_deref().unwrap_or_default());
        let setup = LegSetup::parse(leg, kind, earlier.map(|placed| &placed.setup));
        wanted.push(Wanted {
            setup: setup.map_err(|invalid| invalid.within(&field))?,
            field,
        });
    }
    draft.replace_legs(wanted)
}

fn is_same_controller(one: &LegBody, other: &LegBody) -> bool {
    let [one, other] = [one, other].map(|body| {
        let keyless = LegBody {
            srtcp: None,
            srtcp_next: None,
            ..body.clone()
        };
        LegSetup::from_stored(&keyless, LegKind::Controller)
    });
    matches!((one, other), (Ok(one), Ok(other)) if one.is_same_peer_as(&other))
}
