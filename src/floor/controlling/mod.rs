//! The controlling role (TS 24.380 6.3.4 to 6.3.6): the floor control server.

mod arbitration;
mod dispatcher;
mod messages;
mod timers;

use std::time::Instant;

use super::path::Path;
use super::request::Request;
use super::timer::Repeat;
use super::{Call, Step};
use crate::discard::Discard;
use crate::wire::codes::position;
use crate::wire::{Kind, Message};

/// What only the controlling role needs.
#[derive(Debug, Default)]
pub struct Server {
    /// Since when the floor has been free, until T4 has expired.
    idle_since: Option<Instant>,
    /// T7.
    repeat_idle: Repeat,
    /// T9: those who talked too long, and when each may ask again.
    barred: Vec<(Path, Instant)>,
}

impl Call {
    pub(super) fn serve(&mut self, path: Path, message: Message, step: &mut Step) -> Result<(), Discard> {
        match message.kind() {
            Kind::FloorRequest => {
                self.admit(Request::new(self.claim(path, message)?, step.now), step);
                self.arbitrate(step);
            }
            Kind::FloorRelease => self.on_floor_release(&path, &message, step),
            Kind::FloorQueuePositionRequest => self.on_queue_position_request(&path, step),
            Kind::QueuedFloorRequests => return self.on_cancel_request(&path, &message, step),
            Kind::FloorRevokeRequest => return self.on_revoke_request(&path, &message, step),
            // The server asks for no acknowledgement: it repeats what matters, by T7, T8 and T20.
            _ => return Err(Discard::AckNotDue),
        }
        Ok(())
    }

    fn on_floor_release(&mut self, path: &Path, release: &Message, step: &mut Step) {
        self.acknowledge(path, release, step);
        let before = self.board.sequence;
        let talker = self.talker_at(path);
        match talker {
            Some(index) => self.end_burst(index, step),
            None if self.close_request(path).is_some() => self.arbitrate(step),
            None if release.asks_for_ack() && !path.is_direct() => return self.answer_probe(path, step),
            None => {}
        }
        if talker.is_none() || self.board.sequence == before {
            self.tell_current(path, step);
        }
    }

    /// Another relay asks who talks. On a dual floor that takes two messages: the talker, and the override or its end.
    fn answer_probe(&mut self, path: &Path, step: &mut Step) {
        self.tell(path, self.board.current.as_ref().map(|current| current.message.clone()), step);
        let overriding = self.board.overriding.as_ref().map(|overriding| overriding.message.clone());
        let no_override = (self.settings.dual_floor && !self.talkers.is_empty()).then(|| self.idle(true));
        self.tell(path, overriding.or(no_override), step);
    }

    fn on_queue_position_request(&mut self, path: &Path, step: &mut Step) {
        if let Some(index) = self.request_at(path) {
            return self.tell_position(index, step);
        }
        match self.talker_at(path).map(|index| &self.talkers[index]) {
            // One who has the floor and has not used it yet still thinks that it waits.
            Some(talker) if talker.began.is_none() && talker.revoked.is_none() => self.send_granted(talker, step),
            _ => step.answer(path, self.position_info(position::NOT_QUEUED, 0)),
        }
    }
}
