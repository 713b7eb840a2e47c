//! One call: hands each input to its role, and changes between the roles.

use std::hash::{Hash, Hasher};
use std::time::Instant;

use foldhash::HashSet;

use super::group::Group;
use super::group::distributor;
use super::mark;
use super::path::Path;
use super::server::{Controlling, Server};
use super::timer::millis;
use super::upstream::{Heard, NonControlling, Rejoin, Relay, Uplink, tracked};
use super::{
    Ending, Event, Leg, Mark, Profile, Reference, Role, Route, Settings, Snapshot, Speaker, Step,
    Turn, Voice,
};
use crate::discard::Discard;
use crate::floor::CurrentSpeaker;
use crate::floor::group::request::{Implicit, Request};
use crate::floor::group::talkers::Talker;
use crate::wire::codes::{cancel, id, indicator};
use crate::wire::rtp::Packet;
use crate::wire::{Field, Kind, Message};

/// One thing that is due can make another due, but not this many in a row.
const MAX_PASSES: usize = 16;

/// One group's floor.
#[derive(Debug)]
pub struct Call {
    group: Group,
    uplink: Uplink,
    state: State,
    deadline: Option<Instant>,
}

#[derive(Debug)]
enum State {
    NonControlling(Box<NonControlling>),
    /// It has a [`Rejoin`] if it split by itself, for a lost partner.
    Controlling(Controlling, Option<Box<Rejoin>>),
}

impl Call {
    /// A call with no participants. `ssrc` and `reference` are random numbers of its own.
    pub fn new(
        settings: Settings,
        role: Role,
        ssrc: u32,
        reference: Reference,
        now: Instant,
    ) -> Self {
        let mut group = Group::new(settings, ssrc);
        let state = match role {
            Role::NonControlling => State::NonControlling(Box::default()),
            Role::Controlling => State::Controlling(Controlling::idle(&mut group, now), None),
        };
        let mut call = Self {
            group,
            uplink: Uplink::new(reference),
            state,
            deadline: None,
        };
        call.settle(&mut Step::at(now));
        call
    }

    /// Handles a floor control message. An error says why it went no further.
    pub fn on_message(
        &mut self,
        from: Leg,
        message: Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        let outcome = match from {
            _ if !Self::may_send(from, &message) => return Err(Discard::WrongDirection),
            Leg::Participant(reference) => {
                let path = self.group.roster.path_of(reference, &message)?;
                // A relay's polls go on for ever, and must not keep the bearer.
                if message.kind() != Kind::FloorQueuePositionRequest {
                    let is_request = message.kind() == Kind::FloorRequest;
                    self.group
                        .conversation
                        .on_traffic(is_request, &self.group.settings, step);
                }
                self.on_participant_message(path, message, step)
            }
            _ => self.on_controller_message(message, step),
        };
        self.settle(step);
        outcome
    }

    /// Whether such a message can come from such a leg.
    pub fn may_send(from: Leg, message: &Message) -> bool {
        match from {
            Leg::Participant(_) => is_sent_by_participants(message),
            Leg::Controller => {
                message.kind() == Kind::FloorAck || !is_sent_by_participants(message)
            }
            Leg::Bearer => false,
        }
    }

    fn on_participant_message(
        &mut self,
        path: Path,
        message: Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        if message.kind() == Kind::UnicastMediaFlowControl {
            return self.on_media_flow_control(&path, &message, step);
        }
        // One who is alone would be denied here, and so never become the talker whose request brings the call back.
        let is_alone = message.kind() == Kind::FloorRequest && self.group.roster.is_alone(&path);
        if is_alone
            && matches!(&self.state, State::Controlling(_, Some(rejoin)) if rejoin.has_waited(step))
        {
            self.hand_over(false, step);
        }
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        match state {
            State::NonControlling(role) => Relay {
                role,
                group,
                uplink,
                step,
            }
            .on_participant_message(path, message),
            State::Controlling(role, _) => Server { role, group, step }.on_message(path, message),
        }
    }

