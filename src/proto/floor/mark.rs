//! What becomes of each request, for whoever keeps a history. Events cannot serve: they name a participant and not
//! its user, and report a request that is dismissed as one that is denied.

use std::sync::Arc;

use super::Step;
use super::group::Group;
use crate::floor::group::request::Request;
use crate::wire::codes::indicator;

#[derive(Clone, Debug, PartialEq)]
pub enum Mark {
    Of(Asker, Turn),
    /// The call carries on from the store. The marks that follow at once say what it found there.
    Restoring,
    Restored,
    /// The call has given up on an announced talker of whom nothing is heard.
    RemoteSilence,
    Ended,
}

/// A turn in the life of a request. A path has at most one that waits and one that has the floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// For the first time or again.
    Asked,
    /// Its user was first told a place.
    Queued,
    Denied(u16),
    /// It no longer waits, and was neither granted nor denied.
    Closed(Ending),
    Granted,
    /// Its first speech.
    Spoke,
    Revoked(u16),
    /// Its burst is over. A burst can be marked so more than once, and the first mark has the reason.
    Stopped(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Released,
    Revoked,
    /// T1 or T11 has run out.
    Silence,
    /// The controller has said that the floor is free, or another's.
    FloorMoved,
    /// It had no answer for so long that its user has given up.
    Lapsed,
    /// By a Queued Floor Requests message.
    Cleared,
    Left,
}

/// Who makes a request, and on what terms.
#[derive(Clone, Debug, PartialEq)]
pub struct Asker {
    /// The participant's reference, and those that it brought.
    pub path: (u32, Vec<u32>),
    pub participant: Arc<str>,
    pub user: Option<String>,
    pub privacy: bool,
    pub ssrc: Option<u32>,
    pub priority: u8,
    /// It is an upgrade, or claims an emergency or an imminent peril.
    pub is_emergency: bool,
}

impl Asker {
    pub(super) fn of(request: &Request) -> Self {
        let claims = |bit| request.message.indicates(bit);
        Self {
            path: (request.path.participant.0, request.path.references().into()),
            participant: request.name.clone(),
            user: request.user.clone(),
            privacy: request.privacy,
            ssrc: request.ssrc,
            priority: request.priority,
            is_emergency: request.is_upgrade
                || claims(indicator::EMERGENCY)
                || claims(indicator::IMMINENT_PERIL),
        }
    }
}

/// Marks the bursts and the requests that a group has been given from the store.
pub fn restored(group: &Group, step: &mut Step) {
    step.mark_call(Mark::Restoring);
    for talker in group.talkers.iter().filter(|talker| !talker.has_released()) {
        step.mark(&talker.request, Turn::Granted);
        talker
            .revoked_for()
            .into_iter()
            .for_each(|cause| step.mark(&talker.request, Turn::Revoked(cause)));
    }
    for request in group.queue.iter() {
        step.mark(
            request,
            if request.told().is_some() {
                Turn::Queued
            } else {
                Turn::Asked
            },
        );
    }
    step.mark_call(Mark::Restored);
}
