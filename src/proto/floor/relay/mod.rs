//! The non-controlling function: TS 24.380 clause 6.5, and nothing else.
//!
//! ```text
//! participant ◄─► participant_interface (6.5.5) ◄─► server_interface (6.5.4) ◄─► controller
//! ```
//!
//! The functions of this file are the whole of a strict call. Each message passes once, as it comes.
//! Any other call goes through [`upstream`](super::upstream), which calls on the same two interfaces
//! and decides for itself what reaches the controller.

pub mod expected;
pub mod participant_interface;
pub mod server_interface;

use self::expected::Expected;
use super::group::Group;
use super::group::request::Request;
use super::path::Path;
use super::{Discard, Leg, Reference, Route, Step};
use crate::wire::codes::id;

use crate::wire::{Kind, Message};

/// A non-controlling call, for the length of one input.
pub struct Relay<'a> {
    pub group: &'a mut Group,
    /// The Floor Acks that participants are expected to send (6.5.5.5.2).
    pub acks: &'a mut Expected,
    pub step: &'a mut Step,
}

pub fn on_participant_message(
    relay: &mut Relay,
    path: Path,
    message: Message,
) -> Result<(), Discard> {
    let has_permission = relay.group.talkers.get(&path).is_some();
    let upward = match message.kind() {
        Kind::FloorRequest => {
            let request = relay.group.request(path, message, relay.step.now)?;
            return on_floor_request(relay, request);
        }
        Kind::FloorQueuePositionRequest if has_permission => return Err(Discard::NoProcedure),
        Kind::FloorRelease => {
            if !participant_interface::on_floor_release(relay, &path, &message) {
                return Ok(());
            }
            server_interface::on_floor_release(relay, &path, &message)?
        }
        Kind::FloorAck => {
            participant_interface::on_floor_ack(relay, &path, &message)?;
            server_interface::tracked(relay.group, &path, &message)?
        }
        _ => server_interface::tracked(relay.group, &path, &message)?,
    };
    relay.step.send(Leg::Controller, upward, None);
    Ok(())
}

/// 6.5.5.3.4. 'P: has permission' has no procedure for a Floor Request.
pub fn on_floor_request(relay: &mut Relay, request: Request) -> Result<(), Discard> {
    if relay.group.talkers.get(&request.path).is_some() {
        return Err(Discard::NoProcedure);
    }
    if let Some(upward) = server_interface::on_floor_request(relay, request)? {
        relay.step.send(Leg::Controller, upward, None);
    }
    Ok(())
}

pub fn on_controller_message(relay: &mut Relay, message: Message) -> Result<(), Discard> {
    // Taking the last reference off is the first step of 6.5.4.6 to 6.5.4.11, and of 6.5.4.17.
    let Some((path, message)) = Path::popped_from(&message) else {
        return on_message_for_all(relay, message.without(id::TRACK_INFO));
    };
    if !relay.group.roster.has(path.participant) {
        return Err(Discard::UnknownReference);
    }
    let has_permission = relay.group.talkers.get(&path).is_some();
    match message.kind() {
        Kind::FloorGranted if has_permission => {
            server_interface::announce_grant(relay, &path, &message, &[])
        }
        Kind::FloorDeny | Kind::FloorQueuePositionInfo if has_permission => {
            return Err(Discard::NoProcedure);
        }
        Kind::FloorGranted => {
            let request = server_interface::take_request(relay, &path, &message)?;
            server_interface::on_floor_granted(relay, request, message, &[]);
        }
        Kind::FloorDeny => server_interface::on_floor_deny(relay, &path, message),
        Kind::FloorIdle | Kind::FloorTaken => {
            server_interface::on_announcement_for_one(relay, &path, message)
        }
        Kind::FloorRevoke => participant_interface::on_floor_revoke(relay, &path, message)?,
        Kind::FloorQueuePositionInfo => server_interface::on_position_info(relay, &path, message),
        _ => participant_interface::send(relay, &path, message),
    }
    Ok(())
}

fn on_message_for_all(relay: &mut Relay, message: Message) -> Result<(), Discard> {
    match message.kind() {
        Kind::FloorIdle | Kind::FloorTaken => {
            server_interface::acknowledge(relay, &message);
            server_interface::on_announcement_for_all(relay, message, &[]);
        }
        // 6.5.4.17 takes Track Info for granted, but a server sends this to all (6.3.4.4.6).
        Kind::FloorReleaseMultiTalker => relay.group.announce_release(&message, relay.step),
        _ => return Err(Discard::NoAddressee),
    }
    Ok(())
}

/// 6.5.4.13 and 6.5.5.4.2: a talker's media goes up. Without permission, 6.5.5.3.9.
pub fn on_local_media(
    relay: &mut Relay,
    from: Reference,
    ssrc: u32,
    is_speech: bool,
) -> Result<Route, Discard> {
    let Relay { group, step, .. } = relay;
    let Some((_, voice)) = group.on_media(from, ssrc, is_speech, step) else {
        if is_speech {
            group.revoke_speech(from, ssrc, step);
        }
        return Err(Discard::NoPermission);
    };
    Ok(Route {
        down: false,
        up: true,
        ..Route::down(voice, Some(from))
    })
}

/// 6.5.4.12: the controller's media goes down, but not to the participant whose own it is.
pub fn on_remote_media(relay: &Relay, ssrc: u32, sequence: Option<u16>) -> Route {
    let Group {
        streams, announcer, ..
    } = &*relay.group;
    let talker = streams.returned_to(ssrc, sequence, relay.step.now);
    Route::down(announcer.voice_of(ssrc), talker)
}

/// 6.5.2.3.3: the active queue goes up, and becomes the passive one.
pub fn after_merge(Relay { group, step, .. }: &mut Relay) {
    for request in group.queue.iter() {
        if let Ok(upward) = server_interface::floor_request(group, request) {
            step.send(Leg::Controller, upward, None);
        }
    }
}

/// Forgets the requests that are in no queue once their radios have given up. Nothing is sent.
pub fn forget_lapsed_requests(Relay { group, step, .. }: &mut Relay) {
    server_interface::remove_lapsed(group, |request| !request.is_listed, step);
}
