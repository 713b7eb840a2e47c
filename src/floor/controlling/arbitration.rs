//! Who gets the floor next (6.3.4).
//!
//! Every request joins the queue first. [`Call::arbitrate`] then makes the talkers and the queue agree with the policy,
//! whatever upset them: a request, a release, a timer, a split or a change of settings.

use crate::floor::path::Path;
use crate::floor::request::{Request, Revocation, Talker};
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Call, Event, Hears, Outcome, Reference, Step};
use crate::wire::codes::{deny, revoke};

impl Call {
    /// Puts a request in its place in the queue, or answers it at once.
    pub(in crate::floor) fn admit(&mut self, mut request: Request, step: &mut Step) {
        let path = request.claim.path.clone();
        if let Some(talker) = self.talker_at(&path).map(|index| &self.talkers[index]) {
            if talker.revoked.is_some() {
                return self.send_revoke(talker, step);
            }
            return self.send_granted(talker, step);
        }
        if let Some(cause) = self.refusal(&request.claim).or_else(|| self.bar(&path, step)) {
            self.close_request(&path);
            return self.deny(request, cause, step);
        }
        request.told = None;
        let priority = request.claim.priority;
        let earlier = self.request_at(&path).map(|index| (index, self.requests.remove(index)));
        let place = match earlier {
            Some((index, earlier)) => {
                (request.arrived, request.queued) = (earlier.arrived, earlier.queued);
                Some(index).filter(|_| earlier.claim.priority == priority)
            }
            None => None,
        };
        let place = place.unwrap_or_else(|| self.requests.partition_point(|other| other.claim.priority >= priority));
        self.requests.insert(place, request);
    }

    fn bar(&self, path: &Path, step: &Step) -> Option<u16> {
        if self.participants.len() == 1 && path.is_direct() {
            return Some(deny::ONLY_ONE_PARTICIPANT);
        }
        self.server
            .barred
            .iter()
            .any(|(barred, until)| barred == path && step.now < *until)
            .then_some(deny::RETRY_AFTER)
    }

    pub(in crate::floor) fn arbitrate(&mut self, step: &mut Step) {
        while let Some(head) = self.requests.first() {
            if self.has_room_for_a_talker() {
                self.grant(false, step);
            } else if self.may_override(head) {
                self.grant(true, step);
            } else {
                break;
            }
        }
        self.pre_empt(step);

        // One who cannot be queued waits only for the talker that it pre-empts.
        let mut index = 0;
        while let Some(request) = self.requests.get(index) {
            if request.claim.can_queue
                || (index < self.leaving() && self.settings.is_pre_emptive(request.claim.priority))
            {
                index += 1;
            } else {
                let request = self.requests.remove(index);
                self.deny(request, deny::ANOTHER_HAS_PERMISSION, step);
            }
        }
        for index in 0..self.requests.len() {
            self.requests[index].queued = true;
            if self.requests[index].claim.can_queue && self.requests[index].told != Some(self.place_of(index)) {
                self.tell_position(index, step);
            }
        }
    }

    pub(in crate::floor) fn has_room_for_a_talker(&self) -> bool {
        self.talkers.len() < self.settings.max_talkers.into()
    }

    fn may_override(&self, request: &Request) -> bool {
        let is_pre_emptive = |priority| self.settings.is_pre_emptive(priority);
        let is_routine = matches!(&self.talkers[..], [talker] if !is_pre_emptive(talker.claim.priority));
        self.settings.dual_floor && is_routine && is_pre_emptive(request.claim.priority)
    }

    /// How many talkers have been revoked and have not stopped yet.
    fn leaving(&self) -> usize {
        self.talkers.iter().filter(|talker| talker.revoked.is_some()).count()
    }

