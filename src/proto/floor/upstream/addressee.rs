//! Whom a message from the controller is for, and whose SSRC it means. Not every server echoes
//! Track Info.

use tracing::debug;

use super::answers::place_in;
use super::ledger::Entry;
use super::{Context, may_have_left, prober, turns};
use crate::floor::Discard;
use crate::floor::group::Group;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::wire::codes::{cancel, id};
use crate::wire::{Field, Kind, Message};

pub enum Addressee {
    All,
    /// The call itself.
    Poll,
    User(Path),
}

/// Returns the message too, as it would go on from here.
pub fn find(cx: &mut Context, message: &Message) -> Result<(Addressee, Message), Discard> {
    let (path, inner) = match Path::popped_from(message) {
        Some(tracked) => {
            cx.up.kind.echoes = true;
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
            let path = guess(cx, &bare).ok_or(Discard::NoAddressee)?;
            (path.clone(), path.address(bare))
        }
    };
    let is_reply = !matches!(inner.kind(), Kind::FloorGranted | Kind::FloorRevoke);
    if path.participant == cx.up.reference && is_reply {
        Ok((Addressee::Poll, inner.without(id::TRACK_INFO)))
    } else if cx.group.roster.has(path.participant) || may_have_left(cx, &path) {
        Ok((Addressee::User(path), inner))
    } else {
        Err(Discard::UnknownReference)
    }
}

/// The only user that a message without Track Info can be for.
fn guess(cx: &mut Context, message: &Message) -> Option<Path> {
    match message.kind() {
        Kind::FloorRevoke => revoked(cx, message),
        Kind::QueuedFloorRequests if is_cancellation(message) => asker(cx, message),
        Kind::FloorAck | Kind::QueuedFloorRequests => {
            only(cx.up.answers_due.paths(message.kind(), cx.step.now))
        }
        _ => {
            let path = asker(cx, message);
            // Even a server that echoes leaves Track Info out when it repeats a grant.
            let is_talker = path
                .as_ref()
                .is_some_and(|path| cx.group.talkers.get(path).is_some());
            if !(message.kind() == Kind::FloorGranted && is_talker && !cx.is_split()) {
                cx.up.kind.on_answer_without_track_info();
            }
            if path.is_none() && cx.is_aggregating() {
                debug!(
                    "an answer could be for any of several users, so the first asks again alone"
                );
                prober::on_answer(cx);
                cx.up.ledger.on_queue_emptied();
            }
            path
        }
    }
}

/// The user that the SSRC field names, or else the one whose question is unanswered, or else the
/// last one who asked.
fn asker(cx: &mut Context, message: &Message) -> Option<Path> {
    let is_grant = message.kind() == Kind::FloorGranted;
    let named = named_ssrc(cx.group, message);
    if let Some(owner) = named.and_then(|ssrc| owner_of(cx, ssrc)) {
        return Some(owner);
    }
    if let Some(holder) = cx
        .holder()
        .filter(|holder| is_grant && !holder.is_revoked())
    {
        return Some(holder.path().clone());
    }
    let is_position = message.kind() == Kind::FloorQueuePositionInfo;
    if is_position && place_in(message).is_none() && cx.up.prober.awaits_answer() {
        return Some(Path::direct(cx.up.reference));
    }

    let (now, retry_interval) = (cx.step.now, cx.retry_interval());
    let is_waiting = |entry: &&Entry| {
        (is_position || entry.has_asked()) && entry.answer_due(retry_interval) > Some(now)
    };
    let mut waiting = cx
        .up
        .ledger
        .iter()
        .filter(is_waiting)
        .map(|entry| &entry.sender.path)
        .peekable();
    if waiting.peek().is_some() {
        return only(waiting);
    }
    drop(waiting);

    if !cx.is_aggregating() && !cx.group.queue.is_empty() {
        return only(cx.group.queue.iter().map(|request| &request.path));
    }
    last_to_ask(cx).or_else(|| turns::head(cx.group).map(|head| head.path.clone()))
}

fn last_to_ask(cx: &Context) -> Option<Path> {
    let requesters = cx.up.ledger.requesters();
    let last = requesters
        .iter()
        .find(|entry| entry.sender.path.participant != cx.up.reference)?;
    Some(last.sender.path.clone())
}

