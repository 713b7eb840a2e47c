//! What has come down lately: whether the link works, and whether a remote user talks.

use std::time::{Duration, Instant};

use crate::floor::timer::SECOND;
use crate::floor::{Settings, Step};

/// The way down is known to work for this long after a packet.
const KNOWN_TO_WORK: Duration = Duration::from_millis(500);
/// A talker sends at least one packet in this time, even in a pause.
const LONGEST_GAP: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub struct Link {
    /// The first and the last packet of the latest unbroken run that has come down.
    heard: Option<(Instant, Instant)>,
    /// The last message that shows that the way up works too.
    pub answered: Option<Instant>,
    /// The controller has been reported as lost.
    pub is_lost: bool,
    remote: Remote,
    /// When the last Floor Idle came.
    pub last_idle: Option<Instant>,
}

/// Whether one of the partner's users talks.
#[derive(Clone, Copy, Debug, Default)]
enum Remote {
    #[default]
    Silent,
    /// Speech came then, and no Floor Taken stands.
    Heard(Instant),
    /// A Floor Taken stands. It came then, or speech did.
    Announced(Instant),
}

impl Link {
    pub fn on_heard(&mut self, now: Instant) {
        self.heard = match self.heard {
            Some((first, last)) if now < last + KNOWN_TO_WORK => Some((first, now)),
            _ => Some((now, now)),
        };
    }

    pub fn last_heard(&self) -> Option<Instant> {
        self.heard.map(|(_, last)| last)
    }

    /// Whether the way down works, and has for so long that the lack of speech means something.
    pub fn would_hear_a_talker(&self, step: &mut Step) -> bool {
        self.heard.is_some_and(|(first, last)| {
            step.now < last + KNOWN_TO_WORK && step.is_due(first + LONGEST_GAP)
        })
    }

    /// Many servers send a Floor Idle between two talkers, so a Floor Taken may be just behind it.
    pub fn has_just_heard_idle(&self, step: &mut Step) -> bool {
        self.last_idle
            .is_some_and(|at| !step.is_due(at + LONGEST_GAP))
    }

    pub fn on_remote_speech(&mut self, now: Instant) {
        self.remote = match self.remote {
            Remote::Silent | Remote::Heard(_) => Remote::Heard(now),
            Remote::Announced(_) => Remote::Announced(now),
        };
    }

    /// The controller has said who has the floor. Speech may go on regardless, for a moment or for good.
    pub fn on_floor_moved(&mut self, to_remote_user: bool, now: Instant) {
        if to_remote_user {
            self.remote = Remote::Announced(now);
        } else if let Remote::Announced(last) = self.remote {
            self.remote = Remote::Heard(last);
        }
    }

    /// Until when a remote user has to be taken for talking.
    pub fn remote_talks_until(&self, settings: &Settings) -> Option<Instant> {
        match self.remote {
            Remote::Silent => None,
            Remote::Heard(last) => Some(last + SECOND),
            Remote::Announced(last) => Some(last + settings.longest_silence()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::scene::ms;

    #[test]
    fn silence_counts_only_over_a_link_that_has_just_been_heard_for_a_while() {
        let (now, mut link) = (Instant::now(), Link::default());
        link.on_heard(now);
        let would_hear = |at| link.would_hear_a_talker(&mut Step::at(now + ms(at)));
        assert_eq!(
            [199, 200, 499, 500].map(would_hear),
            [false, true, true, false]
        );
    }

    #[test]
    fn a_remote_user_talks_while_its_taken_stands_or_for_a_second_after_speech() {
        let (now, settings, mut link) = (Instant::now(), Settings::default(), Link::default());
        link.on_remote_speech(now + ms(400));
        assert_eq!(link.remote_talks_until(&settings), Some(now + ms(1400)));
        link.on_floor_moved(true, now);
        assert_eq!(link.remote_talks_until(&settings), Some(now + ms(10_000)));
    }
}
