//! What a body means for one participant, as [commands](super::Draft).

use std::sync::Arc;

use super::calls::Calls;
use super::change::{Author, Change};
use super::error::Error;
use super::legs::LegName;
use super::tag::{Precondition, Tag};
use crate::session::{Invalid, LegBody, LegKind, LegSetup, Patch};
use crate::transport::leg::PlacedLeg;

/// A participant's place in a call. Neither has to exist.
pub struct ParticipantRequests<'a> {
    pub calls: &'a Calls,
    pub call: &'a str,
    pub id: &'a str,
}

impl ParticipantRequests<'_> {
    pub async fn show(&self) -> Result<LegBody, Error> {
        let mut change = self.calls.change(self.call).await?;
        let draft = change.draft()?;
        Ok(draft.call().view_of(draft.leg(&self.name())?))
    }

    /// Adds it or replaces it. Says whether it is new, and shows its leg.
    pub async fn put(
        &self,
        mut body: LegBody,
        condition: &Precondition,
    ) -> Result<(bool, LegBody), Error> {
        self.check_id(&mut body)?;
        let mut change = self.calls.change(self.call).await?;
        let draft = change.draft()?;
        let earlier = draft.call().legs.participant(self.id);
        condition.check(|| Some(Tag::of_leg(&draft.call().view_of(earlier?))))?;
        let is_new = earlier.is_none();
        self.apply_profile(&mut body)?;
        Ok((is_new, self.join(change, &body).await?))
    }

    pub async fn patch(&self, patch: &Patch, condition: &Precondition) -> Result<LegBody, Error> {
        let mut change = self.calls.change(self.call).await?;
        let earlier = self.existing(&mut change, condition)?.setup.body();
        let mut body = patch.apply(&earlier.without_secrets())?;
        self.check_id(&mut body)?;
        if patch.names("profile") {
            self.apply_profile(&mut body)?;
        }
        self.join(change, &body).await
    }

    pub async fn remove(&self, condition: &Precondition) -> Result<(), Error> {
        let mut change = self.calls.change(self.call).await?;
        self.existing(&mut change, condition)?;
        change.draft()?.leave(&self.name());
        change.commit(Author::Operator).await
    }

    fn name(&self) -> LegName {
        LegName::Participant(self.id.into())
    }

    fn existing(
        &self,
        change: &mut Change,
        condition: &Precondition,
    ) -> Result<Arc<PlacedLeg>, Error> {
        let draft = change.draft()?;
        let placed = draft.leg(&self.name())?;
        condition.check(|| Some(Tag::of_leg(&draft.call().view_of(placed))))?;
        Ok(placed.clone())
    }

    fn check_id(&self, body: &mut LegBody) -> Result<(), Invalid> {
        let named = body.id.get_or_insert_with(|| self.id.into());
        Invalid::unless(
            **named == *self.id,
            "id",
            "differs from the participant in the path",
        )
    }

    fn apply_profile(&self, body: &mut LegBody) -> Result<(), Invalid> {
        let profiles = self.calls.facilities.profiles.borrow();
        profiles.apply(body, LegKind::Participant)
    }

    async fn join(&self, mut change: Change<'_>, body: &LegBody) -> Result<LegBody, Error> {
        self.calls
            .facilities
            .config
            .check_leg(body, LegKind::Participant)?;
        let mut draft = change.draft()?;
        let earlier = draft
            .call()
            .legs
            .participant(self.id)
            .map(|placed| &placed.setup);
        let placed = draft.join(LegSetup::parse(body, LegKind::Participant, earlier)?)?;
        change.commit(Author::Operator).await?;
        Ok(change.draft()?.call().view_of(&placed))
    }
}