    /// Stops or resumes one participant's media. A user behind a relay cannot stop it for that relay's other users.
    fn on_media_flow_control(
        &mut self,
        path: &Path,
        message: &Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        let Some(Field::MediaFlowControlIndicator(resume)) = message.field(id::MEDIA_FLOW) else {
            return Err(Discard::Malformed);
        };
        if !path.is_direct() {
            return Err(Discard::NotAuthorised);
        }
        self.group.roster.pause(path.participant, !resume);
        self.group.acknowledge(path, message, self.role(), step);
        Ok(())
    }

    fn on_controller_message(&mut self, message: Message, step: &mut Step) -> Result<(), Discard> {
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        let (role, rejoin) = match state {
            State::NonControlling(role) => {
                return Relay {
                    role,
                    group,
                    uplink,
                    step,
                }
                .on_controller_message(message);
            }
            State::Controlling(role, rejoin) => (role, rejoin.as_mut().ok_or(Discard::Split)?),
        };
        match rejoin.on_message(group, uplink, &message, step) {
            Heard::Announcement(announcement) => {
                Server { role, group, step }.on_remote_announcement(announcement);
                Ok(())
            }
            Heard::SteadyLink | Heard::Verdict => {
                rejoin.finish(uplink, step);
                self.hand_over(false, step);
                self.on_controller_message(message, step)
            }
            Heard::Poll => Ok(()),
            Heard::Nothing => Err(Discard::Split),
        }
    }

    /// Decides where an RTP or RTCP packet goes. The deadline only moves later, unless the step says otherwise.
    pub fn on_media(
        &mut self,
        from: Leg,
        packet: Packet,
        step: &mut Step,
    ) -> Result<Route, Discard> {
        let (ssrc, speech) = match packet {
            Packet::Speech(header) => (header.ssrc, Some(header)),
            Packet::SenderReport { ssrc } => (ssrc, None),
            Packet::OtherRtcp => return Err(Discard::Rtcp),
        };
        let before = step.len();
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        let route = match (from, state) {
            (Leg::Bearer, _) => Err(Discard::WrongDirection),
            (Leg::Controller, _) => {
                self.on_remote_media(ssrc, speech.map(|header| header.sequence), step)
            }
            (Leg::Participant(from), State::NonControlling(role)) => Relay {
                role,
                group,
                uplink,
                step,
            }
            .on_local_media(from, ssrc, speech),
            (Leg::Participant(from), State::Controlling(role, _)) => {
                Server { role, group, step }.on_media(from, ssrc, speech.is_some())
            }
        };
        if route.is_ok() && speech.is_some() {
            self.group
                .conversation
                .on_traffic(true, &self.group.settings, step);
        }
        if step.len() > before {
            self.settle(step);
        }
        route
    }

    /// 6.5.4.12. It passes whatever the state of the floor, because speech can outrun its Floor Taken.
    fn on_remote_media(
        &mut self,
        ssrc: u32,
        sequence: Option<u16>,
        step: &mut Step,
    ) -> Result<Route, Discard> {
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        if let State::Controlling(_, None) = state {
            return Err(Discard::Split);
        }
        uplink.partner.on_heard(step.now);
        if group.streams.is_echo(ssrc, sequence, step.now) {
            return Err(Discard::Echo);
        }
        let voice = group.announcer.voice_of(ssrc);
        if sequence.is_some() {
            uplink.on_remote_speech(step.now);
            group.announcer.bear_out(voice, step.now);
        }
        match state {
            State::NonControlling(role) if sequence.is_some() => Relay {
                role,
                group,
                uplink,
                step,
            }
            .on_remote_speech(ssrc),
            State::Controlling(..) if !group.talkers.is_empty() => return Err(Discard::Split),
            _ => {}
        }
        Ok(Route { voice, up: false })
    }

    /// When [`Self::on_timeout`] next has work to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Does whatever is due. It is harmless to call this early.
    pub fn on_timeout(&mut self, step: &mut Step) {
        self.settle(step);
    }

