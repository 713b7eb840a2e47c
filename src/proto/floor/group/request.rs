//! A floor request, from the press to the end of its burst.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::author::Author;
use crate::floor::path::Path;
use crate::floor::{Decider, Event, Note, Outcome, Profile, Reason, Settings, Speaker, Step, Turn};
use crate::wire::codes::{id, indicator, position};
use crate::wire::{Field, Message};

/// A radio that has had no answer gives up in silence. It surely has by this long after its press,
/// and after its last repeat.
const LAPSE_AFTER_PRESS: Duration = Duration::from_secs(6);
const LAPSE_AFTER_REPEAT: Duration = Duration::from_secs(3);
/// A radio with short timers may have given up this long after its press.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// TS 22.179 asks that 95% of requests are answered within this.
const ACCESS_LIMIT: Duration = Duration::from_millis(300);

/// The Queue Info: a position and a priority.
pub type Place = (u8, u8);

#[derive(Clone, Debug)]
pub struct Request {
    pub path: Path,
    /// The participant's name.
    pub name: Arc<str>,
    /// The Floor Request, as the participant sent it.
    pub message: Message,
    /// Who asks. A user behind another relay is known by its request's User ID or not at all.
    pub user: Option<String>,
    pub alias: Option<String>,
    pub privacy: bool,
    /// The SSRC that its speech is expected to have.
    pub ssrc: Option<u32>,
    /// The effective priority.
    pub priority: u8,
    /// It came with an upgrade of the call, and so outranks even other emergencies.
    pub is_upgrade: bool,
    /// See [`Settings::is_emergency`].
    pub is_emergency: bool,
    pub can_queue: bool,
    /// It has an entry in the queue. A Floor Idle empties the passive queue and leaves its requests
    /// open, because the two may have crossed on the wire.
    pub is_listed: bool,
    /// Its user has not been told how the floor stands, and has to be when the request ends.
    pub needs_briefing: bool,
    /// It was waiting in a broadcast that release 0.1 stored. That release queued anybody, and the
    /// request keeps its place.
    pub is_admitted: bool,
    pub clock: AccessClock,
    radio: RadioState,
}

/// What the user knows. These are the radio's own states (6.2.4.4, 6.2.4.9).
#[derive(Clone, Copy, Debug)]
enum RadioState {
    Pending {
        pressed: Instant,
        repeated: Instant,
    },
    /// If it `has_asked` since it was told its place, it is told even an unchanged one.
    Queued {
        place: Place,
        told: Instant,
        has_asked: bool,
    },
}

/// Measures the time until whoever decides about a request first answers it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessClock {
    Running {
        since: Instant,
        is_late: bool,
    },
    /// The request waits here for its turn, so the controller cannot be blamed for the time.
    Paused,
    Stopped,
}

impl AccessClock {
    pub fn start(now: Instant) -> Self {
        Self::Running {
            since: now,
            is_late: false,
        }
    }

    /// Reports, once, that the time for an answer has run out.
    pub fn report_if_late(&mut self, step: &mut Step) {
        if let Self::Running { since, is_late } = self
            && !*is_late
            && step.is_due(*since + ACCESS_LIMIT)
        {
            *is_late = true;
            step.notes.push(Note::Unanswered);
        }
    }

    pub fn stop(&mut self, outcome: Outcome, by: Decider, step: &mut Step) {
        self.report_if_late(step);
        if let Self::Running { since: asked, .. } = *self {
            step.notes.push(Note::Answered { asked, outcome, by });
        }
        *self = Self::Stopped;
    }
}

impl Request {
    pub fn new(
        path: Path,
        profile: &Profile,
        settings: &Settings,
        message: Message,
        now: Instant,
    ) -> Self {
        let mut user = message.uri(id::USER_ID);
        let mut alias = message.uri(id::FUNCTIONAL_ALIAS);
        let mut ssrc = message.named_ssrc().unwrap_or(message.ssrc());
        if path.is_direct() {
            user = Some(profile.names.user().into());
            alias = alias.or_else(|| profile.names.alias().map(String::from));
            ssrc = profile.media_ssrc.unwrap_or(ssrc);
        }
        let can_queue = match message.track_info() {
            Some(track_info) => track_info.queueing_capability == 1,
            None => profile.queueing,
        };
        let mut request = Self {
            path,
            name: profile.names.id().into(),
            message,
            user,
            alias,
            privacy: profile.privacy,
            ssrc: Some(ssrc),
            priority: 0,
            is_upgrade: false,
            is_emergency: false,
            can_queue,
            is_listed: false,
            needs_briefing: false,
            is_admitted: false,
            clock: AccessClock::start(now),
            radio: RadioState::Pending {
                pressed: now,
                repeated: now,
            },
        };
        request.judge(profile, settings);
        request
    }

    /// Settles its effective priority, and whether it is an emergency.
    pub fn judge(&mut self, profile: &Profile, settings: &Settings) {
        self.priority = self.message.priority().min(profile.max_priority);
        self.is_emergency = self.is_upgrade || settings.is_emergency(self.priority, &self.message);
        if self.is_upgrade || !self.is_emergency {
            self.priority = self.priority.min(profile.negotiated_priority);
        }
    }

