//! The decisions and timers that a server would have for our users, where the controller has none.
//!
//! A server that keeps one floor state for our whole leg is shown one request at a time, the *head*.
//! The others take their turns here, so it is here that an emergency has to pre-empt.

use std::time::Instant;

use super::ledger::{Belief, Sender};
use super::{Context, answers};
use crate::floor::group::Group;
use crate::floor::group::request::{AccessClock, Request};
use crate::floor::group::talkers::{Permission, Talker};
use crate::floor::path::Path;
use crate::floor::relay::server_interface;
use crate::floor::timer::{Repeat, SECOND, millis};
use crate::floor::{Decider, Leg, Reason, Settings, Step, Turn};
use crate::wire::codes::{OTHER_REASON, deny, position, revoke};
use crate::wire::{Kind, Message};

/// Our talker, or else the open request of the highest rank.
pub fn head(group: &Group) -> Option<&Request> {
    match group.talkers.iter().find(|talker| !talker.has_released()) {
        Some(talker) => Some(&talker.request),
        None => group.queue.head(),
    }
}

pub fn is_head(group: &Group, path: &Path) -> bool {
    head(group).is_some_and(|head| head.path == *path)
}

pub fn settle(cx: &mut Context) {
    let is_taken = cx.group.announcer.shows_a_talker();
    for request in server_interface::remove_lapsed(cx.group, |_| true, cx.step) {
        cx.group.dismiss(request, is_taken, cx.step);
    }
    end_overdue_bursts(cx);
    if cx.is_aggregating() {
        pre_empt_for_an_emergency(cx);
        keep_the_others_waiting(cx);
    }
    repeat_to_talkers(cx);
}

/// Gives a user the permission that the controller has granted.
pub fn begin_burst(cx: &mut Context, mut request: Request, granted: Message) {
    let (path, now) = (request.path.clone(), cx.step.now);
    server_interface::take_terms(cx.group, &mut request, &granted);
    let granted = answers::with_true_ssrc(granted, request.ssrc);
    let others = answers::others_who_talk(cx, &granted, &request.speaker());
    if let Some(sender) = Sender::of(cx.group, &request) {
        cx.up.ledger.note(sender, Belief::Granted).released = None;
    }
    cx.group.end_permission(&path, true, cx.step);
    server_interface::on_floor_granted(&mut cx.relay(), request, granted, &others);
    cx.up.ledger.on_floor_moved(cx.group, &[], false);
    cx.up.display.on_announcement(false, now);

    // A server that lets several of our users talk at once can tell which of them stops.
    if cx
        .group
        .talkers
        .iter()
        .filter(|talker| talker.holds_the_floor())
        .count()
        > 1
    {
        cx.up.kind.on_users_told_apart();
    }

    if cx.is_aggregating() {
        // The server knows nothing of the wait here, so it will not run T20 for it.
        if let Some(talker) = cx
            .group
            .talkers
            .get_mut(&path)
            .filter(|talker| talker.may_still_wait())
        {
            talker.start_t20(&cx.group.settings.timers, now);
        }
        // Another's request that is still on its way would make the server forget who talks.
        let retry_interval = cx.retry_interval();
        if cx
            .up
            .ledger
            .iter()
            .any(|entry| entry.has_asked() && entry.answer_due(retry_interval) > Some(now))
        {
            check_our_talkers(cx);
        }
    }
}

/// Has each of our talkers ask again, to be told whether it still has the floor.
pub fn check_our_talkers(cx: &mut Context) {
    for talker in cx.group.talkers.iter() {
        if talker.permission == Permission::Granted
            && cx.up.ledger.belief(talker.path()) == Belief::Granted
        {
            cx.up.ledger.set(talker.path(), Belief::Unknown);
        }
    }
}

/// Sends a talker its Floor Granted again, unless the controller does within a retry interval.
pub fn repeat_grant_once(talker: &mut Talker, settings: &Settings, now: Instant) {
    if !talker.t20.is_running() {
        talker.t20 = Repeat::start(now, settings.retry_interval(), 1);
    }
}

/// Ends a permission on our own account. Its Floor Release follows from the ledger.
pub fn end_burst(cx: &mut Context, path: &Path) {
    if let Some(talker) = cx.group.talkers.get_mut(path) {
        talker.is_asking = false;
    }
    let is_taken = !cx.group.queue.is_empty();
    let Some(talker) = cx.group.end_permission(path, is_taken, cx.step) else {
        return;
    };
    if talker.is_provisional() {
        cx.up.display.find_out_who_talks();
    } else if talker.holds_the_floor() {
        // Once T1 has run out, the floor may be somebody else's.
        let has_run_out = cx.step.now >= talker.heard + millis(cx.group.settings.timers.t1_ms);
        cx.up.ledger.set(
            path,
            if has_run_out {
                Belief::Unknown
            } else {
                Belief::Granted
            },
        );
    }
}

/// Revokes a talker, and ends its permission without T3.
pub fn cut_off(cx: &mut Context, path: &Path, cause: u16, reason: Reason) {
    if let Some(talker) = cx.group.talkers.active(path) {
        let permission = talker.permission;
        talker.on_revoked(cause, Decider::Call, cx.step);
        talker.permission = permission;
        let revoke = cx.group.author.with_cause(Kind::FloorRevoke, cause);
        cx.step.answer(path, revoke, Some(reason));
    }
    end_burst(cx, path);
}

