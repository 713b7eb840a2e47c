//! From a participant to the controller (6.5.4.2 to 6.5.4.5).

use crate::discard::Discard;
use crate::floor::path::Path;
use crate::floor::request::{Claim, Request};
use crate::floor::{Call, Leg, Reference, Step};
use crate::wire::codes::{deny, id};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// A Floor Release on a path's behalf, ready to go up.
#[derive(Debug)]
pub struct Release {
    pub path: Path,
    pub message: Message,
}

impl Call {
    pub(in crate::floor) fn relay_up(&mut self, path: Path, message: Message, step: &mut Step) -> Result<(), Discard> {
        match message.kind() {
            Kind::FloorRequest => self.relay_request(path, message, step),
            Kind::FloorRelease => self.relay_release(&path, &message, step),
            Kind::FloorAck => self.relay_ack(&path, &message, step),
            _ => self.forward_up(&path, &message, step),
        }
    }

    /// 6.5.4.2.
    fn relay_request(&mut self, path: Path, request: Message, step: &mut Step) -> Result<(), Discard> {
        let claim = self.claim(path, request)?;
        let outgoing = self.outgoing_request(&claim);
        if let Some(cause) = self.refusal(&claim).or(outgoing.is_err().then_some(deny::NO_RESOURCES)) {
            self.deny(Request::new(claim, step.now), cause, step);
            return outgoing.map(drop);
        }
        let is_talker = self.talker_at(&claim.path).is_some_and(|index| !self.talkers[index].released);
        let index = self.request_at(&claim.path).unwrap_or_else(|| self.open_request(claim.clone(), step));
        let request = &mut self.requests[index];
        request.queued = claim.can_queue && !is_talker;
        request.claim = claim;
        request.refreshed = step.now;
        request.unanswered.get_or_insert(step.now);
        step.send(Leg::Controller, outgoing?);
        Ok(())
    }

    fn open_request(&mut self, claim: Claim, step: &Step) -> usize {
        if self.requests.is_empty() {
            self.partner.asked = step.now;
        }
        self.requests.push(Request::new(claim, step.now));
        self.requests.len() - 1
    }

    /// 6.5.4.3.
    fn relay_release(&mut self, path: &Path, release: &Message, step: &mut Step) -> Result<(), Discard> {
        let talker = self.talker_at(path);
        let has_claim = talker.is_some() || self.request_at(path).is_some();
        let sender = self.participants.get_mut(&path.participant);
        let answers_our_revoke = sender.is_some_and(|sender| std::mem::take(&mut sender.owes_release));
        if answers_our_revoke && !has_claim {
            self.acknowledge(path, release, step);
            self.tell_current(path, step);
            return Ok(());
        }
        self.forward_up(path, release, step)?;
        self.close_request(path);
        match talker {
            Some(index) if self.talkers[index].provisional.is_some() => self.end_provisional(index, step),
            Some(index) => self.talkers[index].released = true,
            None => {}
        }
        Ok(())
    }

    /// 6.5.4.5 and 6.5.5.5.
    fn relay_ack(&mut self, path: &Path, ack: &Message, step: &mut Step) -> Result<(), Discard> {
        let kind = ack.number(id::MESSAGE_TYPE).and_then(|subtype| Kind::from_repr(subtype as u8));
        if !kind.is_some_and(|kind| self.relay.acks_due.take(path, kind, step.now)) {
            return Err(Discard::AckNotDue);
        }
        self.forward_up(path, ack, step)
    }

    fn forward_up(&mut self, path: &Path, message: &Message, step: &mut Step) -> Result<(), Discard> {
        step.send(Leg::Controller, self.track(path.participant, message)?);
        let answer = match message.kind() {
            Kind::FloorQueuePositionRequest => Some(Kind::FloorQueuePositionInfo),
            Kind::QueuedFloorRequests => Some(Kind::QueuedFloorRequests),
            _ => None,
        };
        for kind in answer.into_iter().chain(message.asks_for_ack().then_some(Kind::FloorAck)) {
            self.relay.answers_due.insert(path, kind, step.now);
        }
        Ok(())
    }

    /// Appends the participant's reference to the Track Info, or adds a Track Info.
    fn track(&self, participant: Reference, message: &Message) -> Result<Message, Discard> {
        if message.track_info().is_some() {
            return message.push_reference(participant.0).ok_or(Discard::TrackInfoFull);
        }
        let profile = &self.participants.get(&participant).ok_or(Discard::UnknownSource)?.profile;
        Ok(message.clone().with(Field::TrackInfo(TrackInfo {
            queueing_capability: profile.queueing.into(),
            participant_type: profile.participant_type.as_deref().unwrap_or(&self.settings.default_type).into(),
            references: vec![participant.0],
        })))
    }

    pub(in crate::floor) fn outgoing_request(&self, claim: &Claim) -> Result<Message, Discard> {
        let is_named = claim.message.uri(id::USER_ID).is_some();
        let may_name = self.settings.send_user_id && claim.path.is_direct() && !claim.privacy && !is_named;
        let user_id = claim.user.clone().filter(|_| may_name).map(Field::UserId);
        // The header does not say whose speech to expect if all requests go up under one SSRC.
        let is_hidden = self.settings.upstream_ssrc.is_some() && !claim.message.has(id::SSRC);
        let ssrc = claim.ssrc.filter(|_| self.settings.send_user_id && is_hidden).map(Field::Ssrc);
        self.track(claim.path.participant, &claim.message.clone().with_all(user_id).with_all(ssrc))
    }

    /// A message with no fields, as the one who made this claim would send it up.
    pub(in crate::floor) fn on_behalf_of(&self, claim: &Claim, kind: Kind) -> Option<Message> {
        self.track(claim.path.participant, &claim.path.address(Message::new(kind, claim.message.ssrc()))).ok()
    }

    /// One Floor Release for each chosen path that talks, waits or is queued.
    pub(in crate::floor) fn releases(&self, chosen: impl Fn(&Path) -> bool) -> Vec<Release> {
        let talkers = self.talkers.iter().map(|talker| &talker.claim);
        let waiting =
            self.requests.iter().map(|request| &request.claim).filter(|claim| self.talker_at(&claim.path).is_none());
        // The queue goes first, or the controller would grant the talker's floor to one who is leaving too.
        (waiting.chain(talkers).filter(|claim| chosen(&claim.path)))
            .filter_map(|claim| {
                Some(Release { path: claim.path.clone(), message: self.on_behalf_of(claim, Kind::FloorRelease)? })
            })
            .collect()
    }

    /// Gives up all that a leaving participant holds at the controller.
    pub(in crate::floor) fn release_upstream(&mut self, leaver: Reference, step: &mut Step) {
        for release in self.releases(|path| path.participant == leaver) {
            step.send(Leg::Controller, release.message);
        }
        self.requests.retain(|request| request.claim.path.participant != leaver);
        while let Some(index) = self.talkers.iter().position(|talker| talker.claim.path.participant == leaver) {
            if self.talkers[index].provisional.is_some() {
                self.end_provisional(index, step);
            } else {
                self.end_permission(index, step);
            }
        }
    }
}
