//! From the controller to one participant (6.5.4.6 to 6.5.4.11).

use std::time::Duration;

use crate::discard::Discard;
use crate::floor::path::Path;
use crate::floor::request::{Claim, Provisional, Request, Revocation, Talker};
use crate::floor::timer::millis;
use crate::floor::{Call, Event, Leg, MAX_TALKERS, Outcome, Reference, Step};
use crate::wire::codes::{cancel, id, indicator, position, revoke};
use crate::wire::{Field, Kind, Message};

/// What a pre-empting talker is given at a merge beyond T3, for the grant to reach us.
const GRANT_ALLOWANCE: Duration = Duration::from_secs(1);

/// Whether a message goes on to the participant.
enum Onward {
    Pass(Message),
    Keep,
}

impl Call {
    pub(in crate::floor) fn relay_down(&mut self, message: Message, step: &mut Step) -> Result<(), Discard> {
        self.heard_from_controller(step);
        let message = self.restore_ssrcs(message);
        if message.kind() == Kind::FloorReleaseMultiTalker {
            self.on_release_multi_talker(message.without(id::TRACK_INFO), step);
            return Ok(());
        }
        let Some((reference, rest)) = message.pop_reference() else {
            return self.on_untracked(message.without(id::TRACK_INFO), step);
        };
        let reference = Reference(reference);
        self.relay.echoes |= matches!(message.kind(), Kind::FloorGranted | Kind::FloorDeny);
        let onward = if reference == self.reference {
            self.on_probe_answer(rest.without(id::TRACK_INFO), step);
            false
        } else if self.participants.contains_key(&reference) {
            self.deliver(&Path::of(reference, &rest), rest, step)?
        } else {
            return self.on_unknown_reference(reference, &message, step);
        };
        if !onward {
            self.acknowledge_upstream(&message, step);
        }
        Ok(())
    }

    /// Acts on a message for one path, and says whether the participant got it.
    pub(super) fn deliver(&mut self, path: &Path, message: Message, step: &mut Step) -> Result<bool, Discard> {
        let kind = message.kind();
        let first_of_others = step.messages.len();
        self.relay.answers_due.take(path, kind, step.now);
        let onward = match kind {
            Kind::FloorGranted => self.on_floor_granted(path, message, step)?,
            Kind::FloorDeny => self.on_floor_deny(path, message, step),
            Kind::FloorRevoke => self.on_floor_revoke(path, message, step),
            Kind::FloorQueuePositionInfo => self.on_queue_position_info(path, message, step),
            Kind::QueuedFloorRequests => self.on_queued_floor_requests(path, message),
            Kind::FloorTaken | Kind::FloorIdle => {
                self.on_news_for_one(path, message, step).map_or(Onward::Keep, Onward::Pass)
            }
            _ => Onward::Pass(message),
        };
        let Onward::Pass(message) = onward else { return Ok(false) };
        if message.asks_for_ack() {
            self.relay.acks_due.insert(path, kind, step.now);
        }
        // In a large group the one who is waiting for this must not wait for all the others' copies too.
        let place = if kind == Kind::FloorGranted { first_of_others } else { step.messages.len() };
        step.messages.insert(place, (Leg::Participant(path.participant), message));
        Ok(true)
    }

