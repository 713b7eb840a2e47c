//! What a message from the controller means for one user, given what has become of its request here.
//!
//! Each function brings the ledger up to date, and hands the message to clause 6.5 if the user still
//! waits for it.

use tracing::debug;

use super::addressee::is_cancellation;
use super::ledger::{Belief, Entry, Sender};
use super::{Context, announcements, turns};
use crate::floor::group::announcer::{is_dual, is_plain};
use crate::floor::group::request::Place;
use crate::floor::group::talkers::{Permission, Talker};
use crate::floor::path::Path;
use crate::floor::relay::{participant_interface, server_interface};
use crate::floor::timer::millis;
use crate::floor::{Decider, Discard, Ending, MAX_TALKERS, Reason, Speaker, Turn};
use crate::wire::codes::{deny, id, indicator, position, revoke};
use crate::wire::{Field, Kind, Message};

/// `message` is as it would go on from here, and `original` as it came.
pub fn on_message(
    cx: &mut Context,
    path: &Path,
    message: Message,
    original: &Message,
) -> Result<(), Discard> {
    let was_asked = note_answer(cx, path, &message);
    let has_left = !cx.group.roster.has(path.participant);
    match message.kind() {
        Kind::FloorTaken | Kind::FloorIdle => {
            announcements::on_message_for_one(cx, path, message);
            return Ok(());
        }
        Kind::FloorGranted => on_floor_granted(cx, path, message, original, was_asked)?,
        Kind::FloorDeny => on_floor_deny(cx, path, message),
        Kind::FloorQueuePositionInfo => on_position_info(cx, path, message),
        Kind::FloorRevoke => on_floor_revoke(cx, path, message, original)?,
        Kind::FloorReleaseMultiTalker => {
            announcements::on_release_multi_talker(cx, Some(path), message)
        }
        _ if is_cancellation(&message) => on_cancellation(cx, path, message),
        _ => pass_down(cx, path, message),
    }
    if has_left {
        Err(Discard::UnknownReference)
    } else {
        Ok(())
    }
}

/// Says whether the message answers a question of ours, which shows that the link works both ways.
fn note_answer(cx: &mut Context, path: &Path, message: &Message) -> bool {
    let kind = message.kind();
    let was_expected = cx.up.answers_due.take(path, kind, cx.step.now);
    let is_reply = matches!(
        kind,
        Kind::FloorGranted | Kind::FloorDeny | Kind::FloorQueuePositionInfo
    );
    let was_asked = is_reply
        && cx
            .up
            .ledger
            .get_mut(path)
            .is_some_and(|entry| entry.question.take().is_some());
    if was_asked || was_expected || matches!(kind, Kind::FloorTaken | Kind::FloorIdle) {
        super::prober::on_answer(cx);
    }
    was_asked
}

fn on_floor_granted(
    cx: &mut Context,
    path: &Path,
    granted: Message,
    original: &Message,
    was_asked: bool,
) -> Result<(), Discard> {
    if cx.group.talkers.active(path).is_some() {
        on_talker_granted(cx, path, granted);
        return Ok(());
    }
    if is_plain(&granted) && another_is_in_mid_burst(cx) {
        // A server that keeps one state only thinks that our leg has asked again.
        if was_asked {
            suspect_one_state(cx, "it has granted a second user over our talker");
        }
        if cx.is_aggregating() {
            cx.up.ledger.set(path, Belief::Nothing);
            turns::check_our_talkers(cx);
            return Ok(());
        }
    }
    announcements::on_floor_granted(cx, &granted);

    let is_wanted = match cx.group.queue.get(path) {
        Some(_) => !cx.is_aggregating() || turns::is_head(cx.group, path),
        None => {
            is_unheard_of(cx, path) && (!cx.is_aggregating() || turns::head(cx.group).is_none())
        }
    };
    if is_wanted {
        let request = server_interface::take_request(&mut cx.relay(), path, &granted)?;
        turns::begin_burst(cx, request, granted);
    } else {
        debug!("the controller has granted a request that is over");
        server_interface::end_permissions(&mut cx.relay(), &granted, &[]);
        cx.up.ledger.on_floor_moved(cx.group, &[], false);
        believe(cx, path, original, Belief::Granted);
    }
    Ok(())
}

