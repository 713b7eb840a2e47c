//! What the signalling plane can do with one participant. Like a change to a whole call, each is
//! checked and stored before anything is touched.

use std::sync::Arc;

use super::calls::Calls;
use super::error::Error;
use super::records;
use super::registry::Entry;
use super::tag::{Precondition, Tag};
use crate::session::{Invalid, LegBody, LegKind, Patch};
use crate::store::Changes;
use crate::transport::leg::PlacedLeg;

/// A participant's place in a call. Neither has to exist.
pub struct Participant<'a> {
    pub calls: &'a Calls,
    pub call: &'a str,
    pub id: &'a str,
}

impl Participant<'_> {
    pub async fn show(&self) -> Result<LegBody, Error> {
        let mut locked = self.calls.lock(self.call).await?;
        Ok(self
            .existing(locked.existing()?, &Precondition::default())?
            .view())
    }

    /// Adds it or replaces it. Says whether it is new, and shows its leg.
    pub async fn put(
        &self,
        mut spec: LegBody,
        condition: &Precondition,
    ) -> Result<(bool, LegBody), Error> {
        self.check_id(&mut spec)?;
        let mut locked = self.calls.lock(self.call).await?;
        let (call_id, entry) = (locked.id.clone(), locked.existing()?);
        let earlier = entry.call.legs.participant(self.id);
        condition.check(|| earlier.map(|earlier| Tag::of_leg(&earlier.view())))?;
        let is_new = earlier.is_none();
        self.apply_profile(&mut spec)?;
        Ok((is_new, self.place(&call_id, entry, &spec).await?))
    }

    pub async fn patch(&self, patch: &Patch, condition: &Precondition) -> Result<LegBody, Error> {
        let mut locked = self.calls.lock(self.call).await?;
        let (call_id, entry) = (locked.id.clone(), locked.existing()?);
        let earlier = self.existing(entry, condition)?.setup.spec();
        let mut spec = patch.apply(&earlier.without_secrets())?;
        self.check_id(&mut spec)?;
        if patch.names("profile") {
            self.apply_profile(&mut spec)?;
        }
        self.place(&call_id, entry, &spec).await
    }

    pub async fn remove(&self, condition: &Precondition) -> Result<(), Error> {
        let mut locked = self.calls.lock(self.call).await?;
        let entry = locked.existing()?;
        let leg = self.existing(entry, condition)?.leg;
        let mut changes = Changes::default();
        changes.leg(self.call, leg, None);
        self.calls.facilities.store.commit(changes).await?;
        entry.call.legs.remove(self.id);
        entry
            .handle
            .run(move |call, step| call.leave(leg, step))
            .await;
        Ok(())
    }

    fn existing<'a>(
        &self,
        entry: &'a Entry,
        condition: &Precondition,
    ) -> Result<&'a PlacedLeg, Error> {
        let Self { call, id, .. } = self;
        let placed = entry.call.legs.participant(id);
        let placed = placed
            .ok_or_else(|| Error::NotFound(format!("call {call:?} has no participant {id:?}")))?;
        condition.check(|| Some(Tag::of_leg(&placed.view())))?;
        Ok(placed)
    }

    fn check_id(&self, spec: &mut LegBody) -> Result<(), Invalid> {
        let named = spec.id.get_or_insert_with(|| self.id.into());
        Invalid::unless(
            **named == *self.id,
            "id",
            "differs from the participant in the path",
        )
    }

    fn apply_profile(&self, spec: &mut LegBody) -> Result<(), Invalid> {
        let profiles = self.calls.facilities.profiles.borrow();
        profiles.apply(spec, LegKind::Participant)
    }

    async fn place(
        &self,
        call_id: &Arc<str>,
        Entry { call, handle }: &mut Entry,
        spec: &LegBody,
    ) -> Result<LegBody, Error> {
        let facilities = &self.calls.facilities;
        facilities.config.check_leg(spec, LegKind::Participant)?;
        let (earlier, most) = (
            call.legs.participant(self.id),
            facilities.config.limits.participants,
        );
        if earlier.is_none() && call.legs.participants().len() >= most as usize {
            return Err(Error::Unavailable(format!(
                "the call has its {most} participants (limits.participants)"
            )));
        }
        let placed = call.legs.prepare(
            LegKind::Participant,
            spec,
            &call.policy,
            &facilities.supply(call_id, handle.worker()),
        )?;
        if earlier.is_none_or(|earlier| !Arc::ptr_eq(earlier, &placed)) {
            let mut changes = Changes::default();
            changes.leg(call_id, placed.leg, Some(&records::of_leg(&placed)));
            facilities.store.commit(changes).await?;
        }
        call.legs.put(placed.clone());
        let joiner = placed.clone();
        handle.run(|call, step| call.join(joiner, step)).await;
        Ok(placed.view())
    }
}
