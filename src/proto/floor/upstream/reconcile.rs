//! Brings what the controller holds in line with what our users want.
//!
//! Outside strict mode, every Floor Request and every Floor Release that goes up is sent from this
//! file. A user's own message, a repeat, a late Floor Release and a rejoin are all the same case: the
//! [`Wish`] and the [`Belief`] differ.
//!
//! A Floor Release goes up for a user when all three of these hold, and at the end of the call
//! ([`release_all`]):
//!
//! 1. The controller may hold something that the user does not want ([`release_candidates`]).
//! 2. It has not had one lately, nor too many ([`release_is_needed`]).
//! 3. It can end nobody else's burst ([`obstacle_to_release`]).
//!
//! A Floor Request goes up when its user has just sent it or [`reason_to_ask`] gives a reason, unless
//! users take turns and [`answers_are_outstanding`].

use std::cmp::Reverse;
use std::time::Duration;

use tracing::debug;

use super::ledger::{Belief, Sender};
use super::{Context, from_users, rejoin, turns};
use crate::floor::group::request::{AccessClock, Request};
use crate::floor::path::Path;
use crate::floor::{Leg, Reason};
use crate::wire::Kind;

/// How often a Floor Release goes up without an answer. A server that echoes Track Info takes no harm
/// from a stray one, so it gets more, at longer intervals, to outlast a short cut of the link.
const RELEASE_TRIES: u8 = 3;
const RELEASE_TRIES_IF_HARMLESS: u8 = 8;
const LATE_RELEASE_INTERVAL: Duration = Duration::from_millis(1500);
/// How often a queued request goes up again while the controller says nothing of it: the first in
/// line or an emergency, and any other. A repeat keeps its place, and brings a lost grant again.
const FIRST_IN_LINE_CHECK: Duration = Duration::from_secs(2);
const QUEUE_CHECK: Duration = Duration::from_secs(5);

/// What a user wants of the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wish {
    /// It has let go or left, or it is not its turn.
    Nothing,
    /// It waits for the controller's grant.
    Floor,
    /// It has that grant, and goes on talking.
    Talk,
}

/// Why a Floor Release that is needed stays here for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Obstacle {
    /// It could end the burst of another of our users.
    OurUserTalks,
    /// It could end a burst whose Floor Granted is on its way to us.
    GrantMayBeComing,
    /// It could end a remote user's burst, or one that follows that before we know of it.
    RemoteUserTalks,
    /// The last Floor Release, or whatever caused a Floor Idle just now, may have handed the floor on.
    NextTalkerUnknown,
    /// A remote user may be talking whom we cannot hear.
    LinkUnproven,
}

/// What came of one run.
#[derive(Default)]
pub struct Report {
    /// The message that a user has just sent has gone up.
    pub is_passed_on: bool,
    /// A Floor Release waits for a sign that the way down works, which a poll may bring.
    pub needs_link_check: bool,
}

/// Sends what is due. `just_sent` is a user's Floor Request or Floor Release that has come in now.
pub fn run(cx: &mut Context, just_sent: Option<(&Path, Kind)>) -> Report {
    let mut report = Report::default();
    let head = head(cx);
    let is_own = |path: &Path, kind| just_sent == Some((path, kind));

    // Floor Releases go first, so that a request does not find the floor held by one who has gone.
    for path in release_candidates(cx, head.as_ref(), just_sent) {
        // Nobody waits for that answer any more, so the lack of it says nothing about the link.
        if let Belief::Asked { .. } | Belief::Signalled { .. } = cx.up.ledger.belief(&path) {
            cx.up.ledger.set(&path, Belief::Unknown);
        }
        let is_own = is_own(&path, Kind::FloorRelease);
        if !release_is_needed(cx, &path, is_own) {
            continue;
        }
        match obstacle_to_release(cx, &path, is_own) {
            None => {
                send_release(cx, &path, is_own);
                report.is_passed_on |= is_own;
            }
            Some(Obstacle::LinkUnproven) => report.needs_link_check = true,
            Some(obstacle) if is_own => debug!(?obstacle, "a Floor Release is held back"),
            Some(_) => {}
        }
    }

    for (path, wish) in wishes(cx, head.as_ref()) {
        let is_head = head.as_ref() == Some(&path);
        let is_own = is_own(&path, Kind::FloorRequest);
        let reason = if is_own {
            None
        } else {
            reason_to_ask(cx, &path, wish, is_head)
        };
        if !is_own && reason.is_none() {
            continue;
        }
        if wish == Wish::Floor && cx.is_aggregating() && answers_are_outstanding(cx, &path) {
            continue;
        }
        send_request(cx, &path, reason);
        report.is_passed_on |= reason.is_none();
    }
    cx.up.ledger.forget_oldest(cx.group);
    report
}

