//! What a relay must do with each cue.
//!
//! These are small models of their own, and share no code with [`crate::floor`], whose work they check. They can be
//! exact because a call's timers are put out of reach, and its floor messages are played one exchange at a time.

mod own;
mod recorded;

use std::time::Duration;

pub use self::own::Own;
pub use self::recorded::Recorded;
use super::script::Cue;
use crate::wire::codes::id;
use crate::wire::{Field, Kind, Message};

pub trait Forecast: Send {
    /// Whether a cue makes no sense as things stand, like speech from one who lacks the floor.
    fn skips(&self, cue: &Cue) -> bool;

    /// Whether a cue may end a talker's permission. It could overtake speech, which the relay would rightly drop.
    fn may_cut_speech(&self, cue: &Cue) -> bool;

    /// Takes a cue other than speech into account.
    fn play(&mut self, cue: &Cue) -> Option<Exchange>;

    /// Whether a message that nobody waits for can be the upkeep of a healthy relay.
    fn excuses(&mut self, actor: usize, message: &Message) -> bool;

    /// Notes how long a user's request went unanswered.
    fn answered(&mut self, _user: usize, _after: Duration) {}
}

/// A message to send, and all that must arrive because of it.
pub struct Exchange {
    pub message: Message,
    pub expected: Vec<(usize, Pattern)>,
    /// It gives someone the floor, so speech has to wait for it.
    pub grants: bool,
}

/// What a message that arrives must be like.
#[derive(Clone, Debug)]
pub enum Pattern {
    /// To the octet, but for what [`essence`] leaves out.
    Exactly(Message),
    Any(Kind),
    /// A Floor Granted or a Floor Taken for the talker with this SSRC.
    About(Kind, u32),
}

impl Pattern {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Exactly(message) => message.kind(),
            Self::Any(kind) | Self::About(kind, _) => *kind,
        }
    }

    pub fn matches(&self, message: &Message) -> bool {
        match self {
            Self::Exactly(expected) => {
                expected.kind() == message.kind() && essence(expected) == essence(message)
            }
            // No user brings Track Info, so none may be given one.
            _ if message.track_info().is_some() => false,
            Self::Any(kind) => message.kind() == *kind,
            Self::About(kind, ssrc) => {
                message.kind() == *kind && talker_ssrcs(message).contains(ssrc)
            }
        }
    }
}

/// A message without what a relay sets for itself: the sequence number, and the spare bits of a Message Type.
fn essence(message: &Message) -> Message {
    let message = message.clone().without(id::SEQUENCE_NUMBER);
    match message.field(id::MESSAGE_TYPE) {
        Some(field) => message.set(field),
        None => message,
    }
}

/// The SSRCs in a message's list, or else the one in its SSRC field.
fn talker_ssrcs(message: &Message) -> Vec<u32> {
    match message.field(id::SSRCS) {
        Some(Field::ListOfSsrcs(ssrcs)) if !ssrcs.is_empty() => ssrcs,
        _ => message.named_ssrc().into_iter().collect(),
    }
}

/// The SSRC that a request announces for its speech.
fn announced_ssrc(request: &Message) -> u32 {
    request.named_ssrc().unwrap_or(request.ssrc())
}
