//! Whom a message from the controller is for, and whose SSRC it means. Not every server echoes Track Info.

use super::releases::Debt;
use super::sender::Sender;
use super::{Relay, aggregate};
use crate::discard::Discard;
use crate::floor::Note;
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::stage::Stage;
use crate::wire::codes::{cancel, id};
use crate::wire::{Field, Kind, Message};

pub enum Addressee {
    All,
    /// The call itself.
    Poll,
    Path(Path),
}

/// Returns the message too, as it would go on from here.
pub fn find(relay: &mut Relay, message: &Message) -> Result<(Addressee, Message), Discard> {
    let (path, inner) = match Path::popped_from(message) {
        Some(tracked) => {
            relay.uplink.habits.on_echo();
            tracked
        }
        None => {
            let bare = message.clone().without(id::TRACK_INFO);
            if matches!(
                bare.kind(),
                Kind::FloorTaken | Kind::FloorIdle | Kind::FloorReleaseMultiTalker
            ) {
                return Ok((Addressee::All, bare));
            }
            let path = on_untracked(relay, &bare).ok_or(Discard::NoAddressee)?;
            (path.clone(), path.address(bare))
        }
    };
    let (roster, participant) = (&relay.group.roster, path.participant);
    if participant == relay.uplink.reference {
        return Ok((Addressee::Poll, inner.without(id::TRACK_INFO)));
    }
    // Who has left may not have been stored before a restart.
    let may_have_left =
        roster.has_left(participant) || relay.role.watch.is_recovering(relay.step.now);
    (roster.has(participant) || may_have_left)
        .then_some((Addressee::Path(path), inner))
        .ok_or(Discard::UnknownReference)
}

fn on_untracked(relay: &mut Relay, message: &Message) -> Option<Path> {
    let path = match message.kind() {
        Kind::FloorRevoke => revoked(relay, message),
        Kind::QueuedFloorRequests if is_cancellation(message) => asker(relay, message),
        kind @ (Kind::FloorAck | Kind::QueuedFloorRequests) => {
            only(relay.role.answers_due.paths(kind, relay.step.now))
        }
        _ => {
            let path = asker(relay, message).filter(|_| !may_be_for_a_stranger(relay, message));
            // Even a server that echoes leaves Track Info out when it repeats a grant.
            let holder = path
                .as_ref()
                .and_then(|path| relay.group.talkers.get(path))
                .is_some();
            if message.kind() != Kind::FloorGranted || !holder {
                relay.uplink.habits.give_away();
            }
            // It could be for any of several, so the head asks again by itself.
            if path.is_none() && relay.is_aggregating() {
                relay.uplink.partner.on_answer(relay.step);
                relay
                    .group
                    .queue
                    .iter_mut()
                    .filter(|open| open.stage.is_queued())
                    .for_each(|open| open.stage = Stage::Held);
            }
            path
        }
    };
    relay
        .step
        .notes
        .extend(path.as_ref().map(|_| Note::Untracked));
    path
}

/// The one that the SSRC field names, or else the only one that can be meant.
fn asker(relay: &Relay, message: &Message) -> Option<Path> {
    let (group, questions) = (&*relay.group, &relay.uplink.questions);
    if let Some(named) = named_ssrc(group, message).and_then(|ssrc| owner_of(relay, ssrc)) {
        return Some(named);
    }
    let talker = group
        .talkers
        .find(|talker| talker.holds_the_floor() && !talker.is_revoked());
    if message.kind() == Kind::FloorGranted && talker.is_some() {
        return talker;
    }
    let is_position = message.kind() == Kind::FloorQueuePositionInfo;
    let mut in_flight = questions
        .in_flight(is_position, group.settings.beat(), relay.step.now)
        .peekable();
    if in_flight.peek().is_some() {
        return only(in_flight);
    }
    let last = questions
        .requesters()
        .next_back()
        .map(|sender| sender.path.clone());
    match relay.is_aggregating() {
        true => last.or_else(|| aggregate::head(group).map(|head| head.path.clone())),
        false if group.queue.is_empty() => last,
        false => only(group.queue.iter().map(|request| &request.path)),
    }
}

/// The path that has this SSRC. A user who has left and come back has had two, and the later one counts.
fn owner_of(relay: &Relay, ssrc: u32) -> Option<Path> {
    let open = relay
        .group
        .talkers
        .iter()
        .map(|talker| &talker.request)
        .chain(relay.group.queue.iter());
    let open = open
        .filter(|request| request.ssrc == Some(ssrc))
        .map(|request| &request.path);
    let last_to_ask = || {
        relay
            .uplink
            .questions
            .requesters()
            .rfind(|sender| sender.has_ssrc(ssrc))
    };
    only(open).or_else(|| last_to_ask().map(|sender| sender.path.clone()))
}