    /// Lets the role send what its state calls for, until it has nothing more. That last pass reads every timer, and so
    /// finds the deadline.
    fn settle(&mut self, step: &mut Step) {
        for _ in 0..MAX_PASSES {
            let before = step.len();
            step.take_alarm();
            let Self {
                group,
                uplink,
                state,
                ..
            } = self;
            match state {
                State::NonControlling(role) => {
                    if (Relay {
                        role,
                        group,
                        uplink,
                        step,
                    })
                    .settle()
                    {
                        self.take_over(Some(Rejoin::start(&self.uplink, step.now)), step);
                    }
                }
                State::Controlling(role, rejoin) => {
                    Server { role, group, step }.settle();
                    rejoin
                        .iter_mut()
                        .for_each(|rejoin| rejoin.settle(group, uplink, step));
                }
            }
            self.group
                .queue
                .iter_mut()
                .for_each(|request| request.report_if_late(step));
            self.group.conversation.settle(&self.group.settings, step);
            if step.len() == before {
                self.deadline = step.take_alarm();
                return;
            }
        }
        self.deadline = Some(step.now + millis(10));
    }

    /// Takes a new policy. Those who talk or wait keep their places, as far as it allows.
    pub fn configure(&mut self, settings: Settings, step: &mut Step) {
        if settings != self.group.settings {
            let is_retyped = settings.indicator() != self.group.settings.indicator();
            self.group.configure(settings);
            if let State::Controlling(role, _) = &mut self.state
                && is_retyped
            {
                Server {
                    role,
                    group: &mut self.group,
                    step,
                }
                .on_call_type_changed();
            }
            self.settle(step);
        }
    }

    /// Adds the participants that the call starts with. They are sent nothing.
    pub fn enrol(&mut self, participants: impl ExactSizeIterator<Item = (Reference, Profile)>) {
        self.group.roster.reserve(participants.len());
        participants
            .for_each(|(reference, profile)| _ = self.group.roster.enrol(reference, profile));
    }

    /// Adds a participant and tells it who talks, or gives one that is there a new profile.
    pub fn join(&mut self, reference: Reference, profile: Profile, step: &mut Step) {
        if self.group.roster.enrol(reference, profile) {
            self.brief(reference, step);
        }
    }

    /// A participant has a new address, or its first. It may have started afresh there.
    pub fn participant_moved(&mut self, participant: Reference, step: &mut Step) {
        self.group.roster.pause(participant, false);
        self.brief(participant, step);
    }

    /// Tells a participant about each talker that it hears, or that the floor is idle. A talker knows.
    pub fn brief(&mut self, participant: Reference, step: &mut Step) {
        let path = Path::direct(participant);
        if self.group.talkers.get(&path).is_none() {
            self.group.brief(&path, step);
        }
    }

    /// Makes the request that came with a participant's offer. It takes the place of a joiner's briefing.
    pub fn on_implicit_request(&mut self, from: Reference, implicit: Implicit, step: &mut Step) {
        let Implicit {
            ssrc,
            priority,
            is_upgrade,
        } = implicit;
        let settings = &self.group.settings;
        // A joiner never pre-empts (6.3.5.2.2), so it has no priority where only the controller knows what would.
        let priority = match settings.preempt_priority {
            _ if is_upgrade => priority,
            Some(threshold) => {
                priority.map(|negotiated| negotiated.min(threshold.saturating_sub(1)))
            }
            None => priority.filter(|_| self.role() == Role::Controlling),
        };
        let claim = is_upgrade.then(|| Field::FloorIndicator(settings.upgrade_bit()));
        let message =
            Message::new(Kind::FloorRequest, ssrc).with_all(priority.map(Field::FloorPriority));
        let Ok(mut request) =
            self.group
                .request(Path::direct(from), message.with_all(claim), step.now)
        else {
            return;
        };
        (request.is_upgrade, request.was_spared) = (is_upgrade, !is_upgrade);
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        group.roster.pause(from, false);
        group.conversation.on_traffic(true, &group.settings, step);
        match state {
            State::NonControlling(role) => {
                _ = Relay {
                    role,
                    group,
                    uplink,
                    step,
                }
                .on_request(request)
            }
            State::Controlling(role, _) => {
                Server { role, group, step }.on_implicit_request(request)
            }
        }
        self.settle(step);
    }

