//! What the relay knows of its controller, and what it asks there on its own account: repeated requests, and polls.
//!
//! That is only ever what one of our users could truthfully say, or a Floor Queue Position Request, which changes
//! nothing at any server. The uplink outlives a split, since the controller remembers too.

use std::time::Instant;

use super::aggregate::{Habits, head};
use super::heartbeat::Heartbeat;
use super::partner::Partner;
use super::questions::Questions;
use super::releases::{Debt, Releases};
use super::sender::{Sender, introduced, tracked};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::roster::Roster;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::stage::{Need, Silence, Stage};
use crate::floor::timer::{SECOND, millis};
use crate::floor::{Leg, OnPartnerLoss, Reference, Settings, Step};
use crate::wire::{Kind, Message};

#[derive(Debug)]
pub struct Uplink {
    /// The call's own, under which it polls.
    pub reference: Reference,
    pub partner: Partner,
    pub heartbeat: Heartbeat,
    pub(super) habits: Habits,
    pub(super) questions: Questions,
    pub(super) releases: Releases,
    /// Whom a Floor Revoke is for if nobody has permission.
    pub(super) last_talker: Option<Path>,
    polled: Option<Instant>,
    /// When our talker's request last went up for the sake of another's.
    prodded: Option<Instant>,
}

impl Uplink {
    pub fn new(reference: Reference) -> Self {
        let (partner, heartbeat, habits, questions, releases) = Default::default();
        Self {
            reference,
            partner,
            heartbeat,
            habits,
            questions,
            releases,
            last_talker: None,
            polled: None,
            prodded: None,
        }
    }

    /// `owed` are Floor Releases as they would go up.
    pub fn restore(
        &mut self,
        partner_lost: bool,
        detected: bool,
        owed: &[Message],
        group: &Group,
        now: Instant,
    ) {
        let remote_talks = group.talkers.is_empty() && group.announcer.taken().is_some();
        (self.partner, self.habits) = (
            Partner::restored(partner_lost, remote_talks, now),
            Habits::restored(detected),
        );
        for sender in owed
            .iter()
            .filter_map(|release| Sender::named_in(release, release.ssrc()))
        {
            self.questions.recall(sender.clone());
            if group.queue.get(&sender.path).is_none() && group.talkers.get(&sender.path).is_none()
            {
                self.releases.owe(sender, Debt::DORMANT, now);
            }
        }
    }

    /// A Floor Release for each path that the controller may hold something for. If it cannot tell our users apart,
    /// that is any that has asked lately.
    pub fn owed(&self, settings: &Settings) -> impl Iterator<Item = Message> {
        let is_wary = self.is_wary(settings);
        let is_missing = move |sender: &&Sender| {
            is_wary && self.releases.owed().all(|owed| owed.path != sender.path)
        };
        let lately = self.questions.requesters().filter(is_missing);
        self.releases
            .owed()
            .chain(lately)
            .map(|sender| sender.says(Kind::FloorRelease))
    }

    /// Until it has echoed Track Info, any server may be one that keeps one state.
    pub(super) fn is_wary(&self, settings: &Settings) -> bool {
        self.is_aggregating(settings) || !self.habits.echoes()
    }

    pub fn has_detected_one_state(&self) -> bool {
        self.habits.has_given_itself_away()
    }

    pub fn is_aggregating(&self, settings: &Settings) -> bool {
        self.habits.call_for_aggregation(settings)
    }

    /// The controller is at another address, and so may be another. Whatever is unanswered is asked afresh.
    pub fn on_controller_moved(&mut self, group: &mut Group) {
        (self.habits, self.heartbeat) = Default::default();
        let unanswered = group
            .requests_mut()
            .filter(|request| request.stage.asking_since().is_some());
        unanswered.for_each(|request| request.stage = Stage::Held);
    }

    pub(super) fn owe(&mut self, group: &Group, request: &Request, debt: Debt, from: Instant) {
        let sender = Sender::of(&group.roster, &group.settings, request);
        sender
            .into_iter()
            .for_each(|sender| self.releases.owe(sender, debt, from));
    }

    /// A request has ended here, and the controller does not know that.
    pub(super) fn withdraw(&mut self, group: &Group, request: &Request, now: Instant) {
        self.owe(
            group,
            request,
            if request.stage == Stage::Held {
                Debt::None
            } else {
                Debt::LIKELY
            },
            now,
        );
    }

