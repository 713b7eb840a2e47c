//! General floor control operation: who gets the floor next, and for how long (6.3.4).

use super::{Context, dual, messages};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Decider, Event, Step};
use crate::wire::codes::{deny, revoke};

/// The cause for which a request is denied however the floor stands (6.3.4.3.3, 6.3.4.3.6).
pub fn objection(cx: &Context, request: &Request) -> Option<u16> {
    if cx.group.roster.is_alone(&request.path) {
        return Some(deny::ONLY_ONE_PARTICIPANT);
    }
    let mut t9 = cx.server.t9.iter();
    let is_too_soon = t9.any(|(path, until)| *path == request.path && cx.step.now < *until);
    (is_too_soon && !request.is_emergency).then_some(deny::RETRY_AFTER)
}

pub fn has_room(group: &Group) -> bool {
    group.talkers.len() < group.settings.max_talkers.into()
}

/// 6.3.4.3.2: the floor goes to the head of the queue, or else the call enters 'G: Floor Idle'.
pub fn pass_the_floor_on(cx: &mut Context) {
    grant_all(cx);
    let Context {
        server,
        group,
        step,
    } = cx;
    if group.talkers.is_empty() {
        group.announcer.overriding = None;
        group.announce(messages::idle(group, false), &[], None, step);
        let timers = &group.settings.timers;
        server.t7 = Repeat::start(step.now, millis(timers.t7_ms), timers.c7.saturating_sub(1));
        server.t4 = Some(step.now);
    }
}

/// 6.3.4.3.4 and 6.3.4.3.5: T7 and T4.
pub fn run_idle_timers(
    Context {
        server,
        group,
        step,
    }: &mut Context,
) {
    // A call that has lost its partner still shows a remote talker whom it can hear.
    if group.announcer.shows_a_talker() {
        server.t7 = Repeat::STOPPED;
    }
    if server.t7.fire(step) {
        group.announce(messages::idle(group, false), &[], None, step);
    }
    if let Some(since) = server.t4
        && step.is_due(since + millis(group.settings.timers.t4_ms))
    {
        server.t4 = None;
        step.report(Event::Inactive);
    }
}

/// Grants from the head of the queue for as long as the floor has room.
pub fn grant_all(cx: &mut Context) {
    loop {
        let Some(head) = cx.group.queue.iter().next() else {
            return;
        };
        let overriding = !has_room(cx.group);
        if overriding && !dual::may_override(cx.group, head) {
            return;
        }
        let path = head.path.clone();
        if let Some(request) = cx.group.queue.remove(&path) {
            grant(cx, request, overriding);
        }
    }
}

/// 6.3.4.4.2 and 6.3.4.4.7a, or 6.3.6.3.2 for one who is `overriding`.
pub fn grant(
    Context {
        server,
        group,
        step,
    }: &mut Context,
    request: Request,
    overriding: bool,
) {
    let path = request.path.clone();
    let mut talker = Talker::new(request, overriding, step.now);
    if talker.request.is_listed {
        talker.start_t20(&group.settings.timers, step.now);
    }
    if group.talkers.is_empty() {
        group.announcer.overriding = None;
    }
    group.begin_permission(talker, step);
    server.t4 = None;
    server.t7 = Repeat::STOPPED;

    tell_talker(group, &path, step);
    if overriding {
        dual::tell_relays_of_the_start(group, step);
    }
    let taken = messages::taken(group, overriding);
    group.announce(taken, &[path.participant], None, step);
}

