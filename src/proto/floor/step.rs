//! What a call puts out in answer to one input.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::path::Path;
use super::{Asker, Leg, Mapping, Mark, Role, Turn};
use crate::floor::group::request::Request;
use crate::wire::Message;

/// The time of an input, and everything that follows from it.
#[derive(Debug)]
pub struct Step {
    pub now: Instant,
    /// These leave before the messages.
    pub mappings: Vec<Mapping>,
    pub messages: Vec<(Leg, Message)>,
    pub notes: Vec<Note>,
    /// `None` unless somebody keeps a history.
    pub marks: Option<Vec<Mark>>,
    /// More of the same change follows, so nobody is told a place in the queue yet.
    pub is_partial: bool,
    /// The earliest time that [`Self::is_due`] has had to say no to.
    alarm: Option<Instant>,
}

impl Step {
    pub fn at(now: Instant) -> Self {
        Self {
            now,
            mappings: Vec::new(),
            messages: Vec::new(),
            notes: Vec::new(),
            marks: None,
            is_partial: false,
            alarm: None,
        }
    }

    #[must_use]
    pub fn with_marks(self, are_wanted: bool) -> Self {
        Self {
            marks: are_wanted.then(Vec::new),
            ..self
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && self.marks.as_ref().is_none_or(Vec::is_empty)
    }

    pub(super) fn len(&self) -> usize {
        self.mappings.len() + self.messages.len() + self.notes.len()
    }

    /// Whether a timer has expired. If not, the call is woken when it does, so no timer is written down twice.
    pub(super) fn is_due(&mut self, at: Instant) -> bool {
        if at > self.now {
            self.alarm = Some(self.alarm.map_or(at, |alarm| alarm.min(at)));
        }
        at <= self.now
    }

    pub(super) fn take_alarm(&mut self) -> Option<Instant> {
        self.alarm.take()
    }

    pub(super) fn send(&mut self, to: Leg, message: Message) {
        self.messages.push((to, message));
    }

    /// Sends a message of our own along a path.
    pub(super) fn answer(&mut self, path: &Path, message: Message) {
        self.send(Leg::Participant(path.participant), path.address(message));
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
pub enum Note {
    Event(Event),
    /// A request that came in at `arrived` got its first answer.
    Answered {
        arrived: Instant,
        outcome: Outcome,
    },
    /// A request has had no answer for 300 ms. It may yet get one.
    Unanswered,
    /// A message for one participant had no Track Info, and its addressee was worked out.
    Untracked,
    /// Speech started a timer, so the deadline may be earlier than it was.
    TimerStarted,
}

/// The first answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Granted,
    Denied,
    Queued,
}

/// Something that happened in a call.
#[derive(Clone, Debug, PartialEq, Serialize, IntoStaticStr)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(tag = "type", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    /// The call was set up.
    CallCreated,
    /// The call is over.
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
    /// The participants were told that someone talks, here or at the partner. `users` are those who are named.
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
}