/// Whether a talker from before a merge has gone without the controller's grant for as long as that
/// would take to pre-empt another.
pub fn has_waited_for_verdict(group: &Group, talker: &Talker, step: &mut Step) -> bool {
    let Permission::Provisional { since } = talker.permission else {
        return false;
    };
    step.is_due(since + millis(group.settings.timers.t3_ms) + SECOND)
}

fn end_overdue_bursts(cx: &mut Context) {
    let is_aggregating = cx.is_aggregating();
    let settings = &cx.group.settings;
    let (timers, longest_silence) = (settings.timers, settings.longest_silence());

    let is_queued = |path: &Path| matches!(cx.up.ledger.belief(path), Belief::Queued { .. });
    let has_lost = |talker: &Talker| {
        let has_no_turn =
            is_aggregating && talker.is_provisional() && !is_head(cx.group, talker.path());
        has_no_turn
            || (is_queued(talker.path()) && has_waited_for_verdict(cx.group, talker, cx.step))
    };
    if let Some(path) = cx.group.talkers.find(has_lost) {
        cut_off(cx, &path, revoke::PRE_EMPTED, Reason::PreEmpted);
    }

    // The servers before which users take turns may have no T1, and no T3 for a revoke of ours.
    let is_silent = |talker: &Talker| {
        let may_not_know = talker.may_still_wait()
            || (talker.began.is_none() && talker.request.may_have_given_up_by(talker.heard));
        let limit = if is_aggregating && may_not_know {
            millis(timers.t1_ms)
        } else {
            longest_silence
        };
        cx.step.is_due(talker.heard + limit)
    };
    if let Some(path) = cx.group.talkers.find(is_silent) {
        cut_off(cx, &path, OTHER_REASON, Reason::Silence);
    }
    if is_aggregating
        && let Some(path) = cx
            .group
            .talkers
            .find(|talker| talker.t3_expires(timers.t3_ms, cx.step))
    {
        end_burst(cx, &path);
    }
}

fn pre_empt_for_an_emergency(cx: &mut Context) {
    let Some(next) = cx.group.queue.head().filter(|request| request.is_emergency) else {
        return;
    };
    let yields = |talker: &Talker| {
        let is_outranked =
            !talker.request.is_emergency || (next.is_upgrade && !talker.request.is_upgrade);
        is_outranked && !talker.has_released() && !talker.is_revoked()
    };
    let Some(path) = cx.group.talkers.find(yields) else {
        return;
    };
    match cx.group.talkers.get_mut(&path) {
        Some(talker) if talker.holds_the_floor() => {
            talker.on_revoked(revoke::PRE_EMPTED, Decider::Call, cx.step);
            let revoke = cx
                .group
                .author
                .with_cause(Kind::FloorRevoke, revoke::PRE_EMPTED);
            cx.step.answer(&path, revoke, Some(Reason::PreEmpted));
        }
        _ => cut_off(cx, &path, revoke::PRE_EMPTED, Reason::PreEmpted),
    }
}

/// Those behind the head are told to wait, or denied if they cannot. An emergency that cannot queue
/// waits all the same for a talker who has been revoked.
fn keep_the_others_waiting(
    Context {
        up, group, step, ..
    }: &mut Context,
) {
    let Some(head) = head(group).map(|request| request.path.clone()) else {
        return;
    };
    let is_making_way = group.talkers.iter().any(Talker::is_revoked);
    let next = group
        .queue
        .head()
        .filter(|next| is_making_way && next.is_emergency);
    let next = next.map(|request| request.path.clone());
    let may_wait = |request: &Request| {
        request.can_queue || request.path == head || Some(&request.path) == next.as_ref()
    };
    for request in group.queue.remove_where(|request| !may_wait(request)) {
        group.deny(request, deny::ANOTHER_HAS_PERMISSION, step);
    }

    for request in group
        .queue
        .iter_mut()
        .filter(|request| request.path != head)
    {
        if let AccessClock::Running { .. } = request.clock {
            request.clock = AccessClock::Paused;
            if request.can_queue {
                step.mark(request, Turn::Queued);
            }
        }
        request.is_listed = request.can_queue;
        // A position from the time when it was the head is out of date once that has been released.
        let place = (position::WITHHELD, request.priority);
        let is_released = matches!(up.ledger.belief(&request.path), Belief::Released { .. });
        if is_released && request.can_queue && !request.knows(place) {
            request.tell(place, group.author, Some(Reason::KeepWaiting), step);
        }
        request.keep_waiting(group.author, step);
    }
}

/// T20, and T8 where users take turns.
fn repeat_to_talkers(cx: &mut Context) {
    let is_aggregating = cx.is_aggregating();
    let Context { group, step, .. } = cx;
    for talker in group.talkers.iter_mut() {
        if is_aggregating
            && talker.t8_expires(&group.settings.timers, step)
            && let Some(cause) = talker.revoked_for()
        {
            let revoke = group.author.with_cause(Kind::FloorRevoke, cause);
            step.answer(talker.path(), revoke, Some(Reason::PreEmpted));
        }
        if talker.t20_expires(step)
            && let Some(grant) = talker.grant.clone()
        {
            step.send(
                Leg::Participant(talker.path().participant),
                grant,
                Some(Reason::GrantRepeated),
            );
        }
    }
}
