//! What the floor control server says (8.2).

use std::time::Instant;

use crate::floor::request::{Claim, Talker};
use crate::floor::speaker::Speaker;
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Call, Event, Outcome, Reference, Step};
use crate::wire::codes::{id, indicator, position};
use crate::wire::{Field, Kind, Message};

impl Call {
    /// The Floor Indicator. The call type is the one that the talker's request gave, such as an emergency.
    fn bits(&self, claim: Option<&Claim>, overriding: bool) -> u16 {
        let asked =
            claim.and_then(|claim| claim.message.number(id::FLOOR_INDICATOR)).unwrap_or(0) & indicator::CALL_TYPE;
        let call_type = match (self.settings.broadcast, asked) {
            (true, _) => asked & !indicator::NORMAL | indicator::BROADCAST,
            (false, 0) => indicator::NORMAL,
            (false, _) => asked,
        };
        let is_shared = self.talkers.iter().filter(|talker| !talker.overriding).count() > 1;
        let flags = [
            (self.settings.max_queue > 0, indicator::QUEUEING),
            (overriding, indicator::DUAL_FLOOR),
            (is_shared && !overriding, indicator::MULTI_TALKER),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).fold(call_type, |bits, (_, bit)| bits | bit)
    }

    pub(super) fn send_granted(&self, talker: &Talker, step: &mut Step) {
        let timers = &self.settings.timers;
        let limit_ms = if talker.overriding { timers.t12_ms } else { timers.t2_ms };
        let granted = (self.build(Kind::FloorGranted))
            .with(Field::Duration(limit_ms.div_ceil(1000).try_into().unwrap_or(u16::MAX)))
            .with_all(talker.claim.ssrc.map(Field::Ssrc))
            .with(Field::FloorPriority(talker.claim.priority))
            .with(Field::FloorIndicator(self.bits(Some(&talker.claim), talker.overriding)));
        step.answer(&talker.claim.path, granted);
    }

    pub(super) fn send_revoke(&self, talker: &Talker, step: &mut Step) {
        let Some(revocation) = talker.revoked else { return };
        let dual = talker.overriding.then(|| Field::FloorIndicator(self.bits(Some(&talker.claim), true)));
        step.answer(&talker.claim.path, self.with_cause(Kind::FloorRevoke, revocation.cause).with_all(dual));
    }

    /// The Floor Taken for the overriding talker, or for all the others.
    pub(super) fn taken(&self, overriding: bool) -> Message {
        let claims =
            || self.talkers.iter().filter(|talker| talker.overriding == overriding).map(|talker| &talker.claim);
        let speakers: Vec<Speaker> = claims().map(Claim::speaker).collect();
        self.floor_taken(&speakers, Some(self.bits(claims().next_back(), overriding)))
    }

    pub(super) fn idle(&self, overriding: bool) -> Message {
        self.build(Kind::FloorIdle)
            .with_all([Field::MessageSequenceNumber(0), Field::FloorIndicator(self.bits(None, overriding))])
    }

    pub(super) fn release_multi_talker(&self, talker: &Talker) -> Message {
        let speaker = talker.claim.speaker();
        (self.build(Kind::FloorReleaseMultiTalker))
            .with_all(speaker.user.map(Field::UserId))
            .with_all(speaker.ssrc.map(Field::Ssrc))
            .with(Field::FloorIndicator(self.bits(Some(&talker.claim), false) | indicator::MULTI_TALKER))
    }

    pub(super) fn position_info(&self, position: u8, priority: u8) -> Message {
        self.build(Kind::FloorQueuePositionInfo).with(Field::QueueInfo { position, priority })
    }

    /// The position and priority of an entry. A position that the field cannot hold is withheld.
    pub(super) fn place_of(&self, index: usize) -> (u8, u8) {
        let position = u8::try_from(index + 1).ok().filter(|&place| place < position::NOT_QUEUED);
        (position.unwrap_or(position::WITHHELD), self.requests[index].claim.priority)
    }

    pub(super) fn tell_position(&mut self, index: usize, step: &mut Step) {
        let place @ (position, priority) = self.place_of(index);
        let path = self.requests[index].claim.path.clone();
        step.answer(&path, self.position_info(position, priority));
        self.requests[index].answer(Outcome::Queued, step);
        if self.requests[index].told.replace(place) != Some(place) {
            step.report(Event::RequestQueued { participant: self.name(path.participant), position });
        }
    }

    /// Begins with a free floor, which nobody needs telling.
    pub(in crate::floor) fn start_idle(&mut self, now: Instant) {
        self.board.record(&self.idle(false), now);
        self.server.idle_since = Some(now);
    }

    pub(in crate::floor) fn announce_idle(&mut self, step: &mut Step) {
        self.announce(self.idle(false), &[], step);
        let timers = &self.settings.timers;
        self.server.repeat_idle = Repeat::start(step.now, millis(timers.t7_ms), timers.c7.into());
        self.server.idle_since = Some(step.now);
    }

    /// After a split, tells the participants who is left talking, if that is not what they think.
    pub(in crate::floor) fn announce_local_talkers(&mut self, step: &mut Step) {
        let is_announced = |talker: &Talker| match talker.overriding {
            true => self.board.overriding.as_ref().is_some_and(|known| talker.claim.is_among(&known.speakers)),
            false => talker.claim.is_among(self.board.speakers()),
        };
        let is_right = self.board.all_speakers().count() == self.talkers.len() && self.talkers.iter().all(is_announced);
        if !is_right {
            self.announce_talkers(step);
        }
    }

    /// The participants may have been told more than was stored, so all are told again how the floor stands.
    pub(in crate::floor) fn serve_after_restart(&mut self, step: &mut Step) {
        if let [only] = &mut self.talkers[..] {
            only.overriding = false;
        }
        self.announce_talkers(step);
        self.arbitrate(step);
        if self.talkers.is_empty() {
            // A free floor can wait for T7, so thousands of quiet calls do not hold up those in which someone talks.
            self.start_idle(step.now);
            self.server.repeat_idle = Repeat::start(step.now, millis(self.settings.timers.t7_ms), 1);
        } else {
            self.server.idle_since = None;
        }
    }

    fn announce_talkers(&mut self, step: &mut Step) {
        for overriding in [false, true] {
            let claims =
                self.talkers.iter().filter(|talker| talker.overriding == overriding).map(|talker| &talker.claim);
            let except: Vec<Reference> = match claims.collect::<Vec<_>>()[..] {
                [] => continue,
                [only] if only.path.is_direct() => vec![only.path.participant],
                _ => Vec::new(),
            };
            self.announce(self.taken(overriding), &except, step);
        }
    }
}
