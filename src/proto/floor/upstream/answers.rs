//! What a message from the controller means for one path, given what has become of its request here.
//!
//! Each function says whether the message went on to the participant. Those that do go through clause 6.5.

use super::addressee::is_cancellation;
use super::releases::Debt;
use super::sender::Sender;
use super::{Relay, aggregate, announcements, caution};
use crate::discard::Discard;
use crate::floor::group::announcer::{is_dual, is_plain};
use crate::floor::group::request::{Place, Request};
use crate::floor::group::talkers::{Permission, Talker};
use crate::floor::path::Path;
use crate::floor::stage::Stage;
use crate::floor::{Ending, Turn};
use crate::wire::codes::{id, position, revoke};
use crate::wire::{Field, Kind, Message};

/// `message` is as it would go on, and `original` as it came.
pub fn on_message(
    relay: &mut Relay,
    path: &Path,
    message: Message,
    original: &Message,
) -> Result<bool, Discard> {
    let kind = message.kind();
    relay.role.answers_due.take(path, kind, relay.step.now);
    let was_unanswered = on_answer(relay, path, &message);
    let is_passed_on = match kind {
        Kind::FloorTaken | Kind::FloorIdle => {
            return Ok(announcements::on_message_for_one(relay, path, message));
        }
        Kind::FloorGranted => on_floor_granted(relay, path, message, original, was_unanswered)?,
        Kind::FloorQueuePositionInfo => on_queue_position_info(relay, path, message, original),
        Kind::FloorRevoke => on_floor_revoke(relay, path, message, original),
        _ if has_left(relay, path) => false,
        Kind::FloorDeny => on_floor_deny(relay, path, message),
        Kind::FloorReleaseMultiTalker => {
            announcements::on_floor_release_multi_talker(relay, Some(path), message)
        }
        _ if is_cancellation(&message) => on_cancellation(relay, path, message),
        _ => pass(relay, path, message),
    };
    if has_left(relay, path) {
        Err(Discard::UnknownReference)
    } else {
        Ok(is_passed_on)
    }
}

/// Notes that the link works both ways, if the message shows that. Says whether the path was waiting for an answer.
fn on_answer(relay: &mut Relay, path: &Path, message: &Message) -> bool {
    let is_asking = relay
        .group
        .requests_mut()
        .any(|open| open.path == *path && open.stage.asking_since().is_some());
    let is_reply = matches!(
        message.kind(),
        Kind::FloorGranted | Kind::FloorDeny | Kind::FloorQueuePositionInfo
    );
    let was_asked = is_reply && relay.uplink.questions.on_answered(path);
    // A server repeats these two unasked, for as long as it does not hear from us.
    let may_be_a_repeat = match message.kind() {
        Kind::FloorQueuePositionInfo => !is_asking && place_in(message).is_some(),
        Kind::FloorRevoke => relay.group.talkers.active(path).is_none(),
        _ => false,
    };
    if !may_be_a_repeat {
        relay.uplink.partner.on_answer(relay.step);
    }
    relay.uplink.habits.on_answer(path);
    is_asking || was_asked
}

fn on_floor_granted(
    relay: &mut Relay,
    path: &Path,
    granted: Message,
    original: &Message,
    was_unanswered: bool,
) -> Result<bool, Discard> {
    let (now, group) = (relay.step.now, &*relay.group);
    let is_talker = group
        .talkers
        .get(path)
        .is_some_and(|talker| !talker.has_released());
    let rival = group
        .talkers
        .iter()
        .find(|talker| !talker.overriding && talker.is_in_mid_burst(&group.settings.timers, now));
    if let Some(rival) = rival.filter(|_| !is_talker && is_plain(&granted)) {
        if was_unanswered && relay.uplink.habits.doubt() {
            relay.role.watch.find_out_who_talks();
        }
        // The server only thinks that our leg has asked again. Now it has to be told who talks.
        if relay.is_aggregating() {
            relay.uplink.send_for(
                &group.roster,
                &group.settings,
                &rival.request,
                Kind::FloorRequest,
                relay.step,
            );
            return Ok(false);
        }
    }
    relay.uplink.releases.on_floor_moved(if is_plain(&granted) {
        &[]
    } else {
        &[Debt::Certain]
    });
    if is_plain(&granted) {
        relay.uplink.partner.on_floor_moved(false, now);
    }
    announcements::on_floor_granted(relay, &granted);

    if is_talker {
        return Ok(on_granted_again(relay, path, granted));
    }
    let is_its_turn = !relay.is_aggregating()
        || aggregate::head(relay.group).is_none_or(|head| head.path == *path);
    let request = match relay.group.queue.get(path) {
        _ if !is_its_turn => None,
        Some(_) => relay.group.queue.remove(path),
        None if is_closed(relay, path) => None,
        None => Some(implied_request(relay, path, &granted)?),
    };
    match request {
        Some(request) => begin_burst(relay, request, granted),
        None => {
            let ended = relay.standard().end_permissions_for(&granted);
            relay.on_bursts_ended(&ended);
            owe(relay, path, original, Debt::Certain);
            return Ok(false);
        }
    }
    Ok(true)
}