    /// Whatever is open now may be over by the next merge, and then the controller has to be told.
    pub fn on_split(&mut self, group: &mut Group, now: Instant) {
        let unpaid: Vec<Path> = self
            .releases
            .unpaid()
            .map(|(path, ..)| path.clone())
            .collect();
        let unpaid: Vec<Sender> = unpaid
            .iter()
            .filter_map(|path| self.releases.sender(path).cloned())
            .collect();
        for sender in unpaid.into_iter().chain(known_to_controller(group)) {
            self.releases.owe(sender, Debt::DORMANT, now);
        }
        group
            .requests_mut()
            .for_each(|request| request.stage = Stage::Held);
    }

    pub(super) fn on_merge(&mut self, group: &mut Group, now: Instant) {
        group
            .requests_mut()
            .for_each(|request| self.releases.reopen(&request.path));
        self.releases.revive(Debt::LIKELY, now);
    }

    /// Frees whatever an ending call holds at its controller. There will be no second chance.
    pub fn on_end(&self, group: &Group, step: &mut Step) {
        let is_aggregating = self.is_aggregating(&group.settings);
        let is_harmful = is_aggregating && self.remote_talks(&group.settings, step);
        let owed = self
            .releases
            .owed()
            .filter(|_| !self.is_wary(&group.settings))
            .cloned();
        let senders: Vec<Sender> = owed.chain(known_to_controller(group)).collect();
        // To a server with one state, a second Floor Release would end the burst that the first has let begin.
        let last_owed = || self.releases.owed().last().cloned();
        let senders = if is_aggregating {
            Vec::from_iter(senders.into_iter().last().or_else(last_owed))
        } else {
            senders
        };
        for sender in senders
            .iter()
            .filter(|sender| !is_harmful || group.talkers.get(&sender.path).is_some())
        {
            step.send(Leg::Controller, sender.says(Kind::FloorRelease));
        }
    }

    pub fn on_remote_speech(&mut self, now: Instant) {
        if self.partner.on_remote_speech(now) {
            self.releases.doubt();
        }
    }

    pub(super) fn remote_talks(&self, settings: &Settings, step: &mut Step) -> bool {
        self.partner
            .remote_talks_until(settings)
            .is_some_and(|until| !step.is_due(until))
    }

    /// Says whether the call is to split for it.
    pub(super) fn finds_partner_lost(
        &mut self,
        has_no_pulse: bool,
        group: &mut Group,
        step: &mut Step,
    ) -> bool {
        let timeout = millis(group.settings.partner_timeout_ms);
        let since = group
            .requests_mut()
            .filter_map(|request| request.stage.asking_since())
            .min();
        let is_overdue = has_no_pulse
            || since.is_some_and(|since| step.is_due(self.partner.loss_at(since, timeout)));
        if is_overdue {
            self.partner.on_lost(step);
        } else if self.partner.is_lost() {
            self.poll_if_idle(group, step);
        }
        is_overdue && group.settings.on_partner_loss == OnPartnerLoss::Split
    }

    /// Sends up what each request needs, our talkers' first.
    pub(super) fn ask(&mut self, group: &mut Group, step: &mut Step) {
        let (beat, is_aggregating) = (group.settings.beat(), self.is_aggregating(&group.settings));
        let head = head(group).map(|request| request.path.clone());
        // A server that cannot tell our users apart is asked one thing at a time.
        if is_aggregating
            && self
                .line_is_busy_until(head.as_ref(), &group.settings)
                .is_some_and(|at| !step.is_due(at))
        {
            return;
        }
        let first = group.queue.head().map(|request| request.path.clone());
        let holder = group.talkers.holder().map(|talker| talker.request.clone());
        let Group {
            roster,
            settings,
            talkers,
            queue,
            ..
        } = group;
        let is_routine =
            |talker: &Talker| !talker.is_revoked() && !settings.is_pre_emptive(&talker.request);
        let is_routine = talkers.len() == 1 && talkers.holder().is_some_and(is_routine);
        let talking = talkers
            .iter_mut()
            .filter(|talker| !talker.has_released())
            .map(|talker| &mut talker.request);
        for request in talking.chain(queue.iter_mut()) {
            let is_head = Some(&request.path) == head.as_ref();
            let silence = match self.partner.last_heard() {
                // It should have brought our talker a Floor Revoke, so the controller may have lost it.
                _ if is_routine && settings.is_pre_emptive(request) => Silence::Since(None),
                _ if holder.is_some() => Silence::Expected,
                heard if is_head => Silence::Since(heard),
                _ => Silence::Doubtful,
            };
            // Over a dead link, the first request asks for all.
            let is_resting = self.partner.is_lost()
                && request.stage != Stage::Held
                && !settings.is_pre_emptive(request);
            let has_its_turn =
                is_head || !(is_aggregating || is_resting && Some(&request.path) != first.as_ref());
            let Some(need) = has_its_turn
                .then(|| request.stage.need(beat, silence, step))
                .flatten()
            else {
                continue;
            };
            self.send(roster, settings, request, need, step);
            // A server may keep a request without a word, or discard it. This shows whether it is there at all.
            if need == Need::Repeat && holder.is_none() {
                self.send_for(
                    roster,
                    settings,
                    request,
                    Kind::FloorQueuePositionRequest,
                    step,
                );
            }
        }
        // While our leg has the floor, its talker's request is all that a server has to answer.
        let unanswered = queue
            .iter()
            .filter_map(|request| request.stage.asking_since())
            .min();
        if let Some((holder, since)) = holder.zip(unanswered)
            && step.is_due(self.prodded.map_or(since, |at| at.max(since)) + beat)
        {
            self.prodded = Some(step.now);
            self.send_for(roster, settings, &holder, Kind::FloorRequest, step);
        }
    }

