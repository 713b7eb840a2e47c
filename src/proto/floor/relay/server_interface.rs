//! The floor control server interface, subclause by subclause (TS 24.380 6.5.4).
//!
//! A procedure for a participant's message returns what is to go to the controller. A message from
//! the controller comes with its last reference taken off, and with the `path` which that named.

use super::{Relay, participant_interface};
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::{Decider, Discard, Ending, Leg, MAX_TALKERS, Reference, Speaker, Step, Turn};
use crate::wire::codes::{deny, id, position};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// A participant's message as it goes up, with its reference at the end of the Track Info or in a
/// new one. This is item 1 of 6.5.4.2 to 6.5.4.5.
pub fn tracked(group: &Group, path: &Path, message: &Message) -> Result<Message, Discard> {
    if message.track_info().is_some() {
        return message
            .push_reference(path.participant.0)
            .ok_or(Discard::TrackInfoFull);
    }
    let profile = group.roster.profile(path.participant)?;
    let participant_type = profile.participant_type.as_deref();
    Ok(message.clone().with(Field::TrackInfo(TrackInfo {
        queueing_capability: profile.queueing.into(),
        participant_type: participant_type
            .unwrap_or(&group.settings.default_type)
            .into(),
        references: vec![path.participant.0],
    })))
}

/// A request as it goes up.
pub fn floor_request(group: &Group, request: &Request) -> Result<Message, Discard> {
    tracked(group, &request.path, &identified(group, request))
}

/// A request's message, which says who asks if the operator has set `send_user_id`.
pub fn identified(group: &Group, request: &Request) -> Message {
    let mut message = request.message.clone();
    if group.settings.send_user_id && request.path.is_direct() && !request.privacy {
        if message.uri(id::USER_ID).is_none() {
            message = message.with_all(request.user.clone().map(Field::UserId));
        }
        if message.uri(id::FUNCTIONAL_ALIAS).is_none() {
            message = message.with_all(request.alias.clone().map(Field::FunctionalAlias));
        }
    }
    message
}

/// 6.5.4.2. `None` if the request had to be denied, as one of a user who may not talk, or beyond the
/// limits that keep a call's memory bounded.
pub fn on_floor_request(
    Relay { group, step, .. }: &mut Relay,
    request: Request,
) -> Result<Option<Message>, Discard> {
    let Ok(upward) = floor_request(group, &request) else {
        group.deny(request, deny::NO_RESOURCES, step);
        return Err(Discard::TrackInfoFull);
    };
    // In a call with no queue of its own, whether a request has to wait is left to the controller.
    let Some(request) = group.admit(request, group.settings.max_queue > 0, step) else {
        return Ok(None);
    };
    let request = group.queue.store(request, step.now);
    request.is_listed = request.can_queue;
    step.mark(request, Turn::Asked);
    Ok(Some(upward))
}

/// 6.5.4.3.
pub fn on_floor_release(
    Relay { group, step, .. }: &mut Relay,
    path: &Path,
    release: &Message,
) -> Result<Message, Discard> {
    group.withdraw(path, step);
    tracked(group, path, release)
}

/// 6.5.4.6 item 3: takes the request that a grant answers out of the queue. The interface is
/// stateless (6.5.4.1), so a grant that answers no known request is delivered too.
pub fn take_request(
    Relay { group, step, .. }: &mut Relay,
    path: &Path,
    granted: &Message,
) -> Result<Request, Discard> {
    if let Some(request) = group.queue.remove(path) {
        return Ok(request);
    }
    if group.roster.is(path.participant, |it| it.receive_only) {
        return Err(Discard::NotAuthorised);
    }
    let named = granted.named_ssrc();
    let message = Message::new(Kind::FloorRequest, named.unwrap_or(group.author.ssrc))
        .with_all(granted.field(id::FLOOR_PRIORITY));
    let mut request = group.request(path.clone(), path.address(message), step.now)?;
    if request.ssrc == Some(group.author.ssrc) {
        request.ssrc = None;
    }
    request.recall(None, step.now);
    Ok(request)
}

/// 6.5.4.6. The Floor Taken lists the new talker after the `others`, if there are any.
pub fn on_floor_granted(
    relay: &mut Relay,
    mut request: Request,
    granted: Message,
    others: &[Speaker],
) {
    let path = request.path.clone();
    take_terms(relay.group, &mut request, &granted);
    end_permissions(relay, &granted, &[]);
    if relay.group.talkers.len() >= MAX_TALKERS.into()
        && let Some(oldest) = relay.group.talkers.find(|_| true)
    {
        relay.group.end_permission(&oldest, true, relay.step);
    }
    participant_interface::on_floor_granted(relay, request, granted.clone());
    announce_grant(relay, &path, &granted, others);
}

