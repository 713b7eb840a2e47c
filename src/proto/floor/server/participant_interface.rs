//! Basic floor control operation towards the floor participant: what the server does with each
//! one's messages and media (6.3.5).

use std::time::Duration;

use super::{Context, dispatcher, general, messages, pre_emption};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::timer::{Repeat, SECOND, millis};
use crate::floor::{Decider, Discard, Ending, Leg, Reason, Reference, Route, Step, Turn};
use crate::wire::codes::{deny, position, revoke};
use crate::wire::{Kind, Message};

/// How often a relay is reminded of each request that it has in our queue. That is how it finds out
/// that its Floor Release was lost.
const REMINDER_INTERVAL: Duration = Duration::from_secs(3);
/// How often a Floor Revoke is repeated after speech without permission. 6.3.5.7.3 leaves that open.
const REVOKE_REPEATS: u8 = 9;

pub fn on_message(cx: &mut Context, path: Path, message: Message) -> Result<(), Discard> {
    let Context { group, step, .. } = cx;
    match message.kind() {
        Kind::FloorRequest => {
            let request = group.request(path, message, step.now)?;
            on_floor_request(cx, request);
        }
        Kind::FloorRelease => on_floor_release(cx, &path, &message),
        Kind::FloorQueuePositionRequest => on_position_request(group, &path, step),
        Kind::QueuedFloorRequests => dispatcher::on_cancel_request(group, &path, &message, step)?,
        Kind::FloorRevokeRequest => dispatcher::on_revoke_request(group, &path, &message, step)?,
        // The server never asks for a Floor Ack. It repeats what matters, by T7, T8 and T20.
        _ => return Err(Discard::AckNotDue),
    }
    Ok(())
}

/// 6.3.5.2.2 item 3, 6.3.5.3.9 and 6.3.5.4.8. A joiner who cannot queue is only told who talks.
pub fn on_implicit_request(cx: &mut Context, request: Request) {
    let Context { group, step, .. } = cx;
    let can_wait = request.can_queue || request.is_upgrade || group.settings.audio_cut_in;
    if can_wait || general::has_room(group) || group.talkers.get(&request.path).is_some() {
        on_floor_request(cx, request);
        // The next joiner of the same change has to find the floor taken.
        general::grant_all(cx);
    } else {
        if group.queue.get(&request.path).is_none() {
            step.mark(&request, Turn::Denied(deny::ANOTHER_HAS_PERMISSION));
        }
        group.brief(&request.path, Reason::Briefing, step);
    }
}

/// 6.3.5.3.4 and 6.3.5.4.4: puts a request in its place in the queue, or denies it.
pub fn on_floor_request(cx: &mut Context, request: Request) {
    let path = request.path.clone();
    cx.group.roster.release_expected.remove(&path.participant);
    if cx.group.talkers.get(&path).is_some() {
        return on_talkers_request(cx, request);
    }
    let objection = general::objection(cx, &request);
    let Context { group, step, .. } = cx;
    let earlier_rank = group.queue.get(&path).map(Request::rank);
    if group.settings.broadcast
        && earlier_rank.is_none()
        && !group.initiator.admission(&group.roster)(&request)
    {
        return group.deny(request, deny::RECEIVE_ONLY, step);
    }
    step.mark(&request, Turn::Asked);
    if let Some(cause) = objection {
        return group.deny(request, cause, step);
    }
    let has_to_wait = !general::has_room(group) && !group.settings.audio_cut_in;
    let Some(request) = group.admit(request, has_to_wait, step) else {
        return;
    };

    // A repeated request keeps its place, unless its rank has changed.
    let rank = group.queue.store(request, step.now).rank();
    if earlier_rank != Some(rank)
        && let Some(request) = group.queue.remove(&path)
    {
        group.queue.insert_by_rank(request);
    }
}

/// 6.3.5.5.7 and 6.3.4.4.8: a talker who asks is granted again, at the priority that it now asks for.
fn on_talkers_request(cx: &mut Context, request: Request) {
    let Context { group, step, .. } = cx;
    let path = request.path.clone();
    let Some(talker) = group.talkers.get_mut(&path) else {
        return;
    };
    if talker.has_missed_its_turn() || (talker.is_revoked() && request.is_upgrade) {
        talker.release();
        step.mark(&talker.request, Turn::Stopped(Ending::Revoked));
        step.mark(&request, Turn::Asked);
        group.queue.insert_by_rank(request);
        return general::end_burst(cx, &path);
    }
    let is_new_upgrade = request.is_upgrade && !talker.request.is_upgrade;
    talker.on_request(request, step);
    general::tell_talker(group, &path, step);
    if is_new_upgrade {
        general::announce_talkers(group, step);
    }
}

/// 6.3.5.3.4 and 6.3.5.4.4, also for those who were waiting when the call became a broadcast.
pub fn deny_listeners_of_a_broadcast(Context { group, step, .. }: &mut Context) {
    if !group.settings.broadcast || group.queue.is_empty() {
        return;
    }
    let may_talk = group.initiator.admission(&group.roster);
    for request in group.queue.remove_where(move |request| !may_talk(request)) {
        group.deny(request, deny::RECEIVE_ONLY, step);
    }
}