/// Whether one of our users surely has the floor still: no server's T1 is near its end, and no Floor
/// Revoke can have come while we were down.
fn another_is_in_mid_burst(cx: &Context) -> bool {
    let half_of_t1 = millis(cx.group.settings.timers.t1_ms) / 2;
    cx.group.talkers.iter().any(|talker| {
        let is_certain = talker.permission == Permission::Granted && !talker.is_restored;
        is_certain && !talker.overriding && cx.step.now < talker.heard + half_of_t1
    })
}

/// Lost packets can make any server look like this, so a poll gives it the chance to clear itself.
fn suspect_one_state(cx: &mut Context, sign: &str) {
    if cx.up.kind.suspect() {
        debug!(
            sign,
            "the controller seems to keep one state for all our users"
        );
        cx.up.display.find_out_who_talks();
    }
}

/// The controller confirms our talker, or grants one who had the floor before a merge.
fn on_talker_granted(cx: &mut Context, path: &Path, granted: Message) {
    let Some(talker) = cx.group.talkers.get(path) else {
        return;
    };
    let (was_provisional, mut request) = (talker.is_provisional(), talker.request.clone());
    server_interface::take_terms(cx.group, &mut request, &granted);
    let has_other_terms =
        talker.overriding != is_dual(&granted) || request.ssrc != talker.request.ssrc;
    announcements::on_floor_granted(cx, &granted);
    if has_other_terms {
        if let Some(talker) = cx.group.talkers.get_mut(path) {
            talker.release();
        }
        return turns::begin_burst(cx, request, granted);
    }

    let passed_over_since = cx.step.now.checked_sub(2 * cx.retry_interval());
    let another_is_ignored = cx.up.ledger.iter().any(|entry| {
        entry.sender.path != *path
            && matches!(entry.belief, Belief::Asked { since } if Some(since) <= passed_over_since)
    });
    if another_is_ignored && is_plain(&granted) && !was_provisional {
        suspect_one_state(cx, "it answers our talker, and not another user");
    }
    cx.up.ledger.set(path, Belief::Granted);

    let granted = with_true_ssrc(granted, request.ssrc);
    if let Some(talker) = cx.group.talkers.get_mut(path) {
        talker.on_granted_again(request, &granted);
    }
    pass_down(cx, path, granted);
}

/// A grant that names any SSRC is made to name that of the talker's speech.
pub fn with_true_ssrc(granted: Message, ssrc: Option<u32>) -> Message {
    match (granted.named_ssrc(), ssrc) {
        (Some(_), Some(ssrc)) => granted.set(Field::Ssrc(ssrc)),
        _ => granted,
    }
}

/// Those who go on talking beside one who is granted now, for the lists of its Floor Taken.
pub fn others_who_talk(cx: &Context, granted: &Message, newcomer: &Speaker) -> Vec<Speaker> {
    if !granted.indicates(indicator::MULTI_TALKER) || is_dual(granted) {
        return Vec::new();
    }
    let others = cx
        .group
        .announcer
        .speakers()
        .iter()
        .filter(|other| !other.is_same_as(newcomer));
    others.take(usize::from(MAX_TALKERS) - 1).cloned().collect()
}

fn on_floor_deny(cx: &mut Context, path: &Path, deny: Message) {
    if on_talker_refused(cx, path, None) {
        return;
    }
    if cx.group.queue.get(path).is_some() {
        if cx.is_aggregating() && !turns::is_head(cx.group, path) {
            return cx.up.ledger.set(path, Belief::Nothing);
        }
        if is_denied_for_a_floor_that_nobody_wants(cx, path, &deny) {
            debug!(
                "a Floor Deny is held back, and the request goes up again after our Floor Release"
            );
            return;
        }
    }
    if let Belief::Asked { .. } | Belief::Queued { .. } = cx.up.ledger.belief(path) {
        cx.up.ledger.set(path, Belief::Nothing);
    }
    if cx.group.roster.has(path.participant) {
        server_interface::on_floor_deny(&mut cx.relay(), path, deny);
    }
}

