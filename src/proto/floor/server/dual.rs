//! Dual floor control operation: one talker overrides another, who goes on (6.3.6).
//!
//! What participants are told is the same in both roles, and is left to the [`announcer`](crate::floor::announcer).
//! Here is what the server says besides. Ours: a relay is spared each message without the dual floor bit that would
//! end its own talker's permission (6.5.5.4.5, 6.5.5.4.6) or make its queued radios give up (6.2.4.9.8).

use super::{general, messages};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::{Hears, Leg, Reference, Step};
use crate::wire::{Kind, Message};

/// 6.3.4.4.7 item 1b. An upgrade revokes the talker instead (6.3.4.4.12).
pub fn may_override(
    Group {
        settings, talkers, ..
    }: &Group,
    request: &Request,
) -> bool {
    let is_routine = talkers.len() == 1
        && !talkers
            .iter()
            .any(|talker| settings.is_pre_emptive(&talker.request));
    settings.dual_floor && is_routine && settings.is_pre_emptive(request) && !request.is_upgrade
}

/// 6.3.6.3.2 item 2.
pub fn tell_relays_of_the_start(group: &mut Group, step: &mut Step) {
    tell_relays(group, messages::idle(group, false), step);
}

/// 6.3.6.3.3, .6 and .8. Ours: so it is after T12, where the text leaves the override standing at each relay.
pub fn on_override_ended(group: &mut Group, path: &Path, step: &mut Step) {
    let idle = group.announce(messages::idle(group, true), &[], step);
    if group
        .roster
        .profile(path.participant)
        .is_ok_and(|profile| profile.hears == Hears::Overridden)
    {
        step.answer(path, idle);
    }
    tell_relays(group, messages::taken(group, false), step);
}

/// 6.3.6.3.9: with nobody left to override, a talker is an ordinary one. Says whether that is a change.
pub fn terminate(group: &mut Group) -> bool {
    group.talkers.len() == 1 && group.talkers.iter_mut().any(Talker::stop_overriding)
}

/// 6.3.4.3.2, its second half. Ours: the Floor Taken goes to all, or most would be left with a Floor Idle while
/// somebody talks.
pub fn on_overridden_ended(group: &mut Group, step: &mut Step) {
    let (idle, spared) = (
        messages::idle(group, false),
        spared_relays(group, Kind::FloorIdle),
    );
    let (announcer, mut audience) = group.audience();
    audience.send(
        &announcer.number(idle),
        |hears| hears != Hears::Overriding,
        &spared,
        step,
    );
    general::announce_talkers(group, step);
}

/// One that hears only the override gets it from the announcer.
fn tell_relays(group: &mut Group, message: Message, step: &mut Step) {
    let (spared, roster) = (spared_relays(group, message.kind()), &group.roster);
    let is_told = |relay: &&Reference| {
        !spared.contains(relay)
            && roster
                .profile(**relay)
                .is_ok_and(|profile| profile.hears == Hears::Both)
    };
    let mut relays = roster.relays().iter().filter(is_told).peekable();
    if relays.peek().is_some() {
        let message = group.announcer.number(message);
        relays.for_each(|&relay| step.send(Leg::Participant(relay), message.clone()));
    }
}

fn spared_relays(group: &Group, kind: Kind) -> Vec<Reference> {
    let waiting = group.queue.iter().filter(|_| kind == Kind::FloorIdle);
    let requests = group
        .talkers
        .iter()
        .map(|talker| &talker.request)
        .chain(waiting);
    let mut relays: Vec<Reference> = requests.map(|request| request.path.participant).collect();
    relays.retain(|participant| group.roster.relays().contains(participant));
    relays
}
