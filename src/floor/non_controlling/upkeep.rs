//! Finding out what a lost packet would have told us, with the standard's own messages.
//!
//! A Floor Queue Position Request checks one entry of the passive queue. A *probe* asks who talks: it is a Floor
//! Release under the call's own reference, which a server answers with the current Floor Taken or Floor Idle.

use std::time::{Duration, Instant};

use crate::floor::request::{Request, Talker};
use crate::floor::timer::{Repeat, earliest, is_due, millis};
use crate::floor::{Call, Leg, Step};
use crate::wire::{Field, Kind, Message, TrackInfo};

/// After a merge, requests and the probe are repeated this often until they are answered.
const MERGE_INTERVAL: Duration = Duration::from_millis(500);
const MERGE_REPEATS: u32 = 10;
/// An open request that the controller has not mentioned for this long is asked after.
const AUDIT_INTERVAL: Duration = Duration::from_secs(5);
/// A floor that has been silent for T1 and this much should have been declared idle.
const IDLE_ALLOWANCE: Duration = Duration::from_secs(1);
/// Speech can outrun its Floor Taken, but not by this much.
const TAKEN_ALLOWANCE: Duration = Duration::from_secs(1);
/// How long a probe's word is taken over the SSRC of the speech.
const CONFIRMED_FOR: Duration = Duration::from_secs(5);

impl Call {
    pub(in crate::floor) fn upkeep_deadline(&self) -> Option<Instant> {
        let requests = self.requests.iter().map(|request| request.repeat.deadline().or(self.audit_deadline(request)));
        let talkers = self.talkers.iter().map(|talker| talker.provisional?.until);
        earliest(requests.chain(talkers).chain([self.relay.probe.deadline(), self.silence_deadline()]))
    }

    pub(in crate::floor) fn on_upkeep_timers(&mut self, step: &mut Step) {
        for index in 0..self.requests.len() {
            if self.requests[index].repeat.fire(step.now) {
                self.send_request_up(index, step);
            } else if is_due(self.audit_deadline(&self.requests[index]), step.now) {
                self.ask_after(index, step);
            }
        }
        let has_waited = |until: Option<Instant>, step: &Step| is_due(until, step.now);
        while let Some(index) =
            self.talkers.iter().position(|talker| talker.provisional.is_some_and(|p| has_waited(p.until, step)))
        {
            self.revoke_provisional(index, step);
        }
        if self.relay.probe.fire(step.now) || is_due(self.silence_deadline(), step.now) {
            self.probe(step);
        }
    }

    /// Sends a request up at a merge, and again until it is answered.
    pub(in crate::floor) fn start_asking(&mut self, index: usize, step: &mut Step) {
        self.requests[index].repeat = Repeat::start(step.now, MERGE_INTERVAL, MERGE_REPEATS);
        self.requests[index].unanswered = Some(step.now);
        self.send_request_up(index, step);
    }

    /// Asks again for all that is unanswered, because the controller has a new address, or its first.
    pub fn controller_moved(&mut self, step: &mut Step) {
        for index in 0..self.requests.len() {
            if self.requests[index].unanswered.is_some() {
                self.start_asking(index, step);
            }
        }
    }

    fn send_request_up(&mut self, index: usize, step: &mut Step) {
        self.requests[index].refreshed = step.now;
        if let Ok(request) = self.outgoing_request(&self.requests[index].claim) {
            step.send(Leg::Controller, request);
        }
    }

    /// Sends a Floor Queue Position Request for an open request. The controller owes an answer to it.
    pub(in crate::floor) fn ask_after(&mut self, index: usize, step: &mut Step) {
        self.requests[index].refreshed = step.now;
        self.requests[index].unanswered.get_or_insert(step.now);
        self.relay.asked_after = Some(self.requests[index].claim.path.clone());
        if let Some(question) = self.on_behalf_of(&self.requests[index].claim, Kind::FloorQueuePositionRequest) {
            step.send(Leg::Controller, question);
        }
    }

