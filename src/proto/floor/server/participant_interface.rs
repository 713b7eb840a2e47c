//! Basic floor control operation towards the floor participant: what the server does with each one's messages and
//! media (6.3.5).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Server, dispatcher, general, messages, pre_emption};
use crate::discard::Discard;
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::timer::{Repeat, SECOND, millis};
use crate::floor::{Ending, Leg, Reference, Role, Route, Step, Turn};
use crate::wire::codes::{deny, position, revoke};
use crate::wire::{Kind, Message};

/// How often another relay is reminded of each request that it has in our queue. If its Floor Release was lost, this
/// is how it finds out.
const REMINDER_INTERVAL: Duration = Duration::from_secs(3);
/// How often a Floor Revoke is repeated after the last speech that earned one. 6.3.5.7.3 leaves that to us.
const REBUKES: u8 = 9;

/// Those in 'U: not permitted but sends media', each with its T8.
#[derive(Debug, Default)]
pub struct Rebukes(BTreeMap<Reference, Repeat>);

pub fn on_message(server: &mut Server, path: Path, message: Message) -> Result<(), Discard> {
    let Server { group, step, .. } = server;
    match message.kind() {
        Kind::FloorRequest => {
            let request = group.request(path, message, step.now)?;
            on_floor_request(server, request);
        }
        Kind::FloorRelease => on_floor_release(server, &path, &message),
        Kind::FloorQueuePositionRequest => on_queue_position_request(group, &path, step),
        Kind::QueuedFloorRequests => {
            return dispatcher::on_cancel_request(group, &path, &message, step);
        }
        Kind::FloorRevokeRequest => {
            return dispatcher::on_revoke_request(group, &path, &message, step);
        }
        // The server asks for no acknowledgement: it repeats what matters, by T7, T8 and T20.
        _ => return Err(Discard::AckNotDue),
    }
    Ok(())
}

/// 6.3.5.2.2 item 3, 6.3.5.3.9 and 6.3.5.4.8. A joiner who cannot queue is only told who talks.
pub fn on_implicit_request(server: &mut Server, request: Request) {
    let group = &mut *server.group;
    let is_served = request.can_queue || request.is_upgrade || group.settings.audio_cut_in;
    if is_served || general::has_room(group) || group.talkers.get(&request.path).is_some() {
        on_floor_request(server, request);
    } else {
        if group.queue.get(&request.path).is_none() {
            server
                .step
                .mark(&request, Turn::Denied(deny::ANOTHER_HAS_PERMISSION));
        }
        group.brief(&request.path, server.step);
    }
}

/// 6.3.5.3.4, 6.3.5.4.4 and 6.3.5.5.7: puts a request in its place in the queue, or answers it at once.
pub fn on_floor_request(server: &mut Server, request: Request) {
    let (Server { role, group, step }, path) = (&mut *server, request.path.clone());
    group.roster.take_expected_release(path.participant);
    let starts_anew = |talker: &Talker| {
        talker.has_missed_its_turn() || (talker.is_revoked() && request.is_upgrade)
    };
    if let Some(talker) = group
        .talkers
        .get_mut(&path)
        .filter(|talker| starts_anew(talker))
    {
        talker.release();
        step.mark(&talker.request, Turn::Stopped(Ending::Revoked));
        step.mark(&request, Turn::Asked);
        group.queue.insert_by_priority(request);
        return general::end_burst(server, &path);
    }
    if let Some(talker) = group.talkers.get_mut(&path) {
        talker.request.set_priority(request.priority);
        let is_news =
            request.is_upgrade && !std::mem::replace(&mut talker.request.is_upgrade, true);
        general::remind(group, &path, step);
        if is_news {
            general::announce_talkers(group, step);
        }
        return;
    }
    if group.settings.broadcast
        && group.queue.get(&path).is_none()
        && !group.initiator.admission(&group.roster)(&request)
    {
        return group.deny(request, deny::RECEIVE_ONLY, step);
    }
    step.mark(&request, Turn::Asked);
    let has_to_wait = !general::has_room(group) && !group.settings.audio_cut_in;
    match role
        .general
        .bar(group, &request, step.now)
        .and_then(|()| group.make_room(&request, has_to_wait))
    {
        Ok(displaced) => displaced
            .into_iter()
            .for_each(|least| group.deny(least, deny::QUEUE_FULL, step)),
        Err(cause) => {
            group.queue.remove(&path);
            return group.deny(request, cause, step);
        }
    }
    let earlier = group.queue.get(&path).map(Request::rank);
    let keeps_its_place = earlier == Some(group.queue.store(request, step.now).rank());
    if !keeps_its_place && let Some(request) = group.queue.remove(&path) {
        group.queue.insert_by_priority(request);
    }
}

/// 6.3.5.3.4 and 6.3.5.4.4, also for those who were waiting when the call became a broadcast.
pub fn deny_a_broadcasts_listeners(Server { group, step, .. }: &mut Server) {
    if group.settings.broadcast && !group.queue.is_empty() {
        let Group {
            initiator,
            roster,
            queue,
            ..
        } = &mut **group;
        let may_talk = initiator.admission(roster);
        let listeners = queue.remove_where(move |request| !may_talk(request));
        listeners
            .into_iter()
            .for_each(|request| group.deny(request, deny::RECEIVE_ONLY, step));
    }
}

