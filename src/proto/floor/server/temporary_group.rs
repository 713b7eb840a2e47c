//! The talkers that constituent groups bring along (6.3.4.8, 6.3.5.10).
//!
//! Ours: the text holds the floor until every invited group has answered in SIP. Here each talker is weighed as it is
//! brought, against whoever has the floor by then. That keeps the same one, and no crew waits for the slowest partner.

use std::cmp::Reverse;

use super::{Server, general, messages};
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::{Ending, Event, Turn};
use crate::wire::codes::indicator::{EMERGENCY, IMMINENT_PERIL};
use crate::wire::codes::revoke::PRE_EMPTED;

/// 6.3.4.8.4. Of those that come together the best is first, so that no other is granted for a moment.
pub fn on_current_speakers(server: &mut Server, mut speakers: Vec<(Request, bool)>) {
    speakers.sort_by_key(|(request, overriding)| {
        (
            *overriding && server.group.settings.dual_floor,
            Reverse(weight(request)),
        )
    });
    speakers
        .into_iter()
        .for_each(|(request, overriding)| weigh(server, request, overriding));
}

fn weigh(server: &mut Server, request: Request, overriding: bool) {
    let group = &mut *server.group;
    if group.talkers.get(&request.path).is_some() {
        return general::remind(group, &request.path, server.step);
    }
    group.queue.remove(&request.path);
    server.step.mark(&request, Turn::Asked);
    let is_barred = group
        .roster
        .profile(request.path.participant)
        .is_ok_and(|profile| profile.receive_only)
        || (group.settings.broadcast && !group.initiator.admission(&group.roster)(&request));
    let overrides = overriding && group.settings.dual_floor && !group.talkers.is_empty();
    let rivals = || {
        group
            .talkers
            .iter()
            .filter(|talker| talker.overriding == overrides)
    };
    let has_room = rivals().count()
        < if overrides {
            1
        } else {
            group.settings.max_talkers.into()
        };
    let weakest = rivals()
        .min_by_key(|talker| weight(&talker.request))
        .filter(|_| !has_room);
    if is_barred || weakest.is_some_and(|talker| weight(&talker.request) >= weight(&request)) {
        server.step.mark(&request, Turn::Closed(Ending::Revoked));
        let loser = Talker::new(request, overriding, server.step.now);
        server
            .step
            .answer(loser.path(), messages::revoke(group, &loser, PRE_EMPTED));
        server.step.report(Event::FloorRevoked {
            participant: loser.request.name.clone(),
            cause: PRE_EMPTED,
        });
        return group.brief(loser.path(), server.step);
    }
    // The newcomer is in mid-sentence, so the other gets no grace.
    if let Some(path) = weakest.map(|talker| talker.path().clone()) {
        general::revoke(group, &path, PRE_EMPTED, server.step);
        group.end_permission(&path, true, server.step);
    }
    general::grant(server, request, overrides);
}

/// 4.1.1.4 leaves the order to local policy: the type of the talker's call first, then its priority.
fn weight(request: &Request) -> (bool, bool, u8) {
    let claims = |bit| request.message.indicates(bit);
    (
        request.is_upgrade || claims(EMERGENCY),
        claims(IMMINENT_PERIL),
        request.priority,
    )
}
