//! Our users' messages and speech, on their way up.

use super::ledger::Sender;
use super::{Context, reconcile, turns};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::relay::{participant_interface, server_interface};
use crate::floor::{Discard, Leg, Reason, Reference, Route};
use crate::wire::codes::{id, position};
use crate::wire::{Field, Kind, Message};

/// The fields that say who a user is, or where.
const PERSONAL_FIELDS: [u8; 7] = [
    id::USER_ID,
    id::GRANTED_PARTYS_IDENTITY,
    id::QUEUED_USER_ID,
    id::FUNCTIONAL_ALIAS,
    id::FUNCTIONAL_ALIASES,
    id::LOCATION,
    id::LOCATIONS,
];

pub fn on_message(cx: &mut Context, path: Path, message: Message) -> Result<(), Discard> {
    match message.kind() {
        Kind::FloorRequest => on_floor_request(cx, cx.group.request(path, message, cx.step.now)?),
        Kind::FloorRelease => on_floor_release(cx, &path, &message),
        Kind::FloorQueuePositionRequest => on_position_request(cx, &path, &message),
        Kind::FloorAck => {
            participant_interface::on_floor_ack(&mut cx.relay(), &path, &message)?;
            pass_up(cx, &path, &message).map(drop)
        }
        _ => pass_up(cx, &path, &message).map(drop),
    }
}

pub fn on_floor_request(cx: &mut Context, request: Request) -> Result<(), Discard> {
    let path = request.path.clone();
    cx.up
        .interrupted
        .take_if(|interrupted| interrupted.concerns(&path));
    match cx.group.talkers.active(&path) {
        Some(talker) => {
            talker.on_request(request, cx.step);
            // It may have missed its grant, and not every server answers a talker.
            if talker.began.is_none() {
                talker.is_asking = true;
                turns::repeat_grant_once(talker, &cx.group.settings, cx.step.now);
            }
        }
        None => {
            let is_new = cx.group.queue.get(&path).is_none();
            server_interface::on_floor_request(&mut cx.relay(), request)?;
            if is_new && let Some(entry) = cx.up.ledger.get_mut(&path) {
                entry.was_denied_once = false;
            }
        }
    }
    reconcile::run(cx, Some((&path, Kind::FloorRequest)));
    Ok(())
}

fn on_floor_release(cx: &mut Context, path: &Path, release: &Message) -> Result<(), Discard> {
    cx.up
        .interrupted
        .take_if(|interrupted| interrupted.concerns(path));
    let needs_briefing = cx
        .group
        .queue
        .get(path)
        .is_some_and(|request| request.needs_briefing);
    let is_provisional = cx
        .group
        .talkers
        .get(path)
        .is_some_and(|talker| talker.is_provisional());
    if !participant_interface::on_floor_release(&mut cx.relay(), path, release) {
        // The radio goes on repeating it until it is told how the floor stands (6.2.4.6).
        cx.group.brief(path, Reason::AnsweredHere, cx.step);
        return Ok(());
    }
    if is_provisional {
        turns::end_burst(cx, path);
    }
    let upward = server_interface::on_floor_release(&mut cx.relay(), path, release)?;
    let upward = without_private_fields(cx.group, path, upward);
    if let Some(sender) = Sender::named_in(&upward, release.ssrc()) {
        cx.up.ledger.entry(sender).release = Some(upward);
    }

    if reconcile::run(cx, Some((path, Kind::FloorRelease))).is_passed_on {
        expect_answers(cx, path, release);
        if needs_briefing {
            cx.group.brief(path, Reason::Briefing, cx.step);
        }
    } else {
        cx.group
            .acknowledge(path, release, Some(Reason::AnsweredHere), cx.step);
        if cx.group.talkers.get(path).is_none() {
            cx.group.brief(path, Reason::AnsweredHere, cx.step);
        }
    }
    Ok(())
}

