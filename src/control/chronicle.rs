//! Tells the history of the changes that are made to a call's set-up.

use super::call::PlacedCall;
use super::draft::LegChange;
use crate::floor::Leg;
use crate::history::{Event, EventKind, History};
use crate::transport::leg::PlacedLeg;
use crate::transport::remote::Plane;

pub struct Chronicle<'a> {
    pub history: &'a History,
    pub id: &'a str,
}

impl Chronicle<'_> {
    pub fn created(&self, call: &PlacedCall) {
        self.history
            .note(self.of_call(call, EventKind::CallCreated));
        for placed in call.legs.iter() {
            self.history.note(self.of_leg(placed, EventKind::Joined));
        }
    }

    pub fn ended(&self, call: &PlacedCall, reason: &str) {
        let event = self.of_call(call, EventKind::CallEnded);
        self.history.note(event.because(reason));
    }

    pub fn changed(&self, legs: &[LegChange]) {
        for change in legs {
            match (change.before.as_deref(), change.after.as_deref()) {
                (Some(before), Some(after)) if before.setup.user() == after.setup.user() => {
                    self.revised(before, after);
                }
                (before, after) => {
                    for (placed, kind) in [(before, EventKind::Left), (after, EventKind::Joined)] {
                        if let Some(placed) = placed {
                            self.history.note(self.of_leg(placed, kind));
                        }
                    }
                }
            }
        }
    }

    fn revised(&self, before: &PlacedLeg, after: &PlacedLeg) {
        if before.remote().addresses != after.remote().addresses {
            self.history.note(self.of_leg(after, EventKind::Moved));
        }
        let (key, next) = (after.setup.srtcp(), after.setup.srtcp_next());
        let reason = if key == before.setup.srtcp() {
            (next.is_some() && next != before.setup.srtcp_next()).then_some("next")
        } else if key.is_none() {
            Some("removed")
        } else if key == before.setup.srtcp_next() {
            Some("used")
        } else {
            Some("set")
        };
        if let Some(reason) = reason {
            let event = self.of_leg(after, EventKind::KeyChanged);
            self.history.note(event.because(reason));
        }
    }

    fn of_call(&self, call: &PlacedCall, kind: EventKind) -> Event {
        let mut tests = call.legs.iter().map(|it| it.setup.options().is_test);
        Event {
            test: tests.next() == Some(true) && tests.all(|is_test| is_test),
            ..Event::new(self.id, kind)
        }
    }

    fn of_leg(&self, placed: &PlacedLeg, kind: EventKind) -> Event {
        let (participant, user) = match placed.leg {
            Leg::Controller => ("(controller)", None),
            Leg::Bearer => ("(bearer)", None),
            Leg::Participant(_) => (placed.setup.id(), Some(placed.setup.user().into())),
        };
        Event {
            user,
            participant: Some(participant.into()),
            address: placed.remote().addresses[Plane::Floor as usize],
            test: placed.setup.options().is_test,
            ..Event::new(self.id, kind)
        }
    }
}
