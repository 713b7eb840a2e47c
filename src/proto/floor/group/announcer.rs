//! Tells participants who talks, by Floor Taken and Floor Idle under the call's own sequence numbers.
//!
//! Who is told what on a dual floor is the same in 6.5.4.6, 6.5.4.8, 6.5.4.9 and 6.3.6, so it stands
//! here once.

use std::time::Instant;

use super::audience::Audience;
use super::author::Author;
use crate::floor::{Event, Hears, Reference, Speaker, Step, Voice};
use crate::wire::codes::{id, indicator};
use crate::wire::{Field, Kind, Message};

/// What the participants were last told.
#[derive(Debug, Default)]
pub struct Announcer {
    /// The last Floor Taken or Floor Idle without the dual floor bit, if the call knows it.
    pub current: Option<Announcement>,
    /// The Floor Taken of an overriding talker.
    pub overriding: Option<Announcement>,
    /// The last Message Sequence Number.
    pub sequence: u16,
}

#[derive(Clone, Debug)]
pub struct Announcement {
    pub message: Message,
    /// Empty for a Floor Idle.
    pub speakers: Vec<Speaker>,
    pub made: Instant,
    /// When speech or the controller last showed that it still holds.
    pub confirmed: Instant,
}

impl Announcement {
    pub fn of(message: &Message, now: Instant) -> Self {
        Self {
            message: message.clone(),
            speakers: Speaker::all_in(message),
            made: now,
            confirmed: now,
        }
    }
}

impl Announcer {
    /// The current Floor Taken, if the floor is taken.
    pub fn taken(&self) -> Option<&Announcement> {
        self.current
            .as_ref()
            .filter(|current| !current.speakers.is_empty())
    }

    /// Those who talk, apart from an overriding talker.
    pub fn speakers(&self) -> &[Speaker] {
        self.current
            .as_ref()
            .map_or(&[], |current| &current.speakers)
    }

    pub fn all_speakers(&self) -> impl Iterator<Item = &Speaker> {
        let announcements = self.current.iter().chain(&self.overriding);
        announcements.flat_map(|announced| &announced.speakers)
    }

    pub fn shows_a_talker(&self) -> bool {
        self.all_speakers().next().is_some()
    }

    /// Whether the participants have been told just this.
    pub fn has_said(&self, message: &Message) -> bool {
        let named = Speaker::all_in(message);
        let says_the_same = |known: &Announcement| {
            let mut pairs = known.speakers.iter().zip(&named);
            known.speakers.len() == named.len()
                && pairs
                    .all(|(old, new)| old == new || (old.user == new.user && old.is_same_as(new)))
        };
        if is_dual(message) {
            self.overriding
                .as_ref()
                .map_or(named.is_empty(), says_the_same)
        } else {
            self.current.as_ref().is_some_and(says_the_same) && !self.is_promotion(message)
        }
    }

    /// How a stream from the controller stands to the dual floor (6.5.4.12).
    pub fn voice_of(&self, ssrc: u32) -> Voice {
        let overriding = self
            .overriding
            .as_ref()
            .and_then(|announced| announced.speakers.first());
        match overriding.and_then(|speaker| speaker.ssrc) {
            None => Voice::Plain,
            Some(overriding) if overriding == ssrc => Voice::Overriding,
            Some(_) => Voice::Overridden,
        }
    }

    /// Notes that what was announced about this voice still holds.
    pub fn confirm(&mut self, voice: Voice, now: Instant) {
        if let Some(current) = &mut self.current
            && voice != Voice::Overriding
        {
            current.confirmed = now;
        }
        if let Some(overriding) = &mut self.overriding
            && voice != Voice::Overridden
        {
            overriding.confirmed = now;
        }
    }

    /// Gives a Floor Taken or Floor Idle the next Message Sequence Number.
    pub fn number(&mut self, message: Message) -> Message {
        self.sequence = self.sequence.wrapping_add(1);
        message.set(Field::MessageSequenceNumber(self.sequence))
    }

    /// Takes note of a Floor Taken or Floor Idle without telling anyone.
    pub fn record(&mut self, message: &Message, now: Instant) {
        if self.is_promotion(message) {
            self.overriding = None;
        }
        match (is_dual(message), message.kind()) {
            (true, Kind::FloorIdle) => self.overriding = None,
            (true, _) => self.overriding = Some(Announcement::of(message, now)),
            (false, _) => self.current = Some(Announcement::of(message, now)),
        }
    }

    /// A Floor Taken that names the overriding talker without the dual floor bit makes that an
    /// ordinary talker.
    fn is_promotion(&self, message: &Message) -> bool {
        let Some(overriding) = &self.overriding else {
            return false;
        };
        let is_overriding =
            |named: &Speaker| overriding.speakers.iter().any(|it| it.is_same_as(named));
        !is_dual(message) && Speaker::all_in(message).iter().any(is_overriding)
    }

