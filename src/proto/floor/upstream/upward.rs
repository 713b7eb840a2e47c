//! Which of our users' messages go up at once, as clause 6.5 has it, and which are answered or held here.

use super::participant_interface::ParticipantInterface;
use super::releases::Debt;
use super::sender::{Sender, tracked};
use super::{Relay, aggregate, caution};
use crate::discard::Discard;
use crate::floor::group::request::Request;
use crate::floor::path::Path;
use crate::floor::stage::Need;
use crate::floor::{Ending, Role, Turn};
use crate::wire::codes::{deny, position};
use crate::wire::{Kind, Message};

pub fn on_message(relay: &mut Relay, path: Path, message: Message) -> Result<(), Discard> {
    match message.kind() {
        Kind::FloorRequest => {
            on_floor_request(relay, relay.group.request(path, message, relay.step.now)?)
        }
        Kind::FloorRelease => on_floor_release(relay, &path, &message),
        Kind::FloorQueuePositionRequest => on_queue_position_request(relay, &path, &message),
        Kind::FloorAck => {
            relay
                .role
                .participants
                .on_floor_ack(&path, &message, relay.step.now)?;
            relay.standard().forward(&path, &message)
        }
        _ => {
            expect_answers(relay, &path, &message);
            relay.standard().forward(&path, &message)
        }
    }
}

pub fn on_floor_request(relay: &mut Relay, request: Request) -> Result<(), Discard> {
    let (now, path) = (relay.step.now, request.path.clone());
    let Some(sender) = Sender::of(&relay.group.roster, &relay.group.settings, &request) else {
        relay.group.deny(request, deny::NO_RESOURCES, relay.step);
        return Err(Discard::TrackInfoFull);
    };
    let Some(request) = find_room(relay, request) else {
        return Ok(());
    };
    relay
        .role
        .backlog
        .forget(|interrupted| *interrupted == path);
    if let Some(talker) = relay
        .group
        .talkers
        .get_mut(&path)
        .filter(|talker| talker.has_missed_its_turn())
    {
        talker.release();
        relay
            .step
            .mark(&talker.request, Turn::Stopped(Ending::Revoked));
        relay
            .uplink
            .releases
            .owe(sender.clone(), Debt::Certain, now);
        caution::pay_debts(relay.uplink, relay.group, false, relay.step);
    }

    if let Some(talker) = relay.group.talkers.active(&path) {
        talker.ask_again(request, now);
    } else if relay.is_aggregating() {
        let request = relay.group.queue.store(request, now);
        request.is_listed = request.can_queue;
        request.stage.hurry();
        relay.step.mark(request, Turn::Asked);
    } else {
        relay
            .standard()
            .on_floor_request(request)?
            .stage
            .on_sent(Need::Request, now);
        relay.uplink.on_asked(sender, Kind::FloorRequest, now);
    }
    Ok(())
}

/// Returns the request, unless it had to be denied.
fn find_room(relay: &mut Relay, request: Request) -> Option<Request> {
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    // With no queue of our own, whether it has to wait is left to the controller.
    match group.make_room(&request, group.settings.max_queue > 0) {
        Ok(None) => {}
        Ok(Some(displaced)) => {
            uplink.withdraw(group, &displaced, step.now);
            group.deny(displaced, deny::QUEUE_FULL, step);
        }
        Err(cause) => {
            group
                .queue
                .remove(&request.path)
                .inspect(|earlier| uplink.withdraw(group, earlier, step.now));
            group.deny(request, cause, step);
            return None;
        }
    }
    Some(request)
}