    /// Our talkers, as a controller is to be told of them at a merge (6.5.2.3.2).
    pub fn current_speakers(&self) -> Vec<CurrentSpeaker> {
        let Group {
            roster, settings, ..
        } = &self.group;
        let describe = |talker: &Talker| {
            let track_info = tracked(roster, settings, talker.path(), &talker.request.message)
                .ok()?
                .track_info()?;
            Some(talker.as_current_speaker(track_info, settings))
        };
        self.talkers()
            .filter(|talker| !talker.is_revoked() && !talker.has_released())
            .filter_map(describe)
            .collect()
    }

    /// Takes the talkers that joining relays bring. Under a controller they are requests like any other.
    pub fn on_current_speakers<'a>(
        &mut self,
        speakers: impl Iterator<Item = (Reference, &'a CurrentSpeaker)>,
        step: &mut Step,
    ) {
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        let as_request = |(relay, speaker): (Reference, &CurrentSpeaker)| {
            let message = speaker.floor_request();
            let path = group.roster.path_of(relay, &message).ok()?;
            Some((
                group.request(path, message, step.now).ok()?,
                speaker.is_dual,
            ))
        };
        let requests: Vec<(Request, bool)> = speakers.filter_map(as_request).collect();
        match state {
            _ if requests.is_empty() => return,
            State::NonControlling(role) => {
                let mut relay = Relay {
                    role,
                    group,
                    uplink,
                    step,
                };
                requests
                    .into_iter()
                    .for_each(|(request, _)| _ = relay.on_request(request));
            }
            State::Controlling(role, _) => {
                Server { role, group, step }.on_current_speakers(requests)
            }
        }
        self.settle(step);
    }

    /// Takes participants out, with their requests and their permission.
    pub fn leave(&mut self, leavers: &[Reference], step: &mut Step) {
        let is_leaving: HashSet<Reference> = leavers.iter().copied().collect();
        let is_leaving = |path: &Path| is_leaving.contains(&path.participant);
        let Self {
            group,
            uplink,
            state,
            ..
        } = self;
        for request in group
            .queue
            .iter()
            .filter(|request| is_leaving(&request.path))
        {
            step.mark(request, Turn::Closed(Ending::Left));
        }
        for talker in group
            .talkers
            .iter()
            .filter(|talker| is_leaving(talker.path()))
        {
            step.mark(&talker.request, Turn::Stopped(Ending::Left));
        }
        // Only so many are remembered, and the controller may still be serving these.
        let active = group
            .requests_mut()
            .map(|request| &request.path)
            .filter(|path| is_leaving(path));
        let active: Vec<Reference> = active.map(|path| path.participant).collect();
        match state {
            State::NonControlling(role) => Relay {
                role,
                group,
                uplink,
                step,
            }
            .on_leaving(is_leaving),
            State::Controlling(role, _) => Server { role, group, step }.on_leaving(is_leaving),
        }
        leavers
            .iter()
            .for_each(|&leaver| group.roster.remove(leaver));
        group
            .roster
            .note_departures(leavers.iter().chain(active.iter().rev()).copied());
        step.messages.retain(|(to, _)| {
            to.reference()
                .is_none_or(|reference| group.roster.has(reference))
        });
        self.settle(step);
    }

    /// Frees whatever the call holds at its controller, and its bearer.
    pub fn end(&mut self, step: &mut Step) {
        step.mark_call(Mark::Ended);
        self.group.conversation.end(step);
        self.uplink.on_end(&self.group, step);
    }

    /// Takes the floor over for good: the call will not rejoin by itself (6.5.4.16, 6.5.5.3.11, 6.5.5.4.8).
    pub fn split(&mut self, step: &mut Step) {
        self.uplink.partner.forget_loss();
        match &mut self.state {
            State::NonControlling(_) => self.take_over(None, step),
            State::Controlling(_, rejoin) => {
                *rejoin = None;
                self.uplink.on_split(&mut self.group, step.now);
            }
        }
        self.settle(step);
    }

    fn take_over(&mut self, rejoin: Option<Rejoin>, step: &mut Step) {
        step.report(Event::RoleChanged {
            role: Role::Controlling,
        });
        self.uplink.on_split(&mut self.group, step.now);
        self.state = State::Controlling(
            Controlling::after_split(&mut self.group, step),
            rejoin.map(Box::new),
        );
    }

