//! Dual floor control operation: one talker overrides another, who goes on (6.3.6).
//!
//! What participants are told is the same in both roles, and is left to the announcer. This module
//! has what the server says besides. Unlike the text, it spares a relay each message without the dual
//! floor bit that would end its own talker's permission (6.5.5.4.5, 6.5.5.4.6) or make its queued
//! radios give up (6.2.4.9.8).

use super::{general, messages};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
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
    let has_one_routine_talker =
        talkers.len() == 1 && talkers.iter().all(|talker| !talker.request.is_emergency);
    settings.dual_floor && has_one_routine_talker && request.is_emergency && !request.is_upgrade
}

/// 6.3.6.3.2 item 2.
pub fn tell_relays_of_the_start(group: &mut Group, step: &mut Step) {
    tell_relays(group, messages::idle(group, false), step);
}

/// 6.3.6.3.3, .6 and .8. We do the same after T12, where the text leaves the override standing at
/// each relay.
pub fn on_override_ended(group: &mut Group, path: &Path, step: &mut Step) {
    let idle = group.announce(messages::idle(group, true), &[], None, step);
    if group.roster.is(path.participant, |profile| {
        profile.hears == Hears::Overridden
    }) {
        step.answer(path, idle, None);
    }
    tell_relays(group, messages::taken(group, false), step);
}

/// 6.3.6.3.9: with nobody left to override, a talker is an ordinary one. Says whether that is a change.
pub fn terminate(group: &mut Group) -> bool {
    let is_alone = group.talkers.len() == 1;
    match group.talkers.iter_mut().next() {
        Some(talker) if is_alone => std::mem::take(&mut talker.overriding),
        _ => false,
    }
}

/// The second half of 6.3.4.3.2. We send the Floor Taken to all, or most would be left with a Floor
/// Idle while somebody talks.
pub fn on_overridden_ended(group: &mut Group, step: &mut Step) {
    let idle = group.announcer.number(messages::idle(group, false));
    let spared = spared_relays(group, Kind::FloorIdle);
    let (_, mut audience) = group.audience(None);
    audience.send(&idle, |hears| hears != Hears::Overriding, &spared, step);
    general::announce_talkers(group, step);
}

/// A relay that hears only the override gets the message from the announcer.
fn tell_relays(group: &mut Group, message: Message, step: &mut Step) {
    let spared = spared_relays(group, message.kind());
    let mut relays: Vec<Reference> = group.roster.relays.iter().copied().collect();
    relays.retain(|relay| {
        !spared.contains(relay) && group.roster.is(*relay, |it| it.hears == Hears::Both)
    });
    if relays.is_empty() {
        return;
    }
    let message = group.announcer.number(message);
    for relay in relays {
        step.send(Leg::Participant(relay), message.clone(), None);
    }
}

fn spared_relays(group: &Group, kind: Kind) -> Vec<Reference> {
    let mut spared: Vec<Reference> = group
        .talkers
        .iter()
        .map(|talker| talker.path().participant)
        .collect();
    if kind == Kind::FloorIdle {
        spared.extend(group.queue.iter().map(|request| request.path.participant));
    }
    spared.retain(|participant| group.roster.relays.contains(participant));
    spared
}