/// T1, T2, T20, T3 and T8 (6.3.4.4.3, .4 and .9, 6.3.4.5.5 and .6, 6.3.5.6.3), and for an overriding
/// talker T11 and T12 (6.3.6.3.3, .4).
pub fn run_talkers_timers(cx: &mut Context) {
    let timers = cx.group.settings.timers;
    let t3_ms = if cx.group.settings.audio_cut_in {
        0
    } else {
        timers.t3_ms
    };
    let is_over = |talker: &Talker, step: &mut Step| {
        step.is_due(talker.heard + talker.longest_pause(&timers)) || talker.t3_expires(t3_ms, step)
    };
    while let Some(path) = cx.group.talkers.find(|talker| is_over(talker, cx.step)) {
        end_burst(cx, &path);
    }

    let is_too_long = |talker: &Talker, step: &mut Step| match talker.began {
        Some(began) => !talker.is_revoked() && step.is_due(began + talker.longest_burst(&timers)),
        None => false,
    };
    while let Some(path) = cx.group.talkers.find(|talker| is_too_long(talker, cx.step)) {
        revoke(cx.group, &path, revoke::BURST_TOO_LONG, cx.step);
        if cx
            .group
            .talkers
            .get(&path)
            .is_some_and(|talker| talker.overriding)
        {
            end_burst(cx, &path);
        }
    }

    let mut due = Vec::new();
    for talker in cx.group.talkers.iter_mut() {
        if talker.t8_expires(&timers, cx.step) || talker.t20_expires(cx.step) {
            due.push(talker.path().clone());
        }
    }
    for path in due {
        tell_talker(cx.group, &path, cx.step);
    }
}

/// 6.3.4.5.2: the call enters 'G: pending Floor Revoke'.
pub fn revoke(group: &mut Group, path: &Path, cause: u16, step: &mut Step) {
    if let Some(talker) = group.talkers.get_mut(path) {
        talker.on_revoked(cause, Decider::Call, step);
        tell_talker(group, path, step);
    }
}

/// Sends a talker its Floor Granted, or its Floor Revoke once it has been revoked.
pub fn tell_talker(group: &Group, path: &Path, step: &mut Step) {
    let Some(talker) = group.talkers.get(path) else {
        return;
    };
    let message = match talker.revoked_for() {
        Some(cause) => messages::revoke(group, talker, cause),
        None => messages::granted(group, talker, step.now),
    };
    step.answer(path, message, None);
}

/// A talker has released the floor, fallen silent, used up T3 or left (6.3.4.4.3, .6 and .11,
/// 6.3.4.5.4 to .6).
pub fn end_burst(cx: &mut Context, path: &Path) {
    let Context {
        server,
        group,
        step,
    } = cx;
    let is_taken = group.talkers.len() > 1 || !group.queue.is_empty();
    let Some(ended) = group.end_permission(path, is_taken, step) else {
        return;
    };
    if ended.revoked_for() == Some(revoke::BURST_TOO_LONG) {
        let until = step.now + millis(group.settings.timers.t9_ms);
        server.t9.retain(|(_, earlier)| step.now < *earlier);
        server.t9.push((path.clone(), until));
    }

    if ended.overriding && !group.talkers.is_empty() {
        dual::on_override_ended(group, path, step);
    } else if dual::terminate(group) {
        dual::on_overridden_ended(group, step);
    } else if group
        .talkers
        .iter()
        .any(|other| other.request.ssrc == ended.request.ssrc)
    {
        // A Floor Release Multi Talker would seem to be about that other talker too.
        announce_talkers(group, step);
    } else if group.settings.max_talkers > 1 || !group.talkers.is_empty() {
        let release = messages::release_multi_talker(group, &ended);
        group.announce_release(&release, step);
        if !group.talkers.is_empty() {
            group.announcer.record_release(&release, group.author);
        }
    }
    if group.talkers.is_empty() {
        pass_the_floor_on(cx);
    } else {
        grant_all(cx);
    }
}

/// Tells all who talks. A lone talker is left out, unless it is behind a relay, which has to learn
/// what has become of it.
pub fn announce_talkers(group: &mut Group, step: &mut Step) {
    if !group.talkers.iter().any(|talker| talker.overriding) {
        group.announcer.overriding = None;
    }
    for overriding in [false, true] {
        let talkers = group
            .talkers
            .iter()
            .filter(|talker| talker.overriding == overriding);
        let paths: Vec<&Path> = talkers.map(Talker::path).collect();
        let except = match paths[..] {
            [] => continue,
            [only] if only.is_direct() => Some(only.participant),
            _ => None,
        };
        let taken = messages::taken(group, overriding);
        group.announce(taken, except.as_slice(), None, step);
    }
}