/// A talker has the priority and the SSRC that its grant names. A server that only repeats the
/// header SSRC of the request knows no better than we do.
pub fn take_terms(group: &Group, request: &mut Request, granted: &Message) {
    if granted.has(id::FLOOR_PRIORITY) {
        request.priority = granted.priority();
    }
    let header = group
        .settings
        .upstream_ssrc
        .unwrap_or(request.message.ssrc());
    if granted.named_ssrc().is_some_and(|named| named != header) {
        request.ssrc = granted.named_ssrc();
    }
}

/// 6.5.4.6 items 2 and 4: all the others are told who has been granted.
pub fn announce_grant(
    Relay { group, step, .. }: &mut Relay,
    path: &Path,
    granted: &Message,
    others: &[Speaker],
) {
    let Some(talker) = group.talkers.get(path) else {
        return;
    };
    let speaker = talker.request.speaker();
    let mut listed = others.to_vec();
    if !listed.is_empty() {
        listed.push(speaker.clone());
    }
    let bits = granted.number(id::FLOOR_INDICATOR);
    let taken = group.author.floor_taken(Some(&speaker), &listed, bits);
    group.announce(taken, &[path.participant], None, step);
}

/// 6.5.4.7.
pub fn on_floor_deny(relay: &mut Relay, path: &Path, deny: Message) {
    let cause = deny.number(id::REJECT_CAUSE).unwrap_or_default();
    participant_interface::send(relay, path, deny);
    if let Some(request) = relay.group.queue.remove(path) {
        relay.step.mark(&request, Turn::Denied(cause));
        relay
            .group
            .on_denied(request, cause, Decider::Controller, relay.step);
    }
}

/// Item 1 of 6.5.4.8 and 6.5.4.9: a Floor Idle or Floor Taken with Track Info is renumbered on its
/// last hop.
pub fn on_announcement_for_one(relay: &mut Relay, path: &Path, mut message: Message) {
    let Relay { group, step, .. } = relay;
    if group
        .talkers
        .get(path)
        .is_some_and(|talker| participant_interface::ends_permission(talker, &message))
    {
        group.end_permission(path, message.kind() == Kind::FloorTaken, step);
    }
    empty_the_passive_queue_at(group, &message);
    let (announcer, mut audience) = group.audience(None);
    if audience.admits(path, &message, step) {
        if path.is_direct() {
            message = announcer.number(message);
        }
        participant_interface::send(relay, path, message);
    }
}

/// Item 2 of 6.5.4.8 and 6.5.4.9: one without Track Info goes to all, except to those in `except`.
pub fn on_announcement_for_all(relay: &mut Relay, message: Message, except: &[Reference]) {
    end_permissions(relay, &message, &[]);
    announce(relay, message, except);
}

/// The sending alone, once the permissions have been seen to.
pub fn announce(Relay { group, step, .. }: &mut Relay, message: Message, except: &[Reference]) {
    empty_the_passive_queue_at(group, &message);
    group.announce(message, except, None, step);
}

/// Ends each permission that a message for all ends, except those of the talkers in `named`.
pub fn end_permissions(
    Relay { group, step, .. }: &mut Relay,
    message: &Message,
    named: &[Speaker],
) -> Vec<Talker> {
    let ends = |talker: &Talker| {
        participant_interface::ends_permission(talker, message) && !talker.is_among(named)
    };
    let ended = group.end_permissions(ends, message.kind() != Kind::FloorIdle, step);
    if !is_dual(message) && ended.iter().any(|talker| talker.overriding) {
        group.announcer.overriding = None;
    }
    ended
}

/// 6.5.4.8 item 2c and 6.5.4.9 item 2e: we acknowledge what goes to all.
pub fn acknowledge(Relay { group, step, .. }: &mut Relay, message: &Message) {
    if let Some(ack) = group.author.ack_for(message, group.role) {
        step.send(Leg::Controller, ack, None);
    }
}

/// 6.5.4.8 item 3. The end of an override leaves the floor taken, and so the queue as it is.
fn empty_the_passive_queue_at(group: &mut Group, message: &Message) {
    if message.kind() != Kind::FloorIdle || is_dual(message) {
        return;
    }
    let is_strict = group.is_strict();
    for request in group.queue.iter_mut() {
        request.is_listed = false;
        if is_strict {
            request.on_idle();
        }
    }
}

/// 6.5.4.11.
pub fn on_position_info(relay: &mut Relay, path: &Path, info: Message) {
    if let Some(request) = relay.group.queue.get_mut(path)
        && let Some(place) = info.queue_info()
        && place.0 != position::NOT_QUEUED
    {
        request.on_queued(Decider::Controller, relay.step);
        request.on_told(place, relay.step);
    }
    participant_interface::send(relay, path, info);
}

/// Takes out the requests whose radios have surely given up, among those that `may_lapse`.
pub fn remove_lapsed(
    group: &mut Group,
    may_lapse: impl Fn(&Request) -> bool,
    step: &mut Step,
) -> Vec<Request> {
    let lapsed = group
        .queue
        .remove_where(|request| may_lapse(request) && request.has_lapsed(step));
    for request in &lapsed {
        step.mark(request, Turn::Closed(Ending::Lapsed));
    }
    lapsed
}
