//! A floor request, from the press to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::floor::group::author::Author;
use crate::floor::path::Path;
use crate::floor::speaker::Speaker;
use crate::floor::stage::Stage;
use crate::floor::{Event, Note, Outcome, Profile, Settings, Step, Turn};
use crate::wire::codes::{id, indicator, position};
use crate::wire::{Field, Message};

/// A radio that has had no answer gives up in silence. This long after its press, and after its last repeat, it has.
const LAPSE_AFTER_PRESS: Duration = Duration::from_secs(6);
const LAPSE_AFTER_REPEAT: Duration = Duration::from_secs(3);
/// A hasty one may have by then.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// TS 22.179 asks that 95% of requests are answered within this.
const ACCESS_LIMIT: Duration = Duration::from_millis(300);

/// The Queue Info: a position and a priority.
pub type Place = (u8, u8);

/// A request that comes with an SDP offer (6.3.5.2.2, 6.3.5.3.9, 6.3.5.4.8).
#[derive(Clone, Copy, Debug)]
pub struct Implicit {
    pub ssrc: u32,
    /// As negotiated, if the offer named one.
    pub priority: Option<u8>,
    pub is_upgrade: bool,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub path: Path,
    /// The participant's name in the API.
    pub name: Arc<str>,
    /// As the participant sent it.
    pub message: Message,
    /// Who asks. A user behind another relay is known by its request's User ID or not at all.
    pub user: Option<String>,
    pub privacy: bool,
    /// The SSRC that its speech is expected to have.
    pub ssrc: Option<u32>,
    /// The effective priority: the lower of the one asked for and the participant's highest.
    pub priority: u8,
    /// It came with an upgrade to an emergency or imminent peril call, and so outranks any priority.
    pub is_upgrade: bool,
    pub can_queue: bool,
    /// Whether it has an entry in the queue. A Floor Idle empties the passive queue, and leaves its requests open.
    pub is_listed: bool,
    /// Its user was not told something about the floor, since that would have made it give up.
    pub was_spared: bool,
    /// It was waiting in a stored broadcast, where the first release queued anybody. It keeps its place.
    pub is_admitted: bool,
    pub stage: Stage,
    wait: Wait,
    /// When it came in, until it is first answered.
    arrived: Option<Instant>,
    /// It has been reported as unanswered.
    is_late: bool,
}

/// What the user knows. These are the radio's own states (6.2.4.4, 6.2.4.9).
#[derive(Clone, Copy, Debug)]
enum Wait {
    /// It has had no answer. `repeated` is its last Floor Request.
    Pending { pressed: Instant, repeated: Instant },
    /// It was `told` its place `at` that time. If it `asks` again, it is told even an unchanged one.
    Queued {
        told: Place,
        at: Instant,
        asks: bool,
    },
}

impl Request {
    pub fn new(path: Path, profile: &Profile, message: Message, now: Instant) -> Self {
        let from_sdp = profile.media_ssrc.filter(|_| path.is_direct());
        Self {
            name: profile.names.id().into(),
            user: if path.is_direct() {
                Some(profile.names.user().into())
            } else {
                message.uri(id::USER_ID)
            },
            privacy: profile.privacy,
            ssrc: Some(from_sdp.or(message.named_ssrc()).unwrap_or(message.ssrc())),
            priority: asked_priority(&message).min(profile.max_priority),
            can_queue: message
                .track_info()
                .map_or(profile.queueing, |track| track.queueing_capability == 1),
            is_upgrade: false,
            is_listed: false,
            was_spared: false,
            is_admitted: false,
            stage: Stage::Held,
            wait: Wait::Pending {
                pressed: now,
                repeated: now,
            },
            arrived: Some(now),
            is_late: false,
            path,
            message,
        }
    }

    /// For one that was not made just now, but found in the store or at the controller.
    pub fn recall(&mut self, told: Option<Place>, now: Instant) {
        self.arrived = None;
        if let Some(told) = told {
            self.wait = Wait::Queued {
                told,
                at: now,
                asks: false,
            };
        }
    }

    /// The user asks again, perhaps at another priority. It is still the same request.
    pub fn repeat(&mut self, again: Self, now: Instant) {
        let wait = match self.wait {
            Wait::Pending { pressed, .. } => Wait::Pending {
                pressed,
                repeated: now,
            },
            Wait::Queued { told, at, .. } => Wait::Queued {
                told,
                at,
                asks: true,
            },
        };
        let Self {
            is_listed,
            was_spared,
            is_admitted,
            stage,
            arrived,
            is_late,
            ..
        } = *self;
        let is_upgrade = self.is_upgrade || again.is_upgrade;
        *self = Self {
            is_upgrade,
            is_listed,
            was_spared,
            is_admitted,
            stage,
            wait,
            arrived,
            is_late,
            ..again
        };
    }

    /// The bits of the Floor Indicator that say what sort of call it takes this for.
    pub fn claimed_type(&self, settings: &Settings) -> u16 {
        let upgrade = if self.is_upgrade {
            settings.upgrade_bit()
        } else {
            0
        };
        self.message.number(id::FLOOR_INDICATOR).unwrap_or(0) & indicator::CALL_TYPE | upgrade
    }