    /// 6.5.4.6.
    fn on_floor_granted(&mut self, path: &Path, granted: Message, step: &mut Step) -> Result<Onward, Discard> {
        let overriding = granted.indicates(indicator::DUAL_FLOOR);
        let request = self.close_request(path).map(|mut request| {
            request.answer(Outcome::Granted, step);
            request.claim
        });
        let mut earlier = None;
        if let Some(index) = self.talker_at(path) {
            let talker = &mut self.talkers[index];
            let is_new_burst = talker.released && request.is_some();
            let has_new_ssrc = granted.named_ssrc().is_some_and(|ssrc| Some(ssrc) != talker.claim.ssrc);
            if !is_new_burst && !has_new_ssrc && talker.overriding == overriding {
                talker.provisional = None;
                talker.grant.get_or_insert((granted.clone(), step.now));
                return Ok(Onward::Pass(granted));
            }
            earlier = Some(self.end_permission(index, step).claim);
        }
        let mut claim = match request.or(earlier) {
            Some(claim) => claim,
            None => self.claim_implied_by(path, &granted)?,
        };
        claim.ssrc = granted.named_ssrc().or(claim.ssrc);

        let mut speakers = Vec::new();
        if overriding {
            self.end_permission_where(|talker| talker.overriding, step);
        } else if granted.indicates(indicator::MULTI_TALKER) {
            let others = self.board.speakers().iter().filter(|other| !other.is(claim.user.as_deref(), claim.ssrc));
            speakers.extend(others.take(usize::from(MAX_TALKERS) - 1).cloned());
        } else {
            self.end_permission_where(|_| true, step);
        }
        if self.talkers.len() >= MAX_TALKERS.into() {
            self.end_permission(0, step);
        }
        speakers.push(claim.speaker());
        let grant = Some((granted.clone(), step.now));
        self.begin_permission(Talker { grant, ..Talker::new(claim, overriding, step.now) }, step);
        self.announce(self.floor_taken(&speakers, granted.number(id::FLOOR_INDICATOR)), &[path.participant], step);
        Ok(Onward::Pass(granted))
    }

    /// The request that a message from the controller answers, where we have no record of it.
    fn claim_implied_by(&self, path: &Path, answer: &Message) -> Result<Claim, Discard> {
        let priority =
            answer.field(id::FLOOR_PRIORITY).or(answer.queue_info().map(|(_, level)| Field::FloorPriority(level)));
        let request = Message::new(Kind::FloorRequest, answer.named_ssrc().unwrap_or(self.ssrc)).with_all(priority);
        Ok(Claim { ssrc: answer.named_ssrc(), ..self.claim(path.clone(), path.address(request))? })
    }

    /// 6.5.4.7.
    fn on_floor_deny(&mut self, path: &Path, deny: Message, step: &mut Step) -> Onward {
        if let Some(mut request) = self.close_request(path) {
            request.answer(Outcome::Denied, step);
            let cause = deny.number(id::REJECT_CAUSE).unwrap_or_default();
            step.report(Event::FloorDenied { participant: self.name(path.participant), cause });
        }
        match self.provisional_at(path) {
            Some(index) => self.revoke_provisional(index, step),
            None => return Onward::Pass(deny),
        }
        Onward::Keep
    }

    /// 6.5.4.10. Permission lasts until a Floor Idle or Floor Taken.
    fn on_floor_revoke(&mut self, path: &Path, revoke: Message, step: &mut Step) -> Onward {
        if let Some(index) = self.talker_at(path).filter(|&index| self.talkers[index].revoked.is_none()) {
            let cause = revoke.number(id::REJECT_CAUSE).unwrap_or_default();
            self.talkers[index].revoked = Some(Revocation { cause, at: step.now, sent: step.now });
            step.report(Event::FloorRevoked { participant: self.name(path.participant), cause });
        }
        Onward::Pass(revoke)
    }

    /// 6.5.4.11.
    fn on_queue_position_info(&mut self, path: &Path, info: Message, step: &mut Step) -> Onward {
        let told = info.queue_info();
        let is_queued = told.is_none_or(|(place, _)| place != position::NOT_QUEUED);
        if is_queued && self.relay.is_recovering(step.now) {
            self.adopt(path, &info, step);
        }
        match self.request_at(path) {
            Some(index) if is_queued => {
                let participant = self.name(path.participant);
                let request = &mut self.requests[index];
                request.answer(Outcome::Queued, step);
                request.queued = true;
                if let Some((position, _)) = told.filter(|_| told != request.told) {
                    request.told = told;
                    step.report(Event::RequestQueued { participant, position });
                }
            }
            Some(index) => self.requests.remove(index).answer(Outcome::Denied, step),
            None if is_queued && self.talker_at(path).is_none_or(|index| self.talkers[index].released) => {
                self.release_orphan(path.participant, &info, step);
            }
            None => {}
        }
        let Some(index) = self.provisional_at(path) else { return Onward::Pass(info) };
        let talker = &mut self.talkers[index];
        if self.settings.is_pre_emptive(talker.claim.priority) && matches!(told, Some((1, _))) {
            let until = step.now + millis(self.settings.timers.t3_ms) + GRANT_ALLOWANCE;
            let earlier = talker.provisional.and_then(|provisional| provisional.until);
            talker.provisional = Some(Provisional { until: earlier.or(Some(until)) });
        } else {
            self.revoke_provisional(index, step);
        }
        Onward::Keep
    }

