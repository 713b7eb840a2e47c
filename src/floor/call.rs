//! The state of one call, and the way in for messages and for time.

use std::sync::Arc;
use std::time::Instant;

use indexmap::IndexMap;

use super::announcer::Board;
use super::controlling::Server;
use super::distributor::Streams;
use super::non_controlling::Relay;
use super::partner::Partner;
use super::path::Path;
use super::request::{Claim, Request, Talker};
use super::roster::Participant;
use super::timer::earliest;
use super::{Event, Leg, Outcome, Reference, Role, Settings, Step};
use crate::discard::Discard;
use crate::wire::codes::{cancel, deny, id, source};
use crate::wire::{Field, Kind, Message};

/// The most open requests in one call, queued or not.
const MAX_REQUESTS: usize = 4096;
/// The most open requests that come through one participant.
const MAX_PATHS: usize = 512;

/// One group's floor.
#[derive(Debug)]
pub struct Call {
    pub(super) settings: Settings,
    pub(super) role: Role,
    /// The header SSRC of the messages that we build.
    pub(super) ssrc: u32,
    /// The reference of the call's own probes.
    pub(super) reference: Reference,
    pub(super) participants: IndexMap<Reference, Participant>,
    /// In the order of their grants.
    pub(super) talkers: Vec<Talker>,
    /// The open requests: by arrival in the non-controlling role, and by priority in the controlling one.
    pub(super) requests: Vec<Request>,
    pub(super) board: Board,
    pub(super) streams: Streams,
    pub(super) relay: Relay,
    pub(super) server: Server,
    pub(super) partner: Partner,
}

impl Call {
    /// A call with no participants. `ssrc` and `reference` are random numbers of its own.
    pub fn new(settings: Settings, role: Role, ssrc: u32, reference: Reference, now: Instant) -> Self {
        let mut call = Self {
            settings,
            role,
            ssrc,
            reference,
            participants: IndexMap::new(),
            talkers: Vec::new(),
            requests: Vec::new(),
            board: Board::new(now),
            streams: Streams::default(),
            relay: Relay::new(now),
            server: Server::default(),
            partner: Partner::new(now),
        };
        if role == Role::Controlling {
            call.start_idle(now);
        }
        call
    }

    /// Handles a floor control message. An error says why it went no further.
    pub fn on_message(&mut self, from: Leg, message: Message, step: &mut Step) -> Result<(), Discard> {
        match from {
            Leg::Participant(reference) if is_sent_by_participants(&message) => {
                self.on_participant_message(reference, message, step)
            }
            Leg::Controller if is_sent_by_servers(&message) => match self.role {
                Role::NonControlling => self.relay_down(message, step),
                Role::Controlling => self.on_message_after_split(&message, step),
            },
            _ => Err(Discard::WrongDirection),
        }
    }

    fn on_participant_message(&mut self, from: Reference, message: Message, step: &mut Step) -> Result<(), Discard> {
        let participant = self.participants.get_mut(&from).ok_or(Discard::UnknownSource)?;
        let path = Path::of(from, &message);
        let is_own = || message.uri(id::USER_ID).is_none_or(|named| *named == *participant.profile.user);
        let is_entitled = participant.profile.chained || (path.is_direct() && is_own());
        if !is_entitled {
            return Err(Discard::NotAuthorised);
        }
        participant.is_relay |= !path.is_direct();
        match (message.kind(), self.role) {
            (Kind::UnicastMediaFlowControl, _) => self.on_media_flow_control(&path, &message, step),
            (_, Role::NonControlling) => self.relay_up(path, message, step),
            (_, Role::Controlling) => self.serve(path, message, step),
        }
    }

    /// When [`Self::on_timeout`] next has work to do.
    pub fn deadline(&self) -> Option<Instant> {
        match self.role {
            Role::NonControlling => earliest([self.upkeep_deadline(), self.loss_deadline()]),
            Role::Controlling => earliest([self.server_deadline(), self.rejoin_deadline()]),
        }
    }

    /// Does whatever is due. It is harmless to call this early.
    pub fn on_timeout(&mut self, step: &mut Step) {
        match self.role {
            Role::NonControlling => {
                self.on_upkeep_timers(step);
                self.on_loss_timer(step);
            }
            Role::Controlling => {
                self.on_server_timers(step);
                self.on_rejoin_timer(step);
            }
        }
    }