fn begin_burst(relay: &mut Relay, mut request: Request, granted: Message) {
    let (path, now) = (request.path.clone(), relay.step.now);
    let granted = take_terms(relay, &mut request, granted);
    relay.group.end_permission(&path, true, relay.step);
    let ended = relay.standard().on_floor_granted(request, granted);
    relay.on_bursts_ended(&ended);
    relay.uplink.last_talker = Some(path.clone());

    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let Some(talker) = group
        .talkers
        .get_mut(&path)
        .filter(|_| uplink.is_aggregating(&group.settings))
    else {
        return;
    };
    if talker.may_still_wait() {
        talker.start_t20(&group.settings.timers, now);
    }
    // Another's request that is still on its way would make the server forget who talks.
    if uplink
        .questions
        .in_flight(false, group.settings.beat(), now)
        .next()
        .is_some()
    {
        uplink.send_for(
            &group.roster,
            &group.settings,
            &talker.request,
            Kind::FloorRequest,
            step,
        );
    }
}

fn on_granted_again(relay: &mut Relay, path: &Path, granted: Message) -> bool {
    let Some(talker) = relay.group.talkers.get(path) else {
        return false;
    };
    let (mut request, overriding, was_provisional) = (
        talker.request.clone(),
        talker.overriding,
        talker.is_provisional(),
    );
    let stream = request.ssrc;
    let granted = take_terms(relay, &mut request, granted);
    if overriding != is_dual(&granted) || request.ssrc != stream {
        relay
            .group
            .talkers
            .get_mut(path)
            .into_iter()
            .for_each(|talker| talker.release());
        begin_burst(relay, request, granted);
        return true;
    }
    let Relay {
        role,
        group,
        uplink,
        step,
    } = relay;
    if uplink.is_aggregating(&group.settings) {
        role.watch.on_answered(step.now);
    }
    if is_plain(&granted) && !was_provisional {
        let unanswered = group
            .queue
            .iter()
            .find(|open| open.stage.asking_since().is_some());
        if uplink
            .habits
            .on_talker_answered(unanswered, group.settings.beat(), step.now)
            && uplink.habits.doubt()
        {
            role.watch.find_out_who_talks();
        }
    }
    let Some(talker) = group.talkers.get_mut(path) else {
        return false;
    };
    (talker.request, talker.grant) = (request, Some(granted.clone().with_ack(false)));
    if was_provisional {
        (talker.permission, uplink.last_talker) = (Permission::Granted, Some(path.clone()));
    }
    pass(relay, path, granted)
}

/// Settles a talker's priority and the SSRC of its speech. Returns the grant, naming that SSRC if it names any.
fn take_terms(relay: &Relay, request: &mut Request, granted: Message) -> Message {
    let priority = granted
        .number(id::FLOOR_PRIORITY)
        .map(|priority| priority as u8);
    let highest = relay
        .group
        .roster
        .profile(request.path.participant)
        .map_or(0, |profile| profile.max_priority);
    match priority {
        Some(priority) => request.set_priority(priority),
        None => request.priority = request.asked_priority().min(highest),
    }
    request.stage = Stage::Granted;
    // A server that names the header SSRC of the request knows no better.
    let header = relay
        .group
        .settings
        .upstream_ssrc
        .unwrap_or(request.message.ssrc());
    request.ssrc = granted
        .named_ssrc()
        .filter(|&named| named != header)
        .or(request.ssrc);
    match request.ssrc.filter(|_| granted.named_ssrc().is_some()) {
        Some(ssrc) => granted.set(Field::Ssrc(ssrc)),
        None => granted,
    }
}

