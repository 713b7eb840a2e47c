//! The local group: the parts that both roles work on, and the few things that take several of them at once.

pub mod announcer;
pub mod audience;
pub mod author;
pub mod broadcast;
pub mod conversation;
pub mod distributor;
pub mod queue;
pub mod request;
pub mod roster;
pub mod talkers;
use std::time::Instant;

use crate::discard::Discard;
use crate::floor::group::announcer::Announcer;
use crate::floor::group::audience::Audience;
use crate::floor::group::author::Author;
use crate::floor::group::broadcast::Initiator;
use crate::floor::group::conversation::Conversation;
use crate::floor::group::distributor::Streams;
use crate::floor::group::queue::{Queue, Room};
use crate::floor::group::request::Request;
use crate::floor::group::roster::Roster;
use crate::floor::group::talkers::{Talker, Talkers};
use crate::floor::path::Path;
use crate::floor::speaker::{Speaker, describe};
use crate::floor::{Ending, Event, Leg, Outcome, Reference, Role, Settings, Step, Turn, Voice};
use crate::wire::codes::{OTHER_REASON, deny, revoke, source};
use crate::wire::{Field, Kind, Message};

#[derive(Debug)]
pub struct Group {
    pub settings: Settings,
    pub author: Author,
    pub roster: Roster,
    pub queue: Queue,
    pub talkers: Talkers,
    pub announcer: Announcer,
    pub streams: Streams,
    pub conversation: Conversation,
    pub initiator: Initiator,
}