    /// The higher, the sooner it is served.
    pub fn rank(&self) -> (bool, u8) {
        (self.is_upgrade, self.priority)
    }

    /// If the user has asked before, in vain, it is told what it was told last. Its radio would give up otherwise.
    pub fn on_position_request(&mut self, author: Author, step: &mut Step) {
        match &mut self.wait {
            &mut Wait::Queued {
                told, asks: true, ..
            } => self.tell(told, author, step),
            Wait::Queued { asks, .. } => *asks = true,
            Wait::Pending { .. } => {}
        }
    }

    /// Reports, once, that the time for an answer has run out.
    pub fn report_if_late(&mut self, step: &mut Step) {
        if !self.is_late
            && self
                .arrived
                .is_some_and(|at| step.is_due(at + ACCESS_LIMIT))
        {
            self.is_late = true;
            step.notes.push(Note::Unanswered);
        }
    }

    /// Notes that the user is getting an answer.
    pub fn answer(&mut self, outcome: Outcome, step: &mut Step) {
        self.report_if_late(step);
        step.notes.extend(
            self.arrived
                .take()
                .map(|arrived| Note::Answered { arrived, outcome }),
        );
    }

    /// Whether the user has yet to hear of this place.
    pub fn is_untold(&self, place: Place) -> bool {
        !matches!(self.wait, Wait::Queued { told, asks: false, .. } if told == place)
    }

    /// Notes that the user is being told its place.
    pub fn on_told(&mut self, place @ (position, _): Place, step: &mut Step) {
        self.answer(Outcome::Queued, step);
        if self.told().is_none() {
            step.mark(self, Turn::Queued);
        }
        if self.told() != Some(place) {
            step.report(Event::RequestQueued {
                participant: self.name.clone(),
                position,
            });
        }
        self.wait = Wait::Queued {
            told: place,
            at: step.now,
            asks: false,
        };
    }

    /// Tells the user its place.
    pub fn tell(&mut self, place: Place, author: Author, step: &mut Step) {
        step.answer(&self.path, author.position_info(place));
        self.on_told(place, step);
    }

    /// Keeps the user waiting, although nobody has given the request a position.
    pub fn tell_to_wait(&mut self, author: Author, step: &mut Step) {
        let place = (position::WITHHELD, self.priority);
        if self.can_queue && self.is_untold(place) {
            self.tell(place, author, step);
        }
    }

    pub fn told(&self) -> Option<Place> {
        if let Wait::Queued { told, .. } = self.wait {
            Some(told)
        } else {
            None
        }
    }

    pub fn told_at(&self) -> Option<Instant> {
        if let Wait::Queued { at, .. } = self.wait {
            Some(at)
        } else {
            None
        }
    }

    pub fn may_have_given_up_by(&self, time: Instant) -> bool {
        matches!(self.wait, Wait::Pending { pressed, .. } if time >= pressed + LEAST_PATIENCE)
    }

    /// When its user has surely given up. One who has been told a position waits for ever.
    pub fn lapses_at(&self) -> Option<Instant> {
        let Wait::Pending { pressed, repeated } = self.wait else {
            return None;
        };
        Some((pressed + LAPSE_AFTER_PRESS).max(repeated + LAPSE_AFTER_REPEAT))
    }

    /// The priority that the controller is asked for, which only it may cap.
    pub fn asked_priority(&self) -> u8 {
        asked_priority(&self.message)
    }

    /// From now on the request has this priority, here and wherever it goes up to.
    pub fn set_priority(&mut self, priority: u8) {
        if priority != self.asked_priority() {
            self.message = self.message.clone().set(Field::FloorPriority(priority));
        }
        self.priority = priority;
    }

    pub fn speaker(&self) -> Speaker {
        if self.privacy {
            return Speaker {
                ssrc: self.ssrc,
                ..Speaker::default()
            };
        }
        Speaker {
            user: self.user.clone(),
            ssrc: self.ssrc,
            ..Speaker::details_in(&self.message)
        }
    }

    pub fn is_among(&self, speakers: &[Speaker]) -> bool {
        speakers
            .iter()
            .any(|speaker| speaker.is(self.user.as_deref(), self.ssrc))
    }
}

fn asked_priority(request: &Message) -> u8 {
    request.number(id::FLOOR_PRIORITY).unwrap_or(0) as u8
}

#[cfg(test)]
mod tests {
    use crate::floor::Step;
    use crate::floor::tests::{request, scene::ms};

    #[test]
    fn a_request_lapses_after_its_press_and_its_last_repeat_unless_it_has_a_place() {
        let mut open = request("alice", None, 0);
        let pressed = open.lapses_at().unwrap() - ms(6000);
        for (repeated, lapses) in [(1000, 6000), (4000, 7000)] {
            open.repeat(request("alice", None, 9), pressed + ms(repeated));
            assert_eq!(
                (open.lapses_at(), open.priority),
                (Some(pressed + ms(lapses)), 9)
            );
        }
        open.tell_to_wait(
            super::Author {
                ssrc: 1,
                indicator: None,
            },
            &mut Step::at(pressed),
        );
        assert_eq!((open.lapses_at(), open.told()), (None, Some((255, 9))));
    }
}