fn on_floor_deny(relay: &mut Relay, path: &Path, deny: Message) -> bool {
    reopen_if_refused(relay, path);
    if relay.group.talkers.active(path).is_some() {
        on_talker_refused(relay, path, None);
        return false;
    }
    if let Some(request) = relay.group.queue.get(path).cloned() {
        if relay.is_aggregating()
            && (!is_head(relay, path) || aggregate::look_for_a_stale_floor(relay, path, true))
        {
            return false;
        }
        relay
            .uplink
            .owe(relay.group, &request, Debt::None, relay.step.now);
    }
    relay.standard().on_floor_deny(path, deny);
    true
}

fn on_queue_position_info(
    relay: &mut Relay,
    path: &Path,
    info: Message,
    original: &Message,
) -> bool {
    let (place, now) = (place_in(&info), relay.step.now);
    if place.is_some() {
        reopen_if_refused(relay, path);
    }
    if let Some(talker) = relay.group.talkers.active(path) {
        match place {
            Some(_) => on_talker_refused(relay, path, place),
            None => talker.request.stage.on_not_queued(),
        }
        return false;
    }
    if relay.group.queue.get(path).is_none() && !adopt(relay, path, &info) {
        let is_stale = place.is_some() && is_closed(relay, path);
        if is_stale && !relay.is_aggregating() {
            owe(relay, path, original, Debt::Likely(1));
        }
        return !is_stale
            && !relay.is_aggregating()
            && !has_left(relay, path)
            && pass(relay, path, info);
    }
    if relay.is_aggregating() && !is_head(relay, path) {
        return false;
    }
    let Some(request) = relay.group.queue.get_mut(path) else {
        return false;
    };
    let Some(place @ (_, priority)) = place else {
        request.stage.on_not_queued();
        request.tell_to_wait(relay.group.author, relay.step);
        return false;
    };
    request
        .stage
        .on_position(priority < request.asked_priority(), now);
    request.is_listed = true;
    // A relay below us goes by repeated positions, as we do.
    let is_told = request.is_untold(place) || !path.is_direct();
    if is_told {
        request.on_told(place, relay.step);
    }
    if relay.is_aggregating() {
        aggregate::look_for_a_stale_floor(relay, path, false);
    }
    is_told && pass(relay, path, info)
}

/// The controller denies or queues a talker who has asked again, so we have missed the end of its permission. From
/// here on it is a request like any other.
fn reopen_if_refused(relay: &mut Relay, path: &Path) {
    let has_asked =
        |talker: &&mut Talker| talker.holds_the_floor() && talker.request.stage != Stage::Granted;
    let Some(talker) = relay.group.talkers.active(path).filter(has_asked) else {
        return;
    };
    talker.release();
    if let Some(Talker { request, .. }) = relay.group.end_permission(path, true, relay.step) {
        relay.step.mark(&request, Turn::Asked);
        relay.group.queue.store(request, relay.step.now);
        relay.role.watch.find_out_who_talks();
    }
}

/// The controller has denied or queued one who talks. That counts only for a talker from before a merge.
fn on_talker_refused(relay: &mut Relay, path: &Path, place: Option<Place>) {
    let Some(talker) = relay
        .group
        .talkers
        .active(path)
        .filter(|talker| talker.is_provisional())
    else {
        return;
    };
    if matches!(place, Some((1, _))) && relay.group.settings.is_pre_emptive(&talker.request) {
        // The controller is pre-empting its own talker for this one, who has T3 from the first word of that.
        if talker.request.told() != Some((1, 0)) {
            talker.permission = Permission::Provisional {
                since: relay.step.now,
            };
            talker.request.recall(Some((1, 0)), relay.step.now);
        }
        return talker.request.stage.on_position(false, relay.step.now);
    }
    if place.is_none() {
        talker.request.stage = Stage::Held;
    }
    relay.cut_off(path, revoke::PRE_EMPTED);
}