/// A user who has left and come back has had two paths with this SSRC, and the later one counts.
fn owner_of(cx: &Context, ssrc: u32) -> Option<Path> {
    let open = cx
        .group
        .talkers
        .iter()
        .map(|talker| &talker.request)
        .chain(cx.group.queue.iter());
    let open = open.filter(|request| request.ssrc == Some(ssrc));
    if let Some(path) = only(open.map(|request| &request.path)) {
        return Some(path);
    }
    let mut senders = cx
        .up
        .ledger
        .requesters()
        .into_iter()
        .map(|entry| &entry.sender);
    let owner =
        senders.find(|sender| sender.has_ssrc(ssrc) && sender.path.participant != cx.up.reference);
    owner.map(|sender| sender.path.clone())
}

fn revoked(cx: &Context, revoke: &Message) -> Option<Path> {
    let named = named_ssrc(cx.group, revoke);
    if cx.holder().is_none() {
        return named
            .and_then(|ssrc| owner_of(cx, ssrc))
            .or_else(|| last_to_ask(cx));
    }
    let holders = || {
        cx.group
            .talkers
            .iter()
            .filter(|talker| talker.holds_the_floor())
    };
    if let Some(ssrc) = named {
        let named_holders = holders().filter(|talker| talker.request.ssrc == Some(ssrc));
        if let Some(path) = only(named_holders.map(Talker::path)) {
            return Some(path);
        }
        // It names a stream of ours. If that is no longer a talker's, it is not for the next talker.
        if cx.group.streams.has_sent_up(ssrc, cx.step.now) {
            let talker = holders().find(|talker| talker.stream == Some(ssrc))?;
            return Some(Path::direct(talker.path().participant));
        }
    }
    let of_that_voice = holders().filter(|talker| talker.overriding == is_dual(revoke));
    only(holders().map(Talker::path)).or_else(|| only(of_that_voice.map(Talker::path)))
}

/// The SSRC field, unless it only repeats a header SSRC that all our users share.
fn named_ssrc(group: &Group, message: &Message) -> Option<u32> {
    message
        .named_ssrc()
        .filter(|&ssrc| Some(ssrc) != group.settings.upstream_ssrc)
}

/// The path, if all are the same one.
fn only<'a>(mut paths: impl Iterator<Item = &'a Path>) -> Option<Path> {
    let first = paths.next()?;
    paths.all(|other| other == first).then(|| first.clone())
}

pub fn is_cancellation(message: &Message) -> bool {
    message.kind() == Kind::QueuedFloorRequests
        && message.number(id::QUEUED_REQUESTS_PURPOSE) == Some(cancel::NOTIFICATION)
}

/// A server may name our talkers by the header SSRC of their requests, which need not be that of
/// their speech and may be the same for all. This puts the right one back into what it says of them.
pub fn restore_ssrcs(group: &Group, message: Message) -> Message {
    if group.talkers.is_empty() {
        return message;
    }
    let header_of = |talker: &Talker| {
        group
            .settings
            .upstream_ssrc
            .unwrap_or(talker.request.message.ssrc())
    };
    let mut listed = message.listed_ssrcs();
    if !listed.is_empty() {
        // One who has released is the likeliest to be missing from the list.
        let mut candidates: Vec<&Talker> = group.talkers.iter().collect();
        candidates.sort_by_key(|talker| talker.has_released());
        for ssrc in &mut listed {
            if let Some(index) = candidates
                .iter()
                .position(|talker| header_of(talker) == *ssrc)
            {
                *ssrc = candidates.remove(index).request.ssrc.unwrap_or(*ssrc);
            }
        }
        return message.set(Field::ListOfSsrcs(listed));
    }

    let named = message.named_ssrc();
    let candidates = group
        .talkers
        .iter()
        .filter(|talker| Some(header_of(talker)) == named);
    let meant = match message.kind() {
        Kind::FloorTaken => candidates.max_by_key(|talker| talker.overriding == is_dual(&message)),
        Kind::FloorReleaseMultiTalker => candidates.min_by_key(|talker| {
            let is_named =
                talker.request.user.is_some() && talker.request.user == message.uri(id::USER_ID);
            (
                !is_named,
                !talker.has_released(),
                !talker.is_revoked(),
                talker.heard,
            )
        }),
        _ => None,
    };
    match meant.and_then(|talker| talker.request.ssrc) {
        Some(ssrc) => message.set(Field::Ssrc(ssrc)),
        None => message,
    }
}
