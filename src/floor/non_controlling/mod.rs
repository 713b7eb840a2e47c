//! The non-controlling role (TS 24.380 6.5): pass each message on, and keep track of what it means.

mod down;
mod expected;
mod news;
mod ssrc;
mod untracked;
mod up;
mod upkeep;

use std::collections::VecDeque;
use std::time::Instant;

use self::expected::Expected;
pub use self::up::Release;
use super::Reference;
use super::path::Path;
use super::timer::Repeat;

/// How many of the participants that left are remembered.
const MAX_DEPARTED: usize = 256;

/// What only the non-controlling role needs.
#[derive(Debug)]
pub struct Relay {
    /// Acknowledgements that participants owe the controller.
    acks_due: Expected,
    /// Answers that the controller owes, besides those to Floor Requests.
    answers_due: Expected,
    /// The controller has not been seen to leave Track Info out of an answer.
    pub echoes: bool,
    /// Until then, a restart may have cost the call the last things that it knew.
    pub recovers_until: Option<Instant>,
    /// The request that we last asked the controller about.
    asked_after: Option<Path>,
    /// References of participants that left, the latest last.
    pub departed: VecDeque<Reference>,
    /// The probe that follows a merge.
    probe: Repeat,
    /// When a probe last went up.
    probed: Instant,
    /// The first and the last of a run of remote speech that no Floor Taken accounts for.
    unannounced: Option<(Instant, Instant)>,
    /// A probe has shown that the Floor Taken is right although the speech has another SSRC.
    confirmed: Option<Instant>,
}

impl Relay {
    pub fn new(now: Instant) -> Self {
        Self {
            acks_due: Expected::default(),
            answers_due: Expected::default(),
            echoes: true,
            recovers_until: None,
            asked_after: None,
            departed: VecDeque::new(),
            probe: Repeat::STOPPED,
            probed: now,
            unannounced: None,
            confirmed: None,
        }
    }

    /// Starts afresh with a controller, as after a merge.
    pub fn restart(&mut self, now: Instant) {
        *self = Self { departed: std::mem::take(&mut self.departed), echoes: self.echoes, ..Self::new(now) };
    }

    fn is_recovering(&self, now: Instant) -> bool {
        self.recovers_until.is_some_and(|until| now < until)
    }

    pub fn departed(&mut self, participant: Reference) {
        if self.departed.len() == MAX_DEPARTED {
            self.departed.pop_front();
        }
        self.departed.push_back(participant);
    }
}
