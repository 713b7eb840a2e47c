//! The controller's word on who talks: what it settles, and when it has to wait or be taken back.

use std::time::Instant;

use super::Relay;
use super::releases::Debt;
use crate::floor::Reference;
use crate::floor::group::announcer::{is_dual, is_plain};
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

/// Announcements whose meaning is not known yet.
#[derive(Debug, Default)]
pub struct Backlog {
    /// After a merge, what the controller says is older than our talker's request, until it has answered that.
    deferred: Option<Message>,
    /// A server begins an override with a plain Floor Idle (6.3.6.3.2). This is what the last one ended.
    interrupted: Option<Interrupted>,
}

#[derive(Debug)]
struct Interrupted {
    at: Instant,
    taken: Message,
    talkers: Vec<Talker>,
}

impl Backlog {
    /// These paths have moved on, so an override gives them nothing back.
    pub fn forget(&mut self, has_moved_on: impl Fn(&Path) -> bool) {
        self.interrupted.take_if(|interrupted| {
            interrupted
                .talkers
                .iter()
                .any(|talker| has_moved_on(talker.path()))
        });
    }
}

pub fn on_message_for_all(relay: &mut Relay, message: Message) -> bool {
    if message.kind() == Kind::FloorReleaseMultiTalker {
        on_floor_release_multi_talker(relay, None, message);
    } else {
        take_note(relay, &message);
        announce(relay, message, &[]);
    }
    false
}

pub fn on_poll_answered(relay: &mut Relay, answer: Message) -> bool {
    relay
        .uplink
        .questions
        .on_answered(&Path::direct(relay.uplink.reference));
    relay.uplink.partner.on_answer(relay.step);
    relay.role.watch.on_answered(relay.step.now);
    relay.uplink.heartbeat.on_poll_answered(relay.step.now);
    if matches!(answer.kind(), Kind::FloorTaken | Kind::FloorIdle) {
        relay.uplink.habits.trust();
        announce_if_news(relay, answer);
    }
    false
}

/// A Floor Taken or Floor Idle for one path. Says whether that got it.
pub fn on_message_for_one(relay: &mut Relay, path: &Path, message: Message) -> bool {
    let for_all = message.clone().without(id::TRACK_INFO);
    if relay.is_aggregating() || !relay.group.roster.has(path.participant) {
        take_note(relay, &for_all);
        announce_if_news(relay, for_all);
        return false;
    }
    relay.uplink.releases.settle(path);
    match relay.group.talkers.get(path) {
        _ if relay.group.talkers.iter().any(Talker::is_provisional) => {
            return on_message_for_all(relay, for_all);
        }
        // It tells a talker who has the floor now, and the others have to know that too.
        Some(talker) => {
            if talker.has_released() {
                relay.group.end_permission(path, true, relay.step);
            }
            take_note(relay, &for_all);
            announce(relay, for_all, &[path.participant]);
        }
        None if is_plain_idle(&message) => {
            relay.standard().empty_the_passive_queue();
            relay
                .group
                .queue
                .iter_mut()
                .for_each(|request| request.stage.on_not_queued());
        }
        None => {}
    }
    relay.standard().on_idle_or_taken_for_one(path, message)
}

pub fn on_floor_release_multi_talker(
    relay: &mut Relay,
    path: Option<&Path>,
    release: Message,
) -> bool {
    let ended = relay
        .standard()
        .on_floor_release_multi_talker(path, release);
    ended
        .iter()
        .for_each(|talker| relay.uplink.releases.settle(talker.path()));
    relay.on_bursts_ended(&ended);
    true
}

/// A grant is later than anything that was put off.
pub fn on_floor_granted(relay: &mut Relay, granted: &Message) {
    relay.role.backlog.deferred = None;
    relay.role.watch.on_announcement();
    resume(relay, is_dual(granted));
}