    pub(in crate::floor) fn start_probing(&mut self, step: &mut Step) {
        self.relay.probe = Repeat::start(step.now, MERGE_INTERVAL, MERGE_REPEATS);
        self.probe(step);
    }

    /// A talker of ours is left alone, since the answer need not name it in a way that we know.
    pub(in crate::floor) fn probe_after_restart(&mut self, step: &mut Step) {
        if self.talkers.is_empty() && self.board.all_speakers().next().is_some() {
            self.start_probing(step);
        }
    }

    /// Whether the controller is sending speech that our talkers may have lost the floor to while we were down.
    pub(in crate::floor) fn doubts_its_talkers(&self, now: Instant) -> bool {
        self.relay.unannounced.is_some_and(|(_, last)| now < last + TAKEN_ALLOWANCE) && self.relay.is_recovering(now)
    }

    /// A server that ignores Track Info would take a probe for the Floor Release of whoever of ours talks or waits.
    fn probe(&mut self, step: &mut Step) {
        self.relay.probed = step.now;
        if self.relay.echoes || (self.talkers.is_empty() && self.requests.is_empty()) {
            step.send(Leg::Controller, self.probe_message());
        }
    }

    pub(in crate::floor) fn probe_message(&self) -> Message {
        self.build(Kind::FloorRelease).with_ack(true).with(Field::TrackInfo(TrackInfo {
            queueing_capability: 0,
            participant_type: self.settings.default_type.as_str().into(),
            references: vec![self.reference.0],
        }))
    }

    /// When silence has lasted so long that a Floor Idle must have been lost. On a shared floor one talker's speech
    /// hides another's silence, so there the probe goes up in any case.
    fn silence_deadline(&self) -> Option<Instant> {
        let is_unlisted = |talker: &Talker| !talker.overriding && !talker.claim.is_among(self.board.speakers());
        let is_shared = self.board.all_speakers().count() > 1 || self.talkers.iter().any(is_unlisted);
        let announced = match is_shared {
            true => Some(self.board.announced),
            false => self.board.all_speakers().next().map(|_| self.board.announced.max(self.board.heard)),
        };
        let silent_since = self.talkers.iter().map(|talker| talker.heard).chain(announced).min()?;
        let patience = millis(self.settings.timers.t1_ms) + IDLE_ALLOWANCE;
        self.relay.echoes.then(|| silent_since.max(self.relay.probed) + patience)
    }

    /// Probes when the controller keeps sending speech that no Floor Taken has accounted for.
    pub(in crate::floor) fn check_announced(&mut self, ssrc: u32, step: &mut Step) {
        let now = step.now;
        let is_local = |ssrc| self.talkers.iter().any(|talker| talker.claim.ssrc == ssrc);
        // A Floor Taken with no SSRC could be about any stream, so it is believed only for a while.
        let may_be_unnamed = !is_local(None) && now < self.board.announced + CONFIRMED_FOR;
        let is_announced =
            self.board.all_speakers().any(|speaker| speaker.ssrc.map_or(may_be_unnamed, |named| named == ssrc));
        if is_announced || !self.relay.echoes || self.relay.confirmed.is_some_and(|at| now < at + CONFIRMED_FOR) {
            return;
        }
        let run = self.relay.unannounced.filter(|(_, last)| now < *last + TAKEN_ALLOWANCE);
        let first = run.map_or(now, |(first, _)| first);
        let is_due = now >= first + TAKEN_ALLOWANCE || (run.is_none() && self.relay.is_recovering(now));
        self.relay.unannounced = Some((if is_due { now } else { first }, now));
        if is_due {
            self.probe(step);
        }
    }

    /// A server that ignores Track Info is only polled, about one request at a time, so that its answer is clear.
    fn audit_deadline(&self, request: &Request) -> Option<Instant> {
        let is_clear = self.relay.echoes || self.requests.len() == 1;
        (is_clear && !request.repeat.is_running()).then(|| request.refreshed + AUDIT_INTERVAL)
    }
}
