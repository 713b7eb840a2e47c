//! What a call puts out in answer to one input.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::group::request::Request;
use super::path::Path;
use super::{Asker, Leg, Mapping, Mark, Reason, Role, Turn};
use crate::wire::Message;

/// The time of an input, and everything that follows from it.
///
/// The call only adds to the lists, so an owner that empties them can use one step for all inputs.
#[derive(Debug)]
pub struct Step {
    /// The time of the input.
    pub now: Instant,
    /// While this is set, no timer expires. An owner that is woken late sets it until it has handed
    /// in the packets that were waiting, since they may be what the timer waits for.
    pub holds_timers: bool,
    /// Messages for the bearer's subchannels, which are to leave before the others.
    pub mappings: Vec<Mapping>,
    /// Floor control messages to send, in this order.
    pub messages: Vec<Outgoing>,
    /// What has happened.
    pub notes: Vec<Note>,
    /// What has become of each request. Set it to `Some` to be told.
    pub marks: Option<Vec<Mark>>,
    /// The earliest time that [`Self::is_due`] has said no to.
    alarm: Option<Instant>,
}

/// A message to send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outgoing {
    /// Where it goes.
    pub to: Leg,
    /// The message.
    pub message: Message,
    /// Why it is sent, unless it is passed on as it comes or the standard asks for it.
    pub reason: Option<Reason>,
}

impl Step {
    /// An empty step, without marks.
    pub fn at(now: Instant) -> Self {
        Self {
            now,
            holds_timers: false,
            mappings: Vec::new(),
            messages: Vec::new(),
            notes: Vec::new(),
            marks: None,
            alarm: None,
        }
    }

    /// Whether its owner has nothing to do for it.
    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.marks.as_ref().is_none_or(Vec::is_empty)
    }

    pub(super) fn len(&self) -> usize {
        self.mappings.len() + self.messages.len() + self.notes.len()
    }

    /// Whether a timer has expired. If it has not, the call is woken when it does. So a timer is
    /// only a time beside the thing that it guards, and never has to be started or stopped.
    pub(super) fn is_due(&mut self, at: Instant) -> bool {
        if at <= self.now && !self.holds_timers {
            return true;
        }
        self.alarm = Some(self.alarm.map_or(at, |alarm| alarm.min(at)));
        false
    }

    pub(super) fn take_alarm(&mut self) -> Option<Instant> {
        self.alarm.take()
    }

    pub(super) fn send(&mut self, to: Leg, message: Message, reason: Option<Reason>) {
        self.messages.push(Outgoing {
            to,
            message,
            reason,
        });
    }

    /// Sends a message that has no Track Info yet to the user at the end of a path.
    pub(super) fn answer(&mut self, path: &Path, message: Message, reason: Option<Reason>) {
        self.send(
            Leg::Participant(path.participant),
            path.address(message),
            reason,
        );
    }

    pub(super) fn report(&mut self, event: Event) {
        self.notes.push(Note::Event(event));
    }

    pub(super) fn mark(&mut self, request: &Request, turn: Turn) {
        if let Some(marks) = &mut self.marks {
            marks.push(Mark::Of(Asker::of(request), turn));
        }
    }

    pub(super) fn mark_call(&mut self, mark: Mark) {
        if let Some(marks) = &mut self.marks {
            marks.push(mark);
        }
    }
}

/// Something for the call's owner to know.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Note {
    /// Something has happened.
    Event(Event),
    /// A participant has been granted, denied or revoked.
    Decision(Event, Decider),
    /// A request has had its first answer from whoever decides about it.
    Answered {
        /// When the wait for that answer began.
        asked: Instant,
        /// The answer.
        outcome: Outcome,
        /// Whose answer it is.
        by: Decider,
    },
    /// The controller has not answered a request within 300 ms. It may yet do so.
    Unanswered,
    /// A message for one participant had no Track Info, and the call has worked out whom it is for.
    Untracked,
    /// Speech has started a timer, so the deadline may be earlier than it was.
    TimerStarted,
}

/// Who has decided about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decider {
    /// The partner's server.
    Controller,
    /// The call itself, in either role.
    Call,
}

/// The first answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    /// Floor Granted.
    Granted,
    /// Floor Deny.
    Denied,
    /// Floor Queue Position Info.
    Queued,
}

/// Something that happened in a call.
#[derive(Clone, Debug, PartialEq, Serialize, IntoStaticStr)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(tag = "type", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Event {
    /// The call was set up.
    CallCreated,
    /// The call is over. The reason is a word such as `deleted`, `idle`, `drain` or `configuration`.
    CallEnded { reason: &'static str },
    /// A participant has permission to talk.
    FloorGranted { participant: Arc<str> },
    /// A participant's permission ended.
    TalkerStopped { participant: Arc<str> },
    /// A participant's request was refused.
    FloorDenied { participant: Arc<str>, cause: u16 },
    /// A participant was told to stop talking.
    FloorRevoked { participant: Arc<str>, cause: u16 },
    /// A participant's request has a new place in the queue.
    RequestQueued { participant: Arc<str>, position: u8 },
    /// The participants were told that someone talks, here or at the partner. `users` are those who
    /// are named.
    FloorTaken { users: Vec<String> },
    /// The participants were told that the floor is free.
    FloorIdle,
    /// The floor has been free for T4.
    Inactive,
    /// The call split or merged.
    RoleChanged { role: Role },
    /// The controller left a request, or its heartbeat, unanswered for `partner_timeout_ms`.
    PartnerLost,
    /// The controller answers again.
    PartnerRestored,
    /// A hosted partner left its heartbeat unanswered for `partner_timeout_ms`.
    ParticipantLost { participant: Arc<str> },
    /// A hosted partner answers again.
    ParticipantRestored { participant: Arc<str> },
    /// The relay took a participant out by itself. The reason is `unanswered`.
    ParticipantLeft {
        participant: Arc<str>,
        reason: &'static str,
    },
}