/// Passes on what was put off, once no talker waits for the controller's verdict.
pub fn catch_up(relay: &mut Relay) {
    if let Some(message) = relay.role.backlog.deferred.take() {
        announce(relay, message, &[]);
    }
}

/// What a Floor Taken or Floor Idle settles, whether or not it is passed on.
fn take_note(relay: &mut Relay, message: &Message) {
    let named = Speaker::talking_in(message);
    let is_remote = |speaker| {
        !relay
            .group
            .talkers
            .iter()
            .any(|talker| talker.is_among(std::slice::from_ref(speaker)))
    };
    if !is_dual(message) {
        relay
            .uplink
            .partner
            .on_floor_moved(named.iter().any(is_remote), relay.step.now);
    }
    // On a shared floor it says nothing about those whom the controller has granted.
    let is_shared = !is_plain(message) && !is_plain_idle(message);
    relay.uplink.releases.on_floor_moved(if is_shared {
        &[Debt::Lingering, Debt::Certain]
    } else {
        &[Debt::Lingering]
    });
    if is_plain_idle(message) {
        relay
            .group
            .requests_mut()
            .for_each(|request| request.stage.on_not_queued());
    }
}

/// For an answer that only we asked for: the participants get it unless they know it already.
fn announce_if_news(relay: &mut Relay, message: Message) {
    let named = Speaker::talking_in(&message);
    let agrees =
        |talker: &Talker| talker.is_among(&named) || talker.overriding != is_dual(&message);
    if relay.group.announcer.has_said(&message) && relay.group.talkers.iter().all(agrees) {
        relay.role.watch.on_announcement();
        relay.group.announcer.confirm(&message, relay.step.now);
    } else {
        take_note(relay, &message);
        announce(relay, message, &[]);
    }
}

fn announce(relay: &mut Relay, message: Message, except: &[Reference]) {
    if relay.group.talkers.iter().any(Talker::is_provisional) {
        relay.role.backlog.deferred = Some(message);
        return;
    }
    relay.role.watch.on_announcement();
    if message.kind() == Kind::FloorTaken {
        resume(relay, is_dual(&message));
        let ended = relay.standard().on_floor_taken(message, except);
        return relay.on_bursts_ended(&ended);
    }
    let taken = relay
        .group
        .announcer
        .taken()
        .filter(|_| !is_dual(&message))
        .map(|taken| taken.message.clone());
    let ended = relay.standard().on_floor_idle(message, except);
    relay.on_bursts_ended(&ended);
    // Some servers send a Floor Idle for no reason, and go on holding the floor for our talker.
    let is_aggregating = relay.is_aggregating();
    for talker in ended
        .iter()
        .filter(|talker| talker.holds_the_floor() && is_aggregating)
    {
        relay.uplink.owe(
            relay.group,
            &talker.request,
            Debt::Lingering,
            relay.step.now + relay.group.settings.beat(),
        );
    }
    if let Some(taken) = taken.filter(|_| {
        ended
            .iter()
            .all(|talker| talker.holds_the_floor() && !talker.may_still_wait())
    }) {
        relay.role.backlog.interrupted = Some(Interrupted {
            at: relay.step.now,
            taken,
            talkers: ended,
        });
    }
}

/// Somebody has the floor. If that is an override, the Floor Idle just before it ended nothing.
fn resume(relay: &mut Relay, is_override: bool) {
    let Some(Interrupted { at, taken, talkers }) = relay.role.backlog.interrupted.take() else {
        return;
    };
    if !is_override || relay.step.now >= at + relay.group.settings.beat() {
        return;
    }
    let except: Vec<Reference> = talkers
        .iter()
        .map(|talker| talker.path().participant)
        .collect();
    for talker in talkers {
        relay.uplink.releases.reopen(talker.path());
        relay.group.begin_permission(talker, relay.step);
    }
    relay.group.announce(taken, &except, relay.step);
}

fn is_plain_idle(message: &Message) -> bool {
    message.kind() == Kind::FloorIdle && !is_dual(message)
}
