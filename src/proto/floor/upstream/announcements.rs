//! The controller's word on who talks: Floor Taken, Floor Idle and Floor Release Multi Talker.

use std::time::Instant;

use super::ledger::Belief;
use super::{Context, prober};
use crate::floor::group::announcer::{is_dual, is_plain};
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::relay::{participant_interface, server_interface};
use crate::floor::{Reason, Reference, Speaker, Voice};
use crate::wire::codes::{id, indicator};
use crate::wire::{Kind, Message};

/// What the last Floor Idle has ended. A server begins an override with a Floor Idle that looks like
/// any other (6.3.6.3.2), so it may turn out to have ended nothing.
#[derive(Debug)]
pub struct Interrupted {
    at: Instant,
    taken: Message,
    talkers: Vec<Talker>,
}

impl Interrupted {
    pub fn concerns(&self, path: &Path) -> bool {
        self.talkers.iter().any(|talker| talker.path() == path)
    }
}

pub fn on_message_for_all(cx: &mut Context, message: Message) {
    if message.kind() == Kind::FloorReleaseMultiTalker {
        return on_release_multi_talker(cx, None, message);
    }
    server_interface::acknowledge(&mut cx.relay(), &message);
    announce(cx, message, None);
}

pub fn on_poll_answered(cx: &mut Context, answer: Message) {
    prober::on_poll_answered(cx);
    if matches!(answer.kind(), Kind::FloorTaken | Kind::FloorIdle) {
        cx.up.kind.on_users_told_apart();
        announce_if_news(cx, answer);
    }
}

/// A Floor Taken or Floor Idle with Track Info. It answers one user, but it is just as true for all.
pub fn on_message_for_one(cx: &mut Context, path: &Path, message: Message) {
    if let Belief::Released { .. } = cx.up.ledger.belief(path) {
        cx.up.ledger.set(path, Belief::Nothing);
    }
    let for_all = message.clone().without(id::TRACK_INFO);
    let is_provisional = cx.group.talkers.iter().any(Talker::is_provisional);
    if cx.is_aggregating() || is_provisional || !cx.group.roster.has(path.participant) {
        return announce_if_news(cx, for_all);
    }
    if let Some(talker) = cx.group.talkers.get(path) {
        if talker.has_released() {
            cx.group.end_permission(path, true, cx.step);
        }
        let named = Speaker::all_in(&for_all);
        announce(cx, for_all, Some(path.participant));
        // A talker is not told of itself, since its radio would stop.
        if cx
            .group
            .talkers
            .get(path)
            .is_some_and(|talker| talker.is_among(&named))
        {
            return;
        }
    } else if is_plain_idle(&message) {
        cx.up.ledger.on_queue_emptied();
    }
    server_interface::on_announcement_for_one(&mut cx.relay(), path, message);
}

/// The text lets the named talker keep its permission (6.5.5.4.9), although nothing else will end it.
pub fn on_release_multi_talker(cx: &mut Context, path: Option<&Path>, release: Message) {
    let named = Speaker::all_in(&release);
    let ends = |talker: &Talker| !talker.is_provisional() && talker.request.is_among(&named);
    for talker in cx.group.end_permissions(ends, true, cx.step) {
        if !talker.is_asking {
            cx.up.ledger.set(talker.path(), Belief::Nothing);
        }
    }
    cx.group.announcer.record_release(&release, cx.group.author);
    match path {
        Some(path) if cx.group.roster.has(path.participant) => {
            participant_interface::send(&mut cx.relay(), path, release)
        }
        Some(_) => {}
        None => cx.group.announce_release(&release, cx.step),
    }
}

/// A grant says who talks as well as a Floor Taken does.
pub fn on_floor_granted(cx: &mut Context, granted: &Message) {
    if is_plain(granted) {
        cx.up.link.on_floor_moved(false, cx.step.now);
    }
    resume_if_overridden(cx, granted);
}

/// For an answer that only we have asked for: our users get it unless they know it already.
pub fn announce_if_news(cx: &mut Context, message: Message) {
    let named = Speaker::all_in(&message);
    let agrees =
        |talker: &Talker| talker.is_among(&named) || talker.overriding != is_dual(&message);
    if !(cx.group.announcer.has_said(&message) && cx.group.talkers.iter().all(agrees)) {
        return announce(cx, message, None);
    }
    let voice = if is_dual(&message) {
        Voice::Overriding
    } else {
        Voice::Overridden
    };
    cx.group.announcer.confirm(voice, cx.step.now);
    cx.up.display.on_confirmed(&message);
    note_in_ledger(cx, &message);
}

