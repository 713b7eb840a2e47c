//! One call: the interface of the crate.

use std::time::Instant;

use super::command;
use super::group::Group;
use super::path::Path;
use super::roles::{InRole, Roles};
use super::server::participant_interface;
use super::status::{self, Announced};
use super::timer::millis;
use super::upstream::{self, from_users, rejoin};
use super::{
    Class, Command, Discard, Leg, Reference, Role, Route, Settings, Snapshot, Status, Step, View,
    Voice, relay,
};
use crate::wire::codes::{cancel, id};
use crate::wire::rtp::{Header, Packet};
use crate::wire::{Field, Kind, Message};

/// One thing that is due can make another due, but never this many in a row.
const MAX_PASSES: usize = 16;

/// One group's floor, in the controlling or the non-controlling role.
///
/// Its owner hands in every floor control message, every media packet and every [`Command`], and calls
/// [`Self::on_timeout`] at the [deadline](Status::deadline). After each input it sends what the
/// [`Step`] has gained. The [crate's documentation](crate) has an example.
#[derive(Debug)]
pub struct Call {
    roles: Roles,
    status: Status,
    announced: Announced,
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
        let roles = Roles::new(Group::new(settings, role, ssrc), reference, now);
        // Its first timers are read, and its first heartbeat is sent, at its first input or timeout.
        let status = Status::of(&roles, Some(now));
        Self {
            roles,
            status,
            announced: Announced::default(),
        }
    }

    /// Carries out the signalling plane's commands as one change. Those who wait are told their places
    /// once, at the end.
    pub fn apply(&mut self, commands: impl IntoIterator<Item = Command>, step: &mut Step) {
        for command in commands {
            let is_last = matches!(command, Command::End);
            command::apply(&mut self.roles, command, step);
            if is_last {
                return;
            }
        }
        self.settle(step);
    }

    /// Handles a floor control message. An error says why it went no further.
    pub fn on_message(
        &mut self,
        from: Leg,
        message: Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        check_direction(from, &message)?;
        let outcome = match from {
            Leg::Participant(reference) => {
                let path = self.roles.group.roster.path_of(reference, &message)?;
                self.on_participant_message(path, message, step)
            }
            Leg::Controller | Leg::Bearer => self.on_controller_message(message, step),
        };
        self.settle(step);
        outcome
    }

    /// Decides where an RTP or RTCP packet goes. It allocates nothing for speech.
    ///
    /// If it leaves the step empty, the deadline has not moved forward.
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
        let route = match from {
            Leg::Participant(from) => self.on_local_media(from, ssrc, speech, step),
            Leg::Controller => self.on_remote_media(ssrc, speech.map(|it| it.sequence), step),
            Leg::Bearer => Err(Discard::WrongDirection),
        };
        if route.is_ok() && speech.is_some() {
            let group = &mut self.roles.group;
            group.conversation.on_traffic(true, &group.settings, step);
        }
        if step.len() > before {
            self.settle(step);
        }
        route
    }

    /// Does whatever is due. It is harmless to call this early.
    pub fn on_timeout(&mut self, step: &mut Step) {
        self.settle(step);
    }

    /// What kind of message this is for the purpose of rate limits, without acting on it.
    pub fn classify(&self, from: Leg, message: &Message) -> Result<Class, Discard> {
        check_direction(from, message)?;
        Ok(status::classify(&self.roles.group, from, message))
    }

    /// Whether a leg has the floor, so that its speech would be passed on.
    pub fn may_talk(&self, leg: Leg) -> bool {
        let mut talkers = self.roles.group.talkers.iter();
        match leg {
            Leg::Participant(reference) => {
                talkers.any(|talker| talker.path().participant == reference)
            }
            Leg::Controller | Leg::Bearer => true,
        }
    }

    /// Whether a participant has stopped answering its [heartbeat](super::Profile::heartbeat_ms).
    pub fn is_lost(&self, participant: Reference) -> bool {
        self.roles.hosted.is_lost(participant)
    }

    /// The local legs that hear a voice.
    pub fn listeners(&self, voice: Voice) -> impl Iterator<Item = Leg> {
        self.roles.group.listeners(voice)
    }

    /// How the call stands after its last input.
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Who talks and who waits.
    pub fn view(&self, now: Instant) -> View {
        View::of(&self.roles, now)
    }

    /// What [`Command::Resume`] needs to carry on from here.
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::of(&self.roles.group);
        self.roles.upstream.save(&self.roles.group, &mut snapshot);
        snapshot
    }

    fn on_participant_message(
        &mut self,
        path: Path,
        message: Message,
        step: &mut Step,
    ) -> Result<(), Discard> {
        let Roles {
            group,
            upstream,
            hosted,
            ..
        } = &mut self.roles;
        if hosted.on_message(group, &path, &message, step) {
            return Ok(());
        }
        let is_request = message.kind() == Kind::FloorRequest;
        // A relay's polls go on for ever, and must not keep the group on its bearer.
        if message.kind() != Kind::FloorQueuePositionRequest {
            group
                .conversation
                .on_traffic(is_request, &group.settings, step);
        }
        if message.kind() == Kind::UnicastMediaFlowControl {
            return on_media_flow_control(group, &path, &message, step);
        }
        // A user who is alone in a split call would be denied, and so could never be the talker
        // whose request brings the call back.
        if is_request && group.roster.is_alone(&path) && upstream.rejoin.hold_down_is_over(step) {
            self.roles.merge(false, step);
        }
        match self.roles.current(step) {
            InRole::Server(mut cx) => participant_interface::on_message(&mut cx, path, message),
            InRole::Strict(mut relay) => relay::on_participant_message(&mut relay, path, message),
            InRole::Relay(mut cx) => from_users::on_message(&mut cx, path, message),
        }
    }

    fn on_controller_message(&mut self, message: Message, step: &mut Step) -> Result<(), Discard> {
        if let Some(mut cx) = self.roles.rejoining(step) {
            if !rejoin::on_message(&mut cx, &message)? {
                return Ok(());
            }
            self.roles.merge(false, step);
        }
        match self.roles.current(step) {
            InRole::Server(_) => Err(Discard::Split),
            InRole::Strict(mut relay) => relay::on_controller_message(&mut relay, message),
            InRole::Relay(mut cx) => upstream::on_controller_message(&mut cx, message),
        }
    }

    fn on_local_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        speech: Option<Header>,
        step: &mut Step,
    ) -> Result<Route, Discard> {
        let route = match self.roles.current(step) {
            InRole::Server(mut cx) => {
                participant_interface::on_media(&mut cx, from, ssrc, speech.is_some())
            }
            InRole::Strict(mut relay) => {
                relay::on_local_media(&mut relay, from, ssrc, speech.is_some())
            }
            InRole::Relay(mut cx) => from_users::on_media(&mut cx, from, ssrc, speech.is_some()),
        }?;
        if speech.is_some() {
            self.roles.hosted.on_speech(from);
        }
        if let (true, Some(mut header)) = (route.up, speech) {
            let Group {
                settings, streams, ..
            } = &mut self.roles.group;
            if settings.single_ssrc {
                header.ssrc = settings.upstream_ssrc.unwrap_or(ssrc);
            }
            streams.on_sent_up(from, header, step.now);
        }
        Ok(route)
    }

    fn on_remote_media(
        &mut self,
        ssrc: u32,
        sequence: Option<u16>,
        step: &mut Step,
    ) -> Result<Route, Discard> {
        if let Some(mut cx) = self.roles.rejoining(step) {
            return upstream::on_remote_media(&mut cx, ssrc, sequence);
        }
        match self.roles.current(step) {
            InRole::Server(_) => Err(Discard::Split),
            InRole::Strict(relay) => {
                let route = relay::on_remote_media(&relay, ssrc, sequence);
                // This changes nothing that is sent. It lets the view show that a remote user talks.
                if route.talker.is_none() && sequence.is_some() {
                    self.roles.upstream.link.on_remote_speech(step.now);
                }
                Ok(route)
            }
            InRole::Relay(mut cx) => upstream::on_remote_media(&mut cx, ssrc, sequence),
        }
    }

    /// Lets the role send what its state calls for, until it has nothing more. That last pass reads
    /// every timer, and so finds the deadline.
    fn settle(&mut self, step: &mut Step) {
        let mut deadline = Some(step.now + millis(10));
        for _ in 0..MAX_PASSES {
            let before = step.len();
            step.take_alarm();
            self.roles.settle(step);
            if step.len() == before {
                deadline = step.take_alarm();
                break;
            }
        }
        self.announced.mark_changes(&self.roles, step);
        self.status = Status::of(&self.roles, deadline);
    }
}

/// Stops or resumes one participant's media. A user behind a relay cannot stop it for the others there.
fn on_media_flow_control(
    group: &mut Group,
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
    group.roster.set_paused(path.participant, !resume);
    group.acknowledge(path, message, None, step);
    Ok(())
}

fn check_direction(from: Leg, message: &Message) -> Result<(), Discard> {
    let goes_up = match message.kind() {
        Kind::FloorAck => from != Leg::Controller,
        Kind::FloorRequest
        | Kind::FloorRelease
        | Kind::FloorQueuePositionRequest
        | Kind::FloorRevokeRequest
        | Kind::UnicastMediaFlowControl => true,
        Kind::QueuedFloorRequests => {
            message
                .number(id::QUEUED_REQUESTS_PURPOSE)
                .unwrap_or(cancel::REQUEST)
                == cancel::REQUEST
        }
        _ => false,
    };
    match (from, goes_up) {
        (Leg::Participant(_), true) | (Leg::Controller, false) => Ok(()),
        _ => Err(Discard::WrongDirection),
    }
}
