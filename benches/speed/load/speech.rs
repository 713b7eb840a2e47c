//! The talkers. They send by the clock, whatever the relay does, and are spread evenly over the time of one frame.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::crowd::Crowd;
use super::ears::{Ears, Tally};
use super::frame::Frame;
use super::stamped;

const FRAME_TIME: Duration = Duration::from_millis(20);
/// After the last send, what is still missing when nothing has come for this long is lost.
const STRAGGLERS: Duration = Duration::from_secs(1);
/// How long speech runs before and after an outage.
const MARGIN: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub struct Pace {
    /// From one packet of a talker to its next.
    pub interval: Duration,
    pub duration: Duration,
    /// Whether the load sleeps between packets, which leaves its core to others and is less exact than spinning.
    pub sleeps: bool,
}

impl Pace {
    /// 50 packets a second.
    pub fn natural(duration: Duration) -> Self {
        Self {
            interval: FRAME_TIME,
            duration,
            sleeps: false,
        }
    }

    fn wait_until(self, due: Instant) {
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            if self.sleeps {
                std::thread::sleep(left)
            } else {
                std::hint::spin_loop()
            }
        }
    }
}

/// The streams that go into one relay. They carry on from one spell to the next.
pub struct Speech {
    /// Where each call's talker sends.
    inputs: Vec<SocketAddr>,
    next_frame: u32,
}

impl Speech {
    pub fn new(inputs: Vec<SocketAddr>) -> Self {
        Self {
            inputs,
            next_frame: 0,
        }
    }

    /// From now on only this many calls have a talker.
    pub fn keep_to(&mut self, calls: usize) {
        self.inputs.truncate(calls);
    }

    pub fn play(&mut self, crowd: &Crowd, pace: Pace) -> Result<Tally> {
        self.play_beside(crowd, pace, || Ok(()))
    }

    /// `beside` is called before each packet.
    pub fn play_beside(
        &mut self,
        crowd: &Crowd,
        pace: Pace,
        beside: impl FnMut() -> Result<()>,
    ) -> Result<Tally> {
        self.play_until(crowd, pace, beside, |spoken| spoken >= pace.duration)
    }

    /// Talks before, during and after an `outage`, which has a thread of its own. Every listener has to hear the talker
    /// again. Gives the outage's result, and the longest that a listener heard nothing.
    pub fn play_across<T: Send>(
        &mut self,
        crowd: &Crowd,
        outage: impl FnOnce() -> Result<T> + Send,
    ) -> Result<(T, Duration)> {
        std::thread::scope(|scope| {
            let outage = scope.spawn(|| {
                std::thread::sleep(MARGIN);
                let result = outage();
                std::thread::sleep(MARGIN);
                result
            });
            let pace = Pace {
                sleeps: true,
                ..Pace::natural(Duration::MAX)
            };
            let tally = self.play_until(crowd, pace, || Ok(()), |_| outage.is_finished())?;
            let result = outage
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            ensure!(tally.wrong == 0, "{} wrong packets arrived", tally.wrong);
            ensure!(
                tally.missed_the_end == 0,
                "{} listeners did not get their speech back",
                tally.missed_the_end
            );
            Ok((result, tally.longest_gap))
        })
    }

    /// `is_over` is asked before each frame, with the time that has been filled so far.
    fn play_until(
        &mut self,
        crowd: &Crowd,
        pace: Pace,
        mut beside: impl FnMut() -> Result<()>,
        is_over: impl Fn(Duration) -> bool,
    ) -> Result<Tally> {
        let mut ears = Ears::new(crowd, self.inputs.len(), self.next_frame);
        let (start, calls) = (Instant::now(), self.inputs.len() as u32);
        for spoken in (0..)
            .map(|frame| pace.interval * frame)
            .take_while(|&spoken| !is_over(spoken))
        {
            ears.expect_frame();
            for (call, input) in (0..).zip(&self.inputs) {
                let offset = spoken + pace.interval * call / calls;
                pace.wait_until(start + offset);
                beside()?;
                ears.tally.lateness.record((start + offset).elapsed());
                let packet = Frame {
                    call,
                    number: self.next_frame,
                    sent: stamped::now(),
                }
                .write();
                crowd
                    .row(call as usize)
                    .talker
                    .media
                    .send_to(&packet, input)?;
                // Half a rotation behind the talkers, so that a socket is not read while the relay writes to it.
                ears.catch_up(offset.div_duration_f64(FRAME_TIME) - 0.5)?;
            }
            self.next_frame += 1;
        }
        let mut last_news = Instant::now();
        while ears.tally.delivered() < ears.tally.expected {
            let is_last_look = last_news.elapsed() >= STRAGGLERS;
            std::thread::sleep(Duration::from_millis(1));
            if ears.read_all()? {
                last_news = Instant::now();
            } else if is_last_look {
                break;
            }
        }
        Ok(ears.finish())
    }
}