/// The one user who speaks for all when they take turns, or when the call has split.
fn head(cx: &mut Context) -> Option<Path> {
    if cx.is_split() {
        return rejoin::talker_who_asks(cx);
    }
    turns::head(cx.group).map(|request| request.path.clone())
}

fn wish(cx: &Context, path: &Path, head: Option<&Path>) -> Wish {
    let is_head = head == Some(path);
    if cx.is_split() {
        return if is_head { Wish::Floor } else { Wish::Nothing };
    }
    match cx.group.talkers.get(path) {
        Some(talker) if talker.holds_the_floor() => Wish::Talk,
        _ if cx.is_aggregating() && !is_head => Wish::Nothing,
        Some(talker) if talker.is_provisional() => Wish::Floor,
        _ if cx.group.queue.get(path).is_some() => Wish::Floor,
        _ => Wish::Nothing,
    }
}

/// Those who want something: our talkers, and then those who wait.
fn wishes(cx: &Context, head: Option<&Path>) -> Vec<(Path, Wish)> {
    let talking = cx
        .group
        .talkers
        .iter()
        .filter(|talker| !talker.has_released());
    let mut wishes = Vec::new();
    for request in talking
        .map(|talker| &talker.request)
        .chain(cx.group.queue.iter())
    {
        let wish = wish(cx, &request.path, head);
        if wish != Wish::Nothing {
            wishes.push((request.path.clone(), wish));
        }
    }
    wishes
}

/// Those for whom the controller may hold something that they do not want. A talker comes
/// first, then the last to ask, and repeats come last.
fn release_candidates(
    cx: &Context,
    head: Option<&Path>,
    just_sent: Option<(&Path, Kind)>,
) -> Vec<Path> {
    let mut candidates = Vec::new();
    for entry in cx.up.ledger.iter() {
        let path = &entry.sender.path;
        let is_candidate = match entry.belief {
            Belief::Nothing => just_sent == Some((path, Kind::FloorRelease)),
            // Even a user who asks again is not served until the revoked burst has been released.
            Belief::Revoked => wish(cx, path, head) != Wish::Talk,
            _ => wish(cx, path, head) == Wish::Nothing,
        };
        if is_candidate {
            let is_repeat = matches!(entry.belief, Belief::Released { .. });
            let has_talked = cx.group.talkers.get(path).is_some();
            candidates.push((
                (is_repeat, !has_talked, Reverse(entry.requested)),
                path.clone(),
            ));
        }
    }
    candidates.sort_by_key(|(order, _)| *order);
    candidates.into_iter().map(|(_, path)| path).collect()
}

/// Whether a Floor Release is due for one of the [`release_candidates`].
fn release_is_needed(cx: &mut Context, path: &Path, is_own: bool) -> bool {
    let Some(entry) = cx.up.ledger.get(path) else {
        return false;
    };
    // A late Floor Idle may have misled the ledger, so a user's own goes up wherever that is safe.
    if is_own && (cx.tells_users_apart() || stray_release_is_harmless(cx)) {
        return true;
    }
    match (entry.belief, entry.released) {
        (Belief::Nothing, _) => false,
        (Belief::Released { times }, Some(released)) if times >= RELEASE_TRIES => {
            cx.up.kind.echoes
                && times < RELEASE_TRIES_IF_HARMLESS
                && cx.step.is_due(released + LATE_RELEASE_INTERVAL)
        }
        // Whatever the controller says meanwhile may have crossed the last one on the wire.
        (_, Some(released)) => cx.step.is_due(released + cx.retry_interval()),
        (_, None) => true,
    }
}