    /// Until when the answer to a Floor Release may be on its way, or that to another's Floor Request.
    pub(super) fn line_is_busy_until(
        &self,
        head: Option<&Path>,
        settings: &Settings,
    ) -> Option<Instant> {
        let release = self
            .releases
            .awaited()
            .filter(|(_, debt)| *debt == Debt::Certain);
        self.questions
            .busy_until(head, settings.beat())
            .max(release.map(|(at, _)| at + settings.beat()))
    }

    pub(super) fn send(
        &mut self,
        roster: &Roster,
        settings: &Settings,
        request: &mut Request,
        need: Need,
        step: &mut Step,
    ) {
        let kind = if need == Need::PositionRequest {
            Kind::FloorQueuePositionRequest
        } else {
            Kind::FloorRequest
        };
        self.send_for(roster, settings, request, kind, step);
        request.stage.on_sent(need, step.now);
    }

    /// Sends a request up again, or asks for its position.
    pub(super) fn send_for(
        &mut self,
        roster: &Roster,
        settings: &Settings,
        request: &Request,
        kind: Kind,
        step: &mut Step,
    ) {
        let Some(sender) = Sender::of(roster, settings, request) else {
            return;
        };
        let message = match kind {
            Kind::FloorRequest => tracked(
                roster,
                settings,
                &request.path,
                &introduced(settings, request),
            )
            .ok(),
            _ => Some(sender.says(kind)),
        };
        message
            .into_iter()
            .for_each(|message| step.send(Leg::Controller, message));
        self.on_asked(sender, kind, step.now);
    }

    /// A Floor Request or a Floor Queue Position Request has gone up.
    pub(super) fn on_asked(&mut self, sender: Sender, kind: Kind, now: Instant) {
        if kind == Kind::FloorRequest {
            self.releases.reopen(&sender.path);
        }
        // A request that a restart made us forget has gone up under our own SSRC, and now has its user's.
        let earlier = self
            .questions
            .requesters()
            .find(|earlier| earlier.path == sender.path && !earlier.is_alike(&sender));
        if let Some(earlier) = earlier {
            self.habits.suspect(earlier.under(self.reference));
        }
        self.questions
            .on_asked(sender, kind == Kind::FloorRequest, now);
    }

    /// The poll: a Floor Queue Position Request under the call's own reference. Many servers never answer it.
    pub fn poll(&mut self, group: &Group, step: &mut Step) {
        let sender = Sender::own(self.reference, group.author.ssrc, &group.settings);
        step.send(
            Leg::Controller,
            sender.says(Kind::FloorQueuePositionRequest),
        );
        self.questions.on_asked(sender, false, step.now);
        self.polled = Some(step.now);
    }

    pub(super) fn has_polled(&self) -> bool {
        self.polled.is_some()
    }

    /// Polls once a second, unless a request asks for a sign of life anyway.
    pub(super) fn poll_if_idle(&mut self, group: &Group, step: &mut Step) {
        if head(group).is_none() && self.polled.is_none_or(|at| step.is_due(at + SECOND)) {
            self.poll(group, step);
        }
    }
}

/// The queue comes first, or the controller would grant a talker's floor to one who is going too.
fn known_to_controller(group: &Group) -> impl Iterator<Item = Sender> {
    let talking = group
        .talkers
        .iter()
        .filter(|talker| !talker.has_released())
        .map(|Talker { request, .. }| request);
    let known = group
        .queue
        .iter()
        .chain(talking)
        .filter(|request| request.stage != Stage::Held);
    known.filter_map(|request| Sender::of(&group.roster, &group.settings, request))
}
