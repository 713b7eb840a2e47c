//! The talkers that constituent groups bring to a temporary group (6.3.4.8, 6.3.5.10).
//!
//! The text holds the floor until every invited group has answered in SIP. We weigh each talker as it
//! is brought, against whoever has the floor by then. That keeps the same one, and no crew waits for
//! the slowest partner.

use std::cmp::Reverse;

use super::{Context, general, messages};
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::{Decider, Ending, Event, Note, Reason, Turn};
use crate::wire::codes::indicator::{EMERGENCY, IMMINENT_PERIL};
use crate::wire::codes::revoke::PRE_EMPTED;

/// 6.3.4.8.4. Each request comes with whether its talker overrides in its own group.
pub fn on_current_speakers(cx: &mut Context, mut speakers: Vec<(Request, bool)>) {
    // The best is weighed first, so that no other is granted for a moment.
    let is_dual = cx.group.settings.dual_floor;
    speakers
        .sort_by_key(|(request, overriding)| (*overriding && is_dual, Reverse(weight(request))));
    for (request, overriding) in speakers {
        weigh(cx, request, overriding);
    }
}

fn weigh(cx: &mut Context, request: Request, overriding: bool) {
    let Context { group, step, .. } = cx;
    if group.talkers.get(&request.path).is_some() {
        return general::tell_talker(group, &request.path, step);
    }
    group.queue.remove(&request.path);
    step.mark(&request, Turn::Asked);
    let is_barred = group
        .roster
        .is(request.path.participant, |profile| profile.receive_only)
        || (group.settings.broadcast && !group.initiator.admission(&group.roster)(&request));
    if is_barred {
        return refuse(cx, request, overriding);
    }

    let overrides = overriding && group.settings.dual_floor && !group.talkers.is_empty();
    let places = if overrides {
        1
    } else {
        group.settings.max_talkers.into()
    };
    let rivals = || {
        group
            .talkers
            .iter()
            .filter(|talker| talker.overriding == overrides)
    };
    if rivals().count() >= places
        && let Some(weakest) = rivals().min_by_key(|talker| weight(&talker.request))
    {
        if weight(&weakest.request) >= weight(&request) {
            return refuse(cx, request, overriding);
        }
        // The newcomer is in mid-sentence, so the other does not get T3 to finish.
        let path = weakest.path().clone();
        general::revoke(group, &path, PRE_EMPTED, step);
        group.end_permission(&path, true, step);
    }
    general::grant(cx, request, overrides);
}

fn refuse(Context { group, step, .. }: &mut Context, request: Request, overriding: bool) {
    step.mark(&request, Turn::Closed(Ending::Revoked));
    let revoked = Event::FloorRevoked {
        participant: request.name.clone(),
        cause: PRE_EMPTED,
    };
    step.notes.push(Note::Decision(revoked, Decider::Call));
    let loser = Talker::new(request, overriding, step.now);
    step.answer(
        loser.path(),
        messages::revoke(group, &loser, PRE_EMPTED),
        None,
    );
    group.brief(loser.path(), Reason::Briefing, step);
}

/// 4.1.1.4 leaves the order to local policy. An emergency wins, then the type of the talker's own
/// call decides, and then its priority.
fn weight(request: &Request) -> (bool, bool, bool, u8) {
    let claims = |bit| request.message.indicates(bit);
    let is_in_emergency_call = request.is_upgrade || claims(EMERGENCY);
    (
        request.is_emergency,
        is_in_emergency_call,
        claims(IMMINENT_PERIL),
        request.priority,
    )
}
