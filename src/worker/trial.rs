//! Test participants in a running call. They have no socket and are never stored, so nothing outlasts them.

use tokio::sync::mpsc;

use crate::floor::{Call, Leg, Profile, Reference, Settings, Step};
use crate::wire::{Dialect, FieldIds, Kind, Message, TrackInfoLength};

/// How much may happen before the one who runs the trial has looked.
const BACKLOG: usize = 256;
/// While a controller is examined, its silence is a finding and not a loss.
const EXAMINATION_TIMEOUT_MS: u32 = 60_000;

/// It ends as soon as anybody else asks for the floor.
pub struct Trial {
    testers: Vec<Reference>,
    sightings: mpsc::Sender<Seen>,
    /// The call's own, while it runs under those of an examination.
    settings: Option<Settings>,
    /// In place of what the controller's leg has.
    pub writing: Option<Writing>,
}

/// The parts of a dialect that can be tried out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Writing {
    pub track_info_length: TrackInfoLength,
    pub field_ids: FieldIds,
}

#[derive(Debug)]
pub enum Seen {
    /// As it came, before the call has made anything of it.
    FromController(Message),
    /// The call has sent it to a tester.
    Told(Message),
}

impl Trial {
    pub fn begin(
        floor: &mut Call,
        testers: Vec<(Reference, Profile)>,
    ) -> (Box<Self>, mpsc::Receiver<Seen>) {
        let (sightings, seen) = mpsc::channel(BACKLOG);
        let references = testers.iter().map(|(reference, _)| *reference).collect();
        floor.enrol(testers.into_iter());
        (
            Self {
                testers: references,
                sightings,
                settings: None,
                writing: None,
            }
            .into(),
            seen,
        )
    }

    /// Has the call pass each tester's messages up as they are, so that the controller shows what it makes of them.
    pub fn examine(&mut self, floor: &mut Call, step: &mut Step) {
        let own = self
            .settings
            .get_or_insert_with(|| floor.settings().clone())
            .clone();
        let (aggregate, heartbeat_ms) = (Some(false), None);
        floor.configure(
            Settings {
                aggregate,
                heartbeat_ms,
                partner_timeout_ms: EXAMINATION_TIMEOUT_MS,
                ..own
            },
            step,
        );
    }

    /// The call is as wary as its own settings have it again. Only its patience stays, for the testers' requests.
    pub fn stop_examining(&self, floor: &mut Call, step: &mut Step) {
        if let Some(own) = self.settings.clone() {
            floor.configure(
                Settings {
                    partner_timeout_ms: EXAMINATION_TIMEOUT_MS,
                    heartbeat_ms: None,
                    ..own
                },
                step,
            );
        }
    }

    /// The testers leave like anybody else: the call gives up what they hold as soon as that can do no harm.
    pub fn end(self, floor: &mut Call, step: &mut Step) {
        self.stop_examining(floor, step);
        floor.leave(&self.testers, step);
        self.settings
            .into_iter()
            .for_each(|own| floor.configure(own, step));
    }

    pub fn has(&self, leg: Leg) -> bool {
        leg.reference()
            .is_some_and(|reference| self.testers.contains(&reference))
    }

    /// Says whether the trial has to end before the call handles the message.
    pub fn on_received(&self, from: Leg, message: &Message) -> bool {
        if from == Leg::Controller {
            let _ = self
                .sightings
                .try_send(Seen::FromController(message.clone()));
        }
        message.kind() == Kind::FloorRequest
    }

    pub fn on_sent(&self, messages: &[(Leg, Message)]) {
        let told = messages.iter().filter(|(to, _)| self.has(*to));
        told.for_each(|(_, message)| _ = self.sightings.try_send(Seen::Told(message.clone())));
    }

    pub fn adapt(&self, to: Leg, dialect: &mut Dialect) {
        if let Some(writing) = self.writing.filter(|_| to == Leg::Controller) {
            (dialect.track_info_length, dialect.field_ids) =
                (writing.track_info_length, writing.field_ids);
        }
    }
}