    /// Hands the floor to the controller (6.5.2.3).
    pub fn merge(&mut self, step: &mut Step) {
        if self.role() == Role::Controlling {
            self.uplink.partner.forget_loss();
            self.uplink.on_split(&mut self.group, step.now);
            self.hand_over(self.group.settings.temporary_group, step);
            self.settle(step);
        }
    }

    fn hand_over(&mut self, is_signalled: bool, step: &mut Step) {
        step.report(Event::RoleChanged {
            role: Role::NonControlling,
        });
        self.state = State::NonControlling(
            NonControlling::after_merge(&mut self.group, &mut self.uplink, is_signalled, step)
                .into(),
        );
    }

    /// Sends the poll, whether or not the call has a reason to.
    pub fn poll(&mut self, step: &mut Step) {
        self.uplink.poll(&self.group, step);
    }

    /// The controller has a new address, or its first.
    pub fn controller_moved(&mut self, step: &mut Step) {
        self.uplink.on_controller_moved(&mut self.group);
        self.settle(step);
    }

    /// The controller of the next merge is a new one: it is owed nothing, and may have other habits.
    pub fn forget_controller(&mut self) {
        self.uplink = Uplink::new(self.uplink.reference);
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(
            &self.group,
            &self.uplink,
            self.role(),
            matches!(self.state, State::Controlling(_, Some(_))),
        )
    }

    /// Carries on from a snapshot. The call must be new, with its participants enrolled.
    pub fn resume(&mut self, saved: &Snapshot, step: &mut Step) {
        let Self { group, uplink, .. } = self;
        saved.restore(group, uplink, step.now);
        mark::restored(group, step);
        self.state = match saved.role {
            Role::NonControlling => {
                State::NonControlling(NonControlling::after_restart(group, uplink, step.now).into())
            }
            Role::Controlling => {
                let rejoin = saved
                    .rejoins
                    .then(|| Rejoin::start(uplink, step.now).into());
                State::Controlling(Controlling::after_restart(group, step), rejoin)
            }
        };
        self.settle(step);
    }

