//! Wakes a worker at a time.
//!
//! With a tokio timer pending, every `epoll_wait` has a timeout, which the kernel starts and cancels for each packet
//! that wakes the worker. That is about 3% of the cost of a call with one listener. A timerfd is set once.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

use crate::transport::udp;

/// No wait is shorter, so that deadlines which lie close together share one wake-up.
const SHORTEST: Duration = Duration::from_millis(1);

pub struct Alarm {
    timer: TimerFd,
    bell: AsyncFd<OwnedFd>,
    /// The deadline that it has yet to ring for.
    set_for: Option<Instant>,
}

impl Alarm {
    /// For the current runtime.
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK,
        )?;
        Ok(Self {
            bell: udp::watch(timer.as_fd().try_clone_to_owned()?)?,
            timer,
            set_for: None,
        })
    }

    /// Whether the deadline has come. If not, the task is woken when it does, or earlier.
    pub fn poll(&mut self, deadline: Instant, cx: &mut Context<'_>) -> bool {
        while let Poll::Ready(Ok(mut rung)) = self.bell.poll_read_ready(cx) {
            rung.clear_ready();
            self.set_for = None;
        }
        if self.set_for.is_some_and(|earlier| earlier <= deadline) {
            return false;
        }
        let Some(left) = deadline.checked_duration_since(Instant::now()) else {
            return true;
        };
        let once = Expiration::OneShot(left.max(SHORTEST).into());
        self.timer
            .set(once, TimerSetTimeFlags::empty())
            .expect("the timer is open, and the time is in range");
        self.set_for = Some(deadline);
        false
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn it_rings_for_each_deadline_whatever_it_was_set_for_before() {
        let mut alarm = Alarm::new().unwrap();
        for (abandoned, wanted) in [(3_600_000, 5), (2, 20), (5, 5), (3_600_000, 0)] {
            let [abandoned, wanted] =
                [abandoned, wanted].map(|time| Instant::now() + Duration::from_millis(time));
            poll_fn(|cx| Poll::Ready(alarm.poll(abandoned, cx))).await;
            let rung = poll_fn(|cx| {
                if alarm.poll(wanted, cx) {
                    Poll::Ready(Instant::now())
                } else {
                    Poll::Pending
                }
            });
            assert!(
                tokio::time::timeout(Duration::from_secs(30), rung)
                    .await
                    .unwrap()
                    >= wanted
            );
        }
    }
}
