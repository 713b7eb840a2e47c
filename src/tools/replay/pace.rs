//! Staying below the rates at which a relay starts to drop a leg's packets, whatever speed is asked for.

use std::time::{Duration, Instant};

use super::script::{Action, Script};

/// Packets a second.
const USER_MESSAGES: u32 = 150;
pub const CALL_MESSAGES: u32 = 500;
pub const CALL_SPEECH: u32 = 4000;
const BURST: u32 = 20;
/// The share of a rate that a call may need on average, so that it can catch up after its busy parts.
const HEADROOM: f64 = 0.8;

/// Keeps a rate, and lets a short burst through.
pub struct Pace {
    interval: Duration,
    /// When all that was sent so far would have been, at the steady rate.
    booked: Instant,
}

impl Pace {
    pub fn new(per_second: u32) -> Self {
        Self {
            interval: Duration::from_secs(1) / per_second,
            booked: Instant::now(),
        }
    }

    pub fn wait(&self, now: Instant) -> Duration {
        self.booked
            .saturating_duration_since(now + self.interval * BURST)
    }

    pub fn book(&mut self, now: Instant) {
        self.booked = self.booked.max(now) + self.interval;
    }
}

/// The rate for one actor's floor messages.
pub fn messages_of(script: &Script, actor: usize) -> u32 {
    let is_controller =
        actor == script.far_end() && script.controller == super::Controller::Recorded;
    if is_controller {
        CALL_MESSAGES
    } else {
        USER_MESSAGES
    }
}

/// The highest speed at which a script that takes `period` keeps within these rates.
pub fn top_speed(script: &Script, period: Duration) -> f64 {
    let (mut speech, mut messages) = (0.0, vec![0.0; script.far_end() + 1]);
    for cue in &script.cues {
        *(if matches!(cue.action, Action::Speak(_)) {
            &mut speech
        } else {
            &mut messages[cue.actor]
        }) += 1.0;
    }
    let actors = messages
        .iter()
        .enumerate()
        .map(|(actor, count)| (*count, messages_of(script, actor)));
    let loads = actors.chain([
        (messages.iter().sum(), CALL_MESSAGES),
        (speech, CALL_SPEECH),
    ]);
    let seconds = loads
        .map(|(count, rate)| count / f64::from(rate))
        .fold(0.0, f64::max);
    // What really happened can be played as it happened.
    (HEADROOM * period.as_secs_f64() / seconds).floor().max(1.0)
}