impl Group {
    pub fn new(settings: Settings, ssrc: u32) -> Self {
        let (roster, queue, talkers, announcer, streams, conversation, initiator) =
            Default::default();
        let author = Author::new(ssrc, &settings);
        Self {
            settings,
            author,
            roster,
            queue,
            talkers,
            announcer,
            streams,
            conversation,
            initiator,
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings.broadcast != self.settings.broadcast {
            self.initiator = Initiator::default();
            self.talkers
                .iter()
                .for_each(|talker| self.initiator.on_burst_began(talker.path(), &self.roster));
        }
        (self.author, self.settings) = (Author::new(self.author.ssrc, &settings), settings);
        self.roster.touch();
    }

    pub fn build(&self, kind: Kind) -> Message {
        Message::new(kind, self.author.ssrc)
    }

    pub fn floor_taken(&self, speakers: &[Speaker], bits: Option<u16>) -> Message {
        describe(
            self.build(Kind::FloorTaken),
            speakers,
            !self.settings.broadcast,
            bits.or(self.author.indicator),
        )
    }

    /// Our own Floor Ack for a message, if it asks for one.
    pub fn ack_for(&self, message: &Message, role: Role) -> Option<Message> {
        let source = if role == Role::Controlling {
            source::CONTROLLING
        } else {
            source::NON_CONTROLLING
        };
        let fields = [
            Field::Source(source),
            Field::MessageType(message.kind() as u8),
        ];
        message
            .asks_for_ack()
            .then(|| self.build(Kind::FloorAck).with_all(fields))
    }

    pub fn acknowledge(&self, path: &Path, message: &Message, role: Role, step: &mut Step) {
        self.ack_for(message, role)
            .into_iter()
            .for_each(|ack| step.answer(path, ack));
    }

    /// The request that a Floor Request makes.
    pub fn request(&self, path: Path, message: Message, now: Instant) -> Result<Request, Discard> {
        let profile = self.roster.profile(path.participant)?;
        let mut request = Request::new(path, profile, message, now);
        // A user behind a relay is not announced under the name of one of our own participants.
        let is_ours = |user: &str| {
            self.roster
                .iter()
                .any(|(_, known)| known.names.user() == user)
        };
        request.user.take_if(|user| {
            !request.path.is_direct() && user != profile.names.user() && is_ours(user)
        });
        Ok(request)
    }

    /// Every request that is going on: those of our talkers, then those that wait.
    pub fn requests_mut(&mut self) -> impl Iterator<Item = &mut Request> {
        let talking = self
            .talkers
            .iter_mut()
            .filter(|talker| !talker.has_released());
        talking
            .map(|talker| &mut talker.request)
            .chain(self.queue.iter_mut())
    }

    /// Finds a request its room, in either role. `Ok` has the request that it displaced, and `Err` the cause to deny it.
    pub fn make_room(
        &mut self,
        request: &Request,
        has_to_wait: bool,
    ) -> Result<Option<Request>, u16> {
        if self
            .roster
            .profile(request.path.participant)
            .is_ok_and(|asker| asker.receive_only)
        {
            return Err(deny::RECEIVE_ONLY);
        }
        if self.queue.get(&request.path).is_some() || self.talkers.active(&request.path).is_some() {
            return Ok(None);
        }
        match self.queue.room_for(request, has_to_wait, &self.settings) {
            Room::Enough => Ok(None),
            Room::InPlaceOf(least) => Ok(self.queue.remove(&least)),
            Room::None => Err(deny::QUEUE_FULL),
        }
    }

    /// Sends a Floor Deny of our own, for a request that is not in the queue.
    pub fn deny(&mut self, request: Request, cause: u16, step: &mut Step) {
        step.answer(
            &request.path,
            self.author.with_cause(Kind::FloorDeny, cause),
        );
        self.on_denied(request, cause, step);
    }

    /// A Floor Deny has gone to this request's user.
    pub fn on_denied(&mut self, request: Request, cause: u16, step: &mut Step) {
        step.mark(&request, Turn::Denied(cause));
        self.on_floor_deny_sent(request, cause, step);
    }

    fn on_floor_deny_sent(&mut self, mut request: Request, cause: u16, step: &mut Step) {
        request.answer(Outcome::Denied, step);
        step.report(Event::FloorDenied {
            participant: request.name,
            cause,
        });
        if request.was_spared {
            self.brief(&request.path, step);
        }
    }

    /// Tells a radio that its request is over although nobody refused it. A queued one would otherwise wait for ever.
    pub fn dismiss(&mut self, request: Request, is_taken: bool, step: &mut Step) {
        let cause = if is_taken {
            deny::ANOTHER_HAS_PERMISSION
        } else {
            OTHER_REASON
        };
        step.answer(
            &request.path,
            self.author.with_cause(Kind::FloorDeny, cause),
        );
        self.on_floor_deny_sent(request, cause, step);
    }

    /// Takes out the request of a user who has let go.
    pub fn withdraw(&mut self, path: &Path, step: &mut Step) -> Option<Request> {
        self.queue
            .remove(path)
            .inspect(|request| step.mark(request, Turn::Closed(Ending::Released)))
    }

    pub fn begin_permission(&mut self, mut talker: Talker, step: &mut Step) {
        talker.request.answer(Outcome::Granted, step);
        talker.request.was_spared = false;
        self.roster.take_expected_release(talker.path().participant);
        self.streams.on_burst_began(&talker.request);
        if self.settings.broadcast && !talker.request.is_upgrade {
            self.initiator.on_burst_began(talker.path(), &self.roster);
        }
        step.mark(&talker.request, Turn::Granted);
        talker
            .began()
            .into_iter()
            .for_each(|_| step.mark(&talker.request, Turn::Spoke));
        step.report(Event::FloorGranted {
            participant: talker.request.name.clone(),
        });
        self.talkers.push(talker);
    }

    /// `is_taken` says whether another has the floor afterwards.
    pub fn end_permission(
        &mut self,
        path: &Path,
        is_taken: bool,
        step: &mut Step,
    ) -> Option<Talker> {
        let talker = self.talkers.remove(path)?;
        self.roster.on_burst_ended(path.participant, step.now);
        self.streams.on_burst_ended(&talker.request, step.now);
        let is_silent = step.now >= talker.heard() + talker.longest_pause(&self.settings.timers);
        step.mark(
            &talker.request,
            Turn::Stopped(if is_silent {
                Ending::Silence
            } else {
                Ending::FloorMoved
            }),
        );
        step.report(Event::TalkerStopped {
            participant: talker.request.name.clone(),
        });
        if talker.may_still_wait() && path.is_direct() {
            self.dismiss(talker.request.clone(), is_taken, step);
        }
        Some(talker)
    }

    pub fn end_permissions(
        &mut self,
        ends: impl Fn(&Talker) -> bool,
        is_taken: bool,
        step: &mut Step,
    ) -> Vec<Talker> {
        std::iter::from_fn(|| self.end_permission(&self.talkers.find(&ends)?, is_taken, step))
            .collect()
    }

    /// A participant's media: its voice and whether its talker holds the floor at a controller. Speech without
    /// permission earns a Floor Revoke (6.5.5.3.9, 6.3.5.3.8, 6.3.5.4.6).
    pub fn on_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        is_speech: bool,
        step: &mut Step,
    ) -> Option<(Voice, bool)> {
        let now = step.now;
        let has_ended = || self.streams.has_ended(from, ssrc, now);
        let Some(talker) = self
            .talkers
            .on_media((from, ssrc), is_speech, has_ended, step)
        else {
            if is_speech && self.roster.on_speech_without_permission(from, now) {
                // A relay has to know which of its users is meant.
                let culprit = self
                    .roster
                    .relays()
                    .contains(&from)
                    .then_some(Field::Ssrc(ssrc));
                let cause = revoke::NO_PERMISSION;
                step.send(
                    Leg::Participant(from),
                    self.author
                        .with_cause(Kind::FloorRevoke, cause)
                        .with_all(culprit),
                );
                step.report(Event::FloorRevoked {
                    participant: self.roster.name(from),
                    cause,
                });
            }
            return None;
        };
        let voice = match (talker.overriding, self.announcer.overriding()) {
            (true, _) => Voice::Overriding,
            (false, Some(_)) => Voice::Overridden,
            (false, None) => Voice::Plain,
        };
        if is_speech {
            self.announcer.bear_out(voice, now);
        }
        Some((voice, talker.holds_the_floor()))
    }

    pub fn audience(&mut self) -> (&mut Announcer, Audience<'_>) {
        let Self {
            settings,
            author,
            roster,
            queue,
            talkers,
            announcer,
            conversation,
            ..
        } = self;
        (
            announcer,
            Audience {
                roster,
                queue,
                talkers,
                settings,
                conversation,
                author: *author,
            },
        )
    }

    /// See [`Announcer::announce`].
    pub fn announce(&mut self, message: Message, except: &[Reference], step: &mut Step) -> Message {
        let (announcer, mut audience) = self.audience();
        announcer.announce(message, except, &mut audience, step)
    }

    /// One of several talkers has stopped.
    pub fn record_release(&mut self, release: &Message) {
        let (taken, may_request) = (self.build(Kind::FloorTaken), !self.settings.broadcast);
        self.announcer.record_release(release, |speakers, bits| {
            describe(taken, speakers, may_request, bits)
        });
    }

    pub fn tell(&mut self, path: &Path, message: Message, step: &mut Step) {
        let (announcer, mut audience) = self.audience();
        announcer.tell(path, message, &mut audience, step);
    }

    /// Tells one path how the floor stands, as far as the call knows.
    pub fn brief(&mut self, path: &Path, step: &mut Step) {
        let Ok(profile) = self.roster.profile(path.participant) else {
            return;
        };
        self.announcer
            .briefing(profile.hears)
            .into_iter()
            .for_each(|message| self.tell(path, message, step));
    }
}