/// If nobody talks, the controller may be holding the floor for one of our users who has gone. A
/// request gets one more try while that is released.
fn is_denied_for_a_floor_that_nobody_wants(cx: &mut Context, path: &Path, deny: &Message) -> bool {
    let cause = deny
        .number(id::REJECT_CAUSE)
        .unwrap_or(deny::ANOTHER_HAS_PERMISSION);
    let is_first = cx
        .up
        .ledger
        .get(path)
        .is_some_and(|entry| !entry.was_denied_once);
    if cause != deny::ANOTHER_HAS_PERMISSION || !is_first || !suspect_a_stale_floor(cx, path, true)
    {
        return false;
    }
    if let Some(entry) = cx.up.ledger.get_mut(path) {
        entry.was_denied_once = true;
    }
    true
}

/// The controller has refused a request. Says whether something that we are about to release may be why.
fn suspect_a_stale_floor(cx: &mut Context, asker: &Path, is_denied: bool) -> bool {
    // The request may have overtaken the Floor Release for one who has left, such as a test participant.
    let asked = cx.up.ledger.get(asker).and_then(|entry| entry.requested);
    let was_in_the_way = |entry: &Entry| {
        let is_overtaken =
            entry.belief == Belief::Granted || (asked.is_some() && entry.released > asked);
        is_overtaken && !cx.group.roster.has(entry.sender.path.participant)
    };
    if cx.holder().is_none() && cx.up.ledger.iter().any(was_in_the_way) {
        return true;
    }
    if cx.holder().is_some() || cx.remote_user_talks() {
        return false;
    }
    let has_something_to_release = |cx: &Context| {
        cx.up.ledger.iter().any(|entry| {
            let is_held = matches!(
                entry.belief,
                Belief::Unknown | Belief::Granted | Belief::Revoked
            );
            is_held && entry.sender.path != *asker
        })
    };
    if cx.is_aggregating()
        && !has_something_to_release(cx)
        && cx.up.ledger.suspect_recent_requesters(asker, cx.step.now)
    {
        // One server gives a leg's floor to whoever first says anything, even in a poll.
        if is_denied && cx.up.prober.has_polled() {
            let own = cx.own_sender(cx.group.author.ssrc);
            cx.up.ledger.note(own, Belief::Unknown).requested = Some(cx.step.now);
        }
    }
    has_something_to_release(cx)
}

fn on_position_info(cx: &mut Context, path: &Path, info: Message) {
    let Some(place) = place_in(&info) else {
        return on_not_queued(cx, path, info);
    };
    if on_talker_refused(cx, path, Some(place)) {
        return;
    }
    let is_unheard_of = is_unheard_of(cx, path);
    if !is_unheard_of {
        cx.up.ledger.set(path, Belief::Queued { at: cx.step.now });
    }
    let is_aggregating = cx.is_aggregating();
    let is_its_turn = !is_aggregating || turns::is_head(cx.group, path);
    match cx.group.queue.get_mut(path) {
        Some(request) if is_its_turn => {
            request.on_queued(Decider::Controller, cx.step);
            // A radio that knows its place can be sent the Floor Taken that it was spared.
            let needs_briefing = request.needs_briefing
                && request.place().is_none()
                && cx.group.announcer.shows_a_talker();
            // A radio needs no unchanged position, but a relay below us waits for it, as we do.
            if !request.knows(place) || !path.is_direct() {
                server_interface::on_position_info(&mut cx.relay(), path, info);
            }
            if needs_briefing {
                cx.group.brief(path, Reason::Briefing, cx.step);
            }
            if is_aggregating {
                suspect_a_stale_floor(cx, path, false);
            }
        }
        None if is_unheard_of && !is_aggregating => pass_down(cx, path, info),
        _ => {}
    }
}

/// The controller has no such request in its queue. A radio that was told so would give up.
fn on_not_queued(cx: &mut Context, path: &Path, info: Message) {
    if let Belief::Queued { .. } = cx.up.ledger.belief(path) {
        cx.up.ledger.set(path, Belief::Nothing);
    }
    if let Some(request) = cx.group.queue.get_mut(path) {
        request.keep_waiting(cx.group.author, cx.step);
    } else if cx.group.talkers.active(path).is_none() && !cx.is_aggregating() {
        pass_down(cx, path, info);
    }
}