/// Why a Floor Release may not go up now. To most servers any Floor Release from us ends the burst
/// of whichever of our users talks, and to some it ends anybody's.
fn obstacle_to_release(cx: &mut Context, path: &Path, is_own: bool) -> Option<Obstacle> {
    if cx.tells_users_apart() {
        return None;
    }
    let belief = cx.up.ledger.belief(path);
    let is_first = !matches!(belief, Belief::Released { .. });
    if cx.holder().is_some() {
        // An examination wants to see just that, and the only burst at risk is its own.
        let is_a_test = is_own && cx.up.is_examining;
        return if is_a_test {
            None
        } else {
            Some(Obstacle::OurUserTalks)
        };
    }

    // A user's own Floor Release passes as clause 6.5 has it, if it ends the user's own burst or if
    // nothing is known against the server.
    let passes_at_once =
        cx.group.talkers.get(path).is_some() || !(cx.is_aggregating() || cx.up.is_examining);
    if is_own && is_first && passes_at_once {
        return None;
    }
    if grant_may_be_coming(cx, path) {
        return Some(Obstacle::GrantMayBeComing);
    }
    if matches!(belief, Belief::Granted | Belief::Revoked) {
        return None;
    }

    // The controller may hold nothing for this user, so the floor has to be free for certain.
    if cx.remote_user_talks() && !stray_release_is_harmless(cx) {
        return Some(Obstacle::RemoteUserTalks);
    }
    let is_unanswered = |cx: &mut Context, last| !cx.step.is_due(last + cx.retry_interval());
    if cx
        .up
        .ledger
        .last_release
        .is_some_and(|last| is_unanswered(cx, last))
        || cx.up.link.has_just_heard_idle(cx.step)
    {
        return Some(Obstacle::NextTalkerUnknown);
    }
    // The servers that obey a Floor Release whoever talks are those that never echo Track Info.
    let is_proven = cx.up.link.would_hear_a_talker(cx.step);
    (!cx.up.kind.echoes && !is_proven).then_some(Obstacle::LinkUnproven)
}

/// A server that echoes Track Info leaves its own talker alone. But if it has another of our requests
/// in its queue, it may have granted that by the time a Floor Release arrives.
fn stray_release_is_harmless(cx: &Context) -> bool {
    cx.up.kind.echoes && !cx.is_aggregating() && !cx.is_split() && cx.group.queue.is_empty()
}

/// Whether another user's Floor Request went up so lately that its answer may be on its way.
fn grant_may_be_coming(cx: &mut Context, except: &Path) -> bool {
    let retry_interval = cx.retry_interval();
    let others = cx
        .up
        .ledger
        .iter()
        .filter(|entry| entry.requested.is_some() && entry.sender.path != *except);
    let latest = others
        .filter_map(|entry| entry.answer_due(retry_interval))
        .max();
    latest.is_some_and(|due| !cx.step.is_due(due))
}

/// A server that cannot tell our users apart is asked one thing at a time, or we could not tell
/// whom its answer is for.
fn answers_are_outstanding(cx: &mut Context, path: &Path) -> bool {
    if let Some(last) = cx.up.ledger.last_burst_release
        && !cx.step.is_due(last + cx.retry_interval())
    {
        return true;
    }
    grant_may_be_coming(cx, path)
}

/// Why a user's Floor Request is to go up now, although the user has not just sent it.
fn reason_to_ask(cx: &mut Context, path: &Path, wish: Wish, is_head: bool) -> Option<Reason> {
    let entry = cx.up.ledger.get(path);
    let belief = entry.map_or(Belief::Nothing, |entry| entry.belief);
    let repeat_at = entry
        .and_then(|entry| entry.requested)
        .unwrap_or(cx.step.now)
        + cx.retry_interval();
    let (due, reason) = match (wish, belief) {
        (Wish::Nothing, _) | (Wish::Talk, Belief::Granted) | (_, Belief::Revoked) => return None,
        // With audio cut-in, the question would take the floor from whoever has it by now.
        (Wish::Talk, _) if cx.group.settings.audio_cut_in => return None,
        (Wish::Talk, Belief::Asked { .. }) => (repeat_at, Reason::TalkerCheck),
        (Wish::Talk, _) => return Some(Reason::TalkerCheck),
        (Wish::Floor, Belief::Nothing | Belief::Unknown | Belief::Released { .. }) => {
            return Some(Reason::StillWanted);
        }
        // A split call asks once for each talker, since every request can take the remote floor for T1.
        (Wish::Floor, _) if cx.is_split() => return None,
        (Wish::Floor, Belief::Granted) => return Some(Reason::StillWanted),
        (Wish::Floor, Belief::Signalled { until }) => (until, Reason::StillWanted),
        (Wish::Floor, Belief::Asked { .. }) => {
            // Over a dead link, the first in line asks for all.
            if cx.up.link.is_lost && !is_head && !request_of(cx, path)?.is_emergency {
                return None;
            }
            (repeat_at, Reason::Unanswered)
        }
        (Wish::Floor, Belief::Queued { at }) => {
            let is_urgent = is_head || request_of(cx, path)?.is_emergency;
            // A server need not answer one of our users while another of them has the floor.
            if cx.holder().is_some() && !is_urgent && !cx.tells_users_apart() {
                return None;
            }
            // A late copy of an earlier request may have lowered its priority, which a position does not show.
            let mut due = match entry.and_then(|entry| entry.requested) {
                requested if is_urgent => requested.unwrap_or(at) + FIRST_IN_LINE_CHECK,
                _ => at + QUEUE_CHECK,
            };
            // One who waits should be hearing a talker, so silence may be a dead link.
            if is_head {
                let heard = cx.up.link.last_heard().unwrap_or(at).max(at);
                due = due.min(heard + cx.retry_interval());
            }
            (due, Reason::QueueCheck)
        }
    };
    cx.step.is_due(due).then_some(reason)
}

