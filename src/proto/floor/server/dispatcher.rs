//! What a dispatcher may do to others: cancel their queued requests, and take the floor from them.

use super::general;
use crate::floor::group::Group;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::{Discard, Ending, Step, Turn};
use crate::wire::codes::{cancel, id, revoke};
use crate::wire::{Field, Kind, Message};

/// Queued Floor Requests: removes the listed users' requests, or all if there is no list.
pub fn on_cancel_request(
    group: &mut Group,
    path: &Path,
    request: &Message,
    step: &mut Step,
) -> Result<(), Discard> {
    group.acknowledge(path, request, None, step);
    if !is_dispatcher(group, path) {
        step.answer(path, result(group, cancel::NOT_AUTHORISED), None);
        return Err(Discard::NotAuthorised);
    }
    let listed = request.uris(id::QUEUED_USERS);
    // A list that cannot be read must not be taken for no list, which means everybody.
    if listed.is_none() && request.has(id::QUEUED_USERS) {
        step.answer(path, result(group, cancel::NONE_WAS_QUEUED), None);
        return Err(Discard::Malformed);
    }
    let mut listed = listed.unwrap_or_default();

    let was_empty = group.queue.is_empty();
    let removed = group.queue.remove_where(|open| {
        listed.is_empty() || open.user.as_ref().is_some_and(|user| listed.contains(user))
    });
    listed.retain(|user| !removed.iter().any(|open| open.user.as_ref() == Some(user)));
    let answer = if was_empty {
        result(group, cancel::QUEUE_EMPTY)
    } else if removed.is_empty() {
        result(group, cancel::NONE_WAS_QUEUED)
    } else if listed.is_empty() {
        result(group, cancel::REMOVED)
    } else {
        result(group, cancel::SOME_WERE_NOT_QUEUED).with(Field::ListOfQueuedUsers(listed))
    };
    for cancelled in removed {
        step.answer(
            &cancelled.path,
            with_purpose(group, cancel::NOTIFICATION),
            None,
        );
        step.mark(&cancelled, Turn::Closed(Ending::Cleared));
        group.dismiss(cancelled, true, step);
    }
    step.answer(path, answer, None);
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
    let is_meant = |talker: &Talker| match named {
        Some(_) => talker.request.user == named,
        None => talker.path() != path,
    };
    if !group.talkers.iter().any(is_meant) {
        return Err(Discard::NoAddressee);
    }
    while let Some(talker) = group
        .talkers
        .find(|talker| is_meant(talker) && !talker.is_revoked())
    {
        general::revoke(group, &talker, revoke::BY_ANOTHER_CLIENT, step);
    }
    Ok(())
}

fn is_dispatcher(group: &Group, path: &Path) -> bool {
    group
        .roster
        .is(path.participant, |profile| profile.dispatcher)
}

fn with_purpose(group: &Group, purpose: u16) -> Message {
    let message = group.author.message(Kind::QueuedFloorRequests);
    message.with(Field::QueuedFloorRequestsPurpose(purpose))
}

fn result(group: &Group, result: u16) -> Message {
    with_purpose(group, cancel::RESULT).with(Field::QueuedFloorRequestsResult(result))
}