    /// Takes a new policy. Those who talk or wait keep their places, as far as it allows.
    pub fn configure(&mut self, settings: Settings, step: &mut Step) {
        if settings == self.settings {
            return;
        }
        self.settings = settings;
        self.streams.listeners_changed();
        if self.role == Role::Controlling {
            self.arbitrate(step);
        }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn participant_count(&self) -> usize {
        self.participants.len()
    }

    /// The local paths that have permission to talk.
    pub fn talkers(&self) -> impl Iterator<Item = &Talker> {
        self.talkers.iter()
    }

    /// The floor request queue, passive or active.
    pub fn queue(&self) -> impl Iterator<Item = &Request> {
        self.requests.iter().filter(|request| request.queued)
    }

    /// Whether a Floor Release would give up a request or a permission. That gets through however fast a leg sends.
    pub fn is_first_release(&self, from: Leg, message: &Message) -> bool {
        let Some(participant) = from.reference().filter(|_| message.kind() == Kind::FloorRelease) else { return false };
        let path = Path::of(participant, message);
        self.request_at(&path).is_some() || self.talker_at(&path).is_some_and(|index| !self.talkers[index].released)
    }

    /// Whether a leg speaks for many users.
    pub fn is_trunk(&self, leg: Leg) -> bool {
        leg.reference().is_none_or(|reference| self.participants.get(&reference).is_some_and(|known| known.is_relay))
    }

    /// A participant's name in the API.
    pub fn name(&self, participant: Reference) -> Arc<str> {
        self.participants.get(&participant).map(|known| known.profile.id.clone()).unwrap_or_default()
    }

    pub(super) fn build(&self, kind: Kind) -> Message {
        Message::new(kind, self.ssrc)
    }

    pub(super) fn claim(&self, path: Path, request: Message) -> Result<Claim, Discard> {
        let participant = self.participants.get(&path.participant).ok_or(Discard::UnknownReference)?;
        let mut claim = Claim::new(path, &participant.profile, request);
        // A user behind a relay is not announced under the name of one of our own participants.
        let is_ours = |user: &mut String| self.participants.values().any(|known| *known.profile.user == **user);
        claim.user.take_if(|user| !claim.path.is_direct() && **user != *participant.profile.user && is_ours(user));
        Ok(claim)
    }

    pub(super) fn talker_at(&self, path: &Path) -> Option<usize> {
        self.talkers.iter().position(|talker| talker.claim.path == *path)
    }

    pub(super) fn request_at(&self, path: &Path) -> Option<usize> {
        self.requests.iter().position(|request| request.claim.path == *path)
    }

    pub(super) fn close_request(&mut self, path: &Path) -> Option<Request> {
        self.request_at(path).map(|index| self.requests.remove(index))
    }

    /// The cause for which a request is denied in either role, before the floor is even looked at.
    pub(super) fn refusal(&self, claim: &Claim) -> Option<u16> {
        if self.participants.get(&claim.path.participant).is_some_and(|asker| asker.profile.receive_only) {
            return Some(deny::RECEIVE_ONLY);
        }
        if self.request_at(&claim.path).is_some() || self.talker_at(&claim.path).is_some() {
            return None;
        }
        let paths = self.requests.iter().filter(|open| open.claim.path.participant == claim.path.participant).count();
        let floor_is_free = match self.role {
            Role::Controlling => self.has_room_for_a_talker(),
            // With no queue of our own, whether it has to wait is left to the controller.
            Role::NonControlling => self.settings.max_queue == 0,
        };
        let needs_a_place = claim.can_queue && !floor_is_free && !self.settings.is_pre_emptive(claim.priority);
        let is_full = needs_a_place && self.queue().count() >= self.settings.max_queue.into();
        (is_full || paths >= MAX_PATHS || self.requests.len() >= MAX_REQUESTS).then_some(deny::QUEUE_FULL)
    }

    pub(super) fn deny(&self, mut request: Request, cause: u16, step: &mut Step) {
        let path = request.claim.path.clone();
        request.answer(Outcome::Denied, step);
        step.answer(&path, self.with_cause(Kind::FloorDeny, cause));
        step.report(Event::FloorDenied { participant: self.name(path.participant), cause });
    }

    pub(super) fn with_cause(&self, kind: Kind, cause: u16) -> Message {
        self.build(kind).with(Field::RejectCause { cause, phrase: String::new() })
    }

    /// Our own Floor Ack for a message, if it asks for one.
    pub(super) fn ack_for(&self, message: &Message) -> Option<Message> {
        let source = match self.role {
            Role::Controlling => source::CONTROLLING,
            Role::NonControlling => source::NON_CONTROLLING,
        };
        let fields = [Field::Source(source), Field::MessageType(message.kind() as u8)];
        message.asks_for_ack().then(|| self.build(Kind::FloorAck).with_all(fields))
    }

    pub(super) fn acknowledge(&self, path: &Path, message: &Message, step: &mut Step) {
        if let Some(ack) = self.ack_for(message) {
            step.answer(path, ack);
        }
    }

    pub(super) fn begin_permission(&mut self, talker: Talker, step: &mut Step) {
        let participant = talker.claim.path.participant;
        if let Some(known) = self.participants.get_mut(&participant) {
            known.owes_release = false;
        }
        step.report(Event::FloorGranted { participant: self.name(participant) });
        self.streams.prepare();
        self.talkers.push(talker);
    }

    pub(super) fn end_permission(&mut self, index: usize, step: &mut Step) -> Talker {
        let talker = self.talkers.remove(index);
        let participant = talker.claim.path.participant;
        if let Some(known) = self.participants.get_mut(&participant) {
            known.burst_ended = Some(step.now);
        }
        self.streams.burst_ended(&talker.claim, step.now);
        step.report(Event::TalkerStopped { participant: self.name(participant) });
        talker
    }

    pub(super) fn end_permission_where(&mut self, ends: impl Fn(&Talker) -> bool, step: &mut Step) {
        while let Some(index) = self.talkers.iter().position(&ends) {
            self.end_permission(index, step);
        }
    }
}

fn is_cancel_request(message: &Message) -> bool {
    message.number(id::QUEUED_REQUESTS_PURPOSE).unwrap_or(cancel::REQUEST) == cancel::REQUEST
}

fn is_sent_by_participants(message: &Message) -> bool {
    use Kind::*;
    match message.kind() {
        FloorRequest | FloorRelease | FloorQueuePositionRequest | FloorRevokeRequest | UnicastMediaFlowControl => true,
        FloorGranted | FloorTaken | FloorDeny | FloorIdle | FloorRevoke => false,
        FloorQueuePositionInfo | FloorReleaseMultiTalker => false,
        QueuedFloorRequests => is_cancel_request(message),
        FloorAck => true,
    }
}

fn is_sent_by_servers(message: &Message) -> bool {
    message.kind() == Kind::FloorAck || !is_sent_by_participants(message)
}
