//! Which of our users' messages go up at once, as clause 6.5 has it, and which are answered or held here.

use super::participant_interface::ParticipantInterface;
use super::releases::Debt;
use super::sender::{Sender, tracked};
use super::{Relay, aggregate};
use crate::discard::Discard;
use crate::floor::Role;
use crate::floor::path::Path;
use crate::floor::request::{Request, position_info};
use crate::floor::stage::Need;
use crate::floor::talkers::Talker;
use crate::wire::codes::{deny, position};
use crate::wire::{Kind, Message};

pub fn on_message(relay: &mut Relay, path: Path, message: Message) -> Result<(), Discard> {
    match message.kind() {
        Kind::FloorRequest => on_floor_request(relay, relay.group.request(path, message, relay.step.now)?),
        Kind::FloorRelease => on_floor_release(relay, &path, &message),
        Kind::FloorQueuePositionRequest => on_queue_position_request(relay, &path, &message),
        Kind::FloorAck => {
            relay.role.participants.on_floor_ack(&path, &message, relay.step.now)?;
            relay.standard().forward(&path, &message)
        }
        _ => {
            expect_answers(relay, &path, &message);
            relay.standard().forward(&path, &message)
        }
    }
}

fn on_floor_request(relay: &mut Relay, request: Request) -> Result<(), Discard> {
    let (now, path) = (relay.step.now, request.path.clone());
    let Some(sender) = Sender::of(&relay.group.roster, &relay.group.settings, &request) else {
        relay.group.deny(request, deny::NO_RESOURCES, relay.step);
        return Err(Discard::TrackInfoFull);
    };
    // With no queue of our own, whether it has to wait is left to the controller.
    match relay.group.make_room(&request, relay.group.settings.max_queue > 0) {
        Ok(None) => {}
        Ok(Some(displaced)) => {
            relay.uplink.withdraw(relay.group, &displaced, now);
            relay.group.deny(displaced, deny::QUEUE_FULL, relay.step);
        }
        Err(cause) => {
            relay.group.queue.remove(&path).inspect(|earlier| relay.uplink.withdraw(relay.group, earlier, now));
            relay.group.deny(request, cause, relay.step);
            return Ok(());
        }
    }
    relay.role.backlog.forget(|interrupted| *interrupted == path);
    if let Some(talker) = relay.group.talkers.get_mut(&path).filter(|talker| talker.has_missed_its_turn()) {
        talker.release();
        relay.uplink.releases.owe(sender.clone(), Debt::Certain, now);
        relay.uplink.pay_releases(relay.group, false, relay.step);
    }

    if let Some(talker) = relay.group.talkers.active(&path) {
        // Its priority and its stream are those of its grant, until the controller grants it again.
        let (priority, ssrc) = (talker.request.priority, talker.request.ssrc);
        let holds_the_floor = talker.holds_the_floor();
        talker.request.repeat(request, now);
        talker.request.stage.hurry();
        if holds_the_floor {
            (talker.request.priority, talker.request.ssrc) = (priority, ssrc);
        }
    } else if relay.is_aggregating() {
        let request = relay.group.queue.store(request, now);
        request.is_listed = request.can_queue;
        request.stage.hurry();
    } else {
        relay.standard().on_floor_request(request)?.stage.on_sent(Need::Request, now);
        relay.uplink.on_asked(sender, Kind::FloorRequest, now);
    }
    Ok(())
}