    /// Sends a Floor Taken or Floor Idle to all who hear its talker, except to those in `except`.
    /// Returns it as it was numbered.
    pub fn announce(
        &mut self,
        message: Message,
        except: &[Reference],
        to: &mut Audience,
        step: &mut Step,
    ) -> Message {
        let (is_dual, is_taken) = (is_dual(&message), message.kind() == Kind::FloorTaken);
        let was_overridden = self.overriding.is_some();
        let was_idle = self.current.is_some() && self.taken().is_none();
        let message = message.with_ack(false);
        self.record(&message, step.now);

        // Those who hear only an override lose the first talker when it starts.
        let has_first_talker = !was_overridden && self.taken().is_some();
        if is_dual && is_taken && (has_first_talker || to.is_strict) {
            let bits = message.number(id::FLOOR_INDICATOR).unwrap_or_default();
            let bits = Field::FloorIndicator(bits & !indicator::DUAL_FLOOR);
            self.tell_override_only(to.author.floor_idle().set(bits), except, to, step);
        }
        let voice = if is_dual {
            Voice::Overriding
        } else if is_taken && self.overriding.is_some() {
            Voice::Overridden
        } else {
            Voice::Plain
        };
        let message = self.number(message);
        to.send(&message, |hears| voice.reaches(hears), except, step);
        // They hear the first talker again when it ends, although clause 6.5 does not tell them so.
        if let Some(first) = self.taken()
            && is_dual
            && !is_taken
            && was_overridden
            && !to.is_strict
        {
            self.tell_override_only(first.message.clone(), except, to, step);
        }

        if !self.shows_a_talker() {
            if was_overridden || !(was_idle || is_dual) {
                step.report(Event::FloorIdle);
            }
        } else if is_taken || was_overridden {
            let users = self
                .all_speakers()
                .filter_map(|speaker| speaker.user.clone());
            step.report(Event::FloorTaken {
                users: users.collect(),
            });
        }
        message
    }

    /// Talkers are left out, since either message would end their permission.
    fn tell_override_only(
        &mut self,
        message: Message,
        except: &[Reference],
        to: &mut Audience,
        step: &mut Step,
    ) {
        if to
            .roster
            .iter()
            .any(|(_, profile)| profile.hears == Hears::Overriding)
        {
            let mut except = except.to_vec();
            except.extend(to.talkers.iter().map(|talker| talker.path().participant));
            let message = self.number(message);
            to.send(&message, |hears| hears == Hears::Overriding, &except, step);
        }
    }

    /// Takes those whom a Floor Release Multi Talker names off the current Floor Taken.
    pub fn record_release(&mut self, release: &Message, author: Author) {
        let Some(current) = &mut self.current else {
            return;
        };
        let (gone, before) = (Speaker::all_in(release), current.speakers.len());
        current
            .speakers
            .retain(|speaker| !gone.iter().any(|other| other.is_same_as(speaker)));
        if current.speakers.len() == before {
            return;
        }
        if current.speakers.is_empty() {
            self.current = None;
        } else {
            let bits = current.message.number(id::FLOOR_INDICATOR);
            current.message = author.floor_taken_by(&current.speakers, bits);
        }
    }

    /// What tells a participant how the floor stands: a Floor Taken for each voice that it hears, or
    /// the Floor Idle.
    pub fn briefing(&self, hears: Hears) -> Vec<Message> {
        let announcements = match (&self.overriding, hears) {
            (None, _) | (_, Hears::Overridden) => [self.current.as_ref(), None],
            (Some(overriding), Hears::Overriding) => [None, Some(overriding)],
            (Some(overriding), Hears::Both) => [self.taken(), Some(overriding)],
        };
        let known = announcements.into_iter().flatten();
        known.map(|announced| announced.message.clone()).collect()
    }
}

pub fn is_dual(message: &Message) -> bool {
    message.indicates(indicator::DUAL_FLOOR)
}

/// Whether a message is about a floor that has one talker at a time.
pub fn is_plain(message: &Message) -> bool {
    !message.indicates(indicator::DUAL_FLOOR | indicator::MULTI_TALKER)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::scene::{naming, ssrc};

    #[test]
    fn a_briefing_names_each_talker_that_is_heard_until_the_overriding_one_is_promoted() {
        let taken = |name| Message::new(Kind::FloorTaken, 1).with_all(naming(name));
        let dual = taken("zed").with(Field::FloorIndicator(indicator::DUAL_FLOOR));
        let mut announcer = Announcer::default();
        announcer.record(&taken("alice"), Instant::now());
        announcer.record(&dual, Instant::now());
        assert_eq!(
            announcer.briefing(Hears::Both),
            [taken("alice"), dual.clone()]
        );
        assert_eq!(announcer.briefing(Hears::Overridden), [taken("alice")]);
        assert!(announcer.has_said(&dual));
        assert_eq!(announcer.briefing(Hears::Overriding), [dual]);
        assert_eq!(announcer.voice_of(ssrc("zed")), Voice::Overriding);

        announcer.record(&taken("zed"), Instant::now());
        assert_eq!(announcer.briefing(Hears::Overridden), [taken("zed")]);
        assert_eq!(announcer.voice_of(ssrc("zed")), Voice::Plain);
    }
}
