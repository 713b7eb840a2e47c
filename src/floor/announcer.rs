//! Telling participants who talks: Floor Taken and Floor Idle, under the call's own sequence numbers.

use std::time::Instant;

use super::path::Path;
use super::roster::Participant;
use super::speaker::{Speaker, describe};
use super::{Call, Event, Hears, Leg, Reference, Step};
use crate::wire::codes::{id, indicator};
use crate::wire::{Field, Kind, Message};

/// What the participants were last told.
#[derive(Debug)]
pub struct Board {
    /// The current Floor Taken or Floor Idle, if the call knows it.
    pub current: Option<Announcement>,
    /// The Floor Taken of an overriding talker.
    pub overriding: Option<Announcement>,
    pub announced: Instant,
    /// The last speech.
    pub heard: Instant,
    pub sequence: u16,
}

#[derive(Debug)]
pub struct Announcement {
    pub message: Message,
    /// Empty for a Floor Idle.
    pub speakers: Vec<Speaker>,
}

impl Announcement {
    pub fn of(message: &Message) -> Self {
        let speakers = if message.kind() == Kind::FloorIdle { Vec::new() } else { Speaker::all_in(message) };
        Self { message: message.clone(), speakers }
    }
}

impl Board {
    pub fn new(now: Instant) -> Self {
        Self { current: None, overriding: None, announced: now, heard: now, sequence: 0 }
    }

    /// Those who talk, apart from an overriding talker.
    pub fn speakers(&self) -> &[Speaker] {
        self.current.as_ref().map_or(&[], |current| &current.speakers)
    }

    pub fn overriding_speaker(&self) -> Option<&Speaker> {
        self.overriding.as_ref()?.speakers.first()
    }

    pub fn all_speakers(&self) -> impl Iterator<Item = &Speaker> {
        self.speakers().iter().chain(self.overriding_speaker())
    }

    /// Gives a Floor Taken or Floor Idle the next Message Sequence Number.
    pub fn number(&mut self, message: Message) -> Message {
        self.sequence = self.sequence.wrapping_add(1);
        message.set(Field::MessageSequenceNumber(self.sequence))
    }

    /// Takes note of a Floor Taken or Floor Idle. One without the dual floor bit ends any override.
    pub fn record(&mut self, message: &Message, now: Instant) {
        self.announced = now;
        match (message.indicates(indicator::DUAL_FLOOR), message.kind()) {
            (true, Kind::FloorIdle) => self.overriding = None,
            (true, _) => self.overriding = Some(Announcement::of(message)),
            (false, _) => (self.current, self.overriding) = (Some(Announcement::of(message)), None),
        }
    }
}

impl Call {
    pub(super) fn floor_taken(&self, speakers: &[Speaker], bits: Option<u16>) -> Message {
        describe(self.build(Kind::FloorTaken), speakers, !self.settings.broadcast, bits)
    }

    /// Hands a Floor Taken or Floor Idle to all who are to hear it, bar those in `except`. Returns it as numbered.
    pub(super) fn announce(&mut self, message: Message, except: &[Reference], step: &mut Step) -> Message {
        let is_dual = message.indicates(indicator::DUAL_FLOOR);
        let is_taken = message.kind() == Kind::FloorTaken;
        let was_overridden = self.board.overriding.is_some();
        let was_idle = self.board.current.is_some() && self.board.all_speakers().next().is_none();
        self.board.record(&message, step.now);

        if is_dual && is_taken && !was_overridden && !self.board.speakers().is_empty() {
            self.tell_those_who_hear_only_the_override(self.build(Kind::FloorIdle), except, step);
        }
        let message = self.board.number(message.with_ack(false));
        let hears_it = |participant: &Participant| !is_dual || participant.profile.hears != Hears::Overridden;
        self.send_to_all(&message, |reference, known| hears_it(known) && !except.contains(&reference), step);
        if let Some(first) = self.board.current.as_ref().filter(|_| is_dual && !is_taken && was_overridden) {
            self.tell_those_who_hear_only_the_override(first.message.clone(), &[], step);
        }

        if is_taken || (is_dual && was_overridden) {
            let users = self.board.all_speakers().filter_map(|speaker| speaker.user.clone()).collect();
            step.report(Event::FloorTaken { users });
        } else if !is_dual && !was_idle {
            step.report(Event::FloorIdle);
        }
        message
    }