/// 6.3.5.4.4 items 4 to 8: tells each its place. One who cannot be queued is denied, unless it is an
/// emergency that only waits for the talker that it has pre-empted.
pub fn answer_those_who_wait(Context { group, step, .. }: &mut Context) {
    let revoked = pre_emption::revoked_talkers(group);
    let has_queue = !group.settings.audio_cut_in;
    let mut ahead = 0;
    let refused = group.queue.remove_where(|request| {
        let waits = (request.can_queue && has_queue) || (request.is_emergency && ahead < revoked);
        ahead += usize::from(waits);
        !waits
    });
    for request in refused {
        group.deny(request, deny::ANOTHER_HAS_PERMISSION, step);
    }

    for (index, request) in group.queue.iter_mut().enumerate() {
        request.is_listed = true;
        if !request.can_queue {
            continue;
        }
        request.on_queued(Decider::Call, step);
        let place = messages::place(index, request);
        if !request.knows(place) {
            request.tell(place, group.author, None, step);
        } else if let Some(told) = request.place_told_at()
            && !request.path.is_direct()
            && step.is_due(told + REMINDER_INTERVAL)
        {
            request.tell(place, group.author, Some(Reason::Reminder), step);
        }
    }
}

/// 6.3.5.3.7, 6.3.5.4.5, 6.3.5.5.3, 6.3.5.6.5 and 6.3.5.7.4.
fn on_floor_release(cx: &mut Context, path: &Path, release: &Message) {
    let Context { group, step, .. } = cx;
    group.acknowledge(path, release, None, step);
    group.roster.release_expected.remove(&path.participant);
    if let Some(talker) = group.talkers.get_mut(path) {
        talker.release();
        step.mark(&talker.request, Turn::Stopped(Ending::Released));
        let before = group.announcer.sequence;
        general::end_burst(cx, path);
        // Its radio waits for a Floor Taken or a Floor Idle, and on a shared floor there was none.
        if cx.group.announcer.sequence == before {
            cx.group.brief(path, Reason::Briefing, cx.step);
        }
    } else if group.withdraw(path, step).is_none() && release.asks_for_ack() && !path.is_direct() {
        // A relay of release 0.1 asks who talks with a Floor Release that releases nothing.
        answer_poll(group, path, step);
    } else {
        group.brief(path, Reason::Briefing, step);
    }
}

/// 6.3.5.4.7. The text has it in one state only, and we answer in all.
fn on_position_request(group: &mut Group, path: &Path, step: &mut Step) {
    if let Some((index, request)) = group.queue.find(path) {
        return request.tell(messages::place(index, request), group.author, None, step);
    }
    let talker = group.talkers.get(path);
    // One who has the floor and has not used it yet still thinks that it waits.
    if talker.is_some_and(|talker| talker.began.is_none() && !talker.is_revoked()) {
        return general::tell_talker(group, path, step);
    }
    step.answer(
        path,
        group.author.position_info((position::NOT_QUEUED, 0)),
        None,
    );
    if talker.is_none() && !path.is_direct() {
        answer_poll(group, path, step);
    }
}

/// Tells a relay who talks. On a dual floor a second message tells it of the override, or of its end.
fn answer_poll(group: &mut Group, path: &Path, step: &mut Step) {
    let mut answers = Vec::new();
    if let Some(current) = &group.announcer.current {
        answers.push(current.message.clone());
    }
    if let Some(overriding) = &group.announcer.overriding {
        answers.push(overriding.message.clone());
    } else if group.settings.dual_floor {
        answers.push(messages::idle(group, true));
    }
    for answer in answers {
        group.tell(path, answer, Some(Reason::Briefing), step);
    }
}

/// 6.3.5.5.6 and 6.3.5.6.4, or without permission 6.3.5.3.8, 6.3.5.4.6 and 6.3.5.7.2.
pub fn on_media(
    cx: &mut Context,
    from: Reference,
    ssrc: u32,
    is_speech: bool,
) -> Result<Route, Discard> {
    let Context {
        server,
        group,
        step,
    } = cx;
    if let Some((_, voice)) = group.on_media(from, ssrc, is_speech, step) {
        return Ok(Route::down(voice, Some(from)));
    }
    if is_speech && group.roster.revoke_is_due(from, step.now) {
        group.revoke_speech(from, ssrc, step);
        // At a relay, a repeat could hit the next of its users to talk.
        if !group.roster.relays.contains(&from) {
            let t8 = millis(group.settings.timers.t8_ms);
            server
                .t8
                .insert(from, Repeat::start(step.now, t8, REVOKE_REPEATS));
        }
    }
    Err(Discard::NoPermission)
}

/// 6.3.5.7.3.
pub fn repeat_revokes(
    Context {
        server,
        group,
        step,
    }: &mut Context,
) {
    let expected = &group.roster.release_expected;
    server
        .t8
        .retain(|participant, t8| t8.is_running() && expected.contains(participant));
    for (&participant, t8) in &mut server.t8 {
        if t8.fire(step) {
            let revoke = group
                .author
                .with_cause(Kind::FloorRevoke, revoke::NO_PERMISSION);
            step.send(Leg::Participant(participant), revoke, None);
            group
                .roster
                .send_no_revoke_until(participant, step.now + SECOND);
        }
    }
}
