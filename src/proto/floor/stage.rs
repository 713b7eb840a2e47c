//! Where a request stands with the controller. These rules are ours: they keep it alive until it is answered.

use std::time::{Duration, Instant};

use super::Step;

/// A queued request that the controller has not mentioned for this long is asked after.
const UNMENTIONED: Duration = Duration::from_secs(5);
/// How often a request goes up again while the controller has it queued at a lower priority than it asks for. That
/// position may be for an earlier request, with the urgent one lost on the way.
const UNDERRATED: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The controller is not being asked. The request goes up when the role and its turn allow.
    Held,
    /// The signalling plane is taking it to the controller (6.5.2.3.2). It goes up only if that has no effect by then.
    Signalled {
        until: Instant,
    },
    /// It went up at `since`, and goes up again each beat. `sent` is `None` when the user has just repeated it.
    Asking {
        since: Instant,
        sent: Option<Instant>,
    },
    Queued {
        mentioned: Instant,
    },
    /// It is queued at a lower priority than it asks for.
    Underrated {
        since: Instant,
    },
    /// It was queued, and a Floor Queue Position Request has asked after it.
    Checking {
        asked: Instant,
    },
    Granted,
}

/// What a request needs sent up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Request,
    /// The Floor Request again, because it had no answer.
    Repeat,
    PositionRequest,
}

/// What the controller's silence about a queued request means.
#[derive(Clone, Copy)]
pub enum Silence {
    /// Nothing. A server need not answer a leg that has the floor.
    Expected,
    /// Perhaps a lost message, if it goes on for long.
    Doubtful,
    /// Perhaps a lost link: nothing at all has come since then.
    Since(Option<Instant>),
}

impl Stage {
    pub fn need(self, beat: Duration, silence: Silence, step: &mut Step) -> Option<Need> {
        let (at, need) = match (self, silence) {
            (Self::Held | Self::Asking { sent: None, .. }, _) => (step.now, Need::Request),
            (Self::Signalled { until }, _) => (until, Need::Request),
            (
                Self::Asking {
                    sent: Some(sent), ..
                },
                _,
            ) => (sent + beat, Need::Repeat),
            (Self::Underrated { since }, _) => (since + UNDERRATED, Need::Request),
            (Self::Granted, _) | (_, Silence::Expected) => return None,
            (Self::Checking { asked }, _) => (asked + beat, Need::Request),
            (Self::Queued { mentioned }, Silence::Doubtful) => {
                (mentioned + UNMENTIONED, Need::PositionRequest)
            }
            (Self::Queued { mentioned }, Silence::Since(heard)) => (
                (mentioned + UNMENTIONED).min(heard.unwrap_or(mentioned).max(mentioned) + beat),
                Need::PositionRequest,
            ),
        };
        step.is_due(at).then_some(need)
    }

    pub fn on_sent(&mut self, need: Need, now: Instant) {
        *self = match need {
            Need::PositionRequest => Self::Checking { asked: now },
            Need::Request | Need::Repeat => Self::Asking {
                since: self.asking_since().unwrap_or(now),
                sent: Some(now),
            },
        };
    }

    /// The request is to go up at once. That does not restart the wait for an answer.
    pub fn hurry(&mut self) {
        *self = self
            .asking_since()
            .map_or(Self::Held, |since| Self::Asking { since, sent: None });
    }

    pub fn on_position(&mut self, is_underrated: bool, now: Instant) {
        *self = match (*self, is_underrated) {
            (_, false) => Self::Queued { mentioned: now },
            (earlier @ Self::Underrated { .. }, true) => earlier,
            (_, true) => Self::Underrated { since: now },
        };
    }

    /// The controller's queue does not have it. One that is Asking already keeps to its beat.
    pub fn on_not_queued(&mut self) {
        if self.is_queued() {
            *self = Self::Held;
        }
    }

    pub fn is_queued(self) -> bool {
        matches!(
            self,
            Self::Queued { .. } | Self::Underrated { .. } | Self::Checking { .. }
        )
    }

    pub fn asking_since(self) -> Option<Instant> {
        if let Self::Asking { since, .. } = self {
            Some(since)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::tests::scene::ms;

    /// What a request that was in this stage at 0 ms needs first, and when.
    fn next(stage: fn(Instant) -> Stage, silence: fn(Instant) -> Silence) -> Option<(u64, Need)> {
        let start = Instant::now();
        (0..10_000).find_map(|at| {
            Some((
                at,
                stage(start).need(ms(500), silence(start), &mut Step::at(start + ms(at)))?,
            ))
        })
    }

    #[test]
    fn each_stage_has_its_next_need() {
        let queued = |mentioned| Stage::Queued { mentioned };
        let expected = |_| Silence::Expected;
        assert_eq!(next(|_| Stage::Held, expected), Some((0, Need::Request)));
        assert_eq!(
            next(
                |since| Stage::Asking {
                    since,
                    sent: Some(since)
                },
                expected
            ),
            Some((500, Need::Repeat))
        );
        assert_eq!(
            next(|since| Stage::Underrated { since }, expected),
            Some((2000, Need::Request))
        );
        assert_eq!(
            next(|asked| Stage::Checking { asked }, |_| Silence::Doubtful),
            Some((500, Need::Request))
        );
        assert_eq!(
            next(queued, |_| Silence::Doubtful),
            Some((5000, Need::PositionRequest))
        );
        assert_eq!(
            next(queued, |at| Silence::Since(Some(at + ms(100)))),
            Some((600, Need::PositionRequest))
        );
        assert_eq!(
            [
                next(queued, expected),
                next(|_| Stage::Granted, |_| Silence::Doubtful)
            ],
            [None; 2]
        );
    }

    #[test]
    fn only_an_answer_restarts_the_wait_for_one() {
        let (start, mut stage) = (Instant::now(), Stage::Held);
        stage.on_sent(Need::Request, start);
        stage.hurry();
        stage.on_not_queued();
        stage.on_sent(Need::Request, start + ms(900));
        assert_eq!(stage.asking_since(), Some(start));
        stage.on_position(false, start + ms(1000));
        assert_eq!((stage.asking_since(), stage.is_queued()), (None, true));
    }
}