    fn on_queued_floor_requests(&mut self, path: &Path, message: Message) -> Onward {
        if is_cancel_notification(&message) {
            self.close_request(path);
        }
        Onward::Pass(message)
    }

    /// The controller may still be serving a participant that has left, and then the others need its answer.
    fn on_unknown_reference(
        &mut self,
        reference: Reference,
        message: &Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        if self.relay.departed.contains(&reference) || self.relay.is_recovering(step.now) {
            let is_queued = message.queue_info().is_some_and(|(place, _)| place != position::NOT_QUEUED);
            if message.kind() == Kind::FloorGranted || is_queued {
                let release = self.build(Kind::FloorRelease).with_all(message.track_info().map(Field::TrackInfo));
                step.send(Leg::Controller, release);
            } else if matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle) {
                self.acknowledge_upstream(message, step);
                self.on_probe_answer(message.clone().without(id::TRACK_INFO), step);
                return Ok(());
            }
        }
        Err(Discard::UnknownReference)
    }

    /// The controller has a request queued that was made too shortly before a restart to be stored.
    fn adopt(&mut self, path: &Path, info: &Message, step: &Step) {
        let is_unknown = self.request_at(path).is_none() && self.talker_at(path).is_none();
        if let Ok(claim) = self.claim_implied_by(path, info)
            && is_unknown
            && self.refusal(&claim).is_none()
        {
            self.requests.push(Request { arrived: None, ..Request::new(claim, step.now) });
        }
    }

    /// The controller has a request queued that is closed here, so a Floor Release must have been lost.
    fn release_orphan(&self, participant: Reference, info: &Message, step: &mut Step) {
        let Ok(claim) = self.claim_implied_by(&Path::of(participant, info), info) else { return };
        if let Some(release) = self.on_behalf_of(&claim, Kind::FloorRelease).filter(|_| self.relay.echoes) {
            step.send(Leg::Controller, release);
        }
    }

    /// Answers for a message that no participant will acknowledge.
    pub(super) fn acknowledge_upstream(&self, message: &Message, step: &mut Step) {
        if let Some(ack) = self.ack_for(message) {
            step.send(Leg::Controller, ack.with_all(message.track_info().map(Field::TrackInfo)));
        }
    }

    fn provisional_at(&self, path: &Path) -> Option<usize> {
        self.talker_at(path).filter(|&index| self.talkers[index].provisional.is_some())
    }

    /// The controller will not have the one who talked before a merge.
    pub(super) fn revoke_provisional(&mut self, index: usize, step: &mut Step) {
        let path = &self.talkers[index].claim.path;
        step.answer(path, self.with_cause(Kind::FloorRevoke, revoke::PRE_EMPTED));
        step.report(Event::FloorRevoked { participant: self.name(path.participant), cause: revoke::PRE_EMPTED });
        self.end_provisional(index, step);
    }

    pub(super) fn end_provisional(&mut self, index: usize, step: &mut Step) {
        self.end_permission(index, step);
        self.start_probing(step);
    }
}

pub(super) fn is_cancel_notification(message: &Message) -> bool {
    message.number(id::QUEUED_REQUESTS_PURPOSE) == Some(cancel::NOTIFICATION)
}
