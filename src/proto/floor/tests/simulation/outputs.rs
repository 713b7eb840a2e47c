//! The promises that can be seen in one step of one call.

use super::checks::{Check, Outcome, fail};
use super::parties::PRIVATE;
use crate::floor::{self, Decider, Leg, Note, Outgoing, Reason, Step};
use crate::wire::codes::id;
use crate::wire::{Field, Kind, Location, Message};

/// The floor control message that has led to a step.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub from: Leg,
    pub message: &'a Message,
    /// A relay has said it on its own account.
    pub made_up: bool,
}

pub fn check(step: &Step, input: Option<Input>, is_strict: bool) -> Outcome {
    for sent in &step.messages {
        if discloses_a_private_user(&sent.message) {
            return fail(Check::Private, format!("{:?} is sent", sent.message));
        }
        if is_strict && !is_literal(sent, input) {
            return fail(Check::Literal, format!("{:?} is sent", sent.message));
        }
    }
    let from_controller = input.filter(|input| input.from == Leg::Controller);
    for note in &step.notes {
        if let Note::Answered {
            outcome,
            by: Decider::Controller,
            ..
        } = note
        {
            let kind = match outcome {
                floor::Outcome::Granted => Kind::FloorGranted,
                floor::Outcome::Denied => Kind::FloorDeny,
                floor::Outcome::Queued => Kind::FloorQueuePositionInfo,
            };
            if from_controller.is_none_or(|input| input.message.kind() != kind) {
                return fail(
                    Check::Measured,
                    format!("{outcome:?} is put down to the partner"),
                );
            }
        }
    }
    Ok(())
}

/// Only private users' radios send a location.
fn discloses_a_private_user(message: &Message) -> bool {
    let has_location = matches!(message.field(id::LOCATION), Some(Field::Location(it)) if it != Location::default());
    let mut windows = message.as_bytes().windows(PRIVATE.len());
    has_location || windows.any(|window| window == PRIVATE.as_bytes())
}

/// Clause 6.5 sends up only a Floor Ack and what has just come in. A request may come by signalling.
fn is_literal(sent: &Outgoing, input: Option<Input>) -> bool {
    let kind = sent.message.kind();
    let has_come_in = input.map_or(Kind::FloorRequest, |input| input.message.kind()) == kind;
    let may_go_up = has_come_in || kind == Kind::FloorAck;
    let is_ours_to_refuse = sent.reason == Some(Reason::Refused);
    (sent.to != Leg::Controller || may_go_up) && (sent.reason.is_none() || is_ours_to_refuse)
}