/// 6.3.5.4.4 items 4 to 8: tells each its place. One who cannot be queued waits only for the talker that it pre-empts.
pub fn answer_those_who_wait(Server { group, step, .. }: &mut Server) {
    let (leaving, settings, mut ahead) = (pre_emption::leaving(group), &group.settings, 0);
    let refused = group.queue.remove_where(|request| {
        let can_queue = request.can_queue && !settings.audio_cut_in;
        let waits = can_queue || (ahead < leaving && settings.is_pre_emptive(request));
        ahead += usize::from(waits);
        !waits
    });
    refused
        .into_iter()
        .for_each(|request| group.deny(request, deny::ANOTHER_HAS_PERMISSION, step));
    for (index, request) in group.queue.iter_mut().enumerate() {
        request.is_listed = true;
        let place = messages::place(index, request);
        let reminder = request
            .told_at()
            .filter(|_| !request.path.is_direct())
            .map(|at| at + REMINDER_INTERVAL);
        let is_due = request.is_untold(place) || reminder.is_some_and(|at| step.is_due(at));
        if request.can_queue && is_due && !step.is_partial {
            request.tell(place, group.author, step);
        }
    }
}

/// 6.3.5.3.7, 6.3.5.4.5, 6.3.5.5.3, 6.3.5.6.5 and 6.3.5.7.4.
fn on_floor_release(server: &mut Server, path: &Path, release: &Message) {
    let Server { group, step, .. } = server;
    group.acknowledge(path, release, Role::Controlling, step);
    group.roster.take_expected_release(path.participant);
    if let Some(talker) = group.talkers.get_mut(path) {
        talker.release();
        step.mark(&talker.request, Turn::Stopped(Ending::Released));
        let before = group.announcer.sequence();
        general::end_burst(server, path);
        if server.group.announcer.sequence() == before {
            server.group.brief(path, server.step);
        }
    } else if group.withdraw(path, step).is_none() && release.asks_for_ack() && !path.is_direct() {
        // This is how a relay of the first release asks who talks.
        answer_poll(group, path, step);
    } else {
        group.brief(path, step);
    }
}

/// 6.3.5.4.7. Ours: it is answered in every state.
fn on_queue_position_request(group: &mut Group, path: &Path, step: &mut Step) {
    if let Some((request, index)) = group
        .queue
        .iter_mut()
        .zip(0..)
        .find(|(request, _)| request.path == *path)
    {
        return request.tell(messages::place(index, request), group.author, step);
    }
    let talker = group.talkers.get(path);
    // One who has the floor and has not used it yet still thinks that it waits.
    if talker.is_some_and(|talker| talker.began().is_none() && !talker.is_revoked()) {
        return general::remind(group, path, step);
    }
    step.answer(path, group.author.position_info((position::NOT_QUEUED, 0)));
    if talker.is_none() && !path.is_direct() {
        answer_poll(group, path, step);
    }
}

/// Tells another relay who talks. On a dual floor that takes two messages: the talker, and the override or its end.
fn answer_poll(group: &mut Group, path: &Path, step: &mut Step) {
    let current = group
        .announcer
        .current()
        .map(|current| current.message.clone());
    let overriding = group
        .announcer
        .overriding()
        .map(|overriding| overriding.message.clone());
    let no_override = group
        .settings
        .dual_floor
        .then(|| messages::idle(group, true));
    current
        .into_iter()
        .chain(overriding.or(no_override))
        .for_each(|message| group.tell(path, message, step));
}

/// 6.3.5.5.6 and 6.3.5.6.4, or without permission 6.3.5.3.8, 6.3.5.4.6 and 6.3.5.7.2.
pub fn on_media(
    server: &mut Server,
    from: Reference,
    ssrc: u32,
    is_speech: bool,
) -> Result<Route, Discard> {
    let Server { role, group, step } = server;
    let sent = step.messages.len();
    let voice = group
        .on_media(from, ssrc, is_speech, step)
        .map(|(voice, _)| voice);
    // At a relay, a repeat could hit the next of its users to talk.
    if step.messages.len() > sent && !group.roster.relays().contains(&from) {
        role.rebukes.0.insert(
            from,
            Repeat::start(step.now, millis(group.settings.timers.t8_ms), REBUKES),
        );
    }
    voice
        .map(|voice| Route { voice, up: false })
        .ok_or(Discard::NoPermission)
}

/// 6.3.5.7.3.
pub fn repeat_rebukes(Server { role, group, step }: &mut Server) {
    role.rebukes.0.retain(|&culprit, t8| {
        let is_owed = group.roster.expects_release(culprit);
        if is_owed && t8.fire(step) {
            step.send(
                Leg::Participant(culprit),
                group
                    .author
                    .with_cause(Kind::FloorRevoke, revoke::NO_PERMISSION),
            );
            group.roster.excuse(culprit, step.now + SECOND);
        }
        is_owed && t8.is_running()
    });
}
