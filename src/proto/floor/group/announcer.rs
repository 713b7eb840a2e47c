//! Telling participants who talks: Floor Taken and Floor Idle, under the call's own sequence numbers.
//!
//! Who is told what on a dual floor is the same in 6.5.4.6, 6.5.4.8, 6.5.4.9 and 6.3.6, so it stands here once.

use std::time::Instant;

use crate::floor::group::audience::Audience;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::floor::{Event, Hears, Reference, Step, Voice};
use crate::wire::codes::{id, indicator};
use crate::wire::{Field, Kind, Message};

/// What the participants were last told.
#[derive(Debug, Default)]
pub struct Announcer {
    /// The last Floor Taken or Floor Idle without the dual floor bit, if the call knows it.
    current: Option<Announcement>,
    /// The Floor Taken of an overriding talker.
    overriding: Option<Announcement>,
    sequence: u16,
}

#[derive(Clone, Debug)]
pub struct Announcement {
    pub message: Message,
    /// Empty for a Floor Idle.
    pub speakers: Vec<Speaker>,
    pub made: Instant,
    /// When it was made, or last borne out by speech.
    pub borne_out: Instant,
}

impl Announcement {
    fn of(message: &Message, now: Instant) -> Self {
        Self {
            message: message.clone(),
            speakers: Speaker::talking_in(message),
            made: now,
            borne_out: now,
        }
    }
}

impl Announcer {
    pub fn restored(
        current: Option<&Message>,
        overriding: Option<&Message>,
        sequence: u16,
        now: Instant,
    ) -> Self {
        let of = |message| Announcement::of(message, now);
        Self {
            current: current.map(of),
            overriding: overriding.map(of),
            sequence,
        }
    }

    pub fn current(&self) -> Option<&Announcement> {
        self.current.as_ref()
    }

    /// The current Floor Taken, if the floor is taken.
    pub fn taken(&self) -> Option<&Announcement> {
        self.current()
            .filter(|current| !current.speakers.is_empty())
    }

    pub fn overriding(&self) -> Option<&Announcement> {
        self.overriding.as_ref()
    }

    /// Those who talk, apart from an overriding talker.
    pub fn speakers(&self) -> &[Speaker] {
        self.current().map_or(&[], |current| &current.speakers)
    }

    pub fn all_speakers(&self) -> impl Iterator<Item = &Speaker> {
        self.current
            .iter()
            .chain(&self.overriding)
            .flat_map(|announced| &announced.speakers)
    }

    pub fn sequence(&self) -> u16 {
        self.sequence
    }

    /// Whether the participants have been told just this.
    pub fn has_said(&self, message: &Message) -> bool {
        let named = Speaker::talking_in(message);
        let is_same = |known: &Announcement| {
            let is_alike =
                |(this, that): (&Speaker, &Speaker)| this == that || this.is_same_as(that);
            known.speakers.len() == named.len() && known.speakers.iter().zip(&named).all(is_alike)
        };
        match is_dual(message) {
            true => self.overriding().map_or(named.is_empty(), is_same),
            false => self.current().is_some_and(is_same) && !self.is_promotion(message),
        }
    }

    /// How a remote stream stands to the dual floor (6.5.4.12).
    pub fn voice_of(&self, ssrc: u32) -> Voice {
        match self
            .overriding()
            .and_then(|announced| announced.speakers.first()?.ssrc)
        {
            None => Voice::Plain,
            Some(overriding) if overriding == ssrc => Voice::Overriding,
            Some(_) => Voice::Overridden,
        }
    }

    /// Speech of this voice shows that the announcement about it still holds.
    pub fn bear_out(&mut self, voice: Voice, now: Instant) {
        let current = self
            .current
            .iter_mut()
            .filter(|_| voice != Voice::Overriding);
        let overriding = self
            .overriding
            .iter_mut()
            .filter(|_| voice != Voice::Overridden);
        current
            .chain(overriding)
            .for_each(|announced| announced.borne_out = now);
    }

