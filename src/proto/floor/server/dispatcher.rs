//! What a dispatcher may do to others: cancel their queued requests, and take the floor from them.

use super::general::revoke;
use crate::discard::Discard;
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::{Ending, Role, Step, Turn};
use crate::wire::codes::revoke::BY_ANOTHER_CLIENT;
use crate::wire::codes::{cancel, id};
use crate::wire::{Field, Kind, Message};

/// Queued Floor Requests: removes the listed users' requests, or all if there is no list.
pub fn on_cancel_request(
    group: &mut Group,
    path: &Path,
    request: &Message,
    step: &mut Step,
) -> Result<(), Discard> {
    group.acknowledge(path, request, Role::Controlling, step);
    if !is_dispatcher(group, path) {
        step.answer(path, result(group, cancel::NOT_AUTHORISED));
        return Err(Discard::NotAuthorised);
    }
    let Some(listed) = request
        .uris(id::QUEUED_USERS)
        .or((!request.has(id::QUEUED_USERS)).then(Vec::new))
    else {
        step.answer(path, result(group, cancel::NONE_WAS_QUEUED));
        return Err(Discard::Malformed);
    };
    let was_empty = group.queue.is_empty();
    let is_listed = |open: &Request| {
        listed.is_empty() || open.user.as_ref().is_some_and(|user| listed.contains(user))
    };
    let removed = group.queue.remove_where(is_listed);
    let missing: Vec<String> = listed
        .into_iter()
        .filter(|user| !removed.iter().any(|open| open.user.as_ref() == Some(user)))
        .collect();
    let answer = match (was_empty, removed.is_empty(), missing.is_empty()) {
        (true, ..) => result(group, cancel::QUEUE_EMPTY),
        (_, true, _) => result(group, cancel::NONE_WAS_QUEUED),
        (.., true) => result(group, cancel::REMOVED),
        _ => result(group, cancel::SOME_WERE_NOT_QUEUED).with(Field::ListOfQueuedUsers(missing)),
    };
    for cancelled in removed {
        step.answer(&cancelled.path, cancellation(group, cancel::NOTIFICATION));
        step.mark(&cancelled, Turn::Closed(Ending::Cleared));
        group.dismiss(cancelled, true, step);
    }
    step.answer(path, answer);
    Ok(())
}

/// Floor Revoke Request: revokes the talker that it names, or every other talker if it names none.
pub fn on_revoke_request(
    group: &mut Group,
    path: &Path,
    request: &Message,
    step: &mut Step,
) -> Result<(), Discard> {
    if !is_dispatcher(group, path) {
        return Err(Discard::NotAuthorised);
    }
    let named = request.uri(id::REVOKE_USER_ID);
    if named.is_none() && request.has(id::REVOKE_USER_ID) {
        return Err(Discard::Malformed);
    }
    let is_meant = |its: &Request| {
        if named.is_some() {
            its.user == named
        } else {
            its.path != *path
        }
    };
    group
        .talkers
        .find(|talker| is_meant(&talker.request))
        .ok_or(Discard::NoAddressee)?;
    while let Some(talker) = group
        .talkers
        .find(|talker| !talker.is_revoked() && is_meant(&talker.request))
    {
        revoke(group, &talker, BY_ANOTHER_CLIENT, step);
    }
    Ok(())
}

fn is_dispatcher(group: &Group, path: &Path) -> bool {
    group
        .roster
        .profile(path.participant)
        .is_ok_and(|profile| profile.dispatcher)
}

fn cancellation(group: &Group, purpose: u16) -> Message {
    group
        .build(Kind::QueuedFloorRequests)
        .with(Field::QueuedFloorRequestsPurpose(purpose))
}

fn result(group: &Group, result: u16) -> Message {
    cancellation(group, cancel::RESULT).with(Field::QueuedFloorRequestsResult(result))
}