    /// For a request that was not made just now, but found in a snapshot or at the controller.
    pub fn recall(&mut self, place: Option<Place>, now: Instant) {
        self.clock = AccessClock::Stopped;
        if let Some(place) = place {
            self.radio = RadioState::Queued {
                place,
                told: now,
                has_asked: false,
            };
        }
    }

    /// The user asks again, perhaps at another priority. It is still the same request.
    pub fn repeat(&mut self, again: Self, now: Instant) {
        match &mut self.radio {
            RadioState::Pending { repeated, .. } => *repeated = now,
            RadioState::Queued { has_asked, .. } => *has_asked = true,
        }
        *self = Self {
            is_upgrade: self.is_upgrade || again.is_upgrade,
            is_emergency: self.is_upgrade || again.is_emergency,
            is_listed: self.is_listed,
            needs_briefing: self.needs_briefing,
            is_admitted: self.is_admitted,
            clock: self.clock,
            radio: self.radio,
            ..again
        };
    }

    /// The higher its rank, the sooner a request is served.
    pub fn rank(&self) -> (bool, bool, u8) {
        (self.is_upgrade, self.is_emergency, self.priority)
    }

    /// The bits of the Floor Indicator that say what type of call its user takes this for.
    pub fn claimed_type(&self, settings: &Settings) -> u16 {
        let claimed = self.message.number(id::FLOOR_INDICATOR).unwrap_or(0) & indicator::CALL_TYPE;
        if self.is_upgrade {
            claimed | settings.upgrade_bit()
        } else {
            claimed
        }
    }

    /// The place that its user was last told.
    pub fn place(&self) -> Option<Place> {
        match self.radio {
            RadioState::Queued { place, .. } => Some(place),
            RadioState::Pending { .. } => None,
        }
    }

    pub fn place_told_at(&self) -> Option<Instant> {
        match self.radio {
            RadioState::Queued { told, .. } => Some(told),
            RadioState::Pending { .. } => None,
        }
    }

    /// Whether the user has been told this place, and has not asked since.
    pub fn knows(&self, current: Place) -> bool {
        matches!(self.radio, RadioState::Queued { place, has_asked: false, .. } if place == current)
    }

    /// Notes that the user asks for its place. Says whether its last question is still unanswered.
    pub fn on_position_request(&mut self) -> bool {
        match &mut self.radio {
            RadioState::Queued { has_asked, .. } => std::mem::replace(has_asked, true),
            RadioState::Pending { .. } => false,
        }
    }

    /// Notes that the request has a place in the queue of whoever decides about it.
    pub fn on_queued(&mut self, by: Decider, step: &mut Step) {
        self.is_listed = true;
        if self.clock != AccessClock::Stopped {
            self.clock.stop(Outcome::Queued, by, step);
            step.mark(self, Turn::Queued);
        }
    }

    /// Notes that the user is being told its place.
    pub fn on_told(&mut self, place: Place, step: &mut Step) {
        if self.place() != Some(place) {
            let participant = self.name.clone();
            step.report(Event::RequestQueued {
                participant,
                position: place.0,
            });
        }
        self.radio = RadioState::Queued {
            place,
            told: step.now,
            has_asked: false,
        };
    }

    /// Notes that the user is being sent a Floor Idle, at which a queued radio gives up (6.2.4.9.8).
    pub fn on_idle(&mut self) {
        if let RadioState::Queued { told, .. } = self.radio {
            self.radio = RadioState::Pending {
                pressed: told,
                repeated: told,
            };
        }
    }

    /// Tells the user its place, in a message of our own.
    pub fn tell(&mut self, place: Place, author: Author, reason: Option<Reason>, step: &mut Step) {
        step.answer(&self.path, author.position_info(place), reason);
        self.on_told(place, step);
    }

    /// Keeps the radio from giving up, with its last place or else with position 255.
    pub fn keep_waiting(&mut self, author: Author, step: &mut Step) {
        let place = self.place().unwrap_or((position::WITHHELD, self.priority));
        if self.can_queue && !self.knows(place) {
            self.tell(place, author, Some(Reason::KeepWaiting), step);
        }
    }

    pub fn may_have_given_up_by(&self, time: Instant) -> bool {
        matches!(self.radio, RadioState::Pending { pressed, .. } if time >= pressed + LEAST_PATIENCE)
    }

    /// Whether its radio has surely given up. One that has been told a position waits for ever.
    pub fn has_lapsed(&self, step: &mut Step) -> bool {
        let RadioState::Pending { pressed, repeated } = self.radio else {
            return false;
        };
        step.is_due((pressed + LAPSE_AFTER_PRESS).max(repeated + LAPSE_AFTER_REPEAT))
    }

    /// What listeners may know about its user.
    pub fn speaker(&self) -> Speaker {
        let mut speaker = Speaker {
            ssrc: self.ssrc,
            ..Speaker::default()
        };
        if !self.privacy {
            speaker.user = self.user.clone();
            speaker.alias = self.alias.clone();
            if let Some(Field::Location(location)) = self.message.field(id::LOCATION) {
                speaker.location = location;
            }
        }
        speaker
    }

    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        let (user, ssrc) = (self.user.as_deref(), self.ssrc);
        speakers.iter().any(|speaker| speaker.is(user, ssrc))
    }
}