    /// They lose the first talker when an override starts, and get it back when it ends (6.5.4.6).
    fn tell_those_who_hear_only_the_override(&mut self, message: Message, except: &[Reference], step: &mut Step) {
        let talks = |reference| self.talkers.iter().any(|talker| talker.claim.path.participant == reference);
        let listeners: Vec<Reference> = (self.participants.iter())
            .filter(|(_, known)| known.profile.hears == Hears::Overriding && !self.is_on_bearer(known))
            .map(|(&reference, _)| reference)
            .filter(|reference| !talks(*reference) && !except.contains(reference))
            .collect();
        if !listeners.is_empty() {
            let message = self.board.number(message.with_ack(false));
            listeners.into_iter().for_each(|listener| step.send(Leg::Participant(listener), message.clone()));
        }
    }

    /// Sends a message meant for all: one copy to the bearer, and one to each chosen participant that is not on it.
    pub(super) fn send_to_all(
        &self,
        message: &Message,
        chosen: impl Fn(Reference, &Participant) -> bool,
        step: &mut Step,
    ) {
        for (&reference, participant) in &self.participants {
            if !self.is_on_bearer(participant) && chosen(reference, participant) {
                step.send(Leg::Participant(reference), message.clone());
            }
        }
        if self.settings.bearer {
            step.send(Leg::Bearer, message.clone());
        }
    }

    pub(super) fn is_on_bearer(&self, participant: &Participant) -> bool {
        self.settings.bearer && participant.profile.on_bearer
    }

    /// Tells all that one of several talkers has stopped, and takes it off the board.
    pub(super) fn announce_release(&mut self, release: Message, step: &mut Step) {
        self.send_to_all(&release, |_, _| true, step);
        let gone = Speaker::all_in(&release);
        let Some(current) = &self.board.current else { return };
        let stays = |speaker: &&Speaker| !gone.iter().any(|other| other.is_same_as(speaker));
        let staying: Vec<Speaker> = current.speakers.iter().filter(stays).cloned().collect();
        if staying.len() < current.speakers.len() {
            let taken = self.floor_taken(&staying, current.message.number(id::FLOOR_INDICATOR));
            self.board.current = (!staying.is_empty()).then(|| Announcement::of(&taken));
        }
    }

    /// Tells a late joiner about each talker that it hears, or that the floor is idle.
    pub fn brief(&mut self, joiner: Reference, step: &mut Step) {
        let path = Path::direct(joiner);
        if self.board.overriding.is_some() && self.hears(joiner) == Hears::Both {
            self.tell(&path, self.board.current.as_ref().map(|first| first.message.clone()), step);
        }
        self.tell_current(&path, step);
    }

    /// Answers one path with the current Floor Taken or Floor Idle, if the call knows it.
    ///
    /// During an override that is the overriding talker's Floor Taken alone, because one without the dual floor bit
    /// would tell a relay that the override is over.
    pub(super) fn tell_current(&mut self, path: &Path, step: &mut Step) {
        let overriding = self.board.overriding.as_ref().filter(|_| self.hears(path.participant) != Hears::Overridden);
        self.tell(path, overriding.or(self.board.current.as_ref()).map(|known| known.message.clone()), step);
    }

    pub(super) fn tell(&mut self, path: &Path, message: Option<Message>, step: &mut Step) {
        if let Some(message) = message {
            step.answer(path, self.board.number(message.with_ack(false)));
        }
    }

    pub(super) fn hears(&self, participant: Reference) -> Hears {
        self.participants.get(&participant).map(|known| known.profile.hears).unwrap_or_default()
    }
}
