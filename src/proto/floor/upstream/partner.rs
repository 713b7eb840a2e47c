//! What a call knows of its link to the controller, and of the users beyond it.

use std::time::{Duration, Instant};

use crate::floor::timer::SECOND;
use crate::floor::{Event, Settings, Step};

/// The way down is known to work for this long after a packet.
const FRESH: Duration = Duration::from_millis(500);
/// If it has worked for this long, we would have heard anyone who talks.
const LISTENED: Duration = Duration::from_millis(200);
/// How many seconds a call stays split at least. It doubles each time the link fails soon after a rejoin.
const HOLD_DOWN: u32 = 3;
const MAX_HOLD_DOWN: u32 = 48;
/// A link that fails this soon after a rejoin is flapping.
const FLAP_WINDOW: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Partner {
    /// The first and the last packet of the latest run that has come down.
    heard: Option<(Instant, Instant)>,
    /// The last message that shows that the way up works too.
    answered: Option<Instant>,
    is_lost: bool,
    remote: Remote,
    /// The last rejoin, and the hold-down that led to it.
    rejoined: Option<(Instant, u32)>,
}

/// Whether one of the partner's users talks.
#[derive(Clone, Copy, Debug, Default)]
enum Remote {
    #[default]
    Silent,
    /// Speech came then, and no Floor Taken stands.
    Heard(Instant),
    /// A Floor Taken stands. It came, or speech did, then.
    Announced(Instant),
}

impl Partner {
    pub fn restored(is_lost: bool, remote_talks: bool, now: Instant) -> Self {
        Self {
            is_lost,
            remote: if remote_talks {
                Remote::Announced(now)
            } else {
                Remote::Silent
            },
            ..Self::default()
        }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    pub fn on_heard(&mut self, now: Instant) {
        let run = self.heard.filter(|(_, last)| now < *last + FRESH);
        self.heard = Some((run.map_or(now, |(first, _)| first), now));
    }

    pub fn last_heard(&self) -> Option<Instant> {
        self.heard.map(|(_, last)| last)
    }

    /// From when on the lack of remote speech means that nobody talks. `None` if the way down may be cut.
    pub fn trusts_silence_from(&self, now: Instant) -> Option<Instant> {
        self.heard
            .filter(|(_, last)| now < *last + FRESH)
            .map(|(first, _)| first + LISTENED)
    }

    pub fn on_answer(&mut self, step: &mut Step) {
        self.answered = Some(step.now);
        if std::mem::take(&mut self.is_lost) {
            step.report(Event::PartnerRestored);
        }
    }

    /// When a request that has been asking since then makes the partner lost.
    pub fn loss_at(&self, asking_since: Instant, timeout: Duration) -> Instant {
        self.answered
            .map_or(asking_since, |answered| answered.max(asking_since))
            + timeout
    }

    pub fn on_lost(&mut self, step: &mut Step) {
        if !std::mem::replace(&mut self.is_lost, true) {
            step.report(Event::PartnerLost);
        }
    }

    /// The signalling plane has chosen the call's role, so the link is judged afresh.
    pub fn forget_loss(&mut self) {
        self.is_lost = false;
    }

    /// In seconds, for a split that begins now.
    pub fn hold_down(&self, now: Instant) -> u32 {
        let last = self.rejoined.filter(|(at, _)| now < *at + FLAP_WINDOW);
        last.map_or(HOLD_DOWN, |(_, seconds)| MAX_HOLD_DOWN.min(2 * seconds))
    }

    pub fn on_rejoined(&mut self, hold_down: u32, step: &mut Step) {
        self.rejoined = Some((step.now, hold_down));
        self.on_answer(step);
    }

    /// Says whether a burst may have begun.
    pub fn on_remote_speech(&mut self, now: Instant) -> bool {
        let goes_on = matches!(self.remote, Remote::Heard(last) | Remote::Announced(last) if now < last + LISTENED);
        self.remote = if let Remote::Announced(_) = self.remote {
            Remote::Announced(now)
        } else {
            Remote::Heard(now)
        };
        !goes_on
    }

    /// The controller has said who has the floor. Speech may go on regardless, for a moment or for good.
    pub fn on_floor_moved(&mut self, to_remote_user: bool, now: Instant) {
        self.remote = match self.remote {
            _ if to_remote_user => Remote::Announced(now),
            Remote::Announced(last) => Remote::Heard(last),
            other => other,
        };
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
    fn the_hold_down_doubles_while_the_link_flaps() {
        let (now, mut partner) = (Instant::now(), Partner::default());
        for expected in [3, 6, 12, 24, 48, 48] {
            assert_eq!(partner.hold_down(now), expected);
            partner.on_rejoined(expected, &mut Step::at(now));
        }
        assert_eq!(partner.hold_down(now + FLAP_WINDOW), 3);
    }

    #[test]
    fn silence_is_trusted_only_over_a_link_that_has_just_been_heard_for_a_while() {
        let (now, mut partner) = (Instant::now(), Partner::default());
        [0, 400]
            .into_iter()
            .for_each(|at| partner.on_heard(now + ms(at)));
        assert_eq!(
            [899, 900].map(|at| partner.trusts_silence_from(now + ms(at))),
            [Some(now + LISTENED), None]
        );
    }

    #[test]
    fn a_remote_user_talks_while_its_taken_stands_or_for_a_second_after_speech() {
        let (now, settings, mut partner) =
            (Instant::now(), Settings::default(), Partner::default());
        assert_eq!(
            [0, 199, 400].map(|at| partner.on_remote_speech(now + ms(at))),
            [true, false, true]
        );
        assert_eq!(partner.remote_talks_until(&settings), Some(now + ms(1400)));
        partner.on_floor_moved(true, now);
        assert_eq!(
            partner.remote_talks_until(&settings),
            Some(now + ms(10_000))
        );
    }
}
