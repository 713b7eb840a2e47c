//! Wakes a worker: at a time, or when another thread has a command for it.

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::transport::ready::Poller;

/// No wait is shorter, so that deadlines which lie close together share one wake-up.
const SHORTEST: Duration = Duration::from_millis(1);

/// A timerfd is set once. A timeout of `epoll_wait` would be started and cancelled for each packet that
/// wakes the worker, which is about 3% of the cost of a call with one listener.
pub struct Alarm {
    timer: TimerFd,
    setting: Option<Setting>,
}

struct Setting {
    deadline: Instant,
    /// The timer does not ring before this.
    rings: Instant,
}

impl Alarm {
    pub fn new(poller: &Poller) -> io::Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        poller.add(&timer)?;
        Ok(Self {
            timer,
            setting: None,
        })
    }

    /// Whether the deadline has come. If not, the poller wakes when it does, or earlier.
    ///
    /// `now` must have been read since the poller last woke.
    pub fn is_due(&mut self, deadline: Instant, now: Instant) -> bool {
        if let Some(setting) = &self.setting
            && setting.deadline <= deadline
            && now < setting.rings
        {
            return false;
        }
        let now = Instant::now();
        let Some(left) = deadline.checked_duration_since(now) else {
            return true;
        };
        let wait = left.max(SHORTEST);
        self.timer
            .set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())
            .expect("the timer is open, and the time is in range");
        self.setting = Some(Setting {
            deadline,
            rings: now + wait,
        });
        false
    }
}

/// A waker that wakes this poller from any thread.
pub fn waker_for(poller: &Poller) -> io::Result<Waker> {
    let counter = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
    poller.add(&counter)?;
    Ok(Arc::new(EventWaker(counter)).into())
}

struct EventWaker(EventFd);

impl Wake for EventWaker {
    fn wake(self: Arc<Self>) {
        // Each write is an arrival to the poller. Nobody reads the count, whose 64 bits never fill.
        let _ = self.0.write(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::ready::Ready;

    #[test]
    fn it_rings_for_each_deadline_whatever_it_was_set_for_before() {
        let mut ready = Ready::new(Poller::new().unwrap());
        let mut alarm = Alarm::new(&ready.poller).unwrap();
        let began = Instant::now();
        for (abandoned, wanted) in [(60_000, 5), (2, 20), (5, 5), (60_000, 0)] {
            let [abandoned, wanted] =
                [abandoned, wanted].map(|time| Instant::now() + Duration::from_millis(time));
            alarm.is_due(abandoned, Instant::now());
            while !alarm.is_due(wanted, Instant::now()) {
                ready.collect(true);
            }
            assert!(Instant::now() >= wanted);
        }
        assert!(began.elapsed() < Duration::from_secs(60));
    }
}
