//! Timers are deadlines kept beside what they guard. This is the one with a counter.

use std::time::{Duration, Instant};

/// A message that is sent again at an interval, a bounded number of times: T7 and C7, T20 and C20, and the like.
#[derive(Clone, Copy, Debug, Default)]
pub struct Repeat(Option<Running>);

#[derive(Clone, Copy, Debug)]
struct Running {
    at: Instant,
    every: Duration,
    left: u32,
}

impl Repeat {
    pub const STOPPED: Self = Self(None);

    pub fn start(now: Instant, every: Duration, times: u32) -> Self {
        Self((times > 0).then(|| Running { at: now + every, every, left: times }))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.map(|running| running.at)
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the message is to be sent now. If so, that is counted.
    pub fn fire(&mut self, now: Instant) -> bool {
        let Some(Running { every, left, .. }) = self.0.filter(|running| running.at <= now) else { return false };
        *self = Self::start(now, every, left - 1);
        true
    }
}

pub fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|at| at <= now)
}

pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

pub fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