    /// Revokes the talkers that the policy has no room for, and one more for each pre-emptive request that waits.
    fn pre_empt(&mut self, step: &mut Step) {
        let settings = &self.settings;
        let is_overridden = settings.dual_floor && self.talkers.iter().any(|talker| talker.overriding);
        let room = usize::from(settings.max_talkers) + usize::from(is_overridden);
        let excess = self.talkers.len().saturating_sub(room);
        let urgent = self.requests.iter().take_while(|request| settings.is_pre_emptive(request.claim.priority)).count();
        let wanted = excess + if settings.dual_floor { 0 } else { urgent };

        while self.leaving() < wanted {
            let must_go = self.leaving() < excess;
            let weakest = (self.talkers.iter().enumerate())
                .filter(|(_, talker)| talker.revoked.is_none())
                .filter(|(_, talker)| must_go || !self.settings.is_pre_emptive(talker.claim.priority))
                .min_by_key(|(_, talker)| (talker.overriding, talker.claim.priority));
            let Some((index, _)) = weakest else { break };
            self.revoke(index, revoke::PRE_EMPTED, step);
        }
    }

    /// Grants the head of the queue.
    fn grant(&mut self, overriding: bool, step: &mut Step) {
        let mut request = self.requests.remove(0);
        request.answer(Outcome::Granted, step);
        let participant = request.claim.path.participant;
        let mut talker = Talker::new(request.claim, overriding, step.now);
        if request.queued {
            let timers = &self.settings.timers;
            talker.repeat_grant = Repeat::start(step.now, millis(timers.t20_ms), timers.c20.into());
        }
        self.begin_permission(talker, step);
        (self.server.idle_since, self.server.repeat_idle) = (None, Repeat::STOPPED);
        self.send_granted(&self.talkers[self.talkers.len() - 1], step);
        self.announce(self.taken(overriding), &[participant], step);
    }

    pub(super) fn revoke(&mut self, index: usize, cause: u16, step: &mut Step) {
        let talker = &mut self.talkers[index];
        talker.revoked = Some(Revocation { cause, at: step.now, sent: step.now });
        talker.repeat_grant = Repeat::STOPPED;
        let talker = &self.talkers[index];
        self.send_revoke(talker, step);
        step.report(Event::FloorRevoked { participant: self.name(talker.claim.path.participant), cause });
    }

    /// A talker has released the floor, fallen silent or run out of grace.
    pub(super) fn end_burst(&mut self, index: usize, step: &mut Step) {
        let ended = self.end_permission(index, step);
        if ended.revoked.is_some_and(|revocation| revocation.cause == revoke::BURST_TOO_LONG) {
            self.server.barred.retain(|(_, until)| step.now < *until);
            self.server.barred.push((ended.claim.path.clone(), step.now + millis(self.settings.timers.t9_ms)));
        }
        if self.talkers.is_empty() {
            self.arbitrate(step);
            if self.talkers.is_empty() {
                self.announce_idle(step);
            }
            return;
        }
        if ended.overriding {
            let idle = self.announce(self.idle(true), &[], step);
            if self.hears(ended.claim.path.participant) == Hears::Overridden {
                step.answer(&ended.claim.path, idle);
            }
        } else if let [talker] = &mut self.talkers[..]
            && talker.overriding
        {
            // With nobody left to override, it is an ordinary talker. Its own relay has to learn that too.
            talker.overriding = false;
            let except = talker.claim.path.is_direct().then_some(talker.claim.path.participant);
            self.announce(self.taken(false), except.as_slice(), step);
        } else {
            self.announce_release(self.release_multi_talker(&ended), step);
        }
        self.arbitrate(step);
    }

    /// Withdraws all that a leaving participant holds.
    pub(in crate::floor) fn release_here(&mut self, leaver: Reference, step: &mut Step) {
        self.requests.retain(|request| request.claim.path.participant != leaver);
        while let Some(index) = self.talkers.iter().position(|talker| talker.claim.path.participant == leaver) {
            self.end_burst(index, step);
        }
        self.arbitrate(step);
    }
}
