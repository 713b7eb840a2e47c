//! What the controller was last asked. An answer without Track Info can only be matched by this.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::sender::Sender;
use crate::floor::path::Path;

/// How many paths are remembered.
const LIMIT: usize = 16;

/// One for each path, the latest last.
#[derive(Debug, Default)]
pub struct Questions(VecDeque<Question>);

#[derive(Debug)]
struct Question {
    sender: Sender,
    /// The path has sent a Floor Request, and not only asked for a position.
    has_requested: bool,
    /// When it went up, until it is answered.
    open: Option<Instant>,
}

impl Questions {
    pub fn on_asked(&mut self, sender: Sender, is_request: bool, now: Instant) {
        let earlier = self
            .0
            .iter()
            .position(|question| question.sender.path == sender.path);
        let earlier = earlier.and_then(|index| self.0.remove(index));
        if self.0.len() == LIMIT {
            self.0.pop_front();
        }
        let has_requested = is_request || earlier.is_some_and(|earlier| earlier.has_requested);
        self.0.push_back(Question {
            sender,
            has_requested,
            open: Some(now),
        });
    }

    /// This one asked for the floor before a restart.
    pub fn recall(&mut self, sender: Sender) {
        self.0.drain(..(self.0.len() + 1).saturating_sub(LIMIT));
        self.0.push_back(Question {
            sender,
            has_requested: true,
            open: None,
        });
    }

    /// Says whether a question of this path was still without an answer.
    pub fn on_answered(&mut self, path: &Path) -> bool {
        self.0
            .iter_mut()
            .any(|question| question.sender.path == *path && question.open.take().is_some())
    }

    /// Those whose answer may be on its way: among those that have asked for the floor, or among `all`.
    pub fn in_flight(
        &self,
        all: bool,
        beat: Duration,
        now: Instant,
    ) -> impl Iterator<Item = &Path> {
        let is_in_flight =
            move |question: &&Question| question.open.is_some_and(|at| now < at + beat);
        let questions = self
            .0
            .iter()
            .filter(move |question| all || question.has_requested);
        questions
            .filter(is_in_flight)
            .map(|question| &question.sender.path)
    }

    /// Until when a Floor Granted may be on its way for one who is not `except`.
    pub fn busy_until(&self, except: Option<&Path>, beat: Duration) -> Option<Instant> {
        let others = self
            .0
            .iter()
            .filter(|question| question.has_requested && Some(&question.sender.path) != except);
        others
            .filter_map(|question| question.open)
            .max()
            .map(|at| at + beat)
    }

    /// Those that have asked for the floor, the latest last.
    pub fn requesters(&self) -> impl DoubleEndedIterator<Item = &Sender> {
        self.0
            .iter()
            .filter(|question| question.has_requested)
            .map(|question| &question.sender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::scene::ms;
    use crate::floor::{Reference, Settings};

    fn sender(reference: usize) -> Sender {
        Sender::own(Reference(reference as u32), 1, &Settings::default())
    }

    #[test]
    fn a_question_is_in_flight_for_a_beat_or_until_it_is_answered() {
        let (now, mut questions) = (Instant::now(), Questions::default());
        (0..=LIMIT).for_each(|path| questions.on_asked(sender(path), path % 2 == 0, now));
        assert_eq!(
            [0, 2, 2].map(|path| questions.on_answered(&sender(path).path)),
            [false, true, false]
        );
        let count = |all, at| questions.in_flight(all, ms(500), now + ms(at)).count();
        assert_eq!(
            [count(true, 499), count(false, 499), count(true, 500)],
            [LIMIT - 1, LIMIT / 2 - 1, 0]
        );
    }
}
