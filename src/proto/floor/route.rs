//! Where media goes.

use strum::EnumCount;

use super::{Hears, Reference};

/// How a stream of speech stands to the dual floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount)]
pub enum Voice {
    /// Nobody overrides anybody.
    Plain,
    /// Another talker overrides this one.
    Overridden,
    /// This talker overrides another.
    Overriding,
}

impl Voice {
    pub(super) fn reaches(self, hears: Hears) -> bool {
        match self {
            Self::Plain => true,
            Self::Overridden => hears != Hears::Overriding,
            Self::Overriding => hears != Hears::Overridden,
        }
    }
}

/// Where one media packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// Which of the [listeners](super::Call::listeners) get it, if it goes down.
    pub voice: Voice,
    /// It goes to those listeners.
    pub down: bool,
    /// It goes to the controller.
    pub up: bool,
    /// The participant whose speech it is, who is not sent it.
    pub talker: Option<Reference>,
    /// The rest of its stream takes the same route for as long as
    /// [`Status::routes_version`](super::Status::routes_version) stands.
    pub is_steady: bool,
}

impl Route {
    /// To the listeners of a voice, and not to the controller.
    pub(super) fn down(voice: Voice, talker: Option<Reference>) -> Self {
        Self {
            voice,
            down: true,
            up: false,
            talker,
            is_steady: true,
        }
    }
}