fn request_of<'a>(cx: &'a Context, path: &Path) -> Option<&'a Request> {
    let talker = cx
        .group
        .talkers
        .get(path)
        .filter(|talker| !talker.has_released());
    talker
        .map(|talker| &talker.request)
        .or_else(|| cx.group.queue.get(path))
}

fn send_request(cx: &mut Context, path: &Path, reason: Option<Reason>) {
    let Some(request) = request_of(cx, path) else {
        return;
    };
    let Some(message) = from_users::floor_request(cx.group, request) else {
        return;
    };
    let Some(sender) = Sender::named_in(&message, message.ssrc()) else {
        return;
    };
    let sender = Sender {
        stream: request.ssrc,
        ..sender
    };
    let now = cx.step.now;
    cx.step.send(Leg::Controller, message, reason);

    // A server may keep a request without a word, or discard it. So a second question goes with a
    // repeat, to tell that from a dead link. While our leg has the floor, the one that every server
    // answers is our talker's request.
    let is_overdue = matches!(cx.up.ledger.belief(path), Belief::Asked { since } if now >= since + cx.retry_interval());
    if is_overdue && cx.holder().is_none_or(|holder| holder.path() != path) {
        let question = sender.message(Kind::FloorQueuePositionRequest);
        cx.step
            .send(Leg::Controller, question, Some(Reason::Unanswered));
        if !cx.tells_users_apart() {
            turns::check_our_talkers(cx);
        }
    }
    cx.up.ledger.on_request_sent(sender, now);
    if let Some(request) = cx.group.queue.get_mut(path)
        && request.clock == AccessClock::Paused
    {
        request.clock = AccessClock::start(now);
    }
}

fn send_release(cx: &mut Context, path: &Path, is_own: bool) {
    let Some(entry) = cx.up.ledger.get(path) else {
        return;
    };
    let reason = match (entry.belief, &entry.release) {
        _ if is_own => None,
        (Belief::Released { .. }, _) => Some(Reason::Unanswered),
        (_, Some(_)) => Some(Reason::HeldBack),
        (_, None) => Some(Reason::NotWanted),
    };
    let release = entry
        .release
        .clone()
        .unwrap_or_else(|| entry.sender.message(Kind::FloorRelease));
    // Only the user's own copy asks for a Floor Ack, since nobody would be waiting for another.
    let release = if is_own {
        release
    } else {
        release.with_ack(false)
    };
    cx.step.send(Leg::Controller, release, reason);

    let is_first = !matches!(entry.belief, Belief::Released { .. });
    let ends_a_burst = matches!(entry.belief, Belief::Granted | Belief::Revoked)
        || (is_first && cx.group.talkers.get(path).is_some());
    cx.up
        .ledger
        .on_release_sent(path, ends_a_burst, cx.step.now);
}

/// Releases what an ending call holds, as far as that can end no remote user's burst.
pub fn release_all(cx: &mut Context) {
    let mut held: Vec<(bool, Path)> = Vec::new();
    for entry in cx.up.ledger.requesters().into_iter().rev() {
        let has_floor = matches!(entry.belief, Belief::Granted | Belief::Revoked)
            || cx
                .holder()
                .is_some_and(|holder| *holder.path() == entry.sender.path);
        if entry.belief != Belief::Nothing {
            held.push((has_floor, entry.sender.path.clone()));
        }
    }
    // The talker goes last, or the controller would give its floor to one who is going too.
    held.sort_by_key(|(has_floor, _)| *has_floor);
    let obeys_only_the_sender =
        cx.tells_users_apart() || (cx.up.kind.echoes && !cx.is_aggregating());
    if !obeys_only_the_sender {
        // A second Floor Release would end the burst that the first has let begin.
        let last = held
            .pop()
            .filter(|(has_floor, _)| *has_floor || floor_is_known_to_be_free(cx));
        held = Vec::from_iter(last);
    }
    for (_, path) in held {
        send_release(cx, &path, false);
    }
}

/// An ending call cannot wait to hear who is next, so any doubt counts as a remote burst. A Floor
/// Release that has had no answer may have handed the floor on, however long ago it went up.
fn floor_is_known_to_be_free(cx: &mut Context) -> bool {
    let may_have_moved_on =
        cx.up.ledger.last_release.is_some() || cx.up.link.has_just_heard_idle(cx.step);
    !may_have_moved_on && !cx.up.link.is_lost && !cx.remote_user_talks()
}
