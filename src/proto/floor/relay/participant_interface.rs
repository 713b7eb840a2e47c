//! The floor participant interface, subclause by subclause (TS 24.380 6.5.5).
//!
//! There is one for each path. It is in 'P: has permission' for as long as the path is among the
//! group's talkers, and otherwise in 'P: has no permission'.

use super::Relay;
use crate::floor::group::announcer::is_dual;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::{Decider, Discard, Ending, Leg, Turn};
use crate::wire::codes::{id, indicator};
use crate::wire::{Kind, Message};

/// Sends a message on, and expects a Floor Ack if it asks for one (6.5.5.3.2, .3, .6, .7 and .12,
/// 6.5.5.4.4 and .9).
pub fn send(Relay { acks, step, .. }: &mut Relay, path: &Path, message: Message) {
    if message.asks_for_ack() {
        acks.insert(path, message.kind(), step.now);
    }
    step.send(Leg::Participant(path.participant), message, None);
}

/// 6.5.5.3.5: the user gets permission.
pub fn on_floor_granted(relay: &mut Relay, request: Request, granted: Message) {
    let mut talker = Talker::new(request, is_dual(&granted), relay.step.now);
    talker.grant = Some(granted.clone().with_ack(false));
    send(relay, talker.path(), granted);
    relay.group.begin_permission(talker, relay.step);
}

/// 6.5.5.3.10 and 6.5.5.4.3. Says whether the Floor Release goes on to the server interface. One
/// that answers our own Floor Revoke does not.
pub fn on_floor_release(
    Relay { group, step, .. }: &mut Relay,
    path: &Path,
    release: &Message,
) -> bool {
    if let Some(talker) = group.talkers.get_mut(path) {
        // The permission lasts until the controller says who is next.
        talker.release();
        step.mark(&talker.request, Turn::Stopped(Ending::Released));
        return true;
    }
    // One that withdraws a request is more than that answer.
    if !group.roster.release_expected.remove(&path.participant) || group.queue.get(path).is_some() {
        return true;
    }
    group.acknowledge(path, release, None, step);
    false
}

/// Whether a Floor Idle (6.5.5.4.5) or a Floor Taken (6.5.5.4.6) ends a permission. A Floor Granted
/// stands for the Floor Taken that is made of it.
///
/// The text ends it at either message whatever the dual floor bit says, yet it also has the overridden
/// talker go on (6.5.4.6 NOTE 1). So we take each message to be about one of the two voices. A server
/// may end an override without the bit (6.3.6.3.4), so an overriding talker who has released takes any.
pub fn ends_permission(talker: &Talker, message: &Message) -> bool {
    let is_about_it =
        talker.overriding == is_dual(message) || (talker.overriding && talker.has_released());
    let is_shared = message.kind() != Kind::FloorIdle
        && message.indicates(indicator::MULTI_TALKER)
        && !is_dual(message);
    is_about_it && !is_shared
}

/// 6.5.5.4.7. 'P: has no permission' has no procedure for a Floor Revoke.
pub fn on_floor_revoke(relay: &mut Relay, path: &Path, revoke: Message) -> Result<(), Discard> {
    let talker = relay
        .group
        .talkers
        .get_mut(path)
        .ok_or(Discard::NoProcedure)?;
    if !talker.has_released() {
        let cause = revoke.number(id::REJECT_CAUSE).unwrap_or_default();
        talker.on_revoked(cause, Decider::Controller, relay.step);
    }
    send(relay, path, revoke);
    Ok(())
}

/// 6.5.5.5.2: a Floor Ack goes on only if it is expected.
pub fn on_floor_ack(
    Relay { acks, step, .. }: &mut Relay,
    path: &Path,
    ack: &Message,
) -> Result<(), Discard> {
    let subtype = ack.number(id::MESSAGE_TYPE);
    match subtype.and_then(|subtype| Kind::from_repr(subtype as u8)) {
        Some(kind) if acks.take(path, kind, step.now) => Ok(()),
        _ => Err(Discard::AckNotDue),
    }
}