    /// The controller has said again what the participants know.
    pub fn confirm(&mut self, message: &Message, now: Instant) {
        self.bear_out(
            if is_dual(message) {
                Voice::Overriding
            } else {
                Voice::Overridden
            },
            now,
        );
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

    /// The override is over, and the next announcement will do to say so.
    pub fn forget_override(&mut self) {
        self.overriding = None;
    }

    /// A Floor Taken without the dual floor bit that names the overriding talker makes that an ordinary one.
    fn is_promotion(&self, message: &Message) -> bool {
        let names = |overriding: &Speaker| {
            Speaker::talking_in(message)
                .iter()
                .any(|named| named.is_same_as(overriding))
        };
        !is_dual(message)
            && self
                .overriding()
                .is_some_and(|announced| announced.speakers.iter().any(names))
    }

    /// Sends a Floor Taken or Floor Idle to all who hear its talker, bar those in `except`. Returns it as numbered.
    pub fn announce(
        &mut self,
        message: Message,
        except: &[Reference],
        to: &mut Audience,
        step: &mut Step,
    ) -> Message {
        let (is_dual, message) = (is_dual(&message), message.with_ack(false));
        let (was_overridden, was_idle) = (
            self.overriding.is_some(),
            self.current.is_some() && self.taken().is_none(),
        );
        self.record(&message, step.now);
        let is_overridden = self.overriding.is_some();

        // Those who hear only an override lose the first talker when it starts, and get it back when it ends.
        let talkers = || to.talkers.iter().map(|talker| talker.path().participant);
        let others: Vec<Reference> = talkers()
            .chain(except.iter().copied())
            .filter(|_| is_dual)
            .collect();
        if is_overridden && !was_overridden && self.taken().is_some() {
            let bits =
                message.number(id::FLOOR_INDICATOR).unwrap_or_default() & !indicator::DUAL_FLOOR;
            self.tell_override_only(
                to.author.floor_idle().set(Field::FloorIndicator(bits)),
                &others,
                to,
                step,
            );
        }
        let voice = match (is_dual, is_overridden) {
            (true, _) => Voice::Overriding,
            (false, true) if message.kind() == Kind::FloorTaken => Voice::Overridden,
            (false, _) => Voice::Plain,
        };
        let message = self.number(message);
        to.send(&message, |hears| voice.reaches(hears), except, step);
        if let Some(first) = self
            .taken()
            .filter(|_| is_dual && was_overridden && !is_overridden)
        {
            self.tell_override_only(first.message.clone(), &others, to, step);
        }

        let users = || {
            self.all_speakers()
                .filter_map(|speaker| speaker.user.clone())
                .collect()
        };
        match self.all_speakers().next() {
            Some(_) if message.kind() == Kind::FloorTaken || was_overridden => {
                step.report(Event::FloorTaken { users: users() })
            }
            None if was_overridden || !(was_idle || is_dual) => step.report(Event::FloorIdle),
            _ => {}
        }
        message
    }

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
            to.send(
                &self.number(message),
                |hears| hears == Hears::Overriding,
                except,
                step,
            );
        }
    }

    /// Takes those whom a Floor Release Multi Talker names off the current Floor Taken, which `taken` builds anew.
    pub fn record_release(
        &mut self,
        release: &Message,
        taken: impl FnOnce(&[Speaker], Option<u16>) -> Message,
    ) {
        let (gone, Some(current)) = (Speaker::all_in(release), &mut self.current) else {
            return;
        };
        let before = current.speakers.len();
        current
            .speakers
            .retain(|speaker| !gone.iter().any(|other| other.is_same_as(speaker)));
        if current.speakers.is_empty() && before > 0 {
            self.current = None;
        } else if current.speakers.len() < before {
            current.message = taken(
                &current.speakers,
                current.message.number(id::FLOOR_INDICATOR),
            );
        }
    }

    /// What a participant who hears this is told about the floor: each talker that it hears, or that it is idle.
    pub fn briefing(&self, hears: Hears) -> Vec<Message> {
        let overriding = self.overriding().filter(|_| hears != Hears::Overridden);
        let current = if overriding.is_none() {
            self.current()
        } else {
            self.taken().filter(|_| hears == Hears::Both)
        };
        current
            .into_iter()
            .chain(overriding)
            .map(|announced| announced.message.clone())
            .collect()
    }

    /// Sends one path a Floor Taken or Floor Idle.
    pub fn tell(&mut self, path: &Path, message: Message, to: &mut Audience, step: &mut Step) {
        if to.admits(path, &message, step) {
            step.answer(path, self.number(message.with_ack(false)));
        }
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
        let mut announcer =
            Announcer::restored(Some(&taken("alice")), Some(&dual), 0, Instant::now());
        let briefings = [Hears::Both, Hears::Overriding, Hears::Overridden]
            .map(|hears| announcer.briefing(hears));
        assert_eq!(
            briefings,
            [
                vec![taken("alice"), dual.clone()],
                vec![dual.clone()],
                vec![taken("alice")]
            ]
        );
        assert!(announcer.has_said(&dual) && announcer.voice_of(ssrc("zed")) == Voice::Overriding);

        announcer.record(&taken("zed"), Instant::now());
        assert_eq!(
            (
                announcer.briefing(Hears::Overridden),
                announcer.voice_of(ssrc("zed"))
            ),
            (vec![taken("zed")], Voice::Plain)
        );
    }
}