    pub fn role(&self) -> Role {
        if let State::NonControlling(_) = self.state {
            Role::NonControlling
        } else {
            Role::Controlling
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.group.settings
    }

    pub fn is_partner_lost(&self) -> bool {
        self.uplink.partner.is_lost()
    }

    /// Whether the call stands as one participant before its controller.
    pub fn is_aggregating(&self) -> bool {
        self.uplink.is_aggregating(&self.group.settings)
    }

    /// Whether anybody talks or waits, here or at the partner.
    pub fn is_busy(&self, now: Instant) -> bool {
        let Group {
            talkers,
            queue,
            announcer,
            ..
        } = &self.group;
        !talkers.is_empty()
            || !queue.is_empty()
            || announcer.taken().is_some()
            || self.remote_user_talks(now)
    }

    /// By its own keys, or by what the controller has last said.
    pub fn is_broadcast(&self) -> bool {
        let announced = self.group.announcer.current();
        self.group.settings.broadcast
            || announced.is_some_and(|it| it.message.indicates(indicator::BROADCAST))
    }

    pub fn remote_user_talks(&self, now: Instant) -> bool {
        self.uplink
            .partner
            .remote_talks_until(&self.group.settings)
            .is_some_and(|until| now < until)
    }

    /// Whether a message shows that people use the call, as polls and their answers do not.
    pub fn is_a_sign_of_life(&self, from: Leg, message: &Message) -> bool {
        match message.kind() {
            Kind::FloorQueuePositionRequest => !self.is_trunk(from),
            Kind::FloorQueuePositionInfo | Kind::FloorIdle => {
                self.group.settings.heartbeat_ms.is_none()
            }
            _ => true,
        }
    }

    pub fn participant_count(&self) -> usize {
        self.group.roster.len()
    }

    /// The local paths that have permission to talk.
    pub fn talkers(&self) -> impl Iterator<Item = &Talker> {
        self.group.talkers.iter()
    }

    /// Those whom the participants take to be talking, while that can be somebody at the partner.
    pub fn announced(&self) -> impl Iterator<Item = &Speaker> {
        let has_partner = !matches!(self.state, State::Controlling(_, None));
        self.group
            .announcer
            .all_speakers()
            .filter(move |_| has_partner)
    }

    /// Whether an announced talker is on our side. The controller may name one of ours who has stopped since.
    pub fn is_local(&self, speaker: &Speaker) -> bool {
        let is_it = |talker: &Talker| {
            talker.is_among(std::slice::from_ref(speaker)) || talker.request.speaker() == *speaker
        };
        let is_member = |user| {
            self.group
                .roster
                .iter()
                .any(|(_, profile)| profile.names.user() == user)
        };
        self.talkers().any(is_it) || speaker.user.as_deref().is_some_and(is_member)
    }

    /// Whether speech from this leg would be passed on.
    pub fn may_talk(&self, leg: Leg) -> bool {
        leg.reference().is_none_or(|reference| {
            self.talkers()
                .any(|talker| talker.path().participant == reference)
        })
    }

    /// The floor request queue, passive or active.
    pub fn queue(&self) -> impl Iterator<Item = &Request> {
        self.group.queue.listed()
    }

    /// Whether a Floor Release would give up a request or a permission. That gets through however fast a leg sends.
    pub fn is_first_release(&self, from: Leg, message: &Message) -> bool {
        let Some(participant) = from
            .reference()
            .filter(|_| message.kind() == Kind::FloorRelease)
        else {
            return false;
        };
        let path = Path::of(participant, message);
        self.group.queue.get(&path).is_some()
            || self
                .group
                .talkers
                .get(&path)
                .is_some_and(|talker| !talker.has_released())
    }

    /// Whether a leg speaks for many users.
    pub fn is_trunk(&self, leg: Leg) -> bool {
        leg.reference()
            .is_none_or(|reference| self.group.roster.relays().contains(&reference))
    }

    /// The local legs that hear a voice.
    pub fn listeners(&self, voice: Voice) -> impl Iterator<Item = Leg> {
        distributor::listeners(&self.group.roster, &self.group.settings, voice)
    }

    /// Feeds in all that decides where [`Self::on_media`] sends a stream, apart from the passing of time.
    pub fn hash_terms_of_speech(&self, hasher: &mut impl Hasher) {
        let Group {
            talkers,
            announcer,
            roster,
            ..
        } = &self.group;
        let overriding = announcer
            .overriding()
            .map(|announced| announced.speakers.first().map(|speaker| speaker.ssrc));
        let is_split_for_good = matches!(self.state, State::Controlling(_, None));
        (
            self.role() as u8,
            is_split_for_good,
            overriding,
            roster.version(),
            self.group.settings.bearer,
        )
            .hash(hasher);
        for talker in talkers.iter() {
            let Talker {
                request,
                overriding,
                permission,
                ..
            } = talker;
            (
                request.path.participant,
                request.path.references(),
                request.ssrc,
            )
                .hash(hasher);
            (overriding, std::mem::discriminant(permission)).hash(hasher);
        }
    }

    /// Whether the controller could be sending this stream of ours back.
    pub fn has_sent_up(&self, ssrc: u32, now: Instant) -> bool {
        self.group.streams.is_echo(ssrc, None, now)
    }

    /// Changes whenever [`Self::listeners`] may have, so that its answer can be kept.
    pub fn listeners_version(&self) -> u64 {
        self.group.roster.version()
    }
}

fn is_sent_by_participants(message: &Message) -> bool {
    use Kind::*;
    match message.kind() {
        FloorRequest
        | FloorRelease
        | FloorQueuePositionRequest
        | FloorRevokeRequest
        | UnicastMediaFlowControl => true,
        FloorGranted | FloorTaken | FloorDeny | FloorIdle | FloorRevoke => false,
        FloorQueuePositionInfo | FloorReleaseMultiTalker => false,
        QueuedFloorRequests => {
            message
                .number(id::QUEUED_REQUESTS_PURPOSE)
                .unwrap_or(cancel::REQUEST)
                == cancel::REQUEST
        }
        FloorAck => true,
    }
}
