//! What a dispatcher may do to others: cancel their queued requests, and take the floor from them.

use crate::discard::Discard;
use crate::floor::path::Path;
use crate::floor::request::Claim;
use crate::floor::{Call, Step};
use crate::wire::codes::{cancel, id, revoke};
use crate::wire::{Field, Kind, Message};

impl Call {
    /// Queued Floor Requests: removes the listed users' requests, or all if there is no list.
    pub(super) fn on_cancel_request(&mut self, path: &Path, request: &Message, step: &mut Step) -> Result<(), Discard> {
        self.acknowledge(path, request, step);
        if !self.is_dispatcher(path) {
            step.answer(path, self.cancel_result(cancel::NOT_AUTHORISED));
            return Err(Discard::NotAuthorised);
        }
        let Some(listed) = request.uris(id::QUEUED_USERS).or((!request.has(id::QUEUED_USERS)).then(Vec::new)) else {
            step.answer(path, self.cancel_result(cancel::NONE_WAS_QUEUED));
            return Err(Discard::Malformed);
        };
        let was_empty = self.requests.is_empty();
        let is_listed =
            |claim: &Claim| listed.is_empty() || claim.user.as_ref().is_some_and(|user| listed.contains(user));
        let removed: Vec<Claim> =
            self.requests.extract_if(.., |open| is_listed(&open.claim)).map(|open| open.claim).collect();
        for claim in &removed {
            step.answer(&claim.path, self.cancellation(cancel::NOTIFICATION));
        }
        let missing: Vec<String> =
            listed.into_iter().filter(|user| !removed.iter().any(|claim| claim.user.as_ref() == Some(user))).collect();
        let result = match (was_empty, removed.is_empty(), missing.is_empty()) {
            (true, ..) => self.cancel_result(cancel::QUEUE_EMPTY),
            (_, true, _) => self.cancel_result(cancel::NONE_WAS_QUEUED),
            (.., true) => self.cancel_result(cancel::REMOVED),
            _ => self.cancel_result(cancel::SOME_WERE_NOT_QUEUED).with(Field::ListOfQueuedUsers(missing)),
        };
        step.answer(path, result);
        self.arbitrate(step);
        Ok(())
    }

    /// Floor Revoke Request: revokes the talker that it names, or every other talker if it names none.
    pub(super) fn on_revoke_request(&mut self, path: &Path, request: &Message, step: &mut Step) -> Result<(), Discard> {
        if !self.is_dispatcher(path) {
            return Err(Discard::NotAuthorised);
        }
        let named = request.uri(id::REVOKE_USER_ID);
        if named.is_none() && request.has(id::REVOKE_USER_ID) {
            return Err(Discard::Malformed);
        }
        let is_meant = |claim: &Claim| if named.is_some() { claim.user == named } else { claim.path != *path };
        if !self.talkers.iter().any(|talker| is_meant(&talker.claim)) {
            return Err(Discard::NoAddressee);
        }
        while let Some(index) =
            self.talkers.iter().position(|talker| talker.revoked.is_none() && is_meant(&talker.claim))
        {
            self.revoke(index, revoke::BY_ANOTHER_CLIENT, step);
        }
        Ok(())
    }

    fn is_dispatcher(&self, path: &Path) -> bool {
        self.participants.get(&path.participant).is_some_and(|participant| participant.profile.dispatcher)
    }

    fn cancellation(&self, purpose: u16) -> Message {
        self.build(Kind::QueuedFloorRequests).with(Field::QueuedFloorRequestsPurpose(purpose))
    }

    fn cancel_result(&self, result: u16) -> Message {
        self.cancellation(cancel::RESULT).with(Field::QueuedFloorRequestsResult(result))
    }
}