fn on_floor_revoke(relay: &mut Relay, path: &Path, revoke: Message, original: &Message) -> bool {
    // 6.3.4.8.4: the temporary group has a better talker than the one that we brought.
    if relay
        .group
        .talkers
        .get(path)
        .is_some_and(|talker| matches!(talker.request.stage, Stage::Signalled { .. }))
    {
        relay.cut_off(
            path,
            revoke
                .number(id::REJECT_CAUSE)
                .unwrap_or(revoke::PRE_EMPTED),
        );
        return false;
    }
    let is_holder = relay
        .group
        .talkers
        .get(path)
        .is_some_and(|talker| talker.holds_the_floor());
    let is_known = relay
        .group
        .requests_mut()
        .any(|request| request.path == *path)
        || is_closed(relay, path);
    if is_holder || !is_known {
        relay.standard().on_floor_revoke(path, revoke);
        return true;
    }
    // A server that has had speech without permission serves our leg no more until a Floor Release comes (6.3.5.7).
    if relay.group.talkers.holder().is_none() || caution::is_vouched_for(relay.group) {
        owe(relay, path, original, Debt::Certain);
    }
    false
}

fn on_cancellation(relay: &mut Relay, path: &Path, notification: Message) -> bool {
    pass(relay, path, notification);
    if let Some(request) = relay.group.queue.remove(path) {
        relay
            .uplink
            .owe(relay.group, &request, Debt::None, relay.step.now);
        relay.step.mark(&request, Turn::Closed(Ending::Cleared));
        relay.group.dismiss(request, true, relay.step);
    }
    true
}

/// The controller may have a request queued that was made too shortly before a restart to be stored.
fn adopt(relay: &mut Relay, path: &Path, info: &Message) -> bool {
    let is_queued = place_in(info).is_some_and(|(position, _)| position != position::WITHHELD);
    if !is_queued || !relay.role.watch.is_recovering(relay.step.now) || is_closed(relay, path) {
        return false;
    }
    let Ok(request) = implied_request(relay, path, info) else {
        return false;
    };
    let has_room = relay
        .group
        .queue
        .room_for(&request, true, &relay.group.settings)
        .is_enough();
    has_room
        .then(|| relay.group.queue.store(request, relay.step.now))
        .is_some()
}

/// The request that a message from the controller answers, where we have no record of one.
fn implied_request(relay: &Relay, path: &Path, answer: &Message) -> Result<Request, Discard> {
    let priority = answer
        .queue_info()
        .map(|(_, priority)| Field::FloorPriority(priority));
    let message = Message::new(
        Kind::FloorRequest,
        answer.named_ssrc().unwrap_or(relay.group.author.ssrc),
    )
    .with_all(priority);
    let mut request = relay
        .group
        .request(path.clone(), path.address(message), relay.step.now)?;
    request.ssrc = answer
        .named_ssrc()
        .or(request.ssrc.filter(|&ssrc| ssrc != relay.group.author.ssrc));
    request.recall(None, relay.step.now);
    Ok(request)
}

/// The position in a Floor Queue Position Info, unless it says that the request is not queued, or says nothing.
pub fn place_in(info: &Message) -> Option<Place> {
    info.queue_info()
        .filter(|(position, _)| *position != position::NOT_QUEUED)
}

fn owe(relay: &mut Relay, path: &Path, original: &Message, debt: Debt) {
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let open = group
        .talkers
        .get(path)
        .map(|talker| &talker.request)
        .or(group.queue.get(path));
    let sender = (open.and_then(|request| Sender::of(&group.roster, &group.settings, request)))
        .or_else(|| uplink.releases.sender(path).cloned())
        .or_else(|| {
            uplink
                .questions
                .requesters()
                .find(|sender| sender.path == *path)
                .cloned()
        })
        .or_else(|| Sender::named_in(original, group.author.ssrc));
    sender
        .into_iter()
        .for_each(|sender| uplink.releases.owe(sender, debt, step.now));
}

fn pass(relay: &mut Relay, path: &Path, message: Message) -> bool {
    relay.standard().pass_down(path, message);
    true
}

fn is_head(relay: &Relay, path: &Path) -> bool {
    aggregate::head(relay.group).is_some_and(|head| head.path == *path)
}

fn has_left(relay: &Relay, path: &Path) -> bool {
    !relay.group.roster.has(path.participant)
}

/// Whether the path is known to have had a request, which is over. One that we know nothing of gets what comes for it.
fn is_closed(relay: &Relay, path: &Path) -> bool {
    has_left(relay, path)
        || relay.uplink.releases.sender(path).is_some()
        || relay.group.talkers.get(path).is_some()
}