/// Answers a Floor Release as a server would. The controller is owed it, if it knows of the request.
fn keep_floor_release(relay: &mut Relay, path: &Path, release: &Message) {
    if let Some(request) = relay.group.withdraw(path, relay.step) {
        relay.uplink.withdraw(relay.group, &request, relay.step.now);
    }
    if let Some(talker) = relay
        .group
        .talkers
        .get(path)
        .filter(|talker| talker.is_provisional())
    {
        relay
            .step
            .mark(&talker.request, Turn::Stopped(Ending::Released));
        relay.end_burst(path);
    }
    relay
        .group
        .acknowledge(path, release, Role::NonControlling, relay.step);
    if relay.group.talkers.get(path).is_none() {
        relay.group.brief(path, relay.step);
    }
}

fn on_floor_release(relay: &mut Relay, path: &Path, release: &Message) -> Result<(), Discard> {
    let now = relay.step.now;
    relay.role.backlog.forget(|interrupted| interrupted == path);
    if !ParticipantInterface::passes_floor_release(relay.group, path)
        || !caution::may_forward(relay, path, release)
    {
        keep_floor_release(relay, path, release);
        return Ok(());
    }

    let withdrawn = relay.standard().on_floor_release(path, release)?;
    expect_answers(relay, path, release);
    if withdrawn.as_ref().is_some_and(|request| request.was_spared) {
        relay.group.brief(path, relay.step);
    }
    let talker = relay.group.talkers.active(path);
    let is_talker = talker
        .inspect(|talker| {
            relay
                .step
                .mark(&talker.request, Turn::Stopped(Ending::Released))
        })
        .is_some();
    match relay.group.talkers.active(path) {
        Some(talker) if talker.is_provisional() => relay.end_burst(path),
        Some(talker) => ParticipantInterface::on_floor_release(talker),
        None => {}
    }
    let settings = &relay.group.settings;
    let sent = tracked(&relay.group.roster, settings, path, release)?;
    if let Some(sender) = Sender::named_in(&sent, release.ssrc()) {
        if is_talker
            || withdrawn.is_some()
            || relay.uplink.releases.owed().any(|owed| owed.path == *path)
        {
            relay
                .uplink
                .releases
                .on_sent_by_user(sender, settings.beat(), now);
        } else {
            relay
                .uplink
                .releases
                .owe(sender, Debt::None, now + settings.beat());
        }
    }
    Ok(())
}

fn on_queue_position_request(
    relay: &mut Relay,
    path: &Path,
    question: &Message,
) -> Result<(), Discard> {
    let is_head = aggregate::head(relay.group).is_some_and(|head| head.path == *path);
    if !relay.is_aggregating() {
        let author = relay.group.author;
        relay
            .group
            .queue
            .get_mut(path)
            .into_iter()
            .for_each(|request| request.on_position_request(author, relay.step));
        relay.standard().forward(path, question)?;
        let sent = tracked(&relay.group.roster, &relay.group.settings, path, question)?;
        let sender = Sender::named_in(&sent, question.ssrc());
        sender.into_iter().for_each(|sender| {
            relay
                .uplink
                .on_asked(sender, question.kind(), relay.step.now)
        });
        return Ok(());
    }
    let Relay { group, step, .. } = relay;
    if let Some(request) = group.queue.get_mut(path) {
        let place = request
            .told()
            .filter(|_| is_head)
            .unwrap_or((position::WITHHELD, request.priority));
        request.tell(place, group.author, step);
    } else if let Some(talker) = group.talkers.active(path) {
        // It has missed its grant.
        talker
            .grant
            .iter()
            .filter(|_| !talker.is_revoked())
            .for_each(|grant| step.answer(path, grant.clone()));
    } else {
        step.answer(path, group.author.position_info((position::NOT_QUEUED, 0)));
        if !path.is_direct() {
            group.brief(path, step);
        }
    }
    Ok(())
}

fn expect_answers(relay: &mut Relay, path: &Path, message: &Message) {
    let result = Some(message.kind()).filter(|kind| *kind == Kind::QueuedFloorRequests);
    for kind in result
        .into_iter()
        .chain(message.asks_for_ack().then_some(Kind::FloorAck))
    {
        relay.role.answers_due.insert(path, kind, relay.step.now);
    }
}