fn on_position_request(cx: &mut Context, path: &Path, question: &Message) -> Result<(), Discard> {
    let is_aggregating = cx.is_aggregating();
    let Context { group, step, .. } = cx;
    if let Some(request) = group.queue.get_mut(path) {
        // A radio gives up if it asks three times in vain, so its second question is answered here.
        if request.on_position_request() || is_aggregating {
            request.keep_waiting(group.author, step);
        }
    } else if let Some(talker) = group.talkers.active(path) {
        // Only a radio that has missed its grant still thinks that it waits.
        if let Some(grant) = talker.grant.clone()
            && !talker.is_revoked()
        {
            step.send(
                Leg::Participant(path.participant),
                grant,
                Some(Reason::GrantRepeated),
            );
        }
        return Ok(());
    } else if is_aggregating {
        let not_queued = group.author.position_info((position::NOT_QUEUED, 0));
        step.answer(path, not_queued, Some(Reason::AnsweredHere));
        // From a relay below us this is a poll, which asks who talks.
        if !path.is_direct() {
            group.brief(path, Reason::AnsweredHere, step);
        }
    }
    if !is_aggregating {
        let upward = pass_up(cx, path, question)?;
        if let Some(sender) = Sender::named_in(&upward, question.ssrc()) {
            cx.up.ledger.entry(sender).question = Some(cx.step.now);
        }
    }
    Ok(())
}

/// Passes on a message that changes nothing in the ledger, and returns it as it went up.
fn pass_up(cx: &mut Context, path: &Path, message: &Message) -> Result<Message, Discard> {
    let upward = server_interface::tracked(cx.group, path, message)?;
    let upward = without_private_fields(cx.group, path, upward);
    cx.step.send(Leg::Controller, upward.clone(), None);
    expect_answers(cx, path, message);
    Ok(upward)
}

/// Notes who waits for what, in case the answer comes without Track Info.
fn expect_answers(cx: &mut Context, path: &Path, message: &Message) {
    if message.kind() == Kind::QueuedFloorRequests {
        cx.up
            .answers_due
            .insert(path, Kind::QueuedFloorRequests, cx.step.now);
    }
    if message.asks_for_ack() {
        cx.up.answers_due.insert(path, Kind::FloorAck, cx.step.now);
    }
}

/// A request as it goes up. It names the SSRC of its speech wherever its header would mislead.
pub fn floor_request(group: &Group, request: &Request) -> Option<Message> {
    let message = server_interface::identified(group, request);
    let mut message = without_private_fields(group, &request.path, message);
    let settings = &group.settings;
    let apparent = message
        .named_ssrc()
        .or(settings.upstream_ssrc)
        .unwrap_or(message.ssrc());
    if settings.single_ssrc {
        message = message.without(id::SSRC);
    } else if let Some(ssrc) = request.ssrc.filter(|&ssrc| ssrc != apparent) {
        message = message.set(Field::Ssrc(ssrc));
    }
    server_interface::tracked(group, &request.path, &message).ok()
}

fn without_private_fields(group: &Group, path: &Path, mut message: Message) -> Message {
    if group.roster.is(path.participant, |profile| profile.privacy) {
        for field in PERSONAL_FIELDS {
            message = message.without(field);
        }
    }
    message
}

/// A talker's media goes straight to our other users, so that they hear it whatever the link does.
/// It goes up only while the controller counts the talker as talking.
pub fn on_media(
    cx: &mut Context,
    from: Reference,
    ssrc: u32,
    is_speech: bool,
) -> Result<Route, Discard> {
    let Context { group, step, .. } = cx;
    let Some((talker, voice)) = group.on_media(from, ssrc, is_speech, step) else {
        if is_speech && group.roster.revoke_is_due(from, step.now) {
            group.revoke_speech(from, ssrc, step);
        }
        return Err(Discard::NoPermission);
    };
    // A sender report comes with a description of its source, which may name the user.
    let up = talker.holds_the_floor() && (is_speech || !talker.request.privacy);
    Ok(Route {
        up,
        ..Route::down(voice, Some(from))
    })
}
