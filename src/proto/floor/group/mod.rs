//! The local group: the parts that both roles work on, and the few steps that take several of them.
//!
//! A [`request`] is one value from the press to the end of the burst. It moves from the [`queue`] to
//! the [`talkers`], and the [`announcer`] tells everybody in the [`roster`] about that.

pub mod announcer;
pub mod audience;
pub mod author;
pub mod broadcast;
pub mod conversation;
pub mod queue;
pub mod request;
pub mod roster;
pub mod streams;
pub mod talkers;

use std::time::Instant;

use self::announcer::Announcer;
use self::audience::Audience;
use self::author::Author;
use self::broadcast::Initiator;
use self::conversation::Conversation;
use self::queue::{Queue, Room};
use self::request::{AccessClock, Request};
use self::roster::{Roster, TRAILING_SPEECH};
use self::streams::Streams;
use self::talkers::{Talker, Talkers};
use super::path::Path;
use super::{
    Decider, Discard, Ending, Event, Leg, Note, Outcome, Reason, Reference, Role, Settings, Step,
    Turn, Voice,
};
use crate::wire::codes::{OTHER_REASON, deny, revoke};
use crate::wire::{Field, Kind, Message};

#[derive(Debug)]
pub struct Group {
    pub role: Role,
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
    pub fn new(settings: Settings, role: Role, ssrc: u32) -> Self {
        Self {
            role,
            author: Author::new(ssrc, &settings),
            settings,
            roster: Roster::default(),
            queue: Queue::default(),
            talkers: Talkers::default(),
            announcer: Announcer::default(),
            streams: Streams::default(),
            conversation: Conversation::default(),
            initiator: Initiator::default(),
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings.broadcast != self.settings.broadcast {
            self.initiator = Initiator::default();
            for talker in self.talkers.iter() {
                self.initiator.on_burst_began(talker.path(), &self.roster);
            }
        }
        if settings.preempt_priority != self.settings.preempt_priority {
            let talking = self.talkers.iter_mut().map(|talker| &mut talker.request);
            for request in talking.chain(self.queue.iter_mut()) {
                if let Ok(profile) = self.roster.profile(request.path.participant) {
                    request.judge(profile, &settings);
                }
            }
        }
        self.author = Author::new(self.author.ssrc, &settings);
        self.settings = settings;
        self.roster.version += 1;
    }

    /// Whether the call keeps to the letter of clause 6.5 at present.
    pub fn is_strict(&self) -> bool {
        self.settings.strict && self.role == Role::NonControlling
    }

    /// The reason for a message that a server sends by the standard, and a relay on its own account.
    pub fn as_relay(&self, reason: Reason) -> Option<Reason> {
        (self.role == Role::NonControlling).then_some(reason)
    }

    /// The request that a Floor Request makes.
    pub fn request(&self, path: Path, message: Message, now: Instant) -> Result<Request, Discard> {
        let profile = self.roster.profile(path.participant)?;
        let mut request = Request::new(path, profile, &self.settings, message, now);
        // A user behind a relay is not announced under the name of another of our participants.
        if let Some(user) = &request.user
            && user != profile.names.user()
            && self
                .roster
                .iter()
                .any(|(_, other)| other.names.user() == user)
        {
            request.user = None;
        }
        Ok(request)
    }

    /// Finds a request its room, if need be by denying a routine one. Returns the request, unless it
    /// had to be denied itself.
    pub fn admit(
        &mut self,
        request: Request,
        has_to_wait: bool,
        step: &mut Step,
    ) -> Option<Request> {
        let path = &request.path;
        if self
            .roster
            .is(path.participant, |profile| profile.receive_only)
        {
            self.deny(request, deny::RECEIVE_ONLY, step);
            return None;
        }
        if self.queue.get(path).is_some() || self.talkers.active(path).is_some() {
            return Some(request);
        }
        let max_listed = has_to_wait.then_some(self.settings.max_queue.into());
        match self.queue.room_for(&request, max_listed) {
            Room::Enough => {}
            Room::InPlaceOf(least) => {
                let displaced = self.queue.remove(&least)?;
                self.deny(displaced, deny::QUEUE_FULL, step);
            }
            Room::None => {
                self.deny(request, deny::QUEUE_FULL, step);
                return None;
            }
        }
        Some(request)
    }

    /// Denies a request on the call's own decision.
    pub fn deny(&mut self, request: Request, cause: u16, step: &mut Step) {
        self.queue.remove(&request.path);
        let deny = self.author.with_cause(Kind::FloorDeny, cause);
        step.answer(&request.path, deny, self.as_relay(Reason::Refused));
        step.mark(&request, Turn::Denied(cause));
        self.on_denied(request, cause, Decider::Call, step);
    }

    /// Tells a radio that its request is over, although nobody has refused it. A queued one would
    /// otherwise wait for ever.
    pub fn dismiss(&mut self, mut request: Request, is_taken: bool, step: &mut Step) {
        let cause = if is_taken {
            deny::ANOTHER_HAS_PERMISSION
        } else {
            OTHER_REASON
        };
        let deny = self.author.with_cause(Kind::FloorDeny, cause);
        step.answer(&request.path, deny, Some(Reason::Dismissed));
        request.clock = AccessClock::Stopped;
        self.on_denied(request, cause, Decider::Call, step);
    }

    /// Notes that a Floor Deny has gone to this request's user.
    pub fn on_denied(&mut self, mut request: Request, cause: u16, by: Decider, step: &mut Step) {
        request.clock.stop(Outcome::Denied, by, step);
        let participant = request.name;
        step.notes.push(Note::Decision(
            Event::FloorDenied { participant, cause },
            by,
        ));
        if request.needs_briefing {
            self.brief(&request.path, Reason::Briefing, step);
        }
    }

    /// Takes out the request of a user who has let go.
    pub fn withdraw(&mut self, path: &Path, step: &mut Step) -> Option<Request> {
        let request = self.queue.remove(path)?;
        step.mark(&request, Turn::Closed(Ending::Released));
        Some(request)
    }

    pub fn acknowledge(
        &self,
        path: &Path,
        message: &Message,
        reason: Option<Reason>,
        step: &mut Step,
    ) {
        if let Some(ack) = self.author.ack_for(message, self.role) {
            step.answer(path, ack, reason);
        }
    }

    pub fn begin_permission(&mut self, mut talker: Talker, step: &mut Step) {
        let by = match self.role {
            Role::Controlling => Decider::Call,
            Role::NonControlling => Decider::Controller,
        };
        talker.request.clock.stop(Outcome::Granted, by, step);
        talker.request.needs_briefing = false;
        let participant = talker.request.name.clone();
        step.notes
            .push(Note::Decision(Event::FloorGranted { participant }, by));
        self.roster
            .release_expected
            .remove(&talker.path().participant);
        self.add_talker(talker, step);
    }

    /// Adds one whose grant has been reported, here or before a restart.
    pub fn add_talker(&mut self, talker: Talker, step: &mut Step) {
        self.streams.on_burst_began(&talker.request);
        if self.settings.broadcast && !talker.request.is_upgrade {
            self.initiator.on_burst_began(talker.path(), &self.roster);
        }
        if !talker.has_released() {
            step.mark(&talker.request, Turn::Granted);
            if talker.began.is_some() {
                step.mark(&talker.request, Turn::Spoke);
            }
            if let Some(cause) = talker.revoked_for() {
                step.mark(&talker.request, Turn::Revoked(cause));
            }
        }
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
        self.roster
            .send_no_revoke_until(path.participant, step.now + TRAILING_SPEECH);
        self.streams.on_burst_ended(&talker.request, step.now);
        let is_silent = step.now >= talker.heard + talker.longest_pause(&self.settings.timers);
        let ending = if is_silent {
            Ending::Silence
        } else {
            Ending::FloorMoved
        };
        step.mark(&talker.request, Turn::Stopped(ending));
        let participant = talker.request.name.clone();
        step.report(Event::TalkerStopped { participant });
        if talker.is_asking && self.role == Role::NonControlling {
            step.mark(&talker.request, Turn::Asked);
            self.queue.store(talker.request.clone(), step.now);
        } else if talker.may_still_wait() && path.is_direct() && !self.is_strict() {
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
        let mut ended = Vec::new();
        while let Some(path) = self.talkers.find(&ends) {
            ended.extend(self.end_permission(&path, is_taken, step));
        }
        ended
    }

    /// The talker whose media this is, and its voice. `None` if its sender has no permission.
    pub fn on_media(
        &mut self,
        from: Reference,
        ssrc: u32,
        is_speech: bool,
        step: &mut Step,
    ) -> Option<(&Talker, Voice)> {
        if self.streams.has_ended(from, ssrc, step.now) && !self.talkers.expects(from, ssrc) {
            return None;
        }
        let talker = self.talkers.on_media(from, ssrc, is_speech, step)?;
        let voice = if talker.overriding {
            Voice::Overriding
        } else if self.announcer.overriding.is_some() {
            Voice::Overridden
        } else {
            Voice::Plain
        };
        if is_speech {
            self.announcer.confirm(voice, step.now);
        }
        Some((talker, voice))
    }

    /// Answers speech without permission (6.5.5.3.9, 6.3.5.3.8, 6.3.5.4.6).
    pub fn revoke_speech(&mut self, from: Reference, ssrc: u32, step: &mut Step) {
        let Ok(profile) = self.roster.profile(from) else {
            return;
        };
        let (participant, cause) = (profile.names.id().into(), revoke::NO_PERMISSION);
        let mut revoke = self.author.with_cause(Kind::FloorRevoke, cause);
        // A relay has to know which of its users is meant.
        if self.roster.relays.contains(&from) {
            revoke = revoke.with(Field::Ssrc(ssrc));
        }
        step.send(Leg::Participant(from), revoke, None);
        if self.roster.release_expected.insert(from) || !self.is_strict() {
            let revoked = Event::FloorRevoked { participant, cause };
            step.notes.push(Note::Decision(revoked, Decider::Call));
        }
    }

    pub fn audience(&mut self, reason: Option<Reason>) -> (&mut Announcer, Audience<'_>) {
        let audience = Audience {
            is_strict: self.is_strict(),
            roster: &self.roster,
            queue: &mut self.queue,
            talkers: &self.talkers,
            settings: &self.settings,
            conversation: &mut self.conversation,
            author: self.author,
            reason,
        };
        (&mut self.announcer, audience)
    }

    /// See [`Announcer::announce`].
    pub fn announce(
        &mut self,
        message: Message,
        except: &[Reference],
        reason: Option<Reason>,
        step: &mut Step,
    ) -> Message {
        let (announcer, mut audience) = self.audience(reason);
        announcer.announce(message, except, &mut audience, step)
    }

    /// Tells all that one of several talkers has stopped.
    pub fn announce_release(&mut self, release: &Message, step: &mut Step) {
        let (_, mut audience) = self.audience(None);
        audience.send(release, |_| true, &[], step);
    }

    /// Sends one user a Floor Taken or Floor Idle, unless that would make it give up its request.
    pub fn tell(&mut self, path: &Path, message: Message, reason: Option<Reason>, step: &mut Step) {
        let (announcer, mut audience) = self.audience(reason);
        if audience.admits(path, &message, step) {
            step.answer(path, announcer.number(message.with_ack(false)), reason);
        }
    }

    /// Tells one user how the floor stands, as far as the call knows. Clause 6.5 never does that.
    pub fn brief(&mut self, path: &Path, reason: Reason, step: &mut Step) {
        if let Ok(profile) = self.roster.profile(path.participant)
            && !self.is_strict()
        {
            for message in self.announcer.briefing(profile.hears) {
                self.tell(path, message, self.as_relay(reason), step);
            }
        }
    }

    /// The local legs that hear a voice.
    pub fn listeners(&self, voice: Voice) -> impl Iterator<Item = Leg> {
        let has_bearer = self.settings.bearer.carries_media;
        let by_unicast = self.roster.iter().filter(move |(reference, profile)| {
            let is_paused = self.roster.paused().contains(reference);
            voice.reaches(profile.hears) && !is_paused && !(has_bearer && profile.on_bearer)
        });
        let legs = by_unicast.map(|(reference, _)| Leg::Participant(reference));
        legs.chain(has_bearer.then_some(Leg::Bearer))
    }
}