/// A Floor Granted from the queue names an SSRC that we do not know. The server may have chosen that, and will then
/// grant the head again. Or it is that of a request which a restart made us forget.
fn may_be_for_a_stranger(relay: &mut Relay, message: &Message) -> bool {
    let named = named_ssrc(relay.group, message).filter(|_| message.kind() == Kind::FloorGranted);
    let Some(ssrc) = named.filter(|&ssrc| owner_of(relay, ssrc).is_none()) else {
        return false;
    };
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let stranger = Sender::own(uplink.reference, ssrc, &group.settings);
    if aggregate::head(group).is_none() {
        uplink
            .releases
            .owe(stranger.clone(), Debt::Certain, step.now);
    }
    uplink.habits.suspect(stranger);
    let is_answer = uplink
        .questions
        .in_flight(false, group.settings.beat(), step.now)
        .next()
        .is_some();
    !is_answer && group.talkers.holder().is_none()
}

fn revoked(relay: &Relay, revoke: &Message) -> Option<Path> {
    let (group, uplink) = (&*relay.group, &*relay.uplink);
    let holders = || {
        group
            .talkers
            .iter()
            .filter(|talker| talker.holds_the_floor())
    };
    if holders().next().is_none() {
        let last_requester = || {
            uplink
                .questions
                .requesters()
                .next_back()
                .map(|sender| sender.path.clone())
        };
        return uplink.last_talker.clone().or_else(last_requester);
    }
    if let Some(ssrc) = named_ssrc(group, revoke) {
        if let Some(named) = only(
            holders()
                .filter(|talker| talker.request.ssrc == Some(ssrc))
                .map(Talker::path),
        ) {
            return Some(named);
        }
        // It names a stream of ours. If that is no talker's any more, the message is not for the next one.
        if group.streams.is_echo(ssrc, None, relay.step.now)
            || relay.role.watch.is_recovering(relay.step.now)
        {
            // Which of a relay's users has that stream is for that relay to say.
            return holders()
                .find(|talker| talker.stream() == Some(ssrc))
                .map(|its| Path::direct(its.path().participant));
        }
    }
    only(holders().map(Talker::path)).or_else(|| {
        only(
            holders()
                .filter(|talker| talker.overriding == is_dual(revoke))
                .map(Talker::path),
        )
    })
}

/// The SSRC field, unless it only repeats a header SSRC that all our users share.
fn named_ssrc(group: &Group, message: &Message) -> Option<u32> {
    message
        .named_ssrc()
        .filter(|&ssrc| Some(ssrc) != group.settings.upstream_ssrc)
}

fn only<'a>(mut paths: impl Iterator<Item = &'a Path>) -> Option<Path> {
    paths
        .next()
        .filter(|&first| paths.all(|other| other == first))
        .cloned()
}

pub fn is_cancellation(message: &Message) -> bool {
    message.kind() == Kind::QueuedFloorRequests
        && message.number(id::QUEUED_REQUESTS_PURPOSE) == Some(cancel::NOTIFICATION)
}

/// A server may name our talkers by the header SSRC of their requests, which need not be that of their speech, and may
/// be the same for all. This puts the right one back into what it says of them.
pub fn restore_ssrcs(group: &Group, message: Message) -> Message {
    let named_by = |ssrc: u32| {
        let has_header = move |talker: &&Talker| {
            ssrc == group
                .settings
                .upstream_ssrc
                .unwrap_or(talker.request.message.ssrc())
        };
        group.talkers.iter().filter(has_header)
    };
    if let Some(Field::ListOfSsrcs(listed)) = message
        .field(id::SSRCS)
        .filter(|_| !group.talkers.is_empty())
    {
        let mut placed: Vec<&Path> = Vec::new();
        let mut restore = |ssrc| {
            // One who has released is the likeliest to be missing from the list.
            let talker = named_by(ssrc)
                .filter(|talker| !placed.contains(&talker.path()))
                .min_by_key(|talker| talker.has_released())?;
            placed.push(talker.path());
            talker.request.ssrc
        };
        return message.set(Field::ListOfSsrcs(
            listed
                .into_iter()
                .map(|ssrc| restore(ssrc).unwrap_or(ssrc))
                .collect(),
        ));
    }
    let meant = message.named_ssrc().and_then(|ssrc| match message.kind() {
        Kind::FloorTaken => {
            named_by(ssrc).max_by_key(|talker| talker.overriding == is_dual(&message))
        }
        Kind::FloorReleaseMultiTalker => named_by(ssrc).min_by_key(|talker| {
            let is_named =
                talker.request.user.is_some() && talker.request.user == message.uri(id::USER_ID);
            (
                !is_named,
                !talker.has_released(),
                !talker.is_revoked(),
                talker.heard(),
            )
        }),
        _ => None,
    });
    match meant.and_then(|talker| talker.request.ssrc) {
        Some(ssrc) => message.set(Field::Ssrc(ssrc)),
        None => message,
    }
}