/// The controller denies or queues one who talks here. Says whether that is all there is to it.
fn on_talker_refused(cx: &mut Context, path: &Path, place: Option<Place>) -> bool {
    let (now, belief) = (cx.step.now, cx.up.ledger.belief(path));
    let Some(talker) = cx.group.talkers.active(path) else {
        return false;
    };
    if talker.is_provisional() {
        let is_next_in_line = talker.request.is_emergency && matches!(place, Some((1, _)));
        cx.up.ledger.set(
            path,
            if place.is_some() {
                Belief::Queued { at: now }
            } else {
                Belief::Nothing
            },
        );
        // The controller may be pre-empting its own talker for an emergency, which takes up to T3.
        if !is_next_in_line {
            turns::cut_off(cx, path, revoke::PRE_EMPTED, Reason::PreEmpted);
        }
        return true;
    }
    // Unless the talker has asked again, this is a late answer to the request that won the floor.
    // If it has, it has lost the floor unnoticed, and waits like any other user.
    if !matches!(belief, Belief::Asked { .. }) {
        return true;
    }
    talker.is_asking = true;
    cx.group.end_permission(path, true, cx.step);
    cx.up.display.find_out_who_talks();
    false
}

fn on_floor_revoke(
    cx: &mut Context,
    path: &Path,
    revoke: Message,
    original: &Message,
) -> Result<(), Discard> {
    // The temporary group has a better talker than the one that we brought (6.3.4.8.4).
    if let Belief::Signalled { .. } = cx.up.ledger.belief(path) {
        let cause = revoke
            .number(id::REJECT_CAUSE)
            .unwrap_or(revoke::PRE_EMPTED);
        turns::cut_off(cx, path, cause, Reason::PreEmpted);
        return Ok(());
    }
    if cx
        .group
        .talkers
        .get(path)
        .is_some_and(Talker::holds_the_floor)
    {
        cx.up.ledger.set(path, Belief::Revoked);
        return participant_interface::on_floor_revoke(&mut cx.relay(), path, revoke);
    }
    // It is for a stream from a relay below us, which knows whose that is.
    let is_from_its_relay =
        |talker: &Talker| talker.holds_the_floor() && talker.path().participant == path.participant;
    if path.is_direct() && cx.group.talkers.iter().any(is_from_its_relay) {
        pass_down(cx, path, revoke);
        return Ok(());
    }
    // A server that has had speech without permission ignores our leg until a Floor Release comes
    // (6.3.5.7). If another of our users talks, it has got over that.
    if cx.holder().is_none() || cx.tells_users_apart() {
        believe(cx, path, original, Belief::Revoked);
    }
    Ok(())
}

fn on_cancellation(cx: &mut Context, path: &Path, notification: Message) {
    pass_down(cx, path, notification);
    if let Some(request) = cx.group.queue.remove(path) {
        cx.up.ledger.set(path, Belief::Nothing);
        cx.step.mark(&request, Turn::Closed(Ending::Cleared));
        cx.group.dismiss(request, true, cx.step);
    }
}

/// The position in a Floor Queue Position Info, unless it has none or says "not queued".
pub fn place_in(info: &Message) -> Option<Place> {
    info.queue_info()
        .filter(|(position, _)| *position != position::NOT_QUEUED)
}

/// Whether a participant is sent what comes for it although we know of no request. That may have
/// gone by the signalling plane, or have been made too shortly before a restart to be stored.
fn is_unheard_of(cx: &Context, path: &Path) -> bool {
    let has_asked = |entry: &Entry| entry.has_asked() || entry.release.is_some();
    cx.group.roster.is(path.participant, |it| !it.receive_only)
        && cx.group.talkers.get(path).is_none()
        && !cx.up.ledger.get(path).is_some_and(has_asked)
}

/// Notes what the controller holds for a user that the ledger may not know.
pub fn believe(cx: &mut Context, path: &Path, original: &Message, belief: Belief) {
    if cx.up.ledger.get(path).is_some() {
        cx.up.ledger.set(path, belief);
    } else if let Some(sender) = Sender::named_in(
        original,
        original.named_ssrc().unwrap_or(cx.group.author.ssrc),
    ) {
        cx.up.ledger.note(sender, belief);
    }
}

fn pass_down(cx: &mut Context, path: &Path, message: Message) {
    if cx.group.roster.has(path.participant) {
        participant_interface::send(&mut cx.relay(), path, message);
    }
}