/// Passes a Floor Taken or Floor Idle on to all, except to one who gets a copy of its own.
fn announce(cx: &mut Context, message: Message, except: Option<Reference>) {
    let named = Speaker::all_in(&message);
    let is_ours = |speaker: &Speaker| {
        cx.group
            .talkers
            .iter()
            .any(|talker| talker.is_among(std::slice::from_ref(speaker)))
    };
    let is_remote = !named.iter().all(is_ours);
    if !is_dual(&message) {
        cx.up.link.on_floor_moved(is_remote, cx.step.now);
    }
    if is_plain_idle(&message) {
        cx.up.link.last_idle = Some(cx.step.now);
    }
    // After a merge, what the controller says is older than our talker's request until it has
    // answered that. In a split call, our own talker comes first.
    let is_overruled = cx
        .group
        .talkers
        .iter()
        .any(|talker| talker.is_provisional() || cx.is_split());
    if is_overruled {
        return note_in_ledger(cx, &message);
    }
    if is_remote {
        cx.group.streams.on_remote_talker();
    }
    if message.kind() == Kind::FloorTaken {
        resume_if_overridden(cx, &message);
    }

    let earlier = cx
        .group
        .announcer
        .taken()
        .map(|taken| taken.message.clone());
    let ended = server_interface::end_permissions(&mut cx.relay(), &message, &named);
    end_permissions_of_the_unlisted(cx, &message, &named);
    let mut spared = talkers_who_know(cx, &message, &named);
    spared.extend(except);
    server_interface::announce(&mut cx.relay(), message.clone(), &spared);
    if !is_dual(&message) {
        cx.up.display.on_announcement(is_remote, cx.step.now);
    }
    note_in_ledger(cx, &message);

    if is_plain_idle(&message) {
        let could_go_on = |talker: &Talker| {
            talker.holds_the_floor() && !talker.may_still_wait() && !talker.is_asking
        };
        if let Some(taken) = earlier
            && ended.iter().all(could_go_on)
        {
            cx.up.interrupted = Some(Interrupted {
                at: cx.step.now,
                taken,
                talkers: ended,
            });
        }
    }
}

/// On a shared floor, a talker who is missing from the List of SSRCs has lost its permission, and
/// so has one who has released.
fn end_permissions_of_the_unlisted(cx: &mut Context, taken: &Message, named: &[Speaker]) {
    let ends = |talker: &Talker| {
        let is_missing = (taken.has(id::SSRCS) || talker.has_released()) && !talker.is_among(named);
        is_missing && !talker.overriding
    };
    if taken.kind() == Kind::FloorTaken && !is_dual(taken) {
        cx.group.end_permissions(ends, true, cx.step);
    }
}

/// A lone talker is not told of itself, since its radio would stop. Its relay is, if the message
/// says that it no longer overrides anybody.
fn talkers_who_know(cx: &mut Context, taken: &Message, named: &[Speaker]) -> Vec<Reference> {
    let is_alone = named.len() == 1 && !taken.indicates(indicator::MULTI_TALKER);
    let mut spared = Vec::new();
    for talker in cx
        .group
        .talkers
        .iter_mut()
        .filter(|talker| talker.is_among(named))
    {
        let is_promoted = talker.overriding && !is_dual(taken);
        if is_promoted {
            talker.overriding = false;
        }
        if is_alone && (talker.path().is_direct() || !is_promoted) {
            spared.push(talker.path().participant);
        }
    }
    spared
}

fn note_in_ledger(cx: &mut Context, message: &Message) {
    let may_hold_on = cx.is_aggregating();
    cx.up
        .ledger
        .on_floor_moved(cx.group, &Speaker::all_in(message), may_hold_on);
    if is_plain_idle(message) {
        cx.up.ledger.on_queue_emptied();
    }
}

/// Somebody has the floor. If that is an override, the Floor Idle just before it ended nothing.
fn resume_if_overridden(cx: &mut Context, message: &Message) {
    let Some(Interrupted { at, taken, talkers }) = cx.up.interrupted.take() else {
        return;
    };
    let may_talk = |talker: &Talker| {
        cx.group
            .roster
            .is(talker.path().participant, |it| !it.receive_only)
    };
    if !is_dual(message) || cx.step.now >= at + cx.retry_interval() || !talkers.iter().all(may_talk)
    {
        return;
    }
    cx.up
        .display
        .on_announcement(talkers.is_empty(), cx.step.now);
    let mut except = Vec::new();
    for talker in talkers {
        except.push(talker.path().participant);
        cx.up.ledger.set(talker.path(), Belief::Granted);
        cx.group.begin_permission(talker, cx.step);
    }
    cx.group
        .announce(taken, &except, Some(Reason::Override), cx.step);
}

fn is_plain_idle(message: &Message) -> bool {
    message.kind() == Kind::FloorIdle && !is_dual(message)
}