fn on_floor_release(relay: &mut Relay, path: &Path, release: &Message) -> Result<(), Discard> {
    let now = relay.step.now;
    relay.role.backlog.forget(|interrupted| interrupted == path);
    if !ParticipantInterface::passes_floor_release(relay.group, path) || !may_release(relay, path, release) {
        if let Some(request) = relay.group.queue.remove(path) {
            relay.uplink.withdraw(relay.group, &request, now);
        }
        if relay.group.talkers.get(path).is_some_and(|talker| talker.is_provisional()) {
            relay.end_burst(path);
        }
        relay.group.acknowledge(path, release, Role::NonControlling, relay.step);
        if relay.group.talkers.get(path).is_none() {
            relay.group.brief(path, relay.step);
        }
        return Ok(());
    }

    let withdrawn = relay.standard().on_floor_release(path, release)?;
    expect_answers(relay, path, release);
    if withdrawn.as_ref().is_some_and(|request| request.was_spared) {
        relay.group.brief(path, relay.step);
    }
    let is_talker = relay.group.talkers.active(path).is_some();
    match relay.group.talkers.active(path) {
        Some(talker) if talker.is_provisional() => relay.end_burst(path),
        Some(talker) => ParticipantInterface::on_floor_release(talker),
        None => {}
    }
    let settings = &relay.group.settings;
    let sent = tracked(&relay.group.roster, settings, path, release)?;
    if let Some(sender) = Sender::named_in(&sent, release.ssrc()) {
        if is_talker || withdrawn.is_some() || relay.uplink.releases.owed().any(|owed| owed.path == *path) {
            relay.uplink.releases.on_sent_by_user(sender, settings.beat(), now);
        } else {
            relay.uplink.releases.owe(sender, Debt::None, now + settings.beat());
        }
    }
    Ok(())
}

/// Whether a user's Floor Release can go up without ending another's burst.
fn may_release(relay: &mut Relay, path: &Path, release: &Message) -> bool {
    let talker = relay.group.talkers.get(path);
    if relay.group.settings.aggregate == Some(false) || talker.is_some_and(|talker| talker.holds_the_floor()) {
        return true;
    }
    // A relay of the first release asks who talks in this way.
    let is_known =
        talker.is_some() || relay.group.queue.get(path).is_some() || relay.uplink.releases.sender(path).is_some();
    let releases_nothing = !is_known && !path.is_direct() && release.asks_for_ack();
    // We repeat a Floor Release ourselves, when no grant is on its way that it would end.
    let is_repeat = is_known && relay.group.queue.get(path).is_none() && talker.is_none_or(Talker::has_released);
    let may_be_granting =
        relay.uplink.questions.busy_until(Some(path), relay.group.settings.beat()) > Some(relay.step.now);
    let may_be_granting = may_be_granting || relay.uplink.releases.unpaid().any(|(_, debt, _)| debt == Debt::Certain);
    let is_harmful = relay.is_aggregating() || relay.group.talkers.holder().is_some() || (is_repeat && may_be_granting);
    !is_harmful && !releases_nothing
}

fn on_queue_position_request(relay: &mut Relay, path: &Path, question: &Message) -> Result<(), Discard> {
    let is_head = aggregate::head(relay.group).is_some_and(|head| head.path == *path);
    if !relay.is_aggregating() {
        let ssrc = relay.group.ssrc;
        relay.group.queue.get_mut(path).into_iter().for_each(|request| request.on_position_request(ssrc, relay.step));
        relay.standard().forward(path, question)?;
        let sent = tracked(&relay.group.roster, &relay.group.settings, path, question)?;
        let sender = Sender::named_in(&sent, question.ssrc());
        sender.into_iter().for_each(|sender| relay.uplink.on_asked(sender, question.kind(), relay.step.now));
        return Ok(());
    }
    let Relay { group, step, .. } = relay;
    if let Some(request) = group.queue.get_mut(path) {
        let place = request.told().filter(|_| is_head).unwrap_or((position::WITHHELD, request.priority));
        request.tell(place, group.ssrc, step);
    } else if let Some(talker) = group.talkers.active(path) {
        // It has missed its grant.
        talker.grant.iter().filter(|_| !talker.is_revoked()).for_each(|grant| step.answer(path, grant.clone()));
    } else {
        step.answer(path, position_info((position::NOT_QUEUED, 0), group.ssrc));
        if !path.is_direct() {
            group.brief(path, step);
        }
    }
    Ok(())
}

fn expect_answers(relay: &mut Relay, path: &Path, message: &Message) {
    let result = Some(message.kind()).filter(|kind| *kind == Kind::QueuedFloorRequests);
    for kind in result.into_iter().chain(message.asks_for_ack().then_some(Kind::FloorAck)) {
        relay.role.answers_due.insert(path, kind, relay.step.now);
    }
}
