//! A timer is a time beside what it guards, read with [`Step::is_due`]. This is the one with a counter.

use std::time::{Duration, Instant};

use super::Step;

pub const SECOND: Duration = Duration::from_secs(1);

/// A message that is sent again at an interval, a bounded number of times: T7 and C7, T20 and C20, and the like.
#[derive(Clone, Copy, Debug, Default)]
pub struct Repeat(Option<Running>);

#[derive(Clone, Copy, Debug)]
struct Running {
    at: Instant,
    every: Duration,
    left: u8,
}

impl Repeat {
    pub const STOPPED: Self = Self(None);

    pub fn start(now: Instant, every: Duration, times: u8) -> Self {
        Self((times > 0).then(|| Running {
            at: now + every,
            every,
            left: times,
        }))
    }

    pub fn is_running(self) -> bool {
        self.0.is_some()
    }

    /// Whether the message is to be sent now. If so, that is counted.
    pub fn fire(&mut self, step: &mut Step) -> bool {
        match self.0 {
            Some(Running { at, every, left }) if step.is_due(at) => {
                *self = Self::start(step.now, every, left - 1);
                true
            }
            _ => false,
        }
    }
}

pub fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_fires_at_its_interval_as_often_as_it_was_told() {
        let start = Instant::now();
        let mut repeat = Repeat::start(start, millis(10), 2);
        assert_eq!(
            Vec::from_iter((0..100).filter(|&at| repeat.fire(&mut Step::at(start + millis(at))))),
            [10, 20]
        );
    }
}
